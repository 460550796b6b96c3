"""Which layout a sheet has, and where the columns that a model needs are in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from ift.data import event_records
from ift.data.headers import match_headers
from ift.data.long_tables import name_columns, value_column
from ift.data.sheet import Sheet, open_sheet
from ift.data.times import time_candidates
from ift.errors import InputError
from ift.model.model import Model
from ift.model.wording import listed, quoted, suggestion

TIME, EXPERIMENT, NAME, VALUE = "<time>", "<experiment>", "<name>", "<value>"


@dataclass(frozen=True)
class Layout:
    kind: str  # "wide", "long" or "nonmem"
    sheet: Sheet
    places: dict[str, int]  # by the model's names, the four above, and `event_records.key`
    indirect: list[str]  # the model's names whose values are in a column that several share


def observed_columns(model: Model) -> list[str]:
    return [observation.column for observation in model.observations]


def dosing_columns(model: Model) -> list[str]:
    return [*(route.amount for route in model.routes if route.amount), *model.dose_columns]


def numeric_columns(model: Model) -> list[str]:
    parts = (observed_columns(model), model.columns, model.inputs, dosing_columns(model), model.covariates)
    return list(dict.fromkeys(name for part in parts for name in part))


def find_layout(model: Model, source: Any, plan: bool) -> Layout:
    """A `plan` needs only its times and inputs."""
    settings, numeric, observed = model.data_format, numeric_columns(model), observed_columns(model)
    wanted = list(dict.fromkeys([*numeric, *filter(None, [model.experiment_column, model.time_column])]))
    hints = [*filter(None, (settings.name, settings.value)), *event_records.SIGNS, *["t", "time"] * plan]
    sheet = open_sheet(source, wanted, settings, hints)
    found = match_headers(wanted, sheet.headers)
    optional = set(wanted) - {*model.inputs, model.time_column} if plan else set()
    fields = match_headers(event_records.FIELDS, sheet.headers)
    missing = [name for name in numeric if name not in found]
    kind = "wide"
    if event_records.recognised(fields, settings.layout, plan):
        kind, missing = "nonmem", [n for n in observed if n not in found or found[n] == fields.get("DV")]
        optional |= {route.amount for route in model.routes if route.amount} - set(model.dose_columns)
        found = {name: places for name, places in found.items() if name not in missing}
        found |= {event_records.key(name): places for name, places in fields.items()}
    elif not plan and settings.layout != "wide" and any(name in missing for name in observed):
        sheet = replace(sheet, rows=list(sheet.rows))
        if long := _long_columns(model, sheet, found, missing):
            kind, found = "long", found | long
            missing = [name for name in missing if name not in (*model.covariates, *model.columns)]
    amounts = [route.amount or "AMT" for route in model.routes] or ["AMT"] * (settings.layout == "nonmem")
    if plan and kind == "wide" and amounts and not set(amounts) & set(found):
        _refuse_missing(sheet, amounts[0], found, model, " For a plan with no dose, leave that column empty.")
    indirect = [] if kind == "wide" else missing
    for name in wanted:
        if name not in (*found, *optional, *indirect):
            _refuse_missing(sheet, name, found, model)
    places = {name: _only(sheet, name.strip("<>"), columns) for name, columns in found.items()}
    if (label := model.experiment_column or event_records.key("ID")) in places:
        places[EXPERIMENT] = places[label]
    if (clock := model.time_column or event_records.key("TIME")) in places:
        places[TIME] = places[clock]
    else:
        places[TIME] = _only(sheet, "time", time_candidates(sheet, places, model))
    return Layout(kind, sheet, places, indirect)


def _long_columns(
    model: Model, sheet: Sheet, found: dict[str, list[int]], missing: Sequence[str]
) -> dict[str, list[int]]:
    """The name and value columns; nothing if the table is not long."""
    settings, rows = model.data_format, list(sheet.rows)
    given = match_headers([name for name in (settings.name, settings.value) if name], sheet.headers)
    for name in (settings.name, settings.value):
        if name and name not in given:
            _refuse_missing(sheet, name, found, model)
    names = given[settings.name] if settings.name else name_columns(sheet, rows, missing)
    if not names:
        return {}
    if settings.value:
        return {NAME: names, VALUE: given[settings.value]}
    places = {name: columns[0] for name, columns in found.items()} | {NAME: _only(sheet, "name", names)}
    taken = {*places.values(), *(() if model.time_column else time_candidates(sheet, places, model))}
    free = [index for index in range(len(sheet.headers)) if index not in taken]
    return {NAME: names, VALUE: [value_column(sheet, rows, names[0], free)]}


def _refuse_missing(
    sheet: Sheet, name: str, found: dict[str, list[int]], model: Model, advice: str = ""
) -> None:
    taken = {columns[0] for columns in found.values()}
    hint = suggestion(name, [header for i, header in enumerate(sheet.headers) if i not in taken])
    if name in (*model.columns, *model.dose_columns):
        declared = [*model.constants, *(one.name for one in model.unknowns + model.states)]
        user = "An observation" if name in model.columns else "A dose"
        hint = f" {user} uses that name, and the model does not declare it." + (
            suggestion(name, [*declared, *model.definition_texts]) or hint
        )
    if sheet.guessed_encoding and not name.isascii():
        hint += " The file is not Unicode: name its code page with data_format: {encoding: ...}."
    raise InputError(f"{sheet.name}: no column {quoted(name)} among {listed(sheet.headers)}.{hint}{advice}")


def _only(sheet: Sheet, name: str, columns: list[int]) -> int:
    if len(columns) > 1:
        numbers = " and ".join(str(column + 1) for column in columns[:5])
        raise InputError(
            f"{sheet.name}: the columns {numbers} could each be {quoted(name)}. Rename one. "
            "Replicates go in rows of their own, with the time repeated."
        )
    return columns[0]
