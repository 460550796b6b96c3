"""The `observations:` block, with the totals over an interval that it may hold."""

from collections.abc import Mapping

from ift.model.distributions.priors import Prior
from ift.model.document import Entry
from ift.model.expressions.algebra import with_log_coordinates
from ift.model.expressions.syntax import TIME, Call, Node, walk
from ift.model.model import Observation, State, Total, total_name
from ift.model.namespace import TOTAL, Namespace
from ift.model.unknowns import check_signs
from ift.model.wording import quoted


def read_observations(
    block: Entry, states: tuple[State, ...], parameters: Mapping[str, Prior], names: Namespace
) -> tuple[tuple[Observation, ...], tuple[Total, ...]]:
    observations: list[Observation] = []
    totals: list[Total] = []
    log_states = {state.name for state in states if state.log}
    for column, entry in block.mapping().items():
        family, written = names.distribution(entry, columns=True)
        arguments = [_with_totals_named(node, len(observations), totals, entry, names) for node in written]
        formulas = names.formulas(*(with_log_coordinates(argument, log_states) for argument in arguments))
        check_signs(family, formulas, entry, parameters)
        centre = arguments[family.centre[0]] if {"mu", "mean"} & set(family.arguments) else None
        if family.name in ("lognormal", "log_laplace"):
            centre = centre.arguments[0] if isinstance(centre, Call) and centre.function == "log" else None
        state = next((i for i, state in enumerate(states) if state.name == centre), None)
        observations.append(Observation(column, family, entry.text(), state, formulas))
    return tuple(observations), tuple(totals)


def _with_totals_named(node: Node, index: int, totals: list[Total], entry: Entry, names: Namespace) -> Node:
    if not isinstance(node, Call):
        return node
    if node.function != TOTAL:
        parts = (_with_totals_named(part, index, totals, entry, names) for part in node.arguments)
        return Call(node.function, tuple(parts))
    flow, length = node.arguments[0], (*node.arguments, None)[1]
    if any(isinstance(part, Call) and part.function == TOTAL for part in walk(flow)):
        entry.fail("one total cannot hold another.")
    for name in names.formulas(flow).names:
        if name != TIME and name not in names.kinds:
            entry.fail(
                f"unknown name {quoted(name)} inside total. List a column that changes with time under "
                "`inputs`, or move it outside."
            )
    is_column = isinstance(length, str) and length != TIME and names.kinds.get(length) in (None, "covariate")
    if isinstance(length, Call) or not (
        length is None or is_column or (isinstance(length, float) and length > 0)
    ):
        entry.fail("the length in total(flow, length) must be a positive number or a column of the data.")
    total = Total(index, names.formulas(flow), length)
    totals += [total] * (total not in totals)
    return total_name(totals.index(total))
