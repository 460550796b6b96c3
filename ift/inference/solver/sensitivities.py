"""The gradient of the solved likelihood, by forward differentiation of the solver with its step sizes held.

That is the exact derivative of what the solver computes (Bock, 1981). On a CPU it beats a backward pass.
"""

from functools import lru_cache

import jax
import numpy as np
from jax import Array

from ift.arrays import Floats
from ift.inference.likelihood import reading_size
from ift.inference.numerics.batches import map_batches, pad_rows
from ift.inference.numerics.compiled import Compiled, floats
from ift.inference.solver.flow import LEGS, SOLVER_LANES, Flow, Lanes, crossing
from ift.inference.solver.steppers import Stepper, dormand_prince, rosenbrock
from ift.inference.timeline.legs import leg_size
from ift.model.model import Model


@lru_cache(maxsize=32)
def _kernel(model: Model, stepper: Stepper) -> Compiled:
    """Each lane carries one draw and one direction."""

    def run(lanes: Lanes, z_slope: Array, values: Array, values_slope: Array, *rest: Array) -> tuple:
        def cross(z: Array, values: Array) -> tuple:
            table, count, limits = rest
            after = crossing(model, stepper)(lanes._replace(z=z), values, table, None, count, limits)[0]
            return (after.z, after.log_likelihood), after

        _, tangents, after = jax.jvp(cross, (lanes.z, values), (z_slope, values_slope), has_aux=True)
        return after, *tangents

    z, values = floats(len(model.states), SOLVER_LANES), floats(len(model.unknowns), SOLVER_LANES)
    lanes, table = (
        Lanes(z, z, *[floats(SOLVER_LANES)] * 3),
        floats(LEGS, leg_size(model) + reading_size(model)),
    )
    return Compiled(
        ("slopes", stepper.__name__, model.signature), run, lanes, z, values, values, table, 0, floats(2)
    )


def slopes(flow: Flow, placed: list[Floats], tolerance: float, most_steps: float, stiff: bool) -> Floats:
    """(draws, directions). `placed` holds the values, the first state, and their slopes (..., directions)."""
    values, start, values_slope, start_slope = placed
    kernel, directions = _kernel(flow.model, rosenbrock if stiff else dormand_prince), values_slope.shape[2]
    inputs = [part.repeat(directions, axis=0) for part in (start, values)]
    inputs += [part.swapaxes(1, 2).reshape(len(inputs[0]), -1) for part in (start_slope, values_slope)]
    limits = np.array([tolerance, most_steps + len(flow.kept)], dtype=float)

    def solve_batch(rows: slice) -> tuple[Floats]:
        z, lane_values, z_slope, lane_slope = (pad_rows(part[rows], SOLVER_LANES).T.copy() for part in inputs)
        lanes, total = Lanes.at(z), np.zeros(SOLVER_LANES)
        for index, table in enumerate(flow.blocks):
            count = min(len(flow.kept) - index * LEGS, LEGS)
            lanes, z_slope, gained = kernel(lanes, z_slope, lane_values, lane_slope, table, count, limits)
            total += np.asarray(gained)
        return (np.where(np.isfinite(lanes.z).all(axis=0), total, np.nan)[: len(inputs[0][rows])],)

    return map_batches(solve_batch, len(inputs[0]), SOLVER_LANES)[0].reshape(len(values), directions)
