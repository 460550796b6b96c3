"""An order for events that fire at one instant, such that each gets what its attributes promise.

Those of the first turn fire together, from the values before any. Each later one looks at its trigger and
its values afresh. SBML leaves the order open, so any that keeps the promises is right.
"""

from collections.abc import Callable, Sequence

from ift.formats.sbml.network import Event, Network
from ift.model.expressions.syntax import Node


def turns_of(
    network: Network, events: Sequence[Event], sets: Sequence[set[str]], reads: Callable[..., set[str]]
) -> list[int]:
    """`sets` are the states that each changes, and `reads` gives those that formulas depend on.

    The one event with turn 0, if any, belongs to the first turn and must lead it.
    """
    turns: list[int] = []
    for index, event in enumerate(events):
        others = set().union(*sets[:index], *sets[index + 1 :])
        values: list[Node] = [*event.assignments.values()]
        # For each thing that another event can disturb, whether this one must not notice.
        blind = {event.early_values} if reads(*values) & others else set()
        blind |= {event.persistent} if reads(event.trigger) & others else set()
        if len(blind) > 1 and 0 in turns:
            network.fail(
                event.label,
                "several events that affect each other, and whose `persistent` differs from their "
                "`useValuesFromTriggerTime`, are not supported.",
            )
        turns.append(0 if len(blind) > 1 else 1 if blind != {False} else max([1, *turns]) + 1)
    return turns
