"""The doses that a table lists, before they are put on an experiment's clock."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ift.arrays import Floats, Ints
from ift.data.column import Column
from ift.model.doses import FROM_MODEL, Route
from ift.model.model import Model


class DoseRecords(NamedTuple):
    row: Ints
    state: Floats  # this and the next four are as in `Dose`
    route: Floats
    amount: Floats
    rate: Floats
    duration: Floats
    repeats: Floats  # further doses
    interval: Floats
    steady: Floats  # 1 if the dose has always been given, and 2 if that adds to what else was

    @classmethod
    def of(cls, table: Floats) -> "DoseRecords":
        row, *rest = np.reshape(table, (-1, len(cls._fields))).T
        return cls(row.astype(int), *rest)

    def take(self, chosen: np.ndarray) -> "DoseRecords":
        return DoseRecords(*(part[chosen] for part in self))


def listed_doses(model: Model, numbers: Mapping[str, Floats], columns: Mapping[str, Column]) -> DoseRecords:
    """Those of a table with a column of amounts for each route."""
    found = [np.zeros((0, len(DoseRecords._fields)))]
    for index, route in enumerate(model.routes):
        if route.amount is None:
            route.entry.fail("`amount`, the column of the doses, is missing. Only event records need none.")
        rows = np.flatnonzero(np.nan_to_num(numbers[route.amount]))
        rate, duration = (
            np.where(stated(model, route, part, numbers, rows), FROM_MODEL, 0.0) for part in LENGTHS
        )
        if (both := rows[(rate != 0) & (duration != 0)]).size:
            columns[route.amount].fail(int(both[0]), "this dose has both a rate and a duration. Give one.")
        fields = (rows, route.state, index, numbers[route.amount][rows], rate, duration, 0, 0, 0)
        found.append(np.column_stack(np.broadcast_arrays(*fields)))
    return DoseRecords.of(np.concatenate(found))


LENGTHS = ("rate", "duration")


def stated(model: Model, route: Route, part: str, numbers: Mapping[str, Floats], rows: Ints) -> np.ndarray:
    """Whether the route gives these rows that part. An empty cell, or a zero, makes the dose a bolus."""
    cells = [
        np.nan_to_num(numbers[name][rows]) != 0 for name in route.names_of(part) if name in model.dose_columns
    ]
    filled = [~np.isnan(numbers[name][rows]) for name in route.names_of(part) if name in model.dose_columns]
    alone = len(route.names_of(part)) == 1
    return np.all([np.full(len(rows), route.has(part)), *(cells if alone else filled)], axis=0)


def check_cells(
    model: Model, doses: DoseRecords, numbers: Mapping[str, Floats], columns: Mapping[str, Column]
) -> None:
    """A lag or a fraction cannot be guessed."""
    for index, route in enumerate(model.routes):
        rows = doses.row[doses.route == index]
        for part in ("lag", "fraction"):
            for name in set(route.names_of(part)) & set(model.dose_columns):
                if (empty := rows[np.isnan(numbers[name][rows])]).size:
                    cause = f"the cell is empty, but the dose's {part} needs it."
                    columns[name].fail(int(empty[0]), cause)
