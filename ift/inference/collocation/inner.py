"""The inner problem: the likeliest path for given unknowns, and Laplace's integral around it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ift.arrays import Bools, Floats, Ints
from ift.inference.collocation.lane_steps import LaneStepper, lanes_suit
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.partition import log_partition
from ift.inference.collocation.riccati import LANES
from ift.inference.collocation.steps import StartPrior, Stepper, banded_step
from ift.inference.collocation.system import Point
from ift.inference.collocation.tuning import INNER
from ift.inference.numerics.newton import Quadratic, minimise


class InnerSolution(NamedTuple):
    path: Floats
    log_integral: Floats  # (batch, experiments) log p(y | unknowns, β); NaN if no path had a finite energy
    start: Floats  # (batch, experiments, states) the first knot, drawn if there was a source
    stalled: Bools  # (batch, experiments) the integral is of the best path found, and may be well short
    steps: Floats  # (batch, experiments) the cost


class InnerSolver:
    """Small systems go through the Riccati recursion, an experiment at a time; others through LAPACK."""

    def __init__(self, mesh: Mesh, prior: StartPrior, scales: Floats, partition: bool = True) -> None:
        self.mesh, self.prior, self.scales, self.partition = mesh, prior, scales, partition
        self.in_lanes = partition and lanes_suit(mesh)
        self._lanes = [LaneStepper(mesh, prior, index) for index in range(len(mesh.knots) * self.in_lanes)]

    def _parts(self, point: Point) -> list[tuple[slice, slice, Stepper]]:
        """The elements and the experiments that each stepper serves."""
        stiffness = (point.precision * self.scales**2).max() / self.mesh.width.min()
        if not self.in_lanes or (
            len(point.path) < INNER.worthwhile_lanes and stiffness < INNER.most_stiffness
        ):
            return [(slice(None), slice(None), partial(banded_step, self.mesh, self.prior))]
        return [(lanes.elements, slice(i, i + 1), lanes) for i, lanes in enumerate(self._lanes)]

    def _less_partition(self, stepper: Stepper, point: Point) -> Floats | float:
        """The recursion has already divided by Z."""
        return (
            log_partition(self.mesh, point)
            if self.partition and not isinstance(stepper, LaneStepper)
            else 0.0
        )

    def _floors(self, stepper: Stepper, point: Point, floor: Floats, rows: Ints) -> Floats:
        """As the stepper counts. Z may be thousands of nats, but changes little along a solve."""
        if not np.isfinite(floor[rows]).any():
            return floor[rows]
        return floor[rows] + self._less_partition(stepper, point.take(rows))

    def step(self, point: Point) -> tuple[Floats, Floats]:
        """The paths after one full step, and the log integrals of the linearisation that gave it."""
        path, log_integral = point.path.copy(), np.empty(point.values.shape[:2])
        for elements, runs, stepper in self._parts(point):
            step = stepper(Point(point.path[:, elements], point.values[:, runs], point.precision), None)
            path[:, elements] += step.move
            log_integral[:, runs] = (
                step.log_volume + step.gain - step.energy - self._less_partition(stepper, point)
            )
        return path, log_integral

    def solve(
        self,
        point: Point,
        trusted: float = 0.0,
        floor: Floats | None = None,
        rng: np.random.Generator | None = None,
    ) -> InnerSolution:
        """A step shorter than `trusted`, in scaled units, ends a solve. So does staying below `floor`."""
        shape = point.values.shape[:2]
        floor = np.full(shape, -np.inf) if floor is None else floor
        start = np.zeros((*shape, len(self.scales)))
        whole = InnerSolution(
            point.path.copy(), np.full(shape, np.nan), start, np.zeros(shape, bool), np.zeros(shape)
        )
        for elements, runs, stepper in self._parts(point):
            part = InnerSolution._make([whole.path[:, elements], *(array[:, runs] for array in whole[1:])])
            own = Point(point.path[:, elements], point.values[:, runs], point.precision)
            floors = partial(self._floors, stepper, point, floor[:, runs])
            _descend(stepper, own, part, self.scales, trusted, floors, rng)
            part.log_integral[:] -= self._less_partition(stepper, point._replace(path=whole.path))
        start += whole.path[:, self.mesh.first, 0]
        return whole


def _descend(
    stepper: Stepper, point: Point, out: InnerSolution, scales: Floats, trusted: float,
    floors: Callable[[Ints], Floats], rng: np.random.Generator | None,
) -> None:  # fmt: skip
    """Gauss-Newton, with its results written to `out`.

    At large β this is Newton's method for the ODE, whose first steps may rightly raise the energy. At small β
    the residuals stay large, so its steps overshoot or fall short by a steady factor; mixing each with the
    last (Anderson, 1965) cures that, and changes nothing where they converge quickly.
    """
    count, size = len(point.path), point.path[0].size
    units = np.tile(1 / scales, size // len(scales))
    lanes = LANES if isinstance(stepper, LaneStepper) else 1
    last, lowest = np.full((2, count), np.nan)
    refusals, iteration = np.zeros(count, int), 0
    floor = np.full(out.log_integral.shape, -np.inf)  # looked up only for solves that need a third step
    deficits: list[Floats] = []  # below the floor; one that does not halve in a few steps ends a solve
    before: tuple[Ints, Floats, Floats] | None = None  # the last rows, their trials and their plain steps

    def model(rows: Ints, trial: Floats) -> Quadratic:
        step = stepper(Point(trial, point.values[rows], point.precision[rows]), rng)
        # A call costs the same for any few draws, so the slow ones pay for the empty lanes.
        out.steps[rows] += -(-len(rows) // lanes) * lanes / len(rows)
        plain, gain = step.move.reshape(len(rows), -1) * units, np.abs(step.gain).max(axis=1)
        length, promised = np.abs(plain).max(axis=1), step.log_volume + step.gain - step.energy
        height = promised.sum(axis=1)
        energy = step.energy.sum(axis=1) + 0 * (height + length)

        def advance(better: Bools, watched: Bools) -> tuple[Floats, Bools]:
            nonlocal before, iteration
            # At large β a residual that costs many nats needs a step too small to change the integral.
            steady = (length < INNER.small_step) & (np.abs(height - last[rows]) < 2 * INNER.tolerance)
            # Near zero, a short step is no small change to a count's mean or to a logarithm.
            credible = (step.gain - step.physics).max(axis=1) < INNER.credible_gain
            done = np.isfinite(energy) & (steady | (gain < INNER.tolerance) | (credible & (length < trusted)))
            done &= gain < INNER.largest_gain
            out.path[rows[done]] = trial[done] + step.move[done]
            out.log_integral[rows[done]], out.start[rows[done]] = promised[done], step.start[done]
            kept = rows[so_far := better & ~done]
            out.path[kept], out.start[kept] = trial[so_far], step.start[so_far]
            out.log_integral[kept] = (step.log_volume - step.energy)[so_far]
            if iteration == 1:
                floor[rows[~done]] = floors(rows[~done])
            # Only after a short step does the linearisation's promise say that a draw is hopeless.
            low = (promised < floor[rows]) & (length < INNER.credible_step)[:, None]
            out.stalled[kept] = ((step.gain > INNER.stalled_gain) & ~low)[so_far]
            out.stalled[rows[done]] = False
            # A kink stops all progress, though each linearisation still promises some.
            fell = better & ~(lowest[rows] - energy < INNER.tolerance)
            refusals[rows] = np.where(fell, 0, refusals[rows] + ~watched)
            lowest[rows[better]], last[rows], iteration = energy[better], height, iteration + 1
            hopeless = (low & better[:, None]).all(axis=1) & (iteration > INNER.patience)
            deficits.append((floor - out.log_integral).max(axis=1))
            if iteration > 2 * INNER.patience:
                hopeless |= (deficits[-1] > np.maximum(deficits[-1 - INNER.patience], 0) / 2)[rows]
            stop = done | hopeless | (refusals[rows] >= INNER.most_refusals)
            if stop.all():
                return step.move, stop
            here = trial.reshape(len(rows), -1) * units
            move: Floats = plain
            if before and iteration > INNER.plain_steps:
                place = np.searchsorted(before[0], rows)
                move = _mixed(plain, plain - before[2][place], here - before[1][place])
            before = rows, here, plain
            move = move / np.maximum(np.abs(move).max(axis=1) / INNER.longest_step, 1)[:, None]
            return (move / units).reshape(trial.shape), stop

        return Quadratic(energy, advance, energy - step.gain.sum(axis=1))

    minimise(model, point.path, INNER.most_steps, INNER.watched_steps, INNER.retreat)


def _mixed(step: Floats, step_change: Floats, point_change: Floats) -> Floats:
    """Where the steps at this point and the last extrapolate to zero; the plain step if that lies behind."""
    share = np.einsum("ni,ni->n", step, step_change) / np.einsum("ni,ni->n", step_change, step_change)
    mixed = step - share.clip(-INNER.most_extrapolation, 1)[:, None] * (point_change + step_change)
    return np.where((np.einsum("ni,ni->n", mixed, step) > 0)[:, None], mixed, step)
