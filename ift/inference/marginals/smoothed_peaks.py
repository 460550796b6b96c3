"""Measuring the quadratics of a `Smoothed` target, finding its peak, and drawing from it."""

import itertools
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from ift.arrays import Floats
from ift.inference.hooks import Progress
from ift.inference.marginals import Marginal
from ift.inference.marginals.beta_slices import LIGHTEST, beta_grid, heaviest, with_width
from ift.inference.marginals.grouped_peaks import grouped_peaks
from ift.inference.marginals.smoothed import Knots, Quadratic, Smoothed
from ift.inference.numerics.arrow import Arrow
from ift.inference.sampling import Draws, Gaussian, Target
from ift.inference.sampling.choice import sample
from ift.inference.sampling.climb import climb
from ift.inference.sampling.meter import Meter

STEP = 0.5  # sd, for the differences
MOST_LOOKS, NEARBY = 4, 1.5  # at one β; and the sd within which the knots' centre counts as found
LENGTH_WIDTH = 0.5  # of a length's coordinate, as a first guess


def smoothed_draws(
    marginal: Marginal, peaks: list[Gaussian], meter: Meter, rng: np.random.Generator
) -> Draws:
    """The `meter` is given a new target."""
    coordinates, grouped = marginal.coordinates, None
    if coordinates.groups > 1 and len(coordinates.own):
        grouped, peaks = grouped_peaks(marginal, peaks, meter.progress)
    target, top = _freed(
        grouped or marginal, Knots.at(coordinates, peaks[0].centre), peaks[0], meter.progress
    )
    if coordinates.beta_prior.count:
        target, top = _over_beta(target, top, meter.progress)
    meter.target, rivals = target, (_rival(target, one) for one in peaks[1:])
    draws = sample(meter, [top._replace(log_mass=peaks[0].log_mass), *rivals], rng)
    x = target.points(draws.x)[0]
    return draws._replace(x=grouped.points(x)[0] if grouped else x)


def _freed(inner: Target, knots: Knots, peak: Gaussian, progress: Progress) -> tuple[Smoothed, Gaussian]:
    """At the peak's β, with the lengths and the noise at their best."""
    (gradient,), (precision,) = knots.prior(peak.centre[None])
    curvature = np.linalg.inv(_covariance(peak, inner.layout.leading))[knots.places]
    curvature[:, knots.places] = _positive(curvature[:, knots.places] - precision)
    curvature[:, knots.lengths] = 0.0
    target = Smoothed(inner, knots, (Quadratic(0.0, -gradient, curvature),))
    top = _climbed(_measured(target, top := _carried(target, peak)), top, progress)
    return _measured(target, top), top


def _climbed(target: Smoothed, guess: Gaussian, progress: Progress) -> Gaussian:
    coordinates = target.knots.coordinates
    noise = np.flatnonzero(coordinates.problem.having("noise")[: coordinates.model.shared])
    free = np.isin(np.arange(target.layout.leading), np.append(noise, target.knots.lengths))
    return climb(target, guess, free, free, progress, tolerance=1.0)


def _over_beta(target: Smoothed, top: Gaussian, progress: Progress) -> tuple[Smoothed, Gaussian]:
    """Along a grid of β, each way from the peak's, until the data rule it out."""
    coordinates = target.knots.coordinates
    (positions, widths), betas = beta_grid(coordinates.beta_prior), coordinates.betas
    above = int(np.searchsorted(positions, ndtr(top.centre[betas].min())))
    table, slices = [], list[Gaussian]()
    for way in (range(above, len(positions)), range(above - 1, -1, -1)):
        here, part = target, top
        for index in way:
            centre, covariance = part.centre.copy(), part.covariance
            centre[betas] = ndtri(positions[index])
            for place in range(betas.start, betas.stop):
                covariance = with_width(covariance, place, widths[index] * coordinates.beta_prior.count)
            here = _measured(here, part := Gaussian(centre, covariance, 0.0))
            slices.append(part := _climbed(here, part, progress))
            table.append(here.table[0]._replace(position=positions[index]))
            if progress.expired() or not part.log_mass > max(one.log_mass for one in slices) - LIGHTEST:
                break
    slices = heaviest([part for part in slices if np.isfinite(part.log_mass)]) or [top]
    ordered = tuple(sorted(table, key=lambda one: one.position))
    return replace(target, table=ordered), slices[0]._replace(slices=tuple(slices))


