"""A chart as a matplotlib figure."""

import math
import textwrap
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import NullLocator

from ift.arrays import Floats
from ift.report.chart import GREY, GRID, Chart, Mark, Panel
from ift.report.text import printable
from ift.report.ticks import Plain, limits, locator

DPI = 100  # a chart's pixels to the inch
LINE = 22  # pixels for a line of the legend or the caption
LETTER = 7.2  # pixels for a letter of a tick or a label, on average
_WIDE_LETTER = 8.2  # of a title, or of a name that must not touch the next
USUAL_TICK = 4  # letters: panels whose ticks are no longer line up
_POINTS = 72 / DPI
_NARROWEST = 480  # pixels: room for a legend
_CROWD = 300  # more dots than this are drawn smaller
_BAND_POINTS = 2000  # finer than any screen. matplotlib thins a long line by itself, but not an area
_LONGEST_NAME = 13  # letters at a tick
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # names come from the user's files
_MARKERS = {"dots": "o", "below": "v", "above": "^"}


def grid_of(chart: Chart) -> tuple[int, int]:
    columns = min(chart.columns, len(chart.panels))
    return math.ceil(len(chart.panels) / columns), columns


def draw(chart: Chart, figure: Figure) -> int:
    """Size the figure and fill it. Returns the pixels above the panels, which the legend takes."""
    rows, columns = grid_of(chart)
    width = max(columns * chart.cell[0], _NARROWEST)
    above = _legend(figure, chart.legend, width)
    caption = textwrap.wrap(printable(chart.caption), int(width / LETTER) - 4)
    height = above + rows * chart.cell[1] + LINE * len(caption) + LINE // 2 * bool(caption)
    figure.set_size_inches(width / DPI, height / DPI)
    if caption:
        place: dict[str, Any] = {"x": 10 / width, "ha": "left"}
        if figure.get_layout_engine() is None:
            place["y"] = 8 / height
        figure.supxlabel("\n".join(caption), size="small", color=GREY, **place, **_AS_TEXT)
    cells = figure.add_gridspec(rows, columns)
    for index, panel in enumerate(chart.panels):
        _panel(figure.add_subplot(cells[index]), panel, *chart.cell)
    return above


def _legend(figure: Figure, marks: list[Mark], width: int) -> int:
    if not marks:
        return 0
    labels = [printable(mark.label) for mark in marks]
    lengths = [50 + LETTER * len(label) for label in labels]
    columns = len(marks) if sum(lengths) <= width else max(int(width / max(lengths)), 1)
    handles: list[Artist] = [
        Patch(**_style(mark)) if mark.kind == "band" else Line2D([], [], **_style(replace(mark, opacity=1)))
        for mark in marks
    ]
    legend = figure.legend(
        handles, [""] * len(marks), loc="outside upper left", ncols=columns, frameon=False, fontsize="small"
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **_AS_TEXT)
    return LINE * math.ceil(len(marks) / columns) + LINE // 2


