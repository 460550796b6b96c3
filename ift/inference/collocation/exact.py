"""Checking Laplace's method against importance sampling of the path.

For some posterior draws, paths are drawn and weighted by the true density. The log of their mean weight is
the error of Laplace's integral. A constant error is harmless, so the measure is its standard deviation over
the draws, which bounds the shift of any posterior mean, in standard deviations.

A plain Gaussian path leaves the curved set of near-solutions, and at large β would get no weight. So it is
bent back, as in randomise-then-optimise (Bardsley and others, 2014): with G = L Lᵀ and J taken at the
mode, and n(δ) the residual's nonlinear remainder,
δ solves G δ + JᵀW n(δ) = L ε for standard normal ε.
"""

import numpy as np
from scipy.linalg.lapack import dgbtrf

from ift.arrays import Floats
from ift.inference.collocation.kernels import element_kernels, row_kernels
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.partition import log_partition
from ift.inference.collocation.steps import StartPrior, inner_system, without_fixed
from ift.inference.collocation.system import Point, fold, on_elements, on_rows
from ift.inference.numerics.banded import BandedCholesky
from ift.inference.numerics.batches import map_batches

# Independent estimates, and antithetic pairs of paths in each: for a first look, and for a measurement.
GLANCE, MEASURE = (1, 1), (3, 2)
NEGLIGIBLE = 0.1  # a first look, which adds its own noise to the error, settles the matter below this
MOST_BENDS = 25


def laplace_errors(
    mesh: Mesh, prior: StartPrior, modes: Point, partition: bool, rng: np.random.Generator
) -> dict[str, float]:
    """`modes` are the likeliest paths of some draws."""

    def errors(groups: int, pairs: int) -> Floats:
        noise = rng.standard_normal((pairs * groups, *mesh.path_shape))

        def estimate(rows: slice) -> tuple[Floats]:
            weights = BentGaussian(mesh, prior, modes.take(rows), partition).log_weights(
                np.concatenate([noise, -noise])
            )
            weights = np.nan_to_num(weights, nan=-np.inf, neginf=-np.inf).reshape(2 * pairs, 1, groups, -1)
            return ((np.logaddexp.reduce(weights) - np.log(2 * pairs)).sum(axis=-1),)

        return map_batches(estimate, len(modes.path), 1)[0]

    if len(modes.path) < 2:
        return {"laplace_error": np.inf}
    if (glance := errors(*GLANCE)).std() < NEGLIGIBLE:
        return {"laplace_error": float(glance.std()), "laplace_offset": float(glance.mean())}
    return summarised(errors(*MEASURE))


def summarised(estimates: Floats) -> dict[str, float]:
    """How the error varies, which moves the posterior; and its mean, which moves only the evidence."""
    sound = estimates[np.isfinite(estimates).all(axis=1)]
    means = np.logaddexp.reduce(sound, axis=1) - np.log(sound.shape[1])
    return {
        "laplace_error": shared_spread(estimates),
        "laplace_offset": float(means.mean()) if len(sound) else np.nan,
    }


def shared_spread(estimates: Floats) -> float:
    """The sd over draws of an error, from independent estimates (draws, groups); inf if most are missing."""
    sound = estimates[np.isfinite(estimates).all(axis=1)]
    if len(sound) < max(len(estimates) / 2, 2):
        return np.inf
    # Groups share the true error but not their noise, so only products of different groups are kept.
    covariance = np.cov(sound.T)
    return float(np.sqrt(max(covariance[~np.eye(len(covariance), dtype=bool)].mean(), 0.0)))


