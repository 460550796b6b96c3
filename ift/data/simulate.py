"""Synthetic data from a model's `simulate:` block."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ift.arrays import Floats, Ints
from ift.data.clean_table import time_header
from ift.data.design import Design, read_design
from ift.data.experiment import Experiment, labelled, snapped
from ift.data.layouts import numeric_columns
from ift.data.reader import read_plan
from ift.data.true_path import TruePath
from ift.model.expressions.syntax import TIME
from ift.model.model import Model, total_name
from ift.model.wording import quoted

_PIECES = 5  # of the true path between two measurements


@dataclass(frozen=True)
class Truth:
    parameters: dict[str, float]  # keyed as in a summary: ka[3] where there are experiments
    initial: dict[str, float]  # the estimated initial states
    times: Floats  # (points,) every measurement time and more between, forecast included
    states: Floats  # (points, states) in the user's units, before any dose at that time
    experiment: Ints  # (points,) position in `labels`; the experiments follow one another
    labels: tuple[str | None, ...]


def simulate(
    model: Model,
    seed: int,
    T: float | None = None,
    forecast: float = 0.0,
    overrides: Mapping[str, Any] | None = None,
) -> tuple[pd.DataFrame, Truth]:
    """A table in the form of a data file, and what it was made from.

    Each experiment and column has a random stream of its own, so with one seed a longer record begins with
    a shorter one.
    """
    design = read_design(model, T, forecast, overrides or {})
    values, plans = (
        _true_values(model, design, seed),
        [planned(model, design, i) for i in range(len(design.labels))],
    )
    frames, times, states = zip(
        *(_run(model, design, *one, seed) for one in enumerate(zip(plans, values, strict=True))), strict=True
    )
    named: dict[str, dict[str, float]] = {"parameter": {}, "initial": {}}
    for unknown, column in zip(model.unknowns, values.T, strict=True):
        for label, value in zip(design.labels, column.tolist(), strict=True):
            named[unknown.kind][labelled(unknown.name, label, unknown.per_experiment)] = value
    experiment = np.repeat(np.arange(len(times)), [len(one) for one in times])
    path = np.concatenate(times), np.concatenate(states), experiment
    truth = Truth(named["parameter"], named["initial"], *path, tuple(design.labels))
    return pd.concat(frames, ignore_index=True), truth


def _stream(seed: int, *purpose: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(len(purpose), *purpose)))


def _true_values(model: Model, design: Design, seed: int) -> Floats:
    """(experiments, unknowns). Any that the block leaves out is drawn from its prior, given the rest."""
    q = _stream(seed, 0).random((len(design.labels), len(model.unknowns)))
    q[:, : model.shared] = q[0, : model.shared]
    return model.prior.quantile(q, design.true_values, design.covariates)


def planned(model: Model, design: Design, index: int) -> pd.DataFrame:
    """The experiment's table, with nothing measured yet."""
    constant = dict(zip(model.covariates, design.covariates[index], strict=True))
    columns = {
        name: pd.Series(np.broadcast_to(value.in_numpy(constant | {TIME: times})[0], times.shape), times)
        for name, (times, value) in zip(model.inputs, design.inputs, strict=True)
    }
    doses = [
        pd.DataFrame({n: cells[index] for n, cells in one.cells.items()}, one.times) for one in design.doses
    ]
    measured = (clock[clock <= design.end + _slack(design)] for clock in design.clocks)
    # A row at the start, even an empty one, tells the reader where the path begins.
    times = np.unique(
        np.concatenate([[design.start], *measured, *(column.index for column in columns.values())])
    )
    table = pd.DataFrame({one.column: np.nan for one in model.observations} | columns, times)
    if model.data_format.layout == "nonmem":
        table = pd.concat([table.assign(EVID=0), *(pd.DataFrame({"EVID": 1} | dict(one)) for one in doses)])
    else:
        for one in doses:
            shares = not set(one) & set(table) and table.index.is_unique
            table = table.join(one, how="outer") if shares else pd.concat([table, one])
    table = table.sort_index(kind="stable")
    others = dict(
        zip(model.columns, design.columns.in_numpy(constant | {TIME: table.index.to_numpy()}), strict=True)
    )
    label = {} if design.labels[index] is None else {model.experiment_column or "ID": design.labels[index]}
    unfilled = {name: np.nan for name in model.dose_columns if name not in table}
    cells = {time_header(model, numeric_columns(model)): table.index} | others | constant | unfilled
    return pd.DataFrame(cells | {name: table[name].to_numpy() for name in table} | label)


