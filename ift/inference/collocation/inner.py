"""The inner problem: the likeliest path for given unknowns, and the Gaussian around it."""

from typing import NamedTuple

import numpy as np

from ift.arrays import Bools, Floats, Ints
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.system import PathSystem, Point, path_system
from ift.inference.collocation.tuning import INNER
from ift.inference.numerics.banded import BandedCholesky
from ift.inference.numerics.newton import Quadratic, minimise


class StartPrior(NamedTuple):
    """A quadratic energy for the initial states that are integrated out with the path."""

    free: Bools  # (states,)
    centre: Floats  # (experiments, states); the next two are zero where a state is not free
    slope: Floats
    curvature: Floats

    @classmethod
    def none(cls, states: int) -> "StartPrior":
        return cls(np.zeros(states, bool), *np.zeros((3, 1, states)))

    def of(self, experiment: int) -> "StartPrior":
        return StartPrior(self.free, *(part[experiment % len(part)] for part in self[1:]))

    def energy(self, start: Floats) -> Floats:
        gap = start - self.centre
        return ((self.slope + self.curvature * gap / 2) * gap).sum(axis=-1)


class InnerSolution(NamedTuple):
    path: Floats
    energy: Floats  # (batch, experiments); NaN where the solve failed
    half_log_determinant: Floats
    deviation: Floats  # a draw of the path, less the likeliest one; zero if no noise was given


def inner_system(mesh: Mesh, point: Point, prior: StartPrior) -> PathSystem:
    system = path_system(mesh, point)
    if prior.free.any():
        start, states = point.path[:, mesh.first, 0], len(prior.free)
        system.misfit += prior.energy(start)
        system.gradient[:, mesh.first, :states] += prior.slope + prior.curvature * (start - prior.centre)
        system.band[..., 0][:, mesh.first, :states] += prior.curvature
    system.pin(mesh, ~prior.free)
    return system


def without_fixed(mesh: Mesh, noise: Floats, prior: StartPrior) -> Floats:
    """Zero the noise (..., *path_shape) of coefficients that are pinned or idle."""
    moves = np.ones(mesh.path_shape, bool)
    moves[~mesh.active, 1:] = False
    moves[mesh.first, 0] = prior.free
    return noise * moves


def newton_step(mesh: Mesh, point: Point, prior: StartPrior) -> Floats:
    gradient, band = inner_system(mesh, point, prior).flat()
    cholesky = BandedCholesky(band)
    return -cholesky.colour(cholesky.whiten(gradient)).reshape(point.path.shape)


def draw_deviation(mesh: Mesh, mode: Point, prior: StartPrior, rng: np.random.Generator) -> Floats:
    """A draw of each path, less the likeliest one; NaN where there is no Gaussian around it."""
    cholesky = BandedCholesky(inner_system(mesh, mode, prior).flat()[1])
    noise = without_fixed(mesh, rng.standard_normal(mode.path.shape), prior).reshape(len(mode.path), -1)
    noise[cholesky.failed] = np.nan
    return cholesky.colour(noise).reshape(mode.path.shape)


def solve_inner(mesh: Mesh, point: Point, prior: StartPrior, noise: Floats | None = None) -> InnerSolution:
    """Gauss-Newton from `point.path`. A solve that does not converge is not scored.

    At large β this is Newton's method for the ODE, whose first steps may rightly raise the energy.
    """
    energy, half_log_determinant = np.full((2, len(point.path), len(mesh.knots)), np.nan)
    path, deviation = point.path.copy(), np.zeros_like(point.path)

    def model(rows: Ints, trial: Floats) -> Quadratic:
        system = inner_system(mesh, point.take(rows)._replace(path=trial), prior)
        gradient, band = system.flat()
        cholesky = BandedCholesky(band)
        whitened = cholesky.whiten(gradient)
        gain = mesh.total(whitened**2) / 2
        total = np.where(cholesky.failed, np.nan, (system.energy + 0 * gain).sum(axis=1))
        step, done = (
            -cholesky.colour(whitened).reshape(trial.shape),
            np.isfinite(total) & (gain.max(1) < INNER.tolerance),
        )
        if done.any():
            path[rows[done]], energy[rows[done]] = (trial + step)[done], (system.energy - gain)[done]
            half_log_determinant[rows[done]] = mesh.total(cholesky.log_diagonal())[done]
            if noise is not None:
                coloured = cholesky.colour(without_fixed(mesh, noise[rows], prior).reshape(len(rows), -1))
                deviation[rows[done]] = coloured[done].reshape(-1, *mesh.path_shape)
        return Quadratic(total, lambda *_: (step, done), total - gain.sum(axis=1))

    minimise(model, point.path, INNER.banded_steps, INNER.watched_steps)
    return InnerSolution(path, energy, half_log_determinant, deviation)
