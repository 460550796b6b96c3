"""Placing knots where the path's own residual asks for them."""

import numpy as np

from ift.arrays import Floats
from ift.inference.collocation.kernels import element_kernels
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.system import Point, on_elements

MOST_PIECES = 6.0  # a coarse path says little about how fine the knots must finally be


def pieces_needed(mesh: Mesh, point: Point, scales: Floats, tolerance: float, clip: bool = True) -> Floats:
    """Into how many pieces each element should be cut for its error, in scaled units, to meet `tolerance`.

    The error is the part of ẋ − f that H's quadrature does not see. Model error is smooth between
    measurements and H does see it, so it neither asks for knots nor hides their lack.
    """
    (error,) = on_elements(element_kernels(mesh.problem.model, mesh.element).error, mesh, point)
    error = np.nan_to_num(error / scales, nan=np.inf).max(axis=(0, 2))
    pieces = (error / tolerance) ** (1 / mesh.element.size)
    return np.clip(pieces, 0.5, MOST_PIECES) if clip else pieces
