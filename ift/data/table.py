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
from ift.data.headers import match_headers
from ift.data.labels import read_labels
from ift.data.numbers import is_gap, read_numbers, readings
from ift.data.sheet import Sheet, open_sheet
from ift.data.times import from_clock_readings, from_dates, from_numbers, time_candidates
from ift.errors import InputError
from ift.model.clock import seconds_in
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
    places[_TIME] = (
        places[model.time_column]
        if model.time_column
        else _only(sheet, "time", time_candidates(sheet, places, model))
    )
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
        origin = origin or min(dates)
        times = from_dates(dates, origin, model.time_unit)
        unit = model.time_unit if seconds_in(model.time_unit) else "day"
        notes.append(f"Dates are counted from {origin}. The unit of time is the {unit}.")
    elif is_plain:
        times = from_numbers(numbers.pop(_TIME), model)
    else:
        times = from_clock_readings(clock, model.time_unit)
    if np.isnan(times).any():
        clock.fail(int(np.argmax(np.isnan(times))), "the time is missing.")
    labels = None
    if model.experiment_column:
        labels = read_labels(columns[model.experiment_column], sheet.guessed_encoding)
    if sheet.guessed_encoding:
        notes.append("The file is not Unicode, and was read as Windows-1252.")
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


def _collect(sheet: Sheet, places: dict[str, int], model: Model, notes: list[str]) -> dict[str, Column]:
    """The cells in use, without empty rows, repeats of the header, a row of units or lines of remarks."""
    indices = list(dict.fromkeys([places[_TIME], *places.values()]))
    headers = [sheet.headers[i].strip() for i in indices]
    rows: list[int] = []
    kept: list[list[Any]] = []
    for number, cells in sheet.rows:
        row = [cells[i] if i < len(cells) else None for i in indices]
        row = [cell.strip(" \t\n\xa0\u200b\ufeff") or None if isinstance(cell, str) else cell for cell in row]
        if all(is_gap(cell, model.data_format) for cell in row):
            continue
        is_timeless = is_gap(row[0], model.data_format)
        filled = [cell for cell in row if cell is not None]
        is_line_of_text = len(filled) == 1 and _is_remark(filled[0]) and filled[0] in str(cells[0])
        is_units = not kept and (is_timeless or _is_remark(row[0])) and _are_units(row)
        if is_line_of_text or is_units or row == headers:
            notes.append(f"Row {number} holds no data and was skipped: {quoted(filled[0])}.")
        elif is_timeless:
            Column(sheet.name, headers[0], [number], row).fail(0, "the row has values but no time.")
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
