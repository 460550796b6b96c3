"""Levenberg-Marquardt on the path and the unknowns together, for a batch of starts (Marquardt, 1963)."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np

from ift.arrays import Bools, Floats, Ints
from ift.inference.collocation.kernels import row_kernels
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.system import joint_system, linearise_unknowns, on_rows
from ift.inference.hooks import silent
from ift.inference.numerics.arrow import Arrow, hold
from ift.inference.numerics.banded import BandedCholesky
from ift.inference.numerics.newton import Quadratic, minimise
from ift.inference.search.tuning import SEARCH

FROZEN = 1e10  # multiplies the diagonal of coefficients that must not move


@dataclass
class Fit:
    """The Gauss-Newton model of the energy at each point of a batch, with the path eliminated."""

    energy: Floats
    physics: Floats  # βH, less what one more step would take off it
    information: Floats  # (batch, states)
    half_log_determinant: Floats  # of the path's matrix
    blocks: Floats  # (batch, experiments, unknowns, unknowns): the precision of u, as an arrow

    def put(self, rows: np.ndarray, other: "Fit", chosen: Bools) -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)[chosen]


@dataclass
class Descent:
    path: Floats
    u: Floats
    fit: Fit
    converged: Bools


class _Linearisation:
    def __init__(self, mesh: Mesh, path: Floats, u: Floats, options: "Options", damping: Floats) -> None:
        system = joint_system(mesh, path, u, np.tile(2 * options.beta / options.scales**2, (len(u), 1)))
        self.mesh, self.shape = mesh, path.shape
        diagonal = system.path.band.reshape(*path.shape, -1)[..., 0]
        diagonal += damping[:, None, None, None] / (options.scales**2 * path[0].size)
        if options.frozen is not None:
            diagonal[..., options.frozen] *= FROZEN
        gradient, band = system.path.flat()
        self.cholesky = BandedCholesky(band)
        cross = np.moveaxis(system.cross.reshape(len(u), -1, u.shape[2]), 2, 0)[~options.held]
        self.whitened = self.cholesky.whiten(np.concatenate([gradient[None], cross])).swapaxes(0, 1)
        cuts = np.append(mesh.first, len(mesh)) * system.cross.shape[2]
        self.spans = [slice(first, last) for first, last in pairwise(cuts)]
        parts = (self.whitened[..., span] for span in self.spans)
        products = np.stack([part @ part.swapaxes(1, 2) for part in parts], axis=1)
        self.free = np.flatnonzero(~options.held)
        self.gradient = np.where(options.held, 0.0, system.gradient)
        self.gradient[..., self.free] -= products[..., 0, 1:]
        system.matrix[..., self.free[:, None], self.free] -= products[..., 1:, 1:]
        shared = mesh.problem.model.shared
        blocks = hold(system.matrix, options.held, shared)
        self.path_gain = products[..., 0, 0].sum(axis=1) / 2
        energy = system.path.energy.sum(axis=1) + system.prior
        broken = self.cholesky.failed | ~np.isfinite(
            energy + blocks.sum(axis=(1, 2, 3)) + self.gradient.sum(axis=(1, 2))
        )
        blocks[broken], self.gradient[broken] = np.eye(u.shape[2]), 0.0
        physics = system.path.physics.sum(axis=1)
        self.fit = Fit(
            np.where(broken, np.inf, energy),
            np.maximum(physics - self.path_gain, physics / 100),
            system.information,
            self.cholesky.log_diagonal().sum(axis=1),
            blocks,
        )
        damped = blocks + (damping / u.shape[1])[:, None, None, None] * np.eye(u.shape[2])
        self.covariance = Arrow.from_precision(damped, shared)

    def step(self, path_only: Bools) -> tuple[Floats, Floats, Floats]:
        """The steps in the path and in u, and the fall in energy that they promise."""
        u_step = np.where(path_only[:, None, None], 0.0, -self.covariance.solve(self.gradient))
        gain = self.path_gain - (u_step * self.gradient).sum(axis=(1, 2)) / 2
        u_step /= np.maximum(np.abs(u_step).max(axis=(1, 2), initial=0) / SEARCH.longest_step, 1)[
            :, None, None
        ]
        right = self.whitened[:, 0].copy()
        for index, span in enumerate(self.spans):
            right[:, span] += (u_step[:, index, self.free][:, None] @ self.whitened[:, 1:, span])[:, 0]
        return -self.cholesky.colour(right).reshape(self.shape), u_step, gain


@dataclass(frozen=True)
class Options:
    beta: float
    scales: Floats
    held: Bools  # unknowns that do not move
    frozen: Bools | None = None  # states whose paths do not move
    tolerance: float = 0.3  # nats still to be gained
    most_iterations: int = 50
    margin: float = np.inf  # a start is given up when it is not closing in to within this of the best
    best_known: float = np.inf  # the least energy that earlier starts reached
    expired: Callable[[], bool] = silent.expired


def descend(mesh: Mesh, path: Floats, u: Floats, options: Options) -> Descent:
    """At large β a good step still leaves the curved set of ODE solutions, and so raises the energy at first.

    Such a step is therefore judged only after a few corrections of the path alone.
    """
    count, size = len(u), path[0].size
    damping, next_damping = np.zeros((2, count))
    converged, damped = np.zeros((2, count), bool)
    best = Fit(np.full(count, np.inf), *(np.ones((count, *shape)) for shape in _fit_shapes(path, u)))
    history: list[Floats] = []

    def parts(x: Floats) -> tuple[Floats, Floats]:
        return x[:, :size].reshape(-1, *path.shape[1:]), x[:, size:].reshape(-1, *u.shape[1:])

    def model(rows: Ints, x: Floats) -> Quadratic:
        linear = _Linearisation(mesh, *parts(x), options, damping[rows])

        def advance(better: Bools, correcting: Bools) -> tuple[Floats, Bools]:
            path_step, u_step, gain = linear.step(correcting)
            moved, rejected = rows[better], rows[~better & ~correcting]
            improved = rows[linear.fit.energy < best.energy[rows]]
            best.put(moved, linear.fit, better)
            damped[moved] = damping[moved] > 0
            length = ((path_step / options.scales) ** 2).mean(axis=(1, 2, 3)) + (u_step**2).sum(2).mean(1)
            # Enough damping to roughly halve the step, should it be rejected.
            next_damping[moved] = (3 * damping[rows] + 2 * np.minimum(gain, 1e300) / (length + 1e-300))[
                better
            ]
            damping[improved] *= (damping[improved] > SEARCH.negligible_damping) / 5
            damping[rejected] = next_damping[rejected] = np.maximum(next_damping, 4 * damping)[rejected]
            # A small promise means little while damping is what keeps it small.
            throttled = (damping[rows] * length > 0.1 * gain) & (gain > 1e-3 * options.tolerance)
            converged[rows] = better & (gain < options.tolerance) & ~throttled
            history.append(best.energy.copy())
            stop = converged | options.expired()
            if len(history) > SEARCH.patience:
                behind = best.energy - min(best.energy.min(), options.best_known) - options.margin
                stop |= ~(behind < 5 * (history[-1 - SEARCH.patience] - best.energy) + 1e-9)
            return _joined(path_step, u_step), stop[rows]

        return Quadratic(linear.fit.energy, advance, linear.fit.energy - 1.02 * linear.path_gain)

    path, u = parts(minimise(model, _joined(path, u), options.most_iterations, SEARCH.corrections, retreat=0))
    if (rows := np.flatnonzero(damped & (best.energy < best.energy.min() + options.margin))).size:
        # Damping would spoil the determinants.
        plain = _Linearisation(mesh, path[rows], u[rows], options, np.zeros(len(rows))).fit
        best.put(rows[np.isfinite(plain.energy)], plain, np.isfinite(plain.energy))
    return Descent(path, u, best, converged)


def _joined(path: Floats, u: Floats) -> Floats:
    return np.hstack([path.reshape(len(u), -1), u.reshape(len(u), -1)])


def _fit_shapes(path: Floats, u: Floats) -> list[tuple[int, ...]]:
    return [(), path.shape[-1:], (), (*u.shape[1:], u.shape[2])]


def fit_noise(mesh: Mesh, path: Floats, u: Floats, centre: Floats | None = None) -> Floats:
    """u with the noise parameters at their mode for fixed paths, or fixed `centre`s of the observations."""
    shared, states, held = mesh.problem.model.shared, path.shape[-1], ~mesh.problem.having("noise")

    def model(rows: Ints, u: Floats) -> Quadratic:
        unknowns, kernel = linearise_unknowns(mesh.problem, u), row_kernels(mesh.problem.model).joint
        outputs = on_rows(kernel, mesh, path[rows], unknowns.values, centre)
        misfit, gradient, matrix = (
            mesh.rows.by_experiment(np.nan_to_num(x, posinf=0, neginf=0)) for x in outputs
        )
        slope = unknowns.values_slope
        gradient = (gradient[:, :, None, states:] @ slope)[:, :, 0] + unknowns.gradient
        matrix = slope.swapaxes(-1, -2) @ matrix[..., states:, states:] @ slope + unknowns.matrix
        gradient = np.where(held, 0.0, np.nan_to_num(gradient))
        step = -Arrow.from_precision(hold(np.nan_to_num(matrix), held, shared), shared).solve(gradient)
        # A step may change a noise parameter by about a factor e, however wide its prior.
        relative = np.abs(np.einsum("...ii->...i", slope) / (np.abs(unknowns.values) + 1e-300))
        longest = 1 / np.nan_to_num(relative).clip(1, 20)
        move, settled = np.clip(np.nan_to_num(step), -longest, longest), -(step * gradient).sum((1, 2)) < 0.02
        return Quadratic(misfit.sum(axis=1) + unknowns.energy, lambda better, _: (move, better & settled))

    return u if held.all() else minimise(model, u, 40)
