"""The inner problem for many draws at once, by full Gauss-Newton steps of the Riccati kernels.

It is several times quicker than the banded solver, which takes over any draw that does not settle here.
"""

from typing import NamedTuple

import numpy as np

from ift.arrays import Bools, Floats, Ints
from ift.inference.collocation.inner import StartPrior
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.riccati import ELEMENTS, LANES, ROWS, Ahead, Stretch, riccati_kernels
from ift.inference.collocation.system import Point
from ift.inference.collocation.tuning import INNER
from ift.inference.numerics.arrow import inverse_root
from ift.inference.numerics.batches import pad_rows
from ift.inference.numerics.newton import Quadratic, minimise


class LaneSolution(NamedTuple):
    path: Floats
    log_integral: Floats  # (batch, experiments): log p(y | unknowns, β), or NaN
    start_root: Floats  # (batch, experiments, states, states) of the first knot's covariance
    abandoned: Bools  # (batch,) failed, and not worth another solver's time


class Step(NamedTuple):
    path: Floats  # (coefficients, states, lanes)
    log_integral: Floats
    energy: Floats
    gain: Floats  # the fall in energy that the step promises
    start_precision: Floats  # (lanes, free states, free states)


class LaneSolver:
    def __init__(self, mesh: Mesh, prior: StartPrior, scales: Floats) -> None:
        self.mesh, self.prior, self.scales = mesh, prior, scales
        self.kernels = riccati_kernels(mesh.problem.model, mesh.element)
        self.stretches = [self._stretches(index) for index in range(len(mesh.knots))]

    @staticmethod
    def suits(mesh: Mesh) -> bool:
        _, own, states = mesh.path_shape
        gains = max(map(len, mesh.knots)) * own * states * (states + 1) * LANES
        small = own * states <= INNER.most_coefficients and gains <= INNER.most_gains
        return mesh.element.collocates and small and np.bincount(mesh.rows.element).max() <= ROWS

    def _stretches(self, experiment: int) -> list[tuple[int, int, Stretch]]:
        """Each with its first element, counted from the experiment's, and its number of elements."""
        mesh, rows = self.mesh, self.mesh.rows
        origin, count = mesh.first[experiment], len(mesh.knots[experiment])
        bounds = np.searchsorted(rows.element, np.arange(origin, origin + count + 1))
        stretches, first = [], 0
        while first < count:
            last = min(first + ELEMENTS, int(np.searchsorted(bounds, bounds[first] + ROWS, side="right")) - 1)
            own, held = slice(origin + first, origin + last), slice(bounds[first], bounds[last])
            edges = bounds[first : last + 1] - bounds[first]
            elements, table = np.column_stack([edges[:-1], edges[1:], mesh.legs[own]]), rows.readings[held]
            stretch = Stretch(pad_rows(elements, ELEMENTS), np.pad(table, ((0, ROWS - len(table)), (0, 0))))  # type: ignore[arg-type]
            stretches.append((first, last - first, stretch))
            first = last
        return stretches

    def solve(self, point: Point) -> LaneSolution:
        count, _, own, states = point.path.shape
        path, log_integral = point.path.copy(), np.full(point.values.shape[:2], np.nan)
        start_root, abandoned = np.zeros((*log_integral.shape, states, states)), np.zeros(count, bool)
        free = np.flatnonzero(self.prior.free)
        for index, (first, knots) in enumerate(zip(self.mesh.first, self.mesh.knots, strict=True)):
            elements = slice(first, first + len(knots))
            lanes = np.moveaxis(path[:, elements].reshape(count, -1, states), 0, -1).copy()
            log_integral[:, index], precision, pending = self._iterate(
                index, lanes, point.values[:, index].T, point.precision.T
            )
            path[:, elements] = np.moveaxis(lanes, -1, 0).reshape(count, -1, own, states)
            abandoned |= np.isnan(log_integral[:, index]) & ~np.isin(np.arange(count), pending)
            settled = np.flatnonzero(np.isfinite(log_integral[:, index]))
            if len(free):
                start_root[:, index][np.ix_(settled, free, free)] = inverse_root(precision[settled])
        return LaneSolution(path, log_integral, start_root, abandoned)

    def _iterate(
        self, index: int, path: Floats, values: Floats, precision: Floats
    ) -> tuple[Floats, Floats, Ints]:
        """Moves `path`. Gives the log integral, the first knot's precision, and the draws worth more work."""
        count, free = path.shape[-1], self.prior.free.sum()
        result, last = np.full((2, count), np.nan)
        start_precision, hopeless, visits = (
            np.zeros((count, free, free)),
            np.zeros(count, bool),
            np.zeros(count),
        )

        def model(rows: Ints, trial: Floats) -> Quadratic:
            path[..., rows] = np.moveaxis(trial, 0, -1)
            step = self._steps(index, rows, path, values, precision)
            length = (np.abs(step.path).max(axis=0) / self.scales[:, None]).max(axis=0)
            sound, move = (
                np.isfinite(step.log_integral + step.gain + length),
                step.path / np.maximum(length / INNER.longest_step, 1),
            )
            path[..., rows] += move
            # At large β a residual that costs many nats needs a step too small to change the integral.
            steady = (length < INNER.small_step) & (
                np.abs(step.log_integral - last[rows]) < 2 * INNER.tolerance
            )
            done = sound & (steady | (np.abs(step.gain) < INNER.tolerance))
            result[rows[done]], start_precision[rows] = step.log_integral[done], step.start_precision
            higher, visits[rows] = np.fmax(last[rows], step.log_integral), visits[rows] + 1
            hopeless[rows] = (higher < np.fmax.reduce(result) - INNER.hopeless) & (
                visits[rows] > INNER.patience
            )
            last[rows], stop = np.where(sound, step.log_integral, last[rows]), done | hopeless[rows]
            stop |= (~stop).sum() * len(self.mesh) < INNER.worthwhile_lanes * len(self.mesh.knots[index])
            energy = np.where(sound, step.energy, np.nan)
            return Quadratic(energy, lambda *_: (np.moveaxis(move, -1, 0), stop), energy - step.gain)

        minimise(model, np.moveaxis(path, -1, 0), INNER.lane_steps, INNER.lane_steps)
        return result, start_precision, np.flatnonzero(~hopeless)

    def _steps(self, index: int, rows: Ints, path: Floats, values: Floats, precision: Floats) -> Step:
        parts = [
            self._step(index, *(np.take(array, lanes, axis=-1) for array in (path, values, precision)))
            for lanes in pad_rows(rows, -(-len(rows) // LANES) * LANES).reshape(-1, LANES)
        ]
        paths, *others = zip(*parts, strict=True)
        path = np.concatenate(paths, axis=-1)[..., : len(rows)]
        return Step(path, *(np.concatenate(other)[: len(rows)] for other in others))

    def _step(self, index: int, path: Floats, values: Floats, precision: Floats) -> Step:
        _, own, states = self.mesh.path_shape
        ahead = Ahead(np.zeros((states + 1, states + 1, LANES)), *np.zeros((3, LANES)))  # type: ignore[arg-type]
        gains = []
        for first, count, stretch in reversed(self.stretches[index]):
            window = pad_rows(path[first * own : (first + ELEMENTS) * own + 1], ELEMENTS * own + 1)
            ahead, gain = self.kernels.backward(ahead, window, values, precision, stretch, count)
            gains.append(gain)
        form, physics, misfit, log_determinant = map(np.asarray, ahead)
        start_step, least, start_precision = self._first_knot(index, path[0].T, np.moveaxis(form, -1, 0))
        step = np.zeros_like(path)
        step[0] = knot = np.ascontiguousarray(start_step.T)
        for (first, count, _), gain in zip(self.stretches[index], reversed(gains), strict=True):
            knot, steps = self.kernels.forward(knot, gain, count)
            own_steps = step[first * own + 1 : (first + count) * own + 1]
            own_steps[:] = np.asarray(steps).reshape(-1, states, LANES)[: len(own_steps)]
        sign, start_determinant = np.linalg.slogdet(start_precision)
        log_integral = -least - (log_determinant + start_determinant + np.log(sign)) / 2
        energy = physics + misfit + self.prior.of(index).energy(path[0].T)
        return Step(step, log_integral, energy, energy - least, start_precision)

    def _first_knot(self, index: int, start: Floats, form: Floats) -> tuple[Floats, Floats, Floats]:
        """Its step, the least energy, and its precision. Lanes come first here."""
        prior, step = self.prior.of(index), np.zeros_like(start)
        free = np.flatnonzero(prior.free)
        precision = form[:, free[:, None], free] + np.diag(prior.curvature[free])
        gradient = form[:, free, -1] + (prior.slope + prior.curvature * (start - prior.centre))[:, free]
        sound = np.isfinite(np.linalg.slogdet(precision)[1])
        step[np.ix_(sound, free)] = -np.linalg.solve(precision[sound], gradient[sound, :, None])[..., 0]
        least = (form[:, -1, -1] + (gradient * step[:, free]).sum(axis=1)) / 2 + prior.energy(start)
        return step, least, precision
