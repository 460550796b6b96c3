"""Clamped B-splines on nearly even knots, with a corner wherever the path may have one."""

import numpy as np
from scipy.interpolate import BSpline

from ift.arrays import Floats

DEFAULT_DEGREE = 3


def fewest_functions(degree: int, corners: int) -> int:
    return degree * (corners + 1) + 1


def spline_knots(size: int, degree: int, corners: Floats) -> Floats:
    """Knots for `size` functions. A knot repeated `degree` times lets the slope jump there."""
    edges = np.concatenate([[0.0], corners, [1.0]])
    spare = size - fewest_functions(degree, len(corners))
    pieces = 1 + np.diff(np.round(spare * edges)).astype(int)
    inner = [np.linspace(a, b, n + 1)[1:-1] for a, b, n in zip(edges[:-1], edges[1:], pieces, strict=True)]
    return np.sort(np.concatenate([[0.0, 1.0], np.repeat(edges, degree), *inner]))


def bspline_design(s: Floats, size: int, degree: int, corners: Floats) -> tuple[Floats, Floats]:
    """Values and slopes: each (len(s), size). `corners` lie strictly between 0 and 1."""
    splines = BSpline(spline_knots(size, degree, corners), np.eye(size), degree)
    return splines(s), splines(s, nu=1)
