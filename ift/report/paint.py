"""A drawing as a PNG file, or as SVG for the page."""

import html
import importlib.util
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from ift.arrays import Floats
from ift.report.chart import Drawing, Shape

_FINE = 2  # Pillow does not smooth shapes, so they are drawn at this size and shrunk
_ANCHORS = {"start": "ls", "middle": "ms", "end": "rs"}


def write_png(drawing: Drawing, path: Path) -> None:
    image = Image.new("RGB", (drawing.width * _FINE, drawing.height * _FINE), "white")
    pen = ImageDraw.Draw(image, "RGBA")
    for shape in drawing.shapes:
        colour = (*ImageColor.getrgb(shape.colour), round(255 * shape.opacity))
        points, size = shape.points * _FINE, shape.width * _FINE
        if shape.kind == "area":
            pen.polygon(points.round().ravel().tolist(), fill=colour)
        elif shape.kind == "line":
            pen.line(_thinned(points).round().ravel().tolist(), fill=colour, width=round(size))
        else:
            for x, y in points.tolist():
                pen.ellipse((x - size, y - size, x + size, y + size), fill=colour)
    image = image.reduce(_FINE)
    pen = ImageDraw.Draw(image)
    for label in drawing.labels:
        place = round(label.x), round(label.y)
        pen.text(place, label.text, label.colour, _font(label.size), _ANCHORS[label.anchor])
    image.save(path, "PNG", compress_level=2)


def _thinned(points: Floats) -> Floats:
    """Pillow snaps each point to a pixel, so a line of very short steps would look ragged."""
    travelled = np.cumsum(np.hypot(*np.diff(points, axis=0).T)) // (3 * _FINE)
    kept = np.concatenate([[True], np.diff(travelled, prepend=0) > 0])
    kept[-1] = True
    return points[kept]


@cache
def _font(size: int) -> Any:
    """matplotlib's, which has Greek and Cyrillic letters, found without importing matplotlib."""
    package = importlib.util.find_spec("matplotlib")
    if package is not None and package.origin is not None:
        path = Path(package.origin).parent / "mpl-data" / "fonts" / "ttf" / "DejaVuSans.ttf"
        if path.is_file():
            return ImageFont.truetype(path, size, layout_engine=ImageFont.Layout.BASIC)
    return ImageFont.load_default(size)


def as_svg(drawing: Drawing, title: str) -> str:
    parts = [_path(shape) for shape in drawing.shapes if len(shape.points)]
    parts += [
        f'<text x="{label.x:.0f}" y="{label.y:.0f}" text-anchor="{label.anchor}" font-size="{label.size}" '
        f'fill="{label.colour}">{html.escape(label.text)}</text>'
        for label in drawing.labels
    ]
    return (
        f'<svg role="img" aria-label="{html.escape(title)}" width="{drawing.width}" '
        f'viewBox="0 0 {drawing.width} {drawing.height}">{"".join(parts)}</svg>'
    )


def _path(shape: Shape) -> str:
    count, numbers = len(shape.points), tuple(shape.points.ravel().tolist())
    if shape.kind == "dots":  # a line of no length with round ends
        steps, width = ("M%.1f %.1fh0" * count) % numbers, 2 * shape.width
    else:
        steps, width = ("M" + "%.1f %.1f " * count) % numbers, shape.width
    if shape.kind == "area":
        return f'<path d="{steps}z" fill="{shape.colour}" fill-opacity="{shape.opacity}"/>'
    stroke = f'stroke="{shape.colour}" stroke-opacity="{shape.opacity}" stroke-width="{width}"'
    return f'<path d="{steps}" fill="none" {stroke}/>'
