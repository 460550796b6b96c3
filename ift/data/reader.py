"""From a table to the experiments that engines fit."""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from ift.arrays import Floats, Ints
from ift.data.checks import check_measurements
from ift.data.experiment import Experiment, InputSeries
from ift.data.labels import natural_order
from ift.data.switches import found_breaks
from ift.data.table import Table, read_table
from ift.errors import InputError
from ift.model import limits
from ift.model.model import Model
from ift.model.wording import listed, quoted

_ROUNDING = 1e-9  # relative slack when a sum of times is compared with a time in the table


@dataclass(frozen=True)
class Record:
    experiments: tuple[Experiment, ...]
    table: pd.DataFrame  # the columns in use, clean: reading it again gives the same experiments
    time_name: str  # the header of the time column, as the user wrote it
    origin: datetime | None  # the date at time 0, if times are dates
    notes: tuple[str, ...]  # how the table was understood


def read_data(model: Model, source: Any, T: float | None = None, forecast: float = 0.0) -> Record:
    """Read a path or a DataFrame. With T, keep the measurements of each experiment's first T time units."""
    table = read_table(model, source)
    observed = [observation.column for observation in model.observations]
    # Sorting by the values too makes the record the same for any order of the rows.
    order = np.lexsort([*table.numbers.values(), table.times])
    groups: dict[str | None, list[int]] = {}
    for row in order.tolist():
        groups.setdefault(table.labels[row] if table.labels else None, []).append(row)
    if len(groups) > limits.EXPERIMENTS:
        table.columns[str(model.experiment_column)].fail(
            None, f"there may be at most {limits.EXPERIMENTS:,} experiments, not {len(groups):,}."
        )
    experiments, sorted_rows = [], []
    for label in sorted(groups, key=natural_order):
        rows = np.array(groups[label])
        start = float(table.times[rows[0]]) if model.start is None else model.start
        if T is not None:
            late = rows[table.times[rows] - start > T * (1 + _ROUNDING)]
            for name in set(observed) - {*model.inputs, *model.doses.values(), *model.covariates}:
                table.numbers[name][late] = np.nan
        experiments.append(_experiment(model, table, label, rows, start, T or math.inf, forecast))
        sorted_rows.append(rows)
    notes = table.notes + [
        f"The column {quoted(name)} has no measurements."
        for name in observed
        if np.isnan(table.numbers[name]).all()
    ]
    if len({experiment.start for experiment in experiments}) > 1:
        notes.append("Each experiment starts at its own first time. `start:` would give them one start.")
    clean = _clean_table(model, table, sorted_rows)
    return Record(tuple(experiments), clean, table.time.header or "t", table.origin, tuple(notes))


def _matrix(table: Table, names: list[str] | tuple[str, ...], rows: Ints) -> Floats:
    return np.array([table.numbers[name][rows] for name in names]).reshape(len(names), len(rows)).T


