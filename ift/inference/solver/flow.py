"""Solving the ODE for many parameter draws at once, each with its own adaptive step.

Draws lie along the last axis so that the arithmetic vectorises, and shapes never depend on the data, so one
compiled kernel serves every record of a model.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ift.arrays import Floats
from ift.data.experiment import Experiment
from ift.inference.likelihood import Reading, likelihood_of, reading_size
from ift.inference.numerics.batches import map_batches, pad_rows
from ift.inference.numerics.compiled import Compiled, floats
from ift.inference.numerics.itemwise import Kernel
from ift.inference.problem import Problem
from ift.inference.solver.steppers import Slope, Stepper, dormand_prince, rosenbrock
from ift.inference.timeline.legs import Leg, leg_size, on_lanes
from ift.model.model import Model

SOLVER_LANES = 32  # draws a call
LEGS = 256  # stretches of time a call
SMALLEST_STEP = 1e-9  # of a leg; lets a state leave exactly zero, where relative error means nothing


class Lanes(NamedTuple):
    """What the solver carries for each draw."""

    z: Any  # (states, lanes); NaN once the solve has failed
    peak: Any  # (states, lanes) the largest size so far
    step: Any
    log_likelihood: Any
    steps_taken: Any

    @classmethod
    def at(cls, z: Floats) -> "Lanes":
        return cls(z, np.abs(z), np.full(SOLVER_LANES, np.inf), *np.zeros((2, SOLVER_LANES)))


class Solution(NamedTuple):
    paths: Floats  # (draws, kept legs, states)
    log_likelihood: Floats  # (draws,) NaN where the solve failed
    steps: Floats  # (draws,)
    waited: Floats  # (draws,) the steps of the slowest draw beside each


def _advance(stepper: Stepper, slope: Slope, lanes: Lanes, length: Array, log: Array, limits: Array) -> Lanes:
    """Carry every lane across one leg. `slope` takes the time since the leg began."""
    tolerance, most_steps = limits

    def unfinished(lanes: Lanes, elapsed: Array) -> Array:
        return (elapsed < length) & (lanes.steps_taken < most_steps) & jnp.isfinite(lanes.z.sum(axis=0))

    def attempt(carry: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
        lanes, elapsed = carry
        running = unfinished(lanes, elapsed)
        last = lanes.step >= length - elapsed
        h = jnp.where(last, length - elapsed, lanes.step)

        z, error = stepper(slope, elapsed, lanes.z, h)
        size = jnp.where(log, 1.0, jnp.maximum(jnp.abs(z), jnp.abs(lanes.z)) + 1e-4 * lanes.peak + 1e-300)
        ratio = jnp.sum((error / (tolerance * size)) ** 2, axis=0)
        ratio = jax.lax.stop_gradient(jnp.where(ratio < 1e30, ratio, 1e30))
        accepted = running & ((ratio <= 1) | (h <= SMALLEST_STEP * length))
        # An eighth root of the squared error is cheaper than the textbook tenth, and as good.
        proposed = h * jnp.clip(0.85 / jnp.sqrt(jnp.sqrt(jnp.sqrt(ratio))), 0.1, 5.0)
        proposed = jnp.where(last & accepted, jnp.maximum(proposed, lanes.step), proposed)
        z = jnp.where(accepted[None], z, lanes.z)
        elapsed = jnp.where(accepted, jnp.where(last, length, elapsed + h), elapsed)
        lanes = lanes._replace(
            z=z,
            step=jnp.where(running, jnp.maximum(proposed, SMALLEST_STEP * length), lanes.step),
            steps_taken=lanes.steps_taken + running,
        )
        return lanes, elapsed

    lanes, elapsed = jax.lax.while_loop(
        lambda carry: unfinished(*carry).any(), attempt, (lanes, jnp.zeros(SOLVER_LANES))
    )
    z = jnp.where((elapsed < length)[None], jnp.nan, lanes.z)
    return lanes._replace(z=z, peak=jnp.maximum(lanes.peak, jnp.abs(z)))


def crossing(model: Model, stepper: Stepper) -> Callable[..., tuple]:
    log, size = np.array([[state.log] for state in model.states]), leg_size(model)

    def run(
        lanes: Lanes, values: Array, table: Array, push: Array | None, count: Array, limits: Array
    ) -> tuple:
        """A row of `table` is a leg, then the reading at its end."""

        def cross(index: Array, carry: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
            (lanes, paths), row = carry, table[index]
            reading = Reading.unpacked(model, row[size:])
            on_leg = partial(on_lanes, model, row[:size], values)

            def slope(elapsed: Array, z: Array) -> Array:
                return on_leg(Leg.rate, elapsed, z) + (0.0 if push is None else push[index])

            lanes = lanes._replace(z=on_leg(Leg.enter, lanes.z))
            lanes = _advance(stepper, slope, lanes, on_leg(lambda leg: leg.width), jnp.asarray(log), limits)
            score = jax.vmap(likelihood_of(model).pointwise, (None, 1, 1), 1)(reading, lanes.z, values)
            lanes = lanes._replace(log_likelihood=lanes.log_likelihood + score.sum(axis=0))
            return lanes, jax.lax.dynamic_update_index_in_dim(paths, lanes.z, index, 0)

        return jax.lax.fori_loop(0, count, cross, (lanes, jnp.zeros((LEGS, *lanes.z.shape))))

    return run


@lru_cache(maxsize=32)
def flow_kernel(model: Model, stepper: Stepper) -> Compiled:
    states, table = len(model.states), floats(LEGS, leg_size(model) + reading_size(model))
    lanes = Lanes(*[floats(states, SOLVER_LANES)] * 2, *[floats(SOLVER_LANES)] * 3)
    values, push = floats(len(model.unknowns), SOLVER_LANES), floats(LEGS, states, SOLVER_LANES)
    return Compiled(
        (stepper.__name__, model.signature),
        crossing(model, stepper),
        lanes,
        values,
        table,
        push,
        0,
        floats(2),
    )


@lru_cache(maxsize=32)
def _initial_kernel(model: Model) -> Kernel:
    shapes = [(len(model.unknowns),), (model.known_size,)]
    return Kernel((model.signature,), lambda values, known: (model.initial(values, known),), shapes, 1, 128)


class Flow:
    """The solver for one experiment, stopping at `times`, which begin at the time of the first state."""

    def __init__(self, problem: Problem, experiment: Experiment, times: Floats, scored: bool = False) -> None:
        """With `scored`, `times[1:]` are the experiment's rows and the likelihood is summed on the way."""
        self.model, timeline = problem.model, problem.timeline(experiment)
        extra = np.setdiff1d(timeline.corners(times[0], times[-1]), times)
        order = np.argsort(np.concatenate([times, extra]), kind="stable")
        nodes = np.concatenate([times, extra])[order]
        self.kept, self.widths = order[1:] < len(times), np.diff(nodes)
        readings = timeline.readings(nodes[1:]).packed()
        if scored:
            readings[self.kept] = timeline.readings().packed()
        table = np.hstack([timeline.legs(nodes), readings])
        self.blocks = [pad_rows(table[first : first + LEGS], LEGS) for first in range(0, len(table), LEGS)]

    def solve(
        self,
        values: Floats,
        start: Floats,
        tolerance: float,
        most_steps: float,
        keep_paths: bool = True,
        noise: tuple[Floats, np.random.Generator] | None = None,
        stiff: bool = False,
    ) -> Solution:
        """`most_steps` is beyond one a leg. `noise` is the sd of white noise a state, and its source."""
        kernel = flow_kernel(self.model, rosenbrock if stiff else dormand_prince)
        limits = np.array([tolerance, most_steps + len(self.kept)], dtype=float)
        seeds = noise[1].integers(2**63, size=len(values)) if noise else np.zeros(0, int)

        def solve_batch(rows: slice) -> Solution:
            count = len(values[rows])
            z, lane_values = (pad_rows(a[rows], SOLVER_LANES).T.copy() for a in (start, values))
            state = Lanes.at(z)
            pushes = self._pushes(noise[0][rows], seeds[rows.start]) if noise else None
            pieces = [np.zeros((0, len(z), count))]
            for index, legs in enumerate(self.blocks):
                kept = self.kept[index * LEGS : (index + 1) * LEGS]
                push = next(pushes) if pushes else _no_push(len(z))
                state, paths = kernel(state, lane_values, legs, push, len(kept), limits)
                if keep_paths:
                    pieces.append(np.asarray(paths)[: len(kept), :, :count][kept])
            failed = ~np.isfinite(np.asarray(state.z)).all(axis=0)
            log_likelihood = np.where(failed, np.nan, np.asarray(state.log_likelihood))
            steps = np.asarray(state.steps_taken)
            return Solution(
                np.concatenate(pieces).transpose(2, 0, 1),
                log_likelihood[:count],
                steps[:count],
                np.full(count, steps.max()),
            )

        return Solution(*map_batches(solve_batch, len(values), SOLVER_LANES))

    def solve_any(self, values: Floats, start: Floats, tolerated: float, **options: Any) -> Solution:
        """As `solve`, but taken as stiff if more than a `tolerated` share of draws run out of steps."""
        solution = self.solve(values, start, **options)
        exhausted = np.isnan(solution.log_likelihood) & (solution.steps >= options["most_steps"])
        return self.solve(values, start, **options, stiff=True) if exhausted.mean() > tolerated else solution

    def _pushes(self, diffusion: Floats, seed: int) -> Iterator[Floats]:
        """White noise held constant on each leg, with the variance that it would add over the leg."""
        rng = np.random.default_rng(seed)
        for first in range(0, len(self.widths), LEGS):
            widths = pad_rows(self.widths[first : first + LEGS], LEGS)
            root = np.sqrt(np.where(widths > 0, widths, 1))[:, None, None]
            size = pad_rows(diffusion, SOLVER_LANES).T / root
            yield size * rng.standard_normal(size.shape)


@lru_cache(maxsize=4)
def _no_push(states: int) -> Array:
    return jax.device_put(np.zeros((LEGS, states, SOLVER_LANES)))


def solve_paths(
    problem: Problem,
    experiment: Experiment,
    values: Floats,
    times: Floats,
    start: Floats | None = None,
    diffusion: Floats | None = None,
    rng: np.random.Generator | None = None,
) -> Floats:
    """Path coordinates (draws, times, states) from `start` at `times[0]`, by default the initial state.

    `diffusion` (draws, states) adds white noise of that size, held constant between consecutive times. A draw
    whose solve fails is NaN from there on.
    """
    if start is None:
        (start,) = _initial_kernel(problem.model)(values.shape[:1], values, experiment.known(times[:1]))
    noise = None if diffusion is None else (diffusion, rng or np.random.default_rng())
    flow = Flow(problem, experiment, times)
    paths = flow.solve_any(
        values, start, 0.02, tolerance=1e-7, most_steps=20_000 + 20 * len(times), noise=noise
    ).paths
    return np.concatenate([start[:, None], paths], axis=1)
