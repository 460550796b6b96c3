"""Looking for the tails that a proposal misses.

Weights cannot see where no draw has been, such as far along a curved ridge. So short chains set out from the
draws, on the target times its own weight. That pulls them to wherever the proposal falls short, and undoing
the factor says how much mass lies there.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ift.arrays import Floats
from ift.inference.sampling import Layout, Scores, Target
from ift.inference.sampling.grouped import GroupedProposal
from ift.inference.sampling.meter import Meter
from ift.inference.sampling.moves import Walkers
from ift.inference.sampling.tuning import SAMPLING
from ift.inference.sampling.weights import normalised, resample

TAIL = 0.05  # the ends of the intervals that are reported


def boost(log_weights: Floats) -> Floats:
    """The log of the factor, for weights whose mean is 1."""
    return np.nan_to_num(log_weights).clip(0, np.log(SAMPLING.largest_boost))


@dataclass(frozen=True)
class _Boosted:
    target: Target
    proposal: GroupedProposal
    log_mass: float
    quantiles: Floats  # (3, leading) each coordinate's tails and median

    @property
    def layout(self) -> Layout:
        return self.target.layout

    @property
    def batch(self) -> int:
        return self.target.batch

    def outward(self, x: Floats) -> Floats:
        """The log of a second factor, which keeps most chains in the tails of some coordinate."""
        (low, middle, high), x = self.quantiles, x[:, : self.layout.leading]
        reach = np.fmax((x - middle) / (high - middle), (x - middle) / (low - middle)).max(axis=1, initial=0)
        return np.nan_to_num(SAMPLING.outward_slope * (reach - 1)).clip(0, np.log(SAMPLING.largest_boost))

    def score(self, x: Floats) -> Scores:
        """The latent draws give way to the log weights."""
        scores = self.target.score(x)
        log_weights = scores.total - self.proposal.log_density(x) - self.log_mass
        scores.terms[:, 0] += boost(log_weights) + self.outward(x)
        return scores._replace(latent=log_weights)

    def gradient(self, x: Floats) -> Floats:
        return self.target.gradient(x)

    def near(self, centres: Floats) -> "_Boosted":
        return replace(self, target=self.target.near(centres))


class Probe(NamedTuple):
    x: Floats  # draws of the target, with more of them where the proposal falls short
    emphasis: Floats  # weights under which they suit a new fit
    efficiency: float  # what one draw of the proposal is worth, in the worst tail of any leading coordinate


def probe_tails(
    meter: Meter, proposal: GroupedProposal, log_mass: float, starts: Floats, rng: np.random.Generator
) -> Probe:
    """`log_mass` is the log of the mean weight, and `starts` are draws of the target."""
    low, _, high = quantiles = np.quantile(
        starts[:, : proposal.layout.leading], [TAIL, 0.5, 1 - TAIL], axis=0
    )
    target = meter.target
    meter.target = boosted = _Boosted(target, proposal, log_mass, quantiles)
    starts = starts[resample(normalised(boosted.outward(starts)), len(starts), rng)]
    walkers, visited, log_weights = Walkers(meter, proposal, starts, rng), [], []
    for sweep in range(SAMPLING.probe_sweeps):
        # No fresh draws: they would lead back to where the proposal is.
        (walkers.walk if sweep % 4 == 3 else walkers.glide)(SAMPLING.probe_stride)
        visited.append(walkers.x.copy())
        log_weights.append(walkers.latent.copy())
        if meter.over:
            break
    meter.target = target
    x, log_weight = (np.concatenate(part[len(part) // 2 :]) for part in (visited, log_weights))
    mass = np.exp(-boost(log_weight) - boosted.outward(x))
    mass, weight = (
        mass / mass.sum(),
        np.exp(np.nan_to_num(log_weight).clip(max=np.log(SAMPLING.largest_weight))),
    )
    beyond = np.hstack([x[:, : len(low)] < low, x[:, : len(low)] > high])
    variance = (mass * weight) @ (beyond - TAIL) ** 2
    return Probe(x, np.exp(-boosted.outward(x) / 2), float(TAIL * (1 - TAIL) / variance.max(initial=1e-9)))
