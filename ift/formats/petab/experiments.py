"""Conditions and experiments. Version 1's pair of conditions is an experiment of one or two periods."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

from ift.formats.petab.files import Files
from ift.formats.petab.formulas import formula
from ift.formats.petab.tables import Row, by_id
from ift.formats.sbml.network import Network
from ift.formats.trees import substituted
from ift.model import limits
from ift.model.expressions.syntax import Node, names_in
from ift.model.wording import quoted, suggestion

Values = dict[str, Node]


@dataclass(frozen=True)
class Experiment:
    label: str
    periods: dict[float, Values]  # what is set at each time, in order; at −inf, before equilibrating
    rows: list[Row]  # of the measurement table

    @property
    def equilibrates(self) -> bool:
        return -math.inf in self.periods

    @property
    def start(self) -> float:
        return next(time for time in self.periods if time > -math.inf)


def read_experiments(files: Files, scope: Mapping[str, Node], tabled: Mapping[str, Row]) -> list[Experiment]:
    """Those that have measurements. `tabled` is the parameter table."""

    def target(row: Row, column: str, name: str) -> str:
        if name not in scope:
            row.fail(column, f"{quoted(name)} is not in the model.{suggestion(name, scope)}")
        if (own := str(scope[name])) in tabled or own in files.network.rules:
            owner = "the parameter table gives it" if own in tabled else "an assignment rule determines it"
            row.fail(column, f"a condition cannot set {quoted(name)}, because {owner}.")
        return own

    conditions: dict[str, Values] = {}
    if files.version == 1:
        for name, row in by_id(files.tables["condition"], "conditionId").items():
            columns = [one for one in row.cells if one not in ("conditionId", "conditionName") and row[one]]
            conditions[name] = {target(row, one, one): formula(row, one, scope) for one in columns}
        return _paired(files, conditions)
    for row in files.tables["condition"]:
        values = conditions.setdefault(row.identifier("conditionId"), {})
        if (name := target(row, "targetId", row["targetId"])) in values:
            row.fail("targetId", f"this condition already sets {quoted(name)}.")
        values[name] = formula(row, "targetValue", scope)
    return _listed(files, conditions)


def _condition(row: Row, column: str, conditions: Mapping[str, Values]) -> Values:
    if row[column] not in conditions:
        row.fail(column, f"there is no condition {quoted(row[column])}.{suggestion(row[column], conditions)}")
    return conditions[row[column]]


def _paired(files: Files, conditions: Mapping[str, Values]) -> list[Experiment]:
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in files.tables["measurement"]:
        groups.setdefault((row["preequilibrationConditionId"], row["simulationConditionId"]), []).append(row)
    uses, experiments = Counter(name for _, name in groups), []
    for (earlier, name), rows in groups.items():
        periods = {0.0: _condition(rows[0], "simulationConditionId", conditions)}
        if earlier:
            before = _condition(rows[0], "preequilibrationConditionId", conditions)
            periods = {-math.inf: before, 0.0: _afresh(files.network, before, periods[0.0])}
        experiments.append(
            Experiment(f"{name} after {earlier}" if earlier and uses[name] > 1 else name, periods, rows)
        )
    return experiments


def _afresh(network: Network, before: Values, values: Values) -> Values:
    """In version 1 only states outlast equilibration: parameters are worked out anew for the condition."""
    moving = {*network.rates, *network.rules, *(name for one in network.events for name in one.assignments)}
    fixed = {name for name, kind in network.kinds.items() if kind != "species" and name not in moving}
    given = {name: node for name, node in (network.initial | values).items() if name in fixed}
    needs = {name: [other for other in names_in(node) if other in given] for name, node in given.items()}
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        network.fail(network.element(error.args[1][0]), "its value depends on itself.")
    new: Values = {}
    for name in order:
        follows = any(other in new for other in needs[name]) and set(names_in(given[name])) <= fixed
        if name in values or name in before or follows:
            new[name] = substituted(given[name], new)
    return {name: substituted(node, new) for name, node in values.items()} | new


def _listed(files: Files, conditions: Mapping[str, Values]) -> list[Experiment]:
    courses: dict[str, dict[float, Values]] = {"": {0.0: {}}}
    for row in files.tables["experiment"]:
        periods = courses.setdefault(row.identifier("experimentId"), {})
        if (time := row.number("time", infinite=True)) == math.inf:
            row.fail("time", "a period cannot begin at inf.")
        values = _condition(row, "conditionId", conditions) if row["conditionId"] else {}
        if twice := sorted(values.keys() & periods.setdefault(time, {})):
            row.fail("conditionId", f"another condition sets {quoted(twice[0])} at the same time.")
        periods[time] |= values
        if len(periods) > limits.PERIODS:
            row.fail("time", f"an experiment may have at most {limits.PERIODS} periods.")
    groups: dict[str, list[Row]] = {}
    for row in files.tables["measurement"]:
        if (name := row["experimentId"]) not in courses:
            row.fail("experimentId", f"there is no experiment {quoted(name)}.{suggestion(name, courses)}")
        groups.setdefault(name, []).append(row)
    return [
        Experiment(
            name or "(none)",
            dict(sorted(courses[name].items())) | ({0.0: {}} if max(courses[name]) == -math.inf else {}),
            rows,
        )
        for name, rows in groups.items()
    ]
