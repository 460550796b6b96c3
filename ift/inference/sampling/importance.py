"""Adaptive importance sampling. The answer uses only draws made after the proposal was last changed.

Each refit pools all earlier rounds, weighted against their mixture (Cornuet and others, 2012).
"""

from dataclasses import dataclass

import numpy as np

from ift.arrays import Floats, Ints
from ift.inference.hooks import Progress
from ift.inference.sampling import Draws, Scores, Target
from ift.inference.sampling.mixture import log_sum
from ift.inference.sampling.proposal import Proposal
from ift.inference.sampling.tuning import SAMPLING


@dataclass(frozen=True)
class Attempt:
    """What importance sampling learned before it gave up."""

    x: Floats  # points of finite density, roughly from the posterior
    proposal: Proposal


def normalised(log_weights: Floats) -> Floats:
    finite = np.isfinite(log_weights)
    if not finite.any():
        return np.zeros(len(log_weights))
    weights = np.where(finite, np.exp(log_weights - log_weights[finite].max()), 0.0)
    return weights / weights.sum()


def effective_size(weights: Floats) -> float:
    return float(1 / (weights**2).sum()) if weights.any() else 0.0


def resample(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Systematic. Copies of a draw stay together, so autocorrelation reveals them to other tools."""
    chosen = np.searchsorted(np.cumsum(weights), (rng.random() + np.arange(count)) / count)
    return np.minimum(chosen, np.flatnonzero(weights)[-1])


def pareto_k(weights: Floats) -> float:
    """The shape of the weights' tail, by Zhang and Stephens (2009), as in Pareto-smoothed sampling.

    ArviZ has this too, but takes longer to import than most fits take.
    """
    count = int(np.ceil(min(len(weights) / 5, 3 * np.sqrt(len(weights)))))
    largest = np.sort(weights)[-count - 1 :]
    excess = (largest[1:] - largest[0])[largest[1:] > largest[0]]
    if len(excess) < 5:
        return 0.0
    grid = 30 + int(np.sqrt(len(excess)))
    rates = 1 - np.sqrt(grid / (np.arange(grid) + 0.5))
    rates = 1 / excess[-1] + rates / (3 * excess[int(len(excess) / 4 + 0.5) - 1])
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = normalised(len(excess) * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float((len(excess) * np.log1p(-rate * excess).mean() + 5) / (len(excess) + 10))


def _tempered(log_weights: Floats, least: float) -> Floats:
    """The weights, flattened until they are worth `least` draws."""
    for power in 0.7 ** np.arange(40):
        weights = normalised(power * log_weights)
        if effective_size(weights) >= least:
            break
    return weights


def _draws(
    x: Floats, scores: list[Scores], log_proposal: Floats, count: int, spent: int, rng: np.random.Generator
) -> Draws:
    log_density = np.concatenate([part.total for part in scores])
    weights = normalised(log_density - log_proposal)
    chosen = resample(weights, count, rng)
    inside = log_proposal >= np.quantile(log_proposal[chosen], 0.05)
    diagnostics = {
        "sampler": "importance",
        "effective_size": effective_size(weights),
        "k_hat": pareto_k(weights),
        "evaluations": len(x) + spent,
        "failed_solves": int(np.isnan(log_density).sum()),
        "failed_share": float(np.isnan(log_density[inside]).mean()),
    }
    return Draws(x[chosen], np.concatenate([part.latent for part in scores])[chosen], 1, diagnostics)


def importance_sample(
    density: Target,
    proposal: Proposal,
    target: int,
    rng: np.random.Generator,
    progress: Progress,
    hand_over: bool = False,
) -> Draws | Attempt:
    """With `hand_over`, a ridged posterior only has its proposal fitted, for Markov chains to use."""
    cheap = density.affordable >= SAMPLING.cheap
    pilot = density.batch * int(np.ceil(max(512 if cheap else 256, 20 * proposal.size) / density.batch))
    rounds: list[tuple[Proposal, Floats, Floats]] = []
    for number, bar in enumerate(SAMPLING.efficiencies):
        x, log_density, log_proposal = np.zeros((0, proposal.size)), np.zeros(0), np.zeros(0)
        scored, for_chains = [], hand_over and number >= SAMPLING.ridged
        # Harder posteriors hide more in their tails, so where draws are cheap they get more.
        goal = target * (int(np.clip(number, 1, 4)) if cheap and not for_chains else 1)
        more: float = pilot * (min(2**number, 16) if cheap else min(1 + number, 4))
        while True:
            new = proposal.draw(rng, density.batch * int(np.ceil(more / density.batch)))
            x = np.vstack([x, new])
            scored.append(density.score(new))
            log_density = np.append(log_density, scored[-1].total)
            log_proposal = np.append(log_proposal, proposal.log_density(new))
            weights = normalised(log_density - log_proposal)
            worth = effective_size(weights)
            progress("Sampling", min(worth / goal, 1.0))
            if worth >= goal or worth < bar * len(x):
                break
            more = min(len(x) * (1.03 * goal / worth - 1), max(len(x), 4 * pilot) if cheap else 2 * pilot)
        spent = sum(len(x) for _, x, _ in rounds)
        fitted = (
            worth >= goal
            and pareto_k(weights) < SAMPLING.worst_k_hat
            and not proposal.outgrown_by(x, weights)
        )
        if fitted and not for_chains:
            return _draws(x, scored, log_proposal, 2 * goal, spent, rng)
        if number >= SAMPLING.patience and worth and not cheap:
            # Chains would take hours over the same failures, and their answer would be as doubtful.
            draws = _draws(x, scored, log_proposal, 2 * goal, spent, rng)
            if draws.diagnostics["failed_share"] > SAMPLING.riddled:
                return draws
        rounds.append((proposal, x, log_density))
        pooled = np.vstack([x for _, x, _ in rounds])
        mixed = log_sum(np.stack([used.log_density(pooled) + np.log(len(x)) for used, x, _ in rounds]))
        weights = _tempered(np.concatenate([scores for *_, scores in rounds]) - mixed, 5 * proposal.size + 20)
        if not weights.any():
            return Attempt(pooled[:0], proposal)
        proposal = proposal.refitted(pooled, weights, effective_size(weights), rng)
        density = density.near(proposal.centres)
        if fitted or (number >= SAMPLING.patience and worth < SAMPLING.hopeless * len(x)):
            break
    return Attempt(pooled[resample(weights, 2000, rng)], proposal)
