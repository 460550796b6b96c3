"""A chart drawn once, for its PNG file and, panel by panel, for the page."""

import io
import warnings
from dataclasses import dataclass
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ift.report.chart import Chart
from ift.report.figure import DPI, LETTER, USUAL_TICK, draw, grid_of, longest_label

SHARPNESS = 1.5  # dots to a chart's pixel: sharp enough on a fine screen, and quick to compress
_HEADROOM = 7  # pixels between a title and its axes, for the top tick
_TITLE_LINE = 17
# A run's files look the same whatever style the user's own matplotlib has.
_STYLE = ["default", {"agg.path.chunksize": 10_000, "font.size": 10.5}]


@dataclass(frozen=True)
class Picture:
    chart: Chart
    image: Image.Image
    above: int  # the chart's pixels above its first row
    title: int  # its pixels above the axes of each panel

    def save(self, path: Path) -> None:
        self.image.save(path, "PNG", compress_level=3)

    def panel_png(self, index: int) -> bytes:
        """One panel without its title, which a page gives as text."""
        (row, column), (width, height) = divmod(index, grid_of(self.chart)[1]), self.chart.cell
        left, top = column * width, self.above + row * height
        box = SHARPNESS * np.array([left, top + self.title - _HEADROOM, left + width - 1, top + height - 1])
        buffer = io.BytesIO()
        self.image.crop(tuple(box.astype(int))).save(buffer, "PNG")
        return buffer.getvalue()


def picture_of(chart: Chart) -> Picture:
    with matplotlib.style.context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(dpi=DPI * SHARPNESS)
        canvas, above = FigureCanvasAgg(figure), draw(chart, figure)
        title = 2 * _HEADROOM + _TITLE_LINE * max(
            len(one.get_title("left").split("\n")) for one in figure.axes
        )
        _pin(chart, figure, above, title)
        canvas.draw()
    return Picture(chart, Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"), above, title)


def _pin(chart: Chart, figure: Figure, above: int, title: int) -> None:
    """Keep each panel within its own cell, so that it can be cut out. A layout engine would not."""
    (width, height), (across, up) = chart.cell, figure.get_size_inches() * DPI
    for index, (panel, axes) in enumerate(zip(chart.panels, figure.axes, strict=True)):
        row, column = divmod(index, grid_of(chart)[1])
        left = (
            20
            + 24 * bool(panel.y_label)
            + LETTER * max(longest_label(axes.yaxis), USUAL_TICK * panel.y_ticks)
        )
        below = 28 + 22 * bool(panel.x_label)
        corner = (column * width + left) / across, (up - above - (row + 1) * height + below) / up
        axes.set_position((*corner, (width - left - 20) / across, (height - below - title) / up))
