"""From a chart to shapes and labels in pixels. No shape has more points than its panel can show."""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ift.arrays import Floats
from ift.report.axis import Axis, axis_over
from ift.report.chart import GREY, GRID, Chart, Drawing, Label, Mark, Panel, Shape
from ift.report.text import printable

_LETTER = 0.6  # the mean width of a letter, in font sizes
_LINE = 20
_CROWD = 300  # more dots than this are drawn smaller


@dataclass(frozen=True)
class _Box:
    left: float
    top: float
    width: float
    height: float

    def pixels(self, across: Floats, up: Floats) -> Floats:
        across, up = np.clip(across, 0, 1), np.clip(up, 0, 1)
        return np.column_stack([self.left + across * self.width, self.top + (1 - up) * self.height])


def laid_out(chart: Chart) -> Drawing:
    (cell_width, cell_height), columns = chart.cell, min(chart.columns, len(chart.panels))
    width = max(columns * cell_width, 480)
    shapes: list[Shape] = []
    labels: list[Label] = []
    top = _legend(chart, width, shapes, labels)
    for line in textwrap.wrap(chart.caption, int((width - 24) / (12 * _LETTER))):
        labels.append(Label(line, 12, top + 12, colour=GREY))
        top += _LINE
    for index, panel in enumerate(chart.panels):
        row, column = divmod(index, columns)
        _panel(
            panel, _Box(column * cell_width, top + row * cell_height, cell_width, cell_height), shapes, labels
        )
    return Drawing(width, top + math.ceil(len(chart.panels) / columns) * cell_height, shapes, labels)


def _legend(chart: Chart, width: int, shapes: list[Shape], labels: list[Label]) -> int:
    """Returns its height."""
    entries = {mark.label: mark for panel in chart.panels for mark in panel.marks if mark.label}
    x, y = 12.0, 14
    for text, mark in entries.items():
        length = 40 + len(text) * 12 * _LETTER
        if x + length > width:
            x, y = 12.0, y + _LINE
        if mark.kind == "band":
            corners = np.array([[x, y - 5], [x + 20, y - 5], [x + 20, y + 5], [x, y + 5]])
            shapes.append(Shape("area", corners, mark.colour, mark.opacity))
        elif mark.kind in ("below", "above"):
            shapes.append(_arrowhead(mark, np.array([x + 12, y - 3 * (1 if mark.kind == "below" else -1)])))
        elif mark.kind == "dots":
            shapes.append(Shape("dots", np.array([[x + 12, y]]), mark.colour, 1.0, 2.5))
        else:
            shapes.append(Shape("line", np.array([[x, y], [x + 20, y]]), mark.colour, 1.0, 1.5))
        labels.append(Label(text, x + 26, y + 4))
        x += length
    return y + 12 if entries else 0


def _panel(panel: Panel, cell: _Box, shapes: list[Shape], labels: list[Label]) -> None:
    framed = [mark for mark in panel.marks if mark.framed]
    xs = panel.x_range or np.concatenate([[], *(mark.x for mark in framed)])
    ys = panel.y_range or np.concatenate(
        [[], *(m.y for m in framed), *(m.top for m in framed if m.top is not None)]
    )
    x = axis_over(np.asarray(xs, float), panel.log_x, 0.02)
    y = axis_over(np.asarray(ys, float), panel.log_y, 0.05 if panel.y_ticks else 0.0)
    y_ticks = y.ticks(round(cell.height / 45)) if panel.y_ticks else []
    left = max([50.0, *(14 + len(text) * 7.0 for _, text in y_ticks)]) if panel.y_ticks else 16
    box = _Box(
        cell.left + left, cell.top + 28, cell.width - left - 16, cell.height - 52 - 16 * bool(panel.x_label)
    )
    bottom = box.top + box.height

    for value, text in y_ticks:
        across = box.pixels(np.array([0.0, 1.0]), y.share(np.array([value, value])))
        shapes.append(Shape("line", across, GRID))
        labels.append(Label(text, box.left - 5, across[0, 1] + 4, "end", 11, GREY))
    for value, text in _x_ticks(panel, x, box.width):
        at = box.left + box.width * x.share(np.array([value]))[0]
        shapes.append(Shape("line", np.array([[at, bottom], [at, bottom + 4]]), GREY))
        labels.append(Label(text, at, bottom + 16, "middle", 11, GREY))
    for mark in panel.marks:
        shapes.extend(_shapes(mark, x, y, box))
    shapes.append(Shape("line", box.pixels(np.array([0.0, 1.0]), np.zeros(2)), GREY))
    labels.append(Label(_fitted(panel.title, box.width, 13), box.left, box.top - 8, size=13))
    if panel.x_label:
        text = _fitted(panel.x_label, box.width, 11)
        labels.append(Label(text, box.left + box.width / 2, bottom + 32, "middle", 11))


