"""Synthetic data from a model's `simulate:` block."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ift.arrays import Floats, Ints
from ift.data.design import Design, read_design
from ift.data.experiment import Experiment, InputSeries, labelled
from ift.data.reader import time_header
from ift.data.switches import found_breaks
from ift.data.table import numeric_columns
from ift.data.true_path import true_field, true_path
from ift.model.expressions.syntax import TIME
from ift.model.model import Model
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
    values = _true_values(model, design, seed)
    frames, times, states = zip(
        *(_run(model, design, index, values[index], seed) for index in range(len(design.labels))), strict=True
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
    return model.prior.quantile(q, fixed=design.true_values)


def _treatment(model: Model, design: Design, index: int) -> Experiment:
    """The experiment's covariates, inputs and doses, with nothing measured yet."""
    covariates = design.covariates[index]
    inputs = []
    for (times, value), interpolation in zip(design.inputs, model.interpolations, strict=True):
        scope = dict(zip(model.covariates, covariates, strict=True)) | {TIME: times}
        inputs.append(
            InputSeries(times, np.broadcast_to(value.in_numpy(scope)[0], times.shape), interpolation)
        )
    dose_times = np.unique(np.concatenate([[], *(times for times, _ in design.doses.values())]))
    amounts = np.zeros((len(dose_times), len(model.states)))
    for i, state in enumerate(model.states):
        if state.name in model.doses:
            times, amount = design.doses[model.doses[state.name]]
            amounts[np.isin(dose_times, times), i] = amount[index]
    nothing = np.zeros((0, 0))
    label = design.labels[index]
    return Experiment(
        label, design.start, np.zeros(0), nothing, nothing, covariates, tuple(inputs), dose_times, amounts
    )


def _diffusion(model: Model, beta: float) -> Floats | None:
    """The white noise on z that β stands for. A state without a `scale` is taken to have scale 1."""
    scales = np.array([1.0 if state.log else state.scale or 1.0 for state in model.states])
    return scales / math.sqrt(2 * beta) if beta < math.inf else None


def _output_times(design: Design, events: Floats) -> Floats:
    nodes = np.unique(np.concatenate([[design.start, design.end, design.horizon], events, *design.clocks]))
    nodes = nodes[(nodes >= design.start) & (nodes <= design.horizon + _slack(design))]
    between = nodes[:-1, None] + np.diff(nodes)[:, None] * np.arange(_PIECES) / _PIECES
    return np.unique(np.append(between, nodes[-1]))


def _slack(design: Design) -> float:
    return 1e-9 * (design.end - design.start)


def _run(
    model: Model, design: Design, index: int, values: Floats, seed: int
) -> tuple[pd.DataFrame, Floats, Floats]:
    block = model.document["simulate"]
    run = _treatment(model, design, index)
    switches = found_breaks(model, run.covariates, design.start, design.horizon)
    events = np.unique(
        np.concatenate([model.breaks, switches, run.dose_times, *(series.times for series in run.inputs)])
    )
    times = _output_times(design, events)
    initial = model.initial_values.in_numpy(model.initial_scope(values, run.known(times[:1])[0]))
    field = true_field(model, run, values, design.extra_terms)
    noise = _diffusion(model, design.process_beta), _stream(seed, 1, index)
    path = true_path(model, run, field, model.from_user(np.array(initial, dtype=float)), times, events, noise)
    states = model.to_user(path)
    if not np.isfinite(states).all():
        block.fail("with these true values the path blows up, or reaches where the equations are undefined.")

    columns: dict[str, pd.Series] = {}
    for k, (observation, clock) in enumerate(zip(model.observations, design.clocks, strict=True)):
        at = clock[clock <= design.end + _slack(design)]
        with np.errstate(all="ignore"):
            scope = model.scope(np, at, path[np.searchsorted(times, at)].T, values, run.known(at).T)
        others = dict(zip(model.columns, design.columns.in_numpy(scope), strict=True))
        arguments = [np.broadcast_to(x, at.shape) for x in observation.arguments.in_numpy(scope | others)]
        drawn = observation.family.sample(_stream(seed, 2, index, k), *arguments)
        if not np.isfinite(drawn).all():
            first = at[~np.isfinite(drawn)][0]
            block.fail(
                f"{quoted(observation.text)} has invalid arguments on the true path at the time {first:g}."
            )
        columns[observation.column] = pd.Series(drawn, at)
    columns |= {
        name: pd.Series(one.values, one.times) for name, one in zip(model.inputs, run.inputs, strict=True)
    }
    columns |= {name: pd.Series(amount[index], at) for name, (at, amount) in design.doses.items()}
    # A row at the start, even an empty one, tells the reader where the path begins.
    rows = np.unique(np.concatenate([[design.start], *(column.index for column in columns.values())]))
    constant = dict(zip(model.covariates, run.covariates, strict=True))
    others = dict(zip(model.columns, design.columns.in_numpy(constant | {TIME: rows}), strict=True))
    table: dict[Any, Any] = {time_header(model, numeric_columns(model)): rows}
    table |= others | constant | {name: column.reindex(rows).to_numpy() for name, column in columns.items()}
    if run.label is not None:
        table[model.experiment_column] = run.label
    return pd.DataFrame(table), times, states
