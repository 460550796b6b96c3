"""Refining the knots, or the solver's tolerance, until the posterior stops moving.

The measure is the standard deviation, over posterior draws, of the change in log density that a refinement
makes. To first order it bounds the shift of any posterior mean, in standard deviations.
"""

import numpy as np

from ift.arrays import Floats
from ift.inference.collocation.partition import linearised_prior
from ift.inference.collocation.refinement import pieces_needed
from ift.inference.collocation.system import Point
from ift.inference.marginals.laplace import LaplaceDensity
from ift.inference.marginals.solved import LimitDensity
from ift.inference.numerics.batches import map_batches
from ift.inference.search.ladder import Search

SETTLED = 0.07
TIGHTEST_TOLERANCE = 1e-12
Marginal = LaplaceDensity | LimitDensity


def movement(density: Marginal, x: Floats) -> float:
    """How far the posterior that `x` is drawn from would move under refinement."""
    if isinstance(density, LaplaceDensity) and not density.mesh.element.collocates:
        return _basis_error(density, x)
    finer = density.tightened() if isinstance(density, LimitDensity) else density.on(density.mesh.halved())
    change = (finer(x) - density(x)).sum(axis=1)
    return float(np.std(change[np.isfinite(change)])) if np.isfinite(change).mean() > 0.5 else np.inf


def _basis_error(density: LaplaceDensity, x: Floats) -> float:
    """A global basis cannot be refined in place, but the βH that it cannot get rid of tells the same."""
    least = linearised_prior(density.mesh, _solved(density, x))[0].sum(axis=1)
    return float(np.nan_to_num(np.nanmedian(least) / 10, nan=np.inf))


def _solved(density: LaplaceDensity, x: Floats) -> Point:
    def solve(rows: slice) -> tuple[Floats, ...]:
        terms, point = density.solve(x[rows])
        return tuple(point.take(np.flatnonzero(np.isfinite(terms).all(axis=1))))

    return Point(*map_batches(solve, len(x), density.job_size(len(x))))


def refined(density: Marginal, x: Floats, search: Search) -> Marginal | None:
    """A finer density, or None if there can be none."""
    if isinstance(density, LimitDensity):
        return density.tightened() if density.tolerance > TIGHTEST_TOLERANCE else None
    point, mesh = _solved(density, x), density.mesh
    if not search.adaptive or not len(point.path):
        return None
    # Aim at an error well below the worst one now, wherever that lies.
    worst = pieces_needed(mesh, point, density.scales, 1.0, clip=False)
    pieces = np.clip(2.5 * worst / worst.max(), 1.0, None) if 0 < worst.max() < np.inf else np.ones(len(mesh))
    # Noise in the equations needs knots that a smooth likeliest path does not ask for.
    finer = mesh.redistributed(pieces, mesh)
    if movement(density.on(finer), x) > 0.7 * movement(density, x):
        finer = mesh.halved()
    return density.on(finer) if len(finer) <= search.guide.max_knots else None


def settle(density: Marginal, x: Floats, search: Search) -> tuple[Marginal, float]:
    """Refine until the posterior around x stops moving; also gives the movement that is left."""
    moved = movement(density, x)
    for _ in range(6):
        finer = refined(density, x, search) if moved > SETTLED else None
        if finer is None:
            break
        density, moved = finer, movement(finer, x)
    return density, moved