def _x_ticks(panel: Panel, axis: Axis, width: float) -> list[tuple[float, str]]:
    if panel.x_names:
        names = [_fitted(name, 80, 11) for name in panel.x_names]
        every = math.ceil(len(names) * (max(map(len, names)) + 1) * 11 * _LETTER / width)
        return [(float(index), name) for index, name in enumerate(names)][::every]
    longest = max((len(text) for _, text in axis.ticks(5)), default=1)
    return axis.ticks(int(np.clip(width / (longest * 7 + 10), 2, 7)))


def _fitted(text: str, width: float, size: int) -> str:
    text, most = printable(text), int(width / (size * _LETTER))
    # The end of a title names the experiment, so the middle goes.
    return text if len(text) <= most else f"{text[: most // 2]}…{text[len(text) - (most - 1) // 2 :]}"


def _shapes(mark: Mark, x: Axis, y: Axis, box: _Box) -> Iterator[Shape]:
    across, up = x.share(np.asarray(mark.x, float)), y.share(np.asarray(mark.y, float))
    if mark.kind == "rule":
        ends = np.array([0.0, 1.0])
        across, up = (np.repeat(across, 2), ends) if len(across) else (ends, np.repeat(up, 2))
    if mark.kind in ("below", "above"):
        shown = np.isfinite(across + up)
        yield from (
            _arrowhead(mark, at) for at in np.unique(box.pixels(across[shown], up[shown]).round(), axis=0)
        )
    elif mark.kind == "dots":
        inside = (across >= 0) & (across <= 1) & (up >= 0) & (up <= 1)
        points, radius = box.pixels(across[inside], up[inside]), mark.width
        if len(points) > _CROWD:
            radius, cell = min(radius, 1.2), (points / (1 if len(points) < 5000 else 2)).astype(int)
            points = points[np.unique(cell[:, 0] * 2**20 + cell[:, 1], return_index=True)[1]]
        yield Shape("dots", points, mark.colour, mark.opacity, radius)
    elif mark.top is not None:
        top = y.share(np.asarray(mark.top, float))
        up = np.where(np.isnan(up) & (np.asarray(mark.y) <= 0), 0.0, up)  # below a log axis
        for run in _runs(np.isfinite(across) & ~np.isnan(up + top)):
            at, low, high = _envelope(across[run], up[run], top[run], box.width)
            outline = np.concatenate([box.pixels(at, low), box.pixels(at, high)[::-1]])
            yield Shape("area", outline, mark.colour, mark.opacity)
    else:
        inside = (up >= 0) & (up <= 1)
        near = inside | np.append(inside[1:], False) | np.append(False, inside[:-1])
        for run in _runs(near & ~np.isnan(up) & (across >= 0) & (across <= 1)):
            at, low, high = _envelope(across[run], up[run], up[run], box.width)
            if len(at) < run.stop - run.start:
                at, low = np.repeat(at, 2), np.column_stack([low, high]).ravel()
            yield Shape("line", box.pixels(at, low), mark.colour, mark.opacity, mark.width)


def _arrowhead(mark: Mark, at: Floats) -> Shape:
    """Its base is on the limit, and it points to where the value is."""
    corners = np.array([[-4, 0], [4, 0], [0, 7 if mark.kind == "below" else -7], [-4, 0]])
    return Shape("line", at + corners, mark.colour, mark.opacity, 1.2)


def _runs(kept: np.ndarray) -> list[slice]:
    edges = np.flatnonzero(np.diff(np.concatenate([[False], kept, [False]])))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2) if stop - start > 1]


def _envelope(at: Floats, low: Floats, high: Floats, pixels: float) -> tuple[Floats, Floats, Floats]:
    """The extremes within each column of pixels, so that no spike is lost from a long record."""
    if len(at) <= 4 * pixels:
        return at, low, high
    starts = np.append(0, 1 + np.flatnonzero(np.diff(np.floor(at * pixels))))
    return at[starts], np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