def _measured(target: Smoothed, guess: Gaussian) -> Smoothed:
    """With one quadratic: that of the likelihood where the knots are best, given the rest of `guess`."""
    knots, count = target.knots, target.layout.leading
    apart = np.append(knots.lengths, np.arange(count)[knots.coordinates.betas])
    moving, size = np.setdiff1d(np.arange(count), apart), len(guess.centre)
    pairs = np.array(list(itertools.combinations(range(len(moving)), 2)))
    for _ in range(MOST_LOOKS):
        # Along the present map's own axes, so that no step leaves the ridge.
        nudges = STEP * guess.covariance.widths()[moving, None] * np.eye(size)[moving]
        centre, *moved = target.points(guess.centre + np.vstack([np.zeros(size), nudges]))[0]
        axes = np.array(moved) - centre
        steps = np.vstack([np.zeros(size), axes, -axes, axes[pairs].sum(axis=1), -axes[pairs].sum(axis=1)])
        energy = -target.target.score(centre + steps).total
        if not np.isfinite(energy).all():
            break
        (ahead, behind), both = (
            np.split(energy[1 : 1 + 2 * len(axes)] - energy[0], 2),
            energy[1 + 2 * len(axes) :] - energy[0],
        )
        matrix = np.diag(bends := ahead + behind)
        matrix[*pairs.T] = matrix[*pairs.T[::-1]] = (
            both.reshape(2, -1).sum(axis=0) - bends[pairs].sum(axis=1)
        ) / 2
        undo, mine = np.linalg.inv(axes[:, moving]), np.searchsorted(moving, knots.places)
        curvature, gap = np.zeros((len(mine), count)), (centre - knots.origin)[:count]
        curvature[:, moving] = (undo @ matrix @ undo.T)[mine]
        (gradient,), (precision,) = knots.prior(centre[None])
        pull = (undo @ (ahead - behind) / 2)[mine] - gradient - precision @ gap[knots.places]
        curvature[:, knots.places] = _positive(curvature[:, knots.places] - precision, precision)
        target = replace(target, table=(Quadratic(0.0, pull - curvature @ gap, curvature),))
        shift = (target.points(guess.centre[None])[0][0] - centre)[knots.places]
        if shift @ (curvature[:, knots.places] + precision) @ shift < NEARBY**2:
            break
    return target


def _positive(matrix: Floats, metric: Floats | None = None) -> Floats:
    """Without its negative part, as measured against `metric`."""
    root = np.eye(len(matrix)) if metric is None else np.linalg.cholesky(metric)
    sizes, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, matrix).T))
    return root @ (axes * sizes.clip(0)) @ axes.T @ root.T


def _carried(target: Smoothed, one: Gaussian) -> Gaussian:
    (count, groups, own), places, lengths = target.layout, target.knots.places, target.knots.lengths
    matrix, centre, apart = _covariance(one, count), one.centre.copy(), np.append(places, lengths)
    matrix[apart], matrix[:, apart], centre[places] = 0.0, 0.0, 0.0
    matrix[places, places], matrix[lengths, lengths] = 1.0, LENGTH_WIDTH**2
    root = np.linalg.cholesky(matrix * (1 + 1e-12 * np.eye(count)))
    unit = np.zeros((groups, own, count)), np.tile(np.eye(own), (groups, 1, 1))
    return Gaussian(centre, Arrow(root, *unit), one.log_mass)


def _rival(target: Smoothed, one: Gaussian) -> Gaussian:
    """Another peak, whose knots are not where the first one's Gaussian would put them."""
    carried, places = _carried(target, one), target.knots.places
    x = target.points(carried.centre + np.vstack([0 * one.centre, np.eye(len(one.centre))[places]]))[0][
        :, places
    ]
    carried.centre[places] = np.linalg.solve((x[1:] - x[0]).T, one.centre[places] - x[0])
    return carried


def _covariance(peak: Gaussian, count: int) -> Floats:
    root = peak.covariance.colour(np.eye(count, len(peak.centre)))[:, :count]
    return root.T @ root
