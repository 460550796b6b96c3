"""Draws from fitted guides, in the user's units."""

from functools import partial

import jax
import numpy as np

from ift.arrays import Floats
from ift.inference.meanfield.driver import History
from ift.inference.meanfield.guides import PathGuide, UnknownsGuide
from ift.inference.meanfield.hamiltonian import scaled_start
from ift.inference.meanfield.tables import Array, Table, points_at, take
from ift.inference.meanfield.vector import positions, values_at
from ift.inference.posterior import Paths
from ift.inference.problem import Problem
from ift.model.model import Model
from ift.settings.basis import Basis

PATH_DRAWS = 1000
PATH_NUMBERS = 20_000_000  # long records keep fewer paths
QUANTILES = {"q05": -1.6448536269514722, "q50": 0.0, "q95": 1.6448536269514722}


@partial(jax.jit, static_argnums=0)
def _starts(model: Model, table: Table, values: Array) -> tuple[Array, Array]:
    initial = jax.vmap(model.initial, (0, None))(values, table.start_known)
    return initial, jax.vmap(partial(scaled_start, model, table))(values)


def to_values(problem: Problem, vectors: Floats) -> Floats:
    """The guide's vectors (n, all unknowns) as values (n, experiments, unknowns)."""
    return np.asarray(values_at(problem.model, problem.start_known, vectors))


def draw_values(
    problem: Problem, guide: UnknownsGuide, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Values, and their unconstrained offsets from the guide's mean: each (count, experiments, unknowns)."""
    offsets = rng.standard_normal((count, len(guide.mean))) @ guide.factor(problem.model).T
    where = positions(problem.model, len(problem.experiments))
    return to_values(problem, guide.mean + offsets), offsets[:, where]


def path_draw_count(problem: Problem) -> int:
    times = sum(len(problem.timeline(experiment).reported_times()) for experiment in problem.experiments)
    return int(np.clip(PATH_NUMBERS // (times * len(problem.model.states)), 100, PATH_DRAWS))


def draw_paths(
    problem: Problem,
    basis: Basis,
    tables: Table,
    guide: PathGuide,
    values: Floats,
    rng: np.random.Generator,
    slope: Floats | None = None,
    offsets: Floats | None = None,
) -> tuple[Paths, ...]:
    """One path in each experiment for each row of `values`."""
    paths = []
    for index, experiment in enumerate(problem.experiments):
        table, times = take(tables, index), problem.timeline(experiment).reported_times()
        points = points_at(problem, experiment, basis, times)
        initial, start = map(np.asarray, _starts(problem.model, table, values[:, index]))
        noise = rng.standard_normal((len(values), *guide.mean[index].shape))
        free = guide.mean[index] + np.logaddexp(0.0, guide.raw_sd[index]) * noise
        if slope is not None and offsets is not None:
            free += np.tensordot(offsets[: len(values), index], slope[index], 1)
        coefficients = np.concatenate([start[:, :, None], free], axis=2)
        scaled = np.tensordot(coefficients, points.values, (2, 1)).transpose(0, 2, 1)
        states = table.origin + table.scales * scaled + points.dosed
        states[:, 0] = initial
        paths.append(Paths(times, problem.model.to_user(states)))
    return tuple(paths)


def trace_columns(problem: Problem, history: History) -> dict[str, Floats]:
    """β, the objective, and the quantiles of each shared parameter's guide, over the iterations."""
    model = problem.model
    columns = {"iteration": history.iteration, "beta": history.beta[:, 0], "objective": history.objective}
    if history.beta.shape[1] > 1:
        columns["beta"] = np.exp(np.log(history.beta).mean(axis=1))
        columns |= {f"beta.{state.name}": history.beta[:, i] for i, state in enumerate(model.states)}
    values = {name: to_values(problem, history.mean + z * history.sd) for name, z in QUANTILES.items()}
    for i, unknown in enumerate(model.unknowns[: model.shared]):
        columns |= {f"{unknown.name}.{name}": values[name][:, 0, i] for name in QUANTILES}
    return columns