def _diffusion(model: Model, beta: float) -> Floats | None:
    """The white noise on z that β stands for. A state without a `scale` is taken to have scale 1."""
    scales = np.array([1.0 if state.log else state.scale or 1.0 for state in model.states])
    return model.drifting * scales / math.sqrt(2 * beta) if beta < math.inf else None


def _output_times(design: Design, events: Floats) -> Floats:
    nodes = np.unique(np.concatenate([[design.start, design.end, design.horizon], events, *design.clocks]))
    nodes = nodes[(nodes >= design.start) & (nodes <= design.horizon + _slack(design))]
    between = nodes[:-1, None] + np.diff(nodes)[:, None] * np.arange(_PIECES) / _PIECES
    return np.unique(np.append(between, nodes[-1]))


def _slack(design: Design) -> float:
    return 1e-9 * (design.end - design.start)


def _measured_times(model: Model, design: Design, run: Experiment) -> tuple[list[Floats], list[Floats]]:
    """Of each observation; and where each total's intervals begin, which cannot be before the start."""
    clocks, begins = [clock[clock <= design.end + _slack(design)] for clock in design.clocks], []
    for total in model.totals:
        at = clocks[total.observation]
        scope = dict(zip(model.covariates, run.covariates, strict=True)) | {TIME: at}
        scope |= dict(zip(model.columns, design.columns.in_numpy(scope), strict=True))
        before = (
            np.append(design.start, at[:-1])
            if total.length is None
            else at - scope.get(str(total.length), total.length)
        )
        begins.append(pd.Series(snapped(before, np.append(at, design.start)), at))
        clocks[total.observation] = at[(begins[-1] >= design.start) & (begins[-1] < at)]
    return clocks, [
        one[clocks[total.observation]].to_numpy() for one, total in zip(begins, model.totals, strict=True)
    ]


def _run(
    model: Model, design: Design, index: int, given: tuple[pd.DataFrame, Floats], seed: int
) -> tuple[pd.DataFrame, Floats, Floats]:
    block, (table, values) = model.document["simulate"], given
    clock = table.iloc[:, 0]
    last = pd.DataFrame({clock.name: [design.horizon]}).assign(
        **table.select_dtypes(exclude="number").iloc[0]
    )
    (run,) = read_plan(model, pd.concat([table, last]), end=design.horizon).experiments
    clocks, begins = _measured_times(model, design, run)
    truth = TruePath(
        model,
        run,
        values,
        design.extra_terms,
        (_diffusion(model, design.process_beta), _stream(seed, 1, index)),
    )
    times = _output_times(design, np.concatenate([truth.corners, *begins]))
    path = truth.at(times)
    states = model.to_user(path[:, : len(model.states)])
    if not np.isfinite(states).all():
        block.fail(f"with these true values {truth.fault}.")

    for k, (observation, at) in enumerate(zip(model.observations, clocks, strict=True)):
        here = path[np.searchsorted(times, at)]
        with np.errstate(all="ignore"):
            scope = model.scope(np, at, here.T, values, run.known(at).T)
        scope |= dict(zip(model.columns, design.columns.in_numpy(scope), strict=True))
        for i, total in enumerate(model.totals):
            if total.observation == k:
                scope[total_name(i)] = (here - path[np.searchsorted(times, begins[i])])[
                    :, len(model.states) + i
                ]
        arguments = [np.broadcast_to(x, at.shape) for x in observation.arguments.in_numpy(scope)]
        drawn = observation.family.sample(_stream(seed, 2, index, k), *arguments)
        if not np.isfinite(drawn).all():
            first = at[~np.isfinite(drawn)][0]
            block.fail(
                f"{quoted(observation.text)} has invalid arguments on the true path at the time {first:g}."
            )
        cells = _censored(drawn, *design.limits.get(observation.column, (-math.inf, math.inf)))
        table[observation.column] = pd.Series(cells, np.searchsorted(clock, at))
    return table, times, states


def _censored(values: Floats, lower: float, upper: float) -> np.ndarray:
    if ((lower <= values) & (values <= upper)).all():
        return values
    return np.array(
        [f"<{lower!r}" if y < lower else f">{upper!r}" if y > upper else y for y in values], object
    )
