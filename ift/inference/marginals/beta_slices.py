"""A first proposal for a learned β: Gaussians on a grid of β and of the noise, placed by the search's ladder.

Where the equations fit, β's posterior is a plateau that ends in a cliff, and the other unknowns widen towards
the cliff. With unknown noise an arm may also run along the cliff, where model error explains the scatter and
the noise tends to zero. One Gaussian at the peak sees neither.
"""

import itertools
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtri

from ift.arrays import Bools, Floats
from ift.inference.hooks import Progress
from ift.inference.marginals import Marginal
from ift.inference.marginals.coordinates import BetaPrior, Coordinates
from ift.inference.numerics.arrow import Arrow
from ift.inference.sampling import Gaussian
from ift.inference.sampling.climb import climb

SLICES_A_DECADE = 2
NOISE_STEP, NOISE_STEPS = 0.8, 3  # in the log of a noise parameter
LIGHTEST = 6.0  # nats below the heaviest slice
MOST_SLICES = 24
PLATEAU = 0.9  # where β's coordinate enters the top fifth of its prior
STATE_STEPS = ((0.25, 0.15), (1.0, 0.5))  # places on the way there, and their widths, as shares of it


class Rung(NamedTuple):
    beta: float
    evidence: float
    u: Floats
    covariance: Arrow


AnyMarginal = TypeVar("AnyMarginal", bound=Marginal)


def with_slices(
    density: AnyMarginal, peaks: list[Gaussian], rungs: list[Rung], moving: Bools, progress: Progress
) -> tuple[AnyMarginal, list[Gaussian]]:
    """One peak with slices, where there can be. `rungs` rise in β and lead to all the peaks, or are none."""
    if density.coordinates.beta_prior.count == 1 and rungs:
        slices = beta_slices(density, peaks, rungs) or peaks[:1]
        density = density.near(np.stack([part.centre for part in slices[:: max(len(slices) // 4, 1)]]))
    elif density.coordinates.beta_prior.count > 1 and len(peaks) == 1:
        slices = state_slices(density, peaks[0], moving, progress)
        density = density.near(np.stack([part.centre for part in slices]))
    else:
        return density, peaks
    return density, [peaks[0]._replace(slices=tuple(slices))]


def beta_slices(density: Marginal, peaks: list[Gaussian], rungs: list[Rung]) -> list[Gaussian]:
    coordinates = density.coordinates
    along = _along_beta(coordinates, rungs)
    along = _weighed(density, along)
    most = max(part.log_mass for part in [*peaks, *along])
    heavy = [index for index, part in enumerate(along) if part.log_mass > most - LIGHTEST]
    cliff = along[max(min(heavy, default=0) - 2, 0) : min(heavy, default=0) + 3]
    arms = _weighed(density, [arm for part in [*cliff, *peaks] for arm in _quieter(coordinates, part)])
    # A peak that is narrower than a slice says more than the slices do.
    return heaviest([*along, *arms, *(peaks if len(heavy) < 5 else [])])


def heaviest(parts: list[Gaussian]) -> list[Gaussian]:
    parts = sorted(parts, key=lambda part: -part.log_mass)
    return [part for part in parts[:MOST_SLICES] if part.log_mass > parts[0].log_mass - LIGHTEST]


def state_slices(density: Marginal, peak: Gaussian, moving: Bools, progress: Progress) -> list[Gaussian]:
    """With one β a state: the peak, and the way up to each state's plateau, where its equation is exact."""
    betas, parts = density.coordinates.betas, [peak]
    for index in range(betas.start, betas.stop):
        part, free, gap = peak, moving.copy(), PLATEAU - peak.centre[index]
        free[index] = False
        for share, width in STATE_STEPS if gap > peak.covariance.widths()[index] else ():
            centre = part.centre.copy()
            centre[index] = peak.centre[index] + share * gap
            guess = Gaussian(centre, with_width(part.covariance, index, width * gap), 0.0)
            part = climb(density, guess, free, free & (np.arange(len(free)) >= betas.start), progress, 1.0)
            if not part.log_mass > peak.log_mass - 2 * LIGHTEST:
                break
            parts.append(part)
    return parts


def _weighed(density: Marginal, parts: list[Gaussian]) -> list[Gaussian]:
    if not parts:
        return []
    heights = density.score(np.stack([part.centre for part in parts])).total
    heights = np.nan_to_num(heights, nan=-np.inf, neginf=-np.inf)
    pairs = zip(parts, heights, strict=True)
    return [part._replace(log_mass=float(height + part.covariance.log_volume())) for part, height in pairs]


def with_width(covariance: Arrow, index: int, width: float) -> Arrow:
    """Make one shared coordinate independent of the other shared ones, with this standard deviation."""
    matrix = covariance.shared_root @ covariance.shared_root.T
    matrix[index], matrix[:, index] = 0.0, 0.0
    matrix[index, index] = width**2
    return Arrow(
        np.linalg.cholesky(matrix * (1 + 1e-13 * np.eye(len(matrix)))), covariance.gain, covariance.own_root
    )


def beta_grid(prior: BetaPrior) -> tuple[Floats, Floats]:
    """Where each slice lies between the bounds, from 0 to 1, and its width in β's coordinate."""
    edges = np.linspace(0, 1, round(SLICES_A_DECADE * np.log10(prior.upper / prior.lower)) + 1)
    return (edges[1:] + edges[:-1]) / 2, np.diff(ndtri(edges.clip(0.003, 0.997))) / 2


def _along_beta(coordinates: Coordinates, rungs: list[Rung]) -> list[Gaussian]:
    prior, (middles, widths) = coordinates.beta_prior, beta_grid(coordinates.beta_prior)
    heights = np.log([mode.beta / prior.lower for mode in rungs]) / np.log(prior.upper / prior.lower)
    evidence = np.array([mode.evidence for mode in rungs])
    slices = []
    for middle, width in zip(middles, widths, strict=True):
        below, share = divmod(float(np.interp(middle, heights, np.arange(len(rungs)))), 1)
        pair = [int(below), min(int(below) + 1, len(rungs) - 1)]
        if evidence[pair].max() > evidence.max() - 4 * LIGHTEST:
            u = (1 - share) * rungs[pair[0]].u + share * rungs[pair[1]].u
            covariance = with_width(rungs[pair[share > 0.6]].covariance, coordinates.betas.start, width)
            slices.append(Gaussian(coordinates.pack(u, ndtri([middle])), covariance, 0.0))
    return slices


def _quieter(coordinates: Coordinates, part: Gaussian) -> list[Gaussian]:
    """Copies with less noise: in all noise parameters together and, if they are few, in each alone."""
    model = coordinates.model
    noise = [i for i, unknown in enumerate(model.unknowns[: model.shared]) if unknown.role == "noise"]
    groups = [noise] * bool(noise) + [[index] for index in noise] * (1 < len(noise) <= 3)
    values = coordinates.constrain(part.centre[None])[0][0, 0]
    arms = []
    for group, steps in itertools.product(groups, range(1, NOISE_STEPS + 1)):
        levels: Floats = np.tile(values, (2, 1))
        levels[:, group] *= np.exp(-NOISE_STEP * np.array([[steps], [steps + 0.6]]))
        here, beyond = model.unconstrain(levels)[:, group]
        if np.isfinite(here - beyond).all():
            centre, covariance = part.centre.copy(), part.covariance
            centre[group] = here
            for index, width in zip(group, np.abs(here - beyond), strict=True):
                covariance = with_width(covariance, index, width)
            arms.append(Gaussian(centre, covariance, 0.0))
    return arms
