"""One Gauss-Newton step on the path for given unknowns, by a banded Cholesky factorisation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ift.arrays import Bools, Floats
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.system import PathSystem, Point, path_system
from ift.inference.numerics.banded import BandedCholesky


class StartPrior(NamedTuple):
    """A quadratic energy for the initial states that are integrated out with the path."""

    free: Bools  # (states,)
    centre: Floats  # (experiments, states); the next two are zero where a state is not free
    slope: Floats
    curvature: Floats
    log_constant: float = 0.0  # the prior's log density at the centres, and ½ log 2π for each free state

    @classmethod
    def none(cls, states: int) -> "StartPrior":
        zero = np.zeros((1, states))
        return cls(np.zeros(states, bool), zero, zero, zero)

    def of(self, experiment: int) -> "StartPrior":
        centre, slope, curvature = (part[experiment % len(part)] for part in self[1:4])
        return StartPrior(self.free, centre, slope, curvature)

    def energy(self, start: Floats) -> Floats:
        gap = start - self.centre
        return ((self.slope + self.curvature * gap / 2) * gap).sum(axis=-1)


class Step(NamedTuple):
    move: Floats  # as the path
    energy: Floats  # (batch, experiments); NaN outside the equations' domain
    gain: Floats  # the fall in energy that the step promises
    log_volume: Floats  # of the Gaussian around the path
    physics: Floats  # the part of the energy that is βH
    start: Floats  # (batch, experiments, states) a draw of the first knot from that Gaussian, less its centre


# Takes the source of `Step.start`, which is zero without one.
Stepper = Callable[[Point, np.random.Generator | None], Step]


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


def banded_step(mesh: Mesh, prior: StartPrior, point: Point, rng: np.random.Generator | None) -> Step:
    system, shape = inner_system(mesh, point, prior), point.path.shape
    gradient, band = system.flat()
    cholesky = BandedCholesky(band)
    whitened, start = cholesky.whiten(gradient), np.zeros((*system.energy.shape, shape[-1]))
    if rng:
        noise = without_fixed(mesh, rng.standard_normal(shape), prior).reshape(whitened.shape)
        start = cholesky.colour(noise).reshape(shape)[:, mesh.first, 0]
    energy, gain = np.where(cholesky.failed[:, None], np.nan, system.energy), mesh.total(whitened**2) / 2
    move, log_volume = -cholesky.colour(whitened).reshape(shape), -mesh.total(cholesky.log_diagonal())
    return Step(move, energy, gain, log_volume, system.physics, start)


def draw_deviation(
    mesh: Mesh, mode: Point, prior: StartPrior, rng: np.random.Generator
) -> tuple[Floats, BandedCholesky]:
    """A draw of each path, less the likeliest one, or NaN if there is no Gaussian; and its precision."""
    cholesky = BandedCholesky(inner_system(mesh, mode, prior).flat()[1])
    noise = without_fixed(mesh, rng.standard_normal(mode.path.shape), prior).reshape(len(mode.path), -1)
    noise[cholesky.failed] = np.nan
    return cholesky.colour(noise).reshape(mode.path.shape), cholesky
