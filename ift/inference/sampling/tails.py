"""Looking for the tails that a proposal misses.

Weights cannot see where no draw has been, such as far along a curved ridge. So short chains set out from the
draws, on the target times its own weight. That pulls them to wherever the proposal falls short, and undoing
the factor says how much mass lies there.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ift.arrays import Floats
from ift.inference.sampling import Scores, Wrapped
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
class _Boosted(Wrapped):
    proposal: GroupedProposal
    log_mass: float
    quantiles: Floats  # (3, leading) each coordinate's tails and median
    tried: list[tuple[Floats, Floats]]  # every batch scored, with the target's own log density

    def reach(self, x: Floats) -> Floats:
        """(points, tails): 0 at the median, and 1 where each coordinate's lower or upper tail begins."""
        (low, middle, high), x = self.quantiles, x[:, : self.layout.leading]
        return np.nan_to_num(np.hstack([(x - middle) / (low - middle), (x - middle) / (high - middle)]))

    def outward(self, x: Floats) -> Floats:
        """The log of a second factor, which keeps most chains in some tail."""
        return boost(SAMPLING.outward_slope * (self.reach(x).max(axis=1) - 1))

    def score(self, x: Floats) -> Scores:
        """The latent draws give way to the log weights."""
        scores = self.target.score(x)
        self.tried.append((x.copy(), scores.total))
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
    tried: list[tuple[Floats, Floats]]  # all points that it scored, with their log densities


def probe_tails(
    meter: Meter,
    proposal: GroupedProposal,
    log_mass: float,
    typical: float,
    starts: Floats,
    rng: np.random.Generator,
) -> Probe:
    """`log_mass` is the log of the mean weight; `starts` are draws, and `typical` their mean log density."""
    count, target = proposal.layout.leading, meter.target
    quantiles = np.quantile(starts[:, :count], [TAIL, 0.5, 1 - TAIL], axis=0)
    meter.target = boosted = _Boosted(target, proposal, log_mass, quantiles, [])
    chains = target.batch // (1 if meter.cost < SAMPLING.cheap else 2)
    outer = starts[resample(normalised(boosted.outward(starts)), len(starts), rng)]
    walkers = Walkers(meter, proposal, outer, rng, chains)
    seen = starts[np.append(True, np.diff(starts, axis=0).any(axis=1))]  # copies of a draw lie together
    visited, log_weights = [], []
    for sweep in range(SAMPLING.probe_sweeps):
        outermost = np.argsort(-boosted.reach(seen), axis=0)[: SAMPLING.outermost]
        if sweep % 4 == 0:
            walkers.glide(SAMPLING.probe_stride)
        else:
            walkers.shift(
                _gaps_nearby(boosted, seen[outermost], walkers.x, rng)[:, :count], SAMPLING.probe_shift
            )
        visited.append(walkers.x.copy())
        log_weights.append(walkers.latent.copy())
        moved = (walkers.x != visited[max(sweep - 1, 0)]).any(axis=1)
        seen = np.vstack([seen[np.unique(outermost)], walkers.x[moved]])
        if meter.over:
            break
    meter.target = target
    x, log_weight = (np.nan_to_num(np.concatenate(part[len(part) // 2 :])) for part in (visited, log_weights))
    mass = np.exp(-boost(log_weight) - boosted.outward(x))
    weight = np.exp(log_weight.clip(max=np.log(SAMPLING.largest_weight)))
    beyond = boosted.reach(x) > 1
    in_tails = (mass * weight) @ beyond / (mass @ beyond + 1e-300)
    # Of a tail's estimated share, relative to that from independent draws.
    variance = (1 - TAIL) * in_tails.max() + TAIL * (mass @ weight) / mass.sum()
    # A true tail is low. Chains that stand high where the proposal hardly goes have found a ridge, and are
    # still spreading along it, so its mass is not yet known.
    strays = log_weight > np.log(SAMPLING.largest_boost)
    heights = (log_weight + proposal.log_density(x) + log_mass)[strays & (boosted.reach(x).max(axis=1) > 1)]
    high = np.sum(heights > typical - SAMPLING.tail_drop)
    astray = high > max(len(heights) / 2, SAMPLING.astray_share * len(x))
    return Probe(x, np.exp(-boosted.outward(x) / 2), 0.0 if astray else float(1 / variance), boosted.tried)


def _gaps_nearby(boosted: _Boosted, outermost: Floats, x: Floats, rng: np.random.Generator) -> Floats:
    """For each chain, the gap between two of its tail's outermost points; it lies along any ridge there."""
    picks = rng.integers(len(outermost), size=(2, len(x)))
    return np.subtract(*outermost[picks, boosted.reach(x).argmax(axis=1)])
