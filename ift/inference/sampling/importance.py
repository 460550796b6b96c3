"""Adaptive importance sampling. The answer uses only draws made after the proposal was last changed.

Each refit pools all earlier rounds, weighted against their mixture (Cornuet and others, 2012).
"""

from typing import NamedTuple

import numpy as np

from ift.arrays import Floats
from ift.inference.sampling import Draws, Scores
from ift.inference.sampling.grouped import GroupedProposal
from ift.inference.sampling.meter import Meter
from ift.inference.sampling.mixture import log_sum
from ift.inference.sampling.tails import probe_tails
from ift.inference.sampling.tuning import SAMPLING
from ift.inference.sampling.weights import effective_size, normalised, pareto_k, resample, tempered


class Round(NamedTuple):
    proposal: GroupedProposal
    x: Floats
    scores: Scores
    log_proposal: Floats

    @property
    def weights(self) -> Floats:
        return normalised(self.scores.total - self.log_proposal)

    @property
    def log_mass(self) -> float:
        log_weights = np.nan_to_num(self.scores.total - self.log_proposal, nan=-np.inf, neginf=-np.inf)
        return float(log_sum(log_weights) - np.log(len(self.x)))


class Attempt(NamedTuple):
    draws: Draws | None  # None if no point had a finite density
    proposal: GroupedProposal
    final: bool  # chains would do no better


def _round(
    meter: Meter, proposal: GroupedProposal, pilot: int, goal: int, bar: float, rng: np.random.Generator
) -> Round:
    """Draw until the weights are worth `goal`, or have shown themselves to be less efficient than `bar`."""
    parts: list[tuple[np.ndarray, ...]] = []
    drawn, planned, batch = 0, pilot, meter.target.batch
    while True:
        x = proposal.draw(rng, min(batch * -(-(planned - drawn) // batch), meter.most_at_once()))
        parts.append((x, proposal.log_density(x), *meter.score(x)))
        x, log_proposal, *scores = map(np.concatenate, zip(*parts, strict=True))
        whole, drawn = Round(proposal, x, Scores(*scores), log_proposal), len(x)
        worth = effective_size(whole.weights)
        needed = 1.03 * goal * drawn / max(worth, 1.0)
        meter.report("Sampling", max(min(needed, 4 * goal / bar) - drawn, 0) * meter.cost)
        if meter.over or worth >= goal or (drawn >= pilot and worth < bar * drawn):
            return whole
        planned = pilot if drawn < pilot else int(min(needed, 3 * drawn)) + 1


def _draws(meter: Meter, last: Round, weights: Floats, count: int, rng: np.random.Generator) -> Draws:
    chosen = resample(weights, count, rng)
    # A stalled solve has a weight, if too low. A failed one has none, so it counts where draws are common.
    missing = np.isnan(last.scores.total)[last.log_proposal >= np.quantile(last.log_proposal[chosen], 0.05)]
    diagnostics = {
        "sampler": "importance",
        "effective_size": effective_size(last.weights),
        "k_hat": pareto_k(last.weights),
        "evaluations": meter.points,
        "failed_solves": meter.unsure,
        "failed_share": float(missing.mean() + weights @ last.scores.unsure),
    }
    return Draws(last.x[chosen], last.scores.latent[chosen], 1, diagnostics)


def importance_sample(meter: Meter, proposal: GroupedProposal, rng: np.random.Generator) -> Attempt:
    layout, rounds, best = proposal.layout, [], None
    bars = [SAMPLING.grouped_efficiency] * SAMPLING.grouped_rounds if layout.groups else SAMPLING.efficiencies
    least = 5 * layout.leading + 20  # draws that a proposal can be fitted to
    for number, bar in enumerate(bars):
        # Harder posteriors hide more in their tails, so where draws are cheap they get more.
        cheap = number > 0 and meter.cost < SAMPLING.cheap and not layout.groups
        pilot = max(256, 20 * layout.leading) * (2 * min(2**number, 8) if cheap else min(1 + number, 4))
        goal = meter.wanted * (2 if cheap else 1)
        rounds.append(last := _round(meter, proposal, pilot, goal, bar, rng))
        if not (weights := last.weights).any():
            break
        worth = effective_size(weights)
        flattened = weights if worth >= least else tempered(last.scores.total - last.log_proposal, least)
        draws = _draws(meter, last, flattened, 2 * goal, rng)
        best = draws if best is None or worth > best.diagnostics["effective_size"] else best
        sound = worth >= goal and draws.diagnostics["k_hat"] < SAMPLING.worst_k_hat
        riddled = number >= SAMPLING.patience and draws.diagnostics["failed_share"] > SAMPLING.riddled
        if meter.over or riddled or (sound and worth > SAMPLING.plain_efficiency * len(last.x)):
            return Attempt(draws if sound else best, proposal, True)
        if layout.groups and worth < SAMPLING.hopeless * len(last.x):
            return Attempt(None, proposal, False)
        pooled = np.vstack([one.x for one in rounds])
        mixed = log_sum(np.stack([one.proposal.log_density(pooled) + np.log(len(one.x)) for one in rounds]))
        weights = tempered(np.concatenate([one.scores.total for one in rounds]) - mixed, least)
        weights *= effective_size(weights)
        if sound or (cheap and worth >= least):
            probe = probe_tails(meter, proposal, last.log_mass, draws.x, rng)
            draws.diagnostics.update(
                tail_effective_size=probe.efficiency * len(last.x), evaluations=meter.points
            )
            if sound and probe.efficiency * len(last.x) >= meter.wanted:
                return Attempt(draws, proposal, True)
            share = min(weights.sum(), SAMPLING.probe_worth * len(probe.x))
            pooled = np.vstack([pooled, probe.x])
            weights = share * np.append(weights / weights.sum(), probe.emphasis / probe.emphasis.sum())
        proposal = proposal.refitted(pooled, weights, weights.sum(), rng)
        meter.target = meter.target.near(proposal.centres)
        hopeless = number >= SAMPLING.patience and worth < SAMPLING.hopeless * len(last.x)
        if hopeless or meter.work > SAMPLING.weights_share * meter.budget:
            break
    return Attempt(best, proposal, False)
