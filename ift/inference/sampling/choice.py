"""Choosing the sampler: importance weights while they hold up, then Markov chains on the same density."""

import numpy as np

from ift.inference.hooks import Progress
from ift.inference.sampling import Draws, Gaussian, Target
from ift.inference.sampling.importance import importance_sample, normalised
from ift.inference.sampling.mcmc import Moves, mcmc_sample
from ift.inference.sampling.proposal import Proposal
from ift.inference.sampling.tuning import SAMPLING


def sample(
    density: Target, peaks: list[Gaussian], target: int, rng: np.random.Generator, progress: Progress
) -> Draws:
    coordinates = density.coordinates
    if not coordinates.size:
        x = np.zeros((2 * target, 0))
        return Draws(x, density.score(x).latent, 1, {"sampler": "none", "effective_size": 2.0 * target})
    own = coordinates.size - coordinates.shared
    by_experiment = coordinates.groups > 1 and own > 0
    masses = normalised(np.array([peak.log_mass for peak in peaks]))
    history = np.vstack(
        [peak.draw(rng, count) for peak, count in zip(peaks, rng.multinomial(2000, masses), strict=True)]
    )
    if not by_experiment or (own <= SAMPLING.most_own_coordinates and not len(coordinates.parents)):
        # Chains walk into tails that weights cannot see, but are affordable only where a draw is one solve.
        quick = density.affordable >= SAMPLING.very_cheap and not by_experiment
        proposal = Proposal.around(peaks, coordinates.size)
        result = importance_sample(density, proposal, target, rng, progress, hand_over=quick)
        if isinstance(result, Draws):
            return result
        history = result.x if len(np.unique(result.x, axis=0)) > 2 * coordinates.size else history
        if not by_experiment:
            moves = Moves(history, result.proposal, np.zeros((1, 0, coordinates.size)))
            return mcmc_sample(density, moves, target, rng, progress, SAMPLING.tail_factor if quick else 1)
    shared = Proposal.around(peaks, coordinates.shared)
    return mcmc_sample(density, Moves(history, shared, peaks[0].covariance.gain), target, rng, progress)
