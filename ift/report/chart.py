"""Charts as plain data, and the shapes that draw them.

A run's pictures are small multiples of lines, bands and dots. Importing matplotlib takes longer than most
fits, so `layout` turns a chart into shapes, which `paint` writes as PNG (with Pillow) or as SVG.
"""

from dataclasses import dataclass, field
from typing import Literal

from ift.arrays import Floats

# From Okabe and Ito's palette, which readers with colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
INK, GREY, GRID = "#222222", "#808080", "#e6e6e6"


@dataclass(frozen=True)
class Mark:
    """A rule is a line across the panel, at x or at y. Below and above are limits, drawn as arrowheads."""

    kind: Literal["line", "band", "dots", "below", "above", "rule"]
    x: Floats
    y: Floats  # a NaN leaves a gap
    colour: str = BLUE
    label: str = ""  # in the legend
    top: Floats | None = None  # a band lies between y and top
    opacity: float = 1.0
    width: float = 1.5  # of a line, or the radius of a dot
    framed: bool = True  # whether the axes stretch to hold it


@dataclass(frozen=True)
class Panel:
    title: str
    marks: list[Mark]
    x_label: str = ""
    log_x: bool = False
    log_y: bool = False
    x_range: tuple[float, float] | None = None
    y_range: tuple[float, float] | None = None
    x_names: list[str] = field(default_factory=list)  # for x = 0, 1, ...
    y_ticks: bool = True


@dataclass(frozen=True)
class Chart:
    panels: list[Panel]
    columns: int
    cell: tuple[int, int] = (400, 260)  # pixels a panel
    caption: str = ""


@dataclass(frozen=True)
class Shape:
    kind: Literal["line", "area", "dots"]
    points: Floats  # (points, 2) pixels from the top left
    colour: str
    opacity: float = 1.0
    width: float = 1.0


@dataclass(frozen=True)
class Label:
    text: str
    x: float
    y: float  # of the baseline
    anchor: Literal["start", "middle", "end"] = "start"
    size: int = 12
    colour: str = INK


@dataclass(frozen=True)
class Drawing:
    width: int
    height: int
    shapes: list[Shape]
    labels: list[Label]