def _panel(axes: Axes, panel: Panel, width: int, height: int) -> None:
    framed = [mark for mark in panel.marks if mark.framed]
    xs = panel.x_range or np.concatenate([[], *(mark.x for mark in framed)])
    ys = panel.y_range or np.concatenate(
        [[], *(mark.y for mark in framed), *(mark.top for mark in framed if mark.top is not None)]
    )
    across = limits(np.asarray(xs, float), panel.log_x, 0.03)
    up = limits(np.asarray(ys, float), panel.log_y, 0.05 * panel.y_ticks)
    if panel.log_x:
        axes.set_xscale("log")
    if panel.log_y:
        axes.set_yscale("log")
    axes.set_xlim(across)
    axes.set_ylim(up)
    for mark in panel.marks:
        _mark(axes, mark, up)

    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(GREY)
    axes.tick_params(color=GREY, labelsize="small", left=False)
    axes.set_axisbelow(True)
    room = width - 40
    if panel.y_ticks:
        room -= int(LETTER * max(_ticks(axes.yaxis, up, panel.log_y, height // 45), USUAL_TICK))
        axes.yaxis.grid(color=GRID)
        axes.set_ylabel(_fitted(panel.y_label, (height - 40) / LETTER), size="small", **_AS_TEXT)
    else:
        axes.yaxis.set_major_locator(NullLocator())
    if panel.x_names:
        _names(axes, panel.x_names, room)
    else:
        longest = _ticks(axes.xaxis, across, panel.log_x, 5)
        _ticks(axes.xaxis, across, panel.log_x, int(np.clip(room / (LETTER * longest + 18), 2, 7)))
    axes.set_xlabel(_fitted(panel.x_label, room / LETTER), size="small", **_AS_TEXT)
    # With y given, matplotlib does not measure every tick in order to place the title.
    title = _title(printable(panel.title), room / _WIDE_LETTER)
    axes.set_title(title, loc="left", y=1, pad=9, size="medium", **_AS_TEXT)


def _title(text: str, letters: float) -> str:
    """Where it is long, the experiment's label gets a line of its own."""
    lines = [text] if len(text) <= letters else text.replace(" [", "\n[", 1).split("\n")
    return "\n".join(_fitted(line, letters) for line in lines)


def _ticks(axis: Axis, span: tuple[float, float], log: bool, most: int) -> int:
    """Returns the length of the longest label."""
    axis.set_major_locator(locator(*span, log, most))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(Plain())
    return longest_label(axis)


def longest_label(axis: Axis) -> int:
    values, (low, high) = axis.get_majorticklocs(), axis.get_view_interval()
    labels = axis.get_major_formatter().format_ticks(list(values))
    return max((len(text) for at, text in zip(values, labels, strict=True) if low <= at <= high), default=0)


def _names(axes: Axes, names: list[str], room: int) -> None:
    names = [_fitted(name, _LONGEST_NAME) for name in names]
    every = min(math.ceil(len(names) * (max(map(len, names)) + 1) * _WIDE_LETTER / room), len(names))
    # Each name sits in the middle of the places that it covers, so that none passes the panel's edge.
    places = range((every - 1) // 2, len(names) - every // 2, every)
    axes.set_xticks(places, [names[place] for place in places], **_AS_TEXT)


def _fitted(text: str, letters: float) -> str:
    text, most = printable(text), max(int(letters), 3)
    # Names that begin alike differ at their end, so the middle goes.
    return text if len(text) <= most else f"{text[: most // 2]}…{text[len(text) - (most - 1) // 2 :]}"


def _style(mark: Mark) -> dict[str, Any]:
    style: dict[str, Any] = {"color": mark.colour, "alpha": mark.opacity}
    if mark.kind not in _MARKERS:
        return style | {"linewidth": 0 if mark.kind == "band" else mark.width * _POINTS}
    style |= {"linestyle": "none", "marker": _MARKERS[mark.kind]}
    if mark.kind != "dots":
        return style | {"markersize": 8 * _POINTS, "markerfacecolor": "none", "markeredgewidth": 0.9}
    radius = min(mark.width, 1.2) if len(mark.x) > _CROWD else mark.width
    return style | {"markersize": 2 * radius * _POINTS, "markeredgewidth": 0}


def _mark(axes: Axes, mark: Mark, up: tuple[float, float]) -> None:
    style = _style(mark)
    style["label"] = printable(mark.label).replace("$", r"\$")  # for a legend of the user's own
    if mark.kind == "rule":
        for x in mark.x[np.isfinite(mark.x)]:
            axes.axvline(x, **style)
        for y in mark.y[np.isfinite(mark.y)]:
            axes.axhline(y, **style)
        return
    # A path that blew up, or that falls off a log axis, must leave the panel without overflowing the pen.
    far = 1e6 * (up[1] - up[0])
    floor, ceiling = (up[0] / 1e6, up[1] * 1e6) if axes.get_yscale() == "log" else (up[0] - far, up[1] + far)
    low = np.clip(mark.y, floor, ceiling)
    if mark.top is None:
        axes.plot(mark.x, low, **style)
    else:
        axes.fill_between(*_envelope(mark.x, low, np.clip(mark.top, floor, ceiling)), **style)


def _envelope(at: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """The extremes of each run of points, so that no spike is lost from a long record."""
    if len(at) <= _BAND_POINTS:
        return at, low, high
    starts = np.linspace(0, len(at) - 1, _BAND_POINTS).astype(int)
    return at[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
