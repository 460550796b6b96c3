"""The peaks of a marginal over several experiments, once each one's own unknowns are integrated out.

The joint mode understates the noise and the spreads of priors, by more sd the more experiments there are. In
standardised coordinates, the density at fixed own ones is close to the integral over them. It is climbed with
them at ±1, in mirrored pairs, where a small error in their centre or their width changes nothing.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ift.arrays import Bools, Floats
from ift.inference.hooks import Progress
from ift.inference.marginals import Marginal
from ift.inference.marginals.beta_slices import LIGHTEST, beta_grid, heaviest, with_width
from ift.inference.marginals.standardised import Standardised
from ift.inference.numerics.arrow import Arrow
from ift.inference.sampling import Gaussian
from ift.inference.sampling.climb import climb
from ift.inference.sampling.mirrored import Mirrored

MOST_RECENTRINGS, NEARBY = 4, 2.5  # and the sd within which one table of quadratics serves
NOISE_DROPS = np.array([-9.0, -6.0, -4.0, -2.0, -1.0, 0.0, 1.0])  # sd; model error takes over from the noise


def grouped_peaks(
    marginal: Marginal, peaks: list[Gaussian], progress: Progress
) -> tuple[Standardised, list[Gaussian]]:
    """The marginal's `peaks`, with the heaviest first, in the coordinates of a new target."""
    coordinates, target = marginal.coordinates, Standardised.at(marginal, peaks[0])
    if target.likelihood is None:
        first, *rivals = (_carried(target, peak) for peak in peaks)
        return target, [first._replace(slices=tuple(_centred(target, s) for s in peaks[0].slices)), *rivals]
    spreads, noise = (
        np.pad(
            coordinates.problem.having(role)[: coordinates.model.shared], (0, coordinates.beta_prior.count)
        )
        for role in ("spread", "noise")
    )
    indices = np.arange(coordinates.shared)
    priors, betas = spreads | np.isin(indices, coordinates.parents), indices >= coordinates.model.shared
    # The length of an unknown function is freed later, when its knots can follow.
    lengths = {function.length for function in coordinates.model.functions}
    held = betas | np.isin(
        indices, [i for i, one in enumerate(coordinates.model.unknowns) if one.name in lengths]
    )
    for _ in range(MOST_RECENTRINGS):
        top = _climbed(target, _centred(target, target.peak), ~held, priors | noise, progress)
        gap = (top.centre - target.peak.centre) / top.covariance.widths()
        peak = _placed(target, top)
        if np.abs(gap[: len(betas)][~priors]).max(initial=0) < NEARBY or progress.expired():
            break
        target = Standardised.at(target.marginal.near(peak.centre[None]), peak)
    if betas.any() and not progress.expired():
        target = Standardised.at(target.marginal, peak._replace(slices=peaks[0].slices), over_beta=True)
        if betas.sum() == 1:
            top = _with_beta_slices(target, top, noise, betas | ~held, progress)
        else:
            shift = np.pad((top.centre - peaks[0].centre)[: len(betas)], (0, len(top.centre) - len(betas)))
            moved = (_centred(target, part) for part in peaks[0].slices)
            top = top._replace(
                slices=tuple(_with(s._replace(centre=s.centre + shift), top, priors) for s in moved)
            )
    first = top._replace(log_mass=peaks[0].log_mass)
    return target, [first, *(_with(_carried(target, rival), top, spreads) for rival in peaks[1:])]


def _climbed(
    target: Standardised, guess: Gaussian, moving: Bools, uncertain: Bools, progress: Progress
) -> Gaussian:
    if not moving.any():
        return guess
    start = guess._replace(centre=guess.centre + _typical(target))
    return _centred(target, climb(Mirrored(target), start, moving, uncertain, progress))


def _typical(target: Standardised) -> Floats:
    """Walsh's signs, whose products cancel over the experiments."""
    count, groups, own = target.layout
    parity = np.bitwise_count(np.arange(groups)[:, None] & np.arange(own)) % 2
    return np.pad(1.0 - 2.0 * parity.ravel(), (count, 0))


def _centred(target: Standardised, one: Gaussian) -> Gaussian:
    count, groups, own = target.layout
    unit = np.zeros((groups, own, count)), np.tile(np.eye(own), (groups, 1, 1))
    centre = np.pad(one.centre[:count], (0, groups * own))
    return Gaussian(centre, Arrow(one.covariance.shared_root, *unit), one.log_mass)


def _carried(target: Standardised, one: Gaussian) -> Gaussian:
    centre, root = target.frames(one.centre[None])
    noise = np.linalg.solve(root, (target.layout.own_part(one.centre[None]) - centre)[..., None])
    return _centred(target, one)._replace(centre=np.append(one.centre[: target.layout.leading], noise))


def _placed(target: Standardised, top: Gaussian) -> Gaussian:
    """Back in the marginal's coordinates."""
    covariance = Arrow(
        top.covariance.shared_root, target.peak.covariance.gain, target.frames(top.centre[None])[1][0]
    )
    return Gaussian(target.points(top.centre[None])[0][0], covariance, top.log_mass)


def _with_beta_slices(
    target: Standardised, top: Gaussian, noise: Bools, moving: Bools, progress: Progress
) -> Gaussian:
    """On a grid of β, each with the noise that suits it. Where few are heavy, their peak is climbed."""
    index, (middles, widths) = len(noise) - 1, beta_grid(target.marginal.coordinates.beta_prior)
    assert target.likelihood is not None
    tabled = middles >= target.likelihood.beta_knots[0]
    drops = NOISE_DROPS if noise.any() else np.zeros(1)
    centres: Floats = np.tile(top.centre, (tabled.sum(), len(drops), 1))
    centres[..., index] = ndtri(middles[tabled])[:, None]
    centres[..., np.flatnonzero(noise)] += drops[:, None] * top.covariance.widths()[: len(noise)][noise]
    heights = (
        Mirrored(target)
        .score(centres.reshape(-1, len(top.centre)) + _typical(target))
        .total.reshape(len(centres), -1)
    )
    heights, slices = np.nan_to_num(heights, nan=-np.inf, neginf=-np.inf), []
    for row, height, width in zip(centres, heights, widths[tabled], strict=True):
        covariance = with_width(top.covariance, index, width)
        slices.append(
            Gaussian(row[height.argmax()], covariance, float(height.max() + covariance.log_volume()))
        )
    if not (slices := heaviest(slices)):
        return top
    if sum(part.log_mass > slices[0].log_mass - LIGHTEST / 2 for part in slices) < 3:
        peak = _climbed(target, slices[0], moving, noise | (np.arange(len(noise)) == index), progress)
        slices = [peak, *(part._replace(log_mass=part.log_mass - LIGHTEST / 2) for part in slices)]
    return slices[0]._replace(slices=tuple(slices))


def _with(one: Gaussian, other: Gaussian, taken: Bools) -> Gaussian:
    """The `taken` leading coordinates are the other's, and independent of the rest."""
    mine, theirs = (part.covariance.shared_root @ part.covariance.shared_root.T for part in (one, other))
    matrix = np.where(np.outer(taken, taken), theirs, mine * np.outer(~taken, ~taken))
    centre = one.centre.copy()
    centre[: len(taken)][taken] = other.centre[: len(taken)][taken]
    root = np.linalg.cholesky(matrix * (1 + 1e-12 * np.eye(len(matrix))))
    return one._replace(centre=centre, covariance=replace(one.covariance, shared_root=root))
