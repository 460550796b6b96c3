"""Draws of a marginal, in whichever coordinates suit the samplers."""

import numpy as np

from ift.inference.hooks import Progress
from ift.inference.marginals import Marginal
from ift.inference.marginals.coordinates import Coordinates
from ift.inference.marginals.grouped_peaks import grouped_peaks
from ift.inference.marginals.smoothed_peaks import smoothed_draws
from ift.inference.marginals.tuning import MARGINAL
from ift.inference.sampling import Draws, Gaussian
from ift.inference.sampling.choice import sample
from ift.inference.sampling.meter import Meter
from ift.inference.sampling.walls import Walls

SPAN = (0.25, 0.9)  # of a fit's progress


def draws_of(
    marginal: Marginal,
    peaks: list[Gaussian],
    wanted: int,
    rng: np.random.Generator,
    progress: Progress,
    earlier: Draws | None = None,
) -> Draws:
    """`earlier` are those of a coarser version of it."""
    coordinates = marginal.coordinates
    if (functions := coordinates.model.functions) and all(function.span for function in functions):
        return smoothed_draws(marginal, peaks, Meter(marginal, wanted, progress, SPAN), rng)
    few_rivals = (
        len(peaks) > 1 and coordinates.size <= MARGINAL.most_dense and not coordinates.model.hierarchical
    )
    if coordinates.groups == 1 or not len(coordinates.own) or few_rivals:
        return sample(Meter(marginal, wanted, progress, SPAN), peaks, rng, _walls(coordinates), earlier)
    target, peaks = grouped_peaks(marginal, peaks, progress)
    draws = sample(Meter(target, wanted, progress, SPAN), peaks, rng)
    return draws._replace(x=target.points(draws.x)[0])


def _walls(coordinates: Coordinates) -> Walls:
    """Of the shared unknowns whose priors are bounded on both sides."""
    prior, shared = coordinates.model.prior, coordinates.model.shared
    parts = (np.array([all(one.bounded) for one in prior.priors]), *prior.standardisation)
    return Walls(*(np.pad(part[:shared], (0, coordinates.size - shared)) for part in parts))
