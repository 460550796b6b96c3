"""From a spline's mode to the mode of the solved ODE, by Gauss-Newton steps through the solver.

Over a long record a spline's tiny errors add up to a drift in phase, which its parameters make up for. The
record also fixes some directions millions of times better than others, which a precision matrix cannot hold
in float64. So the steps are taken in coordinates that the last covariance has whitened.
"""

from collections.abc import Callable

import numpy as np

from ift.arrays import Floats
from ift.inference.collocation.kernels import row_kernels
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.system import at_readings, linearise_unknowns
from ift.inference.marginals.coordinates import Coordinates, Peak
from ift.inference.numerics.arrow import Arrow, lower_root
from ift.inference.solver.flow import Solution

PROBE = 0.05  # the step of a finite difference, in standard deviations
TOLERANCE = 0.1  # nats still to be gained
MOST_STEPS = 6

Solve = Callable[[Floats, bool], tuple[Floats, list[Solution]]]


def solver_peak(solve: Solve, coordinates: Coordinates, mesh: Mesh, peak: Peak) -> Peak | None:
    """For one experiment. None if a few full steps do not reach the mode."""
    x, axes = peak.centre, peak.covariance.colour(np.eye(len(peak.centre)))
    for _ in range(MOST_STEPS):
        _, widths, directions = np.linalg.svd(axes)
        axes = widths[:, None] * directions
        paths = solve(x + PROBE * np.vstack([0 * x, axes, -axes]), True)[1][0].paths
        ahead, behind = np.split(paths[1:], 2)
        response = np.moveaxis(ahead - behind, 0, -1) / (2 * PROBE)
        gradient, precision = _gauss_newton(
            mesh, coordinates.unconstrained(x[None]), axes, paths[0], response
        )
        if not np.isfinite(gradient.sum() + precision.sum()):
            break
        sizes, turn = np.linalg.eigh(precision)
        if sizes.min() <= 0:
            break
        whiten = turn.T / np.sqrt(sizes)[:, None]
        pull, axes = whiten @ gradient, whiten @ axes
        if pull @ pull / 2 < TOLERANCE:
            return peak._replace(centre=x, covariance=_arrow(axes, coordinates.shared))
        x = x - pull @ axes
    return None


def _gauss_newton(
    mesh: Mesh, u: Floats, axes: Floats, path: Floats, response: Floats
) -> tuple[Floats, Floats]:
    """The energy's gradient and matrix along `axes`, given the path at each row and its response to them."""
    rows, unknowns = mesh.rows, linearise_unknowns(mesh, u)
    kernel = row_kernels(mesh.problem.model).joint
    _, (slope,), (curvature,) = at_readings(kernel, mesh, path[None], unknowns.values)
    chain = np.concatenate([response, (unknowns.values_slope[0] @ axes.T)[rows.experiment]], axis=1)
    gradient = np.einsum("ri,rij->j", slope, chain) + axes @ unknowns.gradient[0, 0]
    matrix = (chain.swapaxes(1, 2) @ curvature @ chain).sum(axis=0) + axes @ unknowns.matrix[0, 0] @ axes.T
    return gradient, matrix


def _arrow(axes: Floats, shared: int) -> Arrow:
    root = lower_root(axes.T)
    gain = np.linalg.solve(root[:shared, :shared].T, root[shared:, :shared].T).T
    return Arrow(root[:shared, :shared], gain[None], root[None, shared:, shared:])
