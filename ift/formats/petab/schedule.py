"""All experiments as one protocol, in which covariates stand for whatever differs between them."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from ift.formats.petab.cases import Cases
from ift.formats.petab.experiments import Experiment
from ift.formats.sbml.equations import Change, Equations, Protocol
from ift.formats.sbml.network import Network
from ift.formats.trees import call
from ift.model.document import Entry
from ift.model.expressions.evaluate import Formulas
from ift.model.expressions.syntax import TIME, Node, names_in
from ift.model.namespace import in_order

NEVER = 1e30  # the time of what an experiment lacks
BEYOND = 0.1  # of an experiment's length: how long after its end a steady state is drawn
_LATER = np.geomspace(1e-9, 1e9, 400)  # times at which equations that should have stopped changing are tried


@dataclass(frozen=True)
class Span:
    first: (
        float  # of the path; before the experiment's start if nothing is measured later, to give it a length
    )
    rest: float  # the time that stands for inf


def span_of(experiment: Experiment) -> Span:
    start, times = experiment.start, [row.number("time", infinite=True) for row in experiment.rows]
    for row, time in zip(experiment.rows, times, strict=True):
        if time < start:
            row.fail("time", f"{time:g} is before the experiment's start, which is {start:g}.")
    end = max(time for time in (*times, *experiment.periods) if time < math.inf)
    rest = float(f"{end + (BEYOND * (end - start) or 1.0):.12g}") if math.inf in times else NEVER
    return Span(start - (max(times) == start), rest)


class Schedule:
    def __init__(
        self, network: Network, experiments: Sequence[Experiment], tabled: Collection[str], cases: Cases
    ) -> None:
        self.network, self.experiments, self.cases = network, experiments, cases
        self.spans, self.declared = [*map(span_of, experiments)], set(tabled)
        start = cases.merged("start", [one.start for one in experiments])
        changes, pairs = self._changes(), list(zip(experiments, self.spans, strict=True))
        rests = {
            "equilibration_time": [span.first if one.equilibrates else NEVER for one, span in pairs],
            "steady_time": [span.rest for span in self.spans],
        }
        self.steady_at = [cases.merged(name, times) for name, times in rests.items() if min(times) < NEVER]
        waits = any(span.first < one.start and not one.equilibrates for one, span in pairs)
        equilibrates, self.clock = [float(one.equilibrates) for one in experiments], {}
        flag = cases.merged("equilibrates", equilibrates) if waits or self._is_timed() else 0.0
        running = call("where", flag, 1.0, call(">=", TIME, start)) if waits else 1.0
        if self._is_timed() and (waits or any(equilibrates)):
            # Equilibration sees the equations as they are at any time after the start.
            time = call("where", call("<", TIME, start), call("+", start, flag), TIME)
            self.clock = {cases.names.fresh("model_time"): time}
        initial = self._initial({name for change in changes for name in change.values})
        self.protocol = Protocol(
            self.declared, initial, changes, start, next(iter(self.clock), TIME), running
        )

    def _is_timed(self) -> bool:
        network = self.network
        acting = (node for one in network.events for node in (one.trigger, *one.assignments.values()))
        return TIME in names_in(
            *network.rules.values(), *network.rates.values(), *network.flows.values(), *acting
        )

    def _changes(self) -> tuple[Change, ...]:
        later, changes = [[*one.periods.items()][1:] for one in self.experiments], []
        for number, periods in enumerate(zip_longest(*later, fillvalue=(NEVER, {})), 1):
            targets = dict.fromkeys(name for _, values in periods for name in values)
            each = {name: [values.get(name, name) for _, values in periods] for name in targets}
            if merged := {
                name: self.cases.merged(f"{name}_set{number}", nodes) for name, nodes in each.items()
            }:
                changes.append(
                    Change(self.cases.merged(f"change{number}_time", [t for t, _ in periods]), merged)
                )
        return tuple(changes)

    def _initial(self, changed: set[str]) -> dict[str, Node]:
        network, firsts, initial = (
            self.network,
            [next(iter(one.periods.values())) for one in self.experiments],
            {},
        )
        moving = {*changed, *network.rates, *(name for one in network.events for name in one.assignments)}
        for name in dict.fromkeys(name for values in firsts for name in values):
            if name not in network.initial and (lacking := [name not in values for values in firsts]).count(
                True
            ):
                label = self.experiments[lacking.index(True)].label
                network.fail(
                    network.element(name), f"neither the model nor the experiment {label} gives it a value."
                )
            nodes = [values.get(name, network.initial.get(name, name)) for values in firsts]
            numbers = [node for node in nodes if isinstance(node, float) and math.isfinite(node)]
            is_plain = network.kinds[name] == "parameter" and name not in moving
            if is_plain and len(numbers) == len(nodes) and len(set(numbers)) > 1:
                self.declared.add(name)
                self.cases.columns[name] = numbers
            else:
                initial[name] = self.cases.merged(name, nodes)
        return initial

    def check_autonomous(self, equations: Equations, constants: dict[str, float]) -> None:
        """The clock stands still on the way to a steady state, so time must no longer matter."""
        if not self.steady_at or not self._is_timed():
            return
        clock, definitions = next(iter(self.clock), TIME), equations.definitions
        place = dict.fromkeys(definitions, Entry(None, self.network.file))
        order = in_order({name: names_in(node) for name, node in definitions.items()}, place)
        formulas = Formulas.needing(tuple(equations.dynamics), {name: definitions[name] for name in order})
        typical = (
            dict(zip(formulas.names, np.linspace(0.7, 1.4, len(formulas.names)), strict=True)) | constants
        )
        for index, (one, span) in enumerate(zip(self.experiments, self.spans, strict=True)):
            own = typical | {name: cells[index] for name, cells in self.cases.columns.items()}
            phases = [(one.start - 1, one.start)] * one.equilibrates + [(span.rest, span.rest)] * (
                span.rest < NEVER
            )
            for now, since in phases:
                results = formulas.in_numpy(own | {TIME: now} | {clock: since + _LATER})
                if not all(np.allclose(x, np.ravel(x)[0], 1e-12, 0, equal_nan=True) for x in results):
                    self.network.fail(
                        f"experiment {one.label}",
                        "a steady state of equations or events that still change with time is not supported.",
                    )
