"""The columns of a sheet that a model uses, as numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np

from ift.arrays import Floats
from ift.data.column import Column
from ift.data.dates import are_dates, duration, read_dates
from ift.data.headers import is_index, match_headers, unescaped
from ift.data.numbers import is_gap, read_numbers, readings
from ift.data.sheet import Sheet, open_sheet
from ift.errors import InputError
from ift.model.clock import DAY, seconds_in
from ift.model.model import Model
from ift.model.wording import listed, quoted, suggestion

_TIME = "<time>"


@dataclass(frozen=True)
class Table:
    time: Column
    times: Floats
    dates: list[datetime] | None  # what the times were counted from, if they were dates
    origin: datetime | None  # the date at time 0
    labels: list[str] | None  # of experiments
    columns: dict[str, Column]  # by the model's names
    numbers: dict[str, Floats]  # NaN where empty
    notes: list[str]


def numeric_columns(model: Model) -> list[str]:
    observed = [observation.column for observation in model.observations]
    return list(
        dict.fromkeys([*observed, *model.columns, *model.inputs, *model.doses.values(), *model.covariates])
    )


def read_table(model: Model, source: Any) -> Table:
    numeric, settings = numeric_columns(model), model.data_format
    wanted = list(dict.fromkeys([*numeric, *filter(None, [model.experiment_column, model.time_column])]))
    sheet = open_sheet(source, wanted, settings)
    places = _find_columns(sheet, wanted, model)
    places[_TIME] = places[model.time_column] if model.time_column else _find_time(sheet, places, model)
    notes = [f"Time is the column {quoted(sheet.headers[places[_TIME]].strip())}."]
    notes += [
        f"{quoted(name)} is the column {quoted(sheet.headers[i])}."
        for name, i in places.items()
        if name != _TIME and sheet.headers[i].strip() != name
    ]
    if ignored := [h for i, h in enumerate(sheet.headers) if i not in places.values() and h.strip()]:
        notes.append(f"Columns not used: {listed(ignored)}.")
    columns = _collect(sheet, places, model, notes)
    clock = columns[_TIME]
    dates = read_dates(clock, settings.dates) if are_dates(clock.cells) else None
    is_plain = dates is None and duration(clock.cells[0]) is None and ":" not in str(clock.cells[0])
    numbers = read_numbers(
        {name: columns[name] for name in numeric + [_TIME] * is_plain}, settings, sheet.delimiter
    )
    origin = model.start_date
    if dates:
        origin, unit = origin or min(dates), seconds_in(model.time_unit)
        times = np.array([(one - origin).total_seconds() for one in dates]) / (unit or DAY)
        notes.append(
            f"Dates are counted from {origin}, in {f'units of one {model.time_unit}' if unit else 'days'}."
        )
    else:
        times = numbers.pop(_TIME) if is_plain else _read_durations(clock, model.time_unit)
    if np.isnan(times).any():
        clock.fail(int(np.argmax(np.isnan(times))), "the time is missing.")
    labels = _read_labels(columns[model.experiment_column]) if model.experiment_column else None
    if sheet.guessed_encoding and not all(label.isascii() for label in labels or ()):
        notes.append(
            "The file is not Unicode, and was read as Windows-1252. data_format: {encoding: ...} sets another."
        )
    return Table(clock, times, dates, origin, labels, columns, numbers, notes)


def _find_columns(sheet: Sheet, wanted: Sequence[str], model: Model) -> dict[str, int]:
    found = match_headers(wanted, sheet.headers)
    for name in wanted:
        if name not in found:
            taken = {columns[0] for columns in found.values()}
            hint = suggestion(name, [h for i, h in enumerate(sheet.headers) if i not in taken])
            if name in model.columns:
                declared = [*model.constants, *(one.name for one in model.unknowns + model.states)]
                hint = " An observation uses that name, and the model does not declare it." + (
                    suggestion(name, [*declared, *model.definition_texts]) or hint
                )
            if sheet.guessed_encoding and not name.isascii():
                hint += " The file is not Unicode: name its code page with data_format: {encoding: ...}."
            raise InputError(f"{sheet.name}: no column {quoted(name)} among {listed(sheet.headers)}.{hint}")
    return {name: _only(sheet, name, columns) for name, columns in found.items()}


def _only(sheet: Sheet, name: str, columns: list[int]) -> int:
    if len(columns) > 1:
        numbers = " and ".join(str(column + 1) for column in columns[:5])
        raise InputError(
            f"{sheet.name}: the columns {numbers} could each be {quoted(name)}. Rename one. "
            "Replicates go in rows of their own, with the time repeated."
        )
    return columns[0]


def _find_time(sheet: Sheet, places: dict[str, int], model: Model) -> int:
    taken = {i for name, i in places.items() if name not in model.columns}
    free = ["" if i in taken else header.strip() for i, header in enumerate(sheet.headers)]
    first = int(is_index(sheet.headers[0]) and len(free) > 1 and bool(free[1]) and 0 not in taken)
    found = match_headers(["t", "time"], free)
    # T is often a temperature. It is the time if it comes first or if the file changed every name's case.
    recased = all(sheet.headers[i].strip() != name for name, i in places.items() if name != name.upper())
    if "t" in found and (free[found["t"][0]].startswith("t") or ("time" not in found and recased)):
        return _only(sheet, "t", found["t"])
    if "time" in found:
        return _only(sheet, "time", found["time"])
    if first in taken:
        raise InputError(
            f"{sheet.name}: no time column among {listed(sheet.headers)}. "
            "Call it t or time, or name it in the model file with `time:`."
        )
    return first


def _collect(sheet: Sheet, places: dict[str, int], model: Model, notes: list[str]) -> dict[str, Column]:
    """The cells in use, without empty rows, repeats of the header, a row of units or lines of remarks."""
    indices = list(dict.fromkeys([places[_TIME], *places.values()]))
    headers = [sheet.headers[i].strip() for i in indices]
    rows: list[int] = []
    kept: list[list[Any]] = []
    for number, cells in sheet.rows:
        row = [cells[i] if i < len(cells) else None for i in indices]
        row = [cell.strip(" \t\n\xa0\u200b\ufeff") or None if isinstance(cell, str) else cell for cell in row]
        if is_gap(row[0], model.data_format):
            if not all(is_gap(cell, model.data_format) for cell in row):
                Column(sheet.name, headers[0], [number], row).fail(0, "the row has values but no time.")
        elif _is_remark(row[0]) and (row == headers or not any(row[1:]) or (not kept and _are_units(row))):
            notes.append(f"Row {number} holds no data and was skipped: {quoted(row[0])}.")
        else:
            rows.append(number)
            kept.append(row)
    if not kept:
        raise InputError(f"{sheet.name}: there are no rows of data under the header.")
    by_index = dict(zip(indices, zip(*kept, strict=True), strict=True))
    columns = {
        n: Column(sheet.name, sheet.headers[i].strip(), rows, list(by_index[i])) for n, i in places.items()
    }
    clock = columns[_TIME]
    counts = [str(i) for i in range(len(rows) + 1)] if clock.header in ("", "Unnamed: 0") else []
    if counts and list(map(str, clock.cells)) in (counts[1:], counts[:-1]):
        clock.fail(None, "the first column only numbers the rows. Call the time column t, or set `time:`.")
    return columns


def _is_remark(cell: Any) -> bool:
    """Words or a ruled line, where a time should be."""
    if not isinstance(cell, str) or cell[0].isdigit() or readings(cell) or are_dates([cell]):
        return False
    return not re.match(r"\W*\d", cell)


def _are_units(row: list[Any]) -> bool:
    return not any(
        isinstance(cell, int | float | date | time | timedelta) or re.fullmatch(r"\W*\d[\d\W]*", str(cell))
        for cell in row
    )


def _read_durations(clock: Column, unit: str | None) -> Floats:
    seconds = [duration(cell) for cell in clock.cells]
    if None in seconds:
        i = seconds.index(None)
        clock.fail(i, f"{quoted(clock.cells[i])} is not a number, a date, or hours:minutes:seconds in full.")
    in_unit = seconds_in(unit)
    if in_unit is None:
        clock.fail(0, "these are clock readings. Set `time_unit` in the model file to s, min, h or day.")
    return np.array(seconds, dtype=float) / in_unit


def _read_labels(column: Column) -> list[str]:
    if None in column.cells:
        column.fail(column.cells.index(None), "every row must name its experiment.")
    # A column of whole numbers comes back from pandas as 1.0, 2.0 once it has held a gap.
    labels = [unescaped(str(cell)) for cell in column.cells]
    if all(re.fullmatch(r"-?\d+\.0", label) for label in set(labels)):
        return [label.removesuffix(".0") for label in labels]
    return labels
