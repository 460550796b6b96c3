"""Charts over time: the fit, its residuals, and the error in the equations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ift.arrays import Floats
from ift.report.chart import BLUE, GREEN, GREY, INK, RED, Chart, Mark, Panel
from ift.report.facts import labelled
from ift.runs.description import Description
from ift.runs.result import Fit, Inputs

MOST_PANELS = 48
SDS_TO_Q95 = 1.645
NOTHING = np.empty(0)


class Quantity(NamedTuple):
    """A state with the observations centred on it, or an observation of something else."""

    title: str
    state: int | None
    observations: list[int]


def quantities(description: Description) -> list[Quantity]:
    found = []
    for index, state in enumerate(description.states):
        direct = [k for k, one in enumerate(description.observations) if one.state == index]
        found.append(Quantity(labelled(state.name, state.unit) + ", hidden" * (not direct), index, direct))
    found += [
        Quantity(one.column, None, [k]) for k, one in enumerate(description.observations) if one.state is None
    ]
    return (
        sorted(found, key=lambda quantity: not quantity.observations) if len(found) > MOST_PANELS else found
    )


def grid(
    inputs: Inputs, titles: list[str], draw: Callable[[int, int], list[Mark]], logs: bool = False
) -> Chart:
    """A panel for each experiment and title, or as many as can be read; `draw` takes both indices."""
    description, rows = inputs.description, titles[:MOST_PANELS]
    total = len(description.experiments)
    shown = np.unique(np.linspace(0, total - 1, min(total, MOST_PANELS // len(rows))).round().astype(int))
    panels = []
    for experiment in shown:
        label, log_x = description.experiments[experiment], _log_clock(inputs.measured[experiment].times)
        for index, title in enumerate(rows):
            marks = draw(experiment, index)
            full = title if label is None else f"{title} [{label}]"
            panels.append(Panel(full, marks, description.time, log_x, logs and _log_values(marks)))
    cuts = [f"{len(shown)} of {total:,} experiments"] * (len(shown) < total)
    cuts += [f"the first {len(rows)} of {len(titles):,} quantities"] * (len(rows) < len(titles))
    caption = f"Showing {' and '.join(cuts)}. The tables have all of them." if cuts else ""
    if len(panels) <= 2 or len(panels) == 4:
        return Chart(panels, 2, (600, 320), caption)
    if len(panels) <= 12 or len(rows) == 3:
        return Chart(panels, 2 if len(rows) == 2 else 3, (600 if len(rows) == 2 else 400, 260), caption)
    return Chart(panels, 4, (300, 190), caption)


def _log_clock(times: Floats) -> bool:
    """Whether half of the measurements would crowd into the start of a linear axis."""
    return bool(len(times) >= 5 and times[0] >= 0 and 0 < np.median(times) < 0.05 * times[-1])


def _log_values(marks: list[Mark]) -> bool:
    """Whether positive measurements spread over so many decades that a linear axis would hide most."""
    values = np.concatenate(
        [NOTHING, *(mark.y[np.isfinite(mark.y)] for mark in marks if mark.kind == "dots")]
    )
    return bool(len(values) and values.min() > 0 and np.quantile(values, 0.25) < 0.003 * values.max())


def measured_marks(inputs: Inputs, experiment: int, quantity: Quantity) -> list[Mark]:
    measured = inputs.measured[experiment]
    opacity = 0.85 if len(measured.times) < 300 else 0.3
    kinds: dict[int, Any] = {
        0: ("dots", "data"),
        -1: ("below", "below a limit"),
        1: ("above", "above a limit"),
    }
    return [
        Mark(kind, measured.times[rows], measured.values[rows, k], INK, label, opacity=opacity, width=2.2)
        for k in quantity.observations
        for side, (kind, label) in kinds.items()
        if (rows := (measured.sides[:, k] == side) & ~np.isnan(measured.values[:, k])).any()
    ]


def fit_chart(result: Fit) -> Chart:
    inputs = result.inputs
    shown = quantities(inputs.description)

    def draw(experiment: int, index: int) -> list[Mark]:
        quantity, times = shown[index], result.posterior.paths[experiment].times
        states, predicted = result._state_bands[experiment], result._prediction_bands[experiment]
        marks = [
            Mark("band", times, predicted.q05[:, k], BLUE, "90% of new data", predicted.q95[:, k], 0.14)
            for k in quantity.observations[:1]
        ]
        if (i := quantity.state) is None:
            median = predicted.q50[:, quantity.observations[0]]
        else:
            median = states.q50[:, i]
            marks.append(
                Mark("band", times, states.q05[:, i], BLUE, "90% for the state", states.q95[:, i], 0.35)
            )
            marks += _true_path(inputs, experiment, i)
        line, dots = Mark("line", times, median, BLUE, "median"), measured_marks(inputs, experiment, quantity)
        marks += [*dots, line] if len(inputs.measured[experiment].times) > 100 else [line, *dots]
        if times[-1] > (end := inputs.measured[experiment].times[-1]):
            marks.append(Mark("rule", np.array([end]), NOTHING, GREEN, "forecast begins", width=1))
        return marks

    return grid(inputs, [quantity.title for quantity in shown], draw, logs=True)


def _true_path(inputs: Inputs, experiment: int, state: int) -> list[Mark]:
    if inputs.truth is None:
        return []
    table, description = inputs.truth.states, inputs.description
    rows = table["state"] == description.states[state].name
    if description.labelled:
        rows &= table["experiment"] == description.experiments[experiment]
    return [Mark("line", table["t"][rows].to_numpy(), table["value"][rows].to_numpy(), RED, "truth")]


def residuals(result: Fit, experiment: int) -> Floats:
    """(rows, observations) distances from the predictive median, in sds of the side on which they fall."""
    measured, bands = result.inputs.measured[experiment], result._prediction_bands[experiment]
    times = result.posterior.paths[experiment].times
    at = np.searchsorted(times, measured.times).clip(max=len(times) - 1)
    gap = np.where(measured.sides == 0, measured.values - bands.q50[at], np.nan)
    side = np.where(gap > 0, bands.q95[at] - bands.q50[at], bands.q50[at] - bands.q05[at]) / SDS_TO_Q95
    with np.errstate(all="ignore"):  # a count's quantiles may coincide
        return np.where(gap == 0, 0.0, gap / np.where(side > 0, side, bands.sd[at]))


def residual_chart(result: Fit) -> Chart:
    def draw(experiment: int, k: int) -> list[Mark]:
        times = result.inputs.measured[experiment].times
        edge = np.full(len(times), SDS_TO_Q95)
        return [
            Mark("band", times, -edge, BLUE, "90% of new data", edge, 0.14),
            Mark("rule", NOTHING, np.zeros(1), GREY, width=1),
            Mark("dots", times, residuals(result, experiment)[:, k], INK, opacity=0.7, width=2.2),
        ]

    return grid(result.inputs, [one.column for one in result.inputs.description.observations], draw)


def discrepancy_chart(result: Fit) -> Chart:
    def draw(experiment: int, i: int) -> list[Mark]:
        times = np.repeat(result.posterior.discrepancy[experiment].edges, 2)[1:-1]
        _, _, low, middle, high = (np.repeat(one[:, i], 2) for one in result._discrepancy_bands[experiment])
        return [
            Mark("band", times, low, BLUE, "90% interval", high, 0.25),
            Mark("rule", NOTHING, np.zeros(1), RED, "the equation holds", width=1),
            Mark("line", times, middle, BLUE, "median"),
        ]

    error = result.posterior.model_error
    titles = [
        (f"(d{s.name}/dt − f) / {s.name}" if s.log else f"d{s.name}/dt − f")
        + ", at fault" * (error is not None and s.name in error.blamed)
        for s in result.inputs.description.states
    ]
    return grid(result.inputs, titles, draw)