class BentGaussian:
    """The proposal for the path around one solved point."""

    def __init__(self, mesh: Mesh, prior: StartPrior, mode: Point, partition: bool) -> None:
        self.mesh, self.prior, self.mode = mesh, prior, mode
        self.kernels = element_kernels(mesh.problem.model, mesh.element)
        self.follows_partition = partition and mesh.element.collocates
        system = inner_system(mesh, mode, self.prior)
        self.energy, self.band = system.energy, system.flat()[1][0].copy()
        self.cholesky = BandedCholesky(system.flat()[1])
        self.residual = self._residual(mode)
        self.weights = np.einsum("e,q,d->eqd", mesh.width, mesh.element.weights, mode.precision[0])
        self.weights = self.weights.reshape(len(mesh), -1, 1)
        self.moving = mesh.windows(without_fixed(mesh, np.ones(mesh.path_shape), self.prior)).reshape(
            len(mesh), 1, -1
        )
        self.jacobian = self._jacobian(mode)
        self.pull = (self.weights * self.jacobian).swapaxes(1, 2)

    def _residual(self, point: Point) -> Floats:
        return on_elements(self.kernels.residual, self.mesh, point)[0].reshape(
            len(point.path), len(self.mesh), -1, 1
        )

    def _jacobian(self, point: Point) -> Floats:
        return on_elements(self.kernels.jacobian, self.mesh, point)[0][0] * self.moving

    def _bend(self, noise: Floats) -> tuple[Point, Floats]:
        """The paths and their residuals, which are NaN where the iteration did not settle."""
        mesh, count = self.mesh, len(noise)
        bend = np.zeros_like(noise)
        for _ in range(MOST_BENDS):
            deviation = self.cholesky.colour(noise - bend).reshape(count, *mesh.path_shape)
            point = Point(self.mode.path + deviation, *(part.repeat(count, 0) for part in self.mode[1:]))
            residual = self._residual(point)
            linear = self.jacobian @ mesh.windows(deviation).reshape(count, len(mesh), -1, 1)
            force = fold((self.pull @ (residual - self.residual - linear))[..., 0], mesh.path_shape[2])
            before, bend = bend, self.cholesky.whiten(force.reshape(noise.shape))
            unsettled = ~(((bend - before) ** 2).sum(axis=(1, 2)) < 0.05**2)
            if not unsettled.any():
                break
        residual[unsettled] = np.nan
        return point, residual

    def _log_volume(self, point: Point) -> Floats:
        """log |G + JᵀW n′(δ)| for each experiment, by a banded LU, since the matrix is not symmetric."""
        size, width = self.band.shape
        own = size // len(self.mesh)
        blocks = np.nan_to_num(self.pull @ (self._jacobian(point) - self.jacobian))
        # LAPACK's layout: entry (i, j) is at [j, diagonal + i − j], with room above for pivoting.
        diagonal = 2 * (width - 1)
        general = np.zeros((size + width, 3 * width - 2))
        general[:size, diagonal:] = self.band
        for offset in range(1, width):
            general[offset : size + offset, diagonal - offset] = self.band[:, offset]
        for column in range(width):
            general[column : column + size : own, diagonal - column : diagonal - column + width] += blocks[
                :, :, column
            ]
        factor = dgbtrf(general[:size].T, width - 1, width - 1, overwrite_ab=True)[0]
        return self.mesh.total(np.log(np.abs(factor[None, diagonal])))[0]

    def log_weights(self, noise: Floats) -> Floats:
        """(paths, experiments), relative to Laplace's integral. Zero for a linear model with normal noise."""
        mesh = self.mesh
        noise = without_fixed(mesh, noise, self.prior).reshape(len(noise), 1, -1)
        point, residual = self._bend(noise)
        misfit = on_rows(row_kernels(mesh.problem.model).exact, mesh, point.path, point.values)[0]
        energy = mesh.by_experiment((self.weights * residual**2).sum(axis=(2, 3))) / 2
        energy += mesh.rows.by_experiment(misfit) + self.prior.energy(point.path[:, mesh.first, 0])
        if self.follows_partition:
            energy += log_partition(mesh, point) - log_partition(mesh, self.mode)
        volumes = np.stack([self._log_volume(point.take(slice(i, i + 1))) for i in range(len(noise))])
        volumes -= 2 * mesh.total(self.cholesky.log_diagonal())
        return self.energy - energy + mesh.total(noise[:, 0] ** 2) / 2 - volumes