def _experiment(
    model: Model, table: Table, label: str | None, rows: Ints, start: float, span: float, forecast: float
) -> Experiment:
    which = "" if label is None else f" in experiment {quoted(label)}"
    times = table.times[rows]
    measured = _matrix(table, [observation.column for observation in model.observations], rows)
    is_measured = ~np.isnan(measured).all(axis=1) & (times - start <= span * (1 + _ROUNDING))
    amounts = np.zeros((len(rows), len(model.states)))
    for i, state in enumerate(model.states):
        if state.name in model.doses:
            amounts[:, i] = np.nan_to_num(table.numbers[model.doses[state.name]][rows])
    is_dose = amounts.any(axis=1)
    if (early := (is_measured | is_dose) & (times < start)).any():
        cause = f"the time {times[early][0]:g} is before `start`, which is {start:g}."
        table.time.fail(int(rows[early][0]), cause)
    if not (times[is_measured] > start).any():
        within = "" if span == math.inf else f" and within T={span:g}"
        columns = listed(observation.column for observation in model.observations)
        place = table.time.file + ("" if label is None else f", row {table.time.rows[rows[0]]}")
        raise InputError(
            f"{place}: nothing{which} is measured in {columns} after the start ({start:g}){within}."
        )
    end = float(times[is_measured][-1])
    dose_times, slot = np.unique(times[is_dose], return_inverse=True)
    dose_amounts = np.zeros((len(dose_times), len(model.states)))
    np.add.at(dose_amounts, slot, amounts[is_dose])
    covariates = np.array([_covariate(table, name, rows, which) for name in model.covariates])
    experiment = Experiment(
        label=label,
        start=start,
        times=times[is_measured],
        measured=measured[is_measured],
        columns=_matrix(table, model.columns, rows[is_measured]),
        covariates=covariates,
        inputs=tuple(
            _input(table, name, interpolation, rows, (start, end, end + forecast), which)
            for name, interpolation in zip(model.inputs, model.interpolations, strict=True)
        ),
        dose_times=dose_times,
        dose_amounts=dose_amounts,
        breaks=found_breaks(model, covariates, start, end + forecast),
    )
    check_measurements(model, experiment, table, rows[is_measured])
    return experiment


def _filled(table: Table, name: str, rows: Ints, which: str) -> tuple[Ints, Floats]:
    rows = rows[~np.isnan(table.numbers[name][rows])]
    if not len(rows):
        table.columns[name].fail(None, f"it has no value{which}.")
    return rows, table.numbers[name][rows]


def _covariate(table: Table, name: str, rows: Ints, which: str) -> float:
    rows, values = _filled(table, name, rows, which)
    if (changed := values != values[0]).any():
        table.columns[name].fail(
            int(rows[changed][0]),
            f"a covariate must be constant{which}, but it is {values[0]:.10g} and then "
            f"{values[changed][0]:.10g}. List a column that changes with time under `inputs`.",
        )
    return float(values[0])


def _input(
    table: Table, name: str, interpolation: str, rows: Ints, needed: tuple[float, float, float], which: str
) -> InputSeries:
    rows, values = _filled(table, name, rows, which)
    times, column = table.times[rows], table.columns[name]
    is_new = np.append(True, np.diff(times) > 0)
    if (clash := ~is_new & (values != np.roll(values, 1))).any():
        column.fail(
            int(rows[clash][0]),
            f"the input has two values at the time {times[clash][0]:g}{which}. "
            "For a step, give one value and use `interpolation: previous`.",
        )
    start, end, horizon = needed
    slack = _ROUNDING * (horizon - start)
    if times[0] > start + slack or times[-1] < horizon - slack:
        purpose = "the fit" if times[0] > start + slack or times[-1] < end - slack else "the forecast"
        column.fail(
            None,
            f"the input{which} covers the times {times[0]:g} to {times[-1]:g}, but {purpose} needs "
            f"{start:g} to {horizon:g}. Inputs are not extrapolated: add rows that give its values there.",
        )
    return InputSeries(times[is_new], values[is_new], interpolation)


def time_header(model: Model, taken: list[str]) -> str:
    """What to call the time column of a table that this package writes."""
    free = [name for name in ("t", "time", "model time") if name not in (*taken, model.experiment_column)]
    return model.time_column or free[0]


def _clean_table(model: Model, table: Table, groups: list[Ints]) -> pd.DataFrame:
    is_used = ~np.isnan(np.array(list(table.numbers.values()))).all(axis=0)
    is_used[[rows[0] for rows in groups]] = True  # the first row sets the start, even if it is empty
    rows = np.concatenate(groups)
    rows = rows[is_used[rows]]
    times = [table.dates[row].isoformat(" ") for row in rows] if table.dates else table.times[rows]
    clean: dict[Any, Any] = {time_header(model, list(table.numbers)): times}
    clean |= {name: numbers[rows] for name, numbers in table.numbers.items()}
    if table.labels:
        clean[model.experiment_column] = [table.labels[row] for row in rows]
    return pd.DataFrame(clean)
