"""A basis in which the initial state stands in for one coefficient."""

import numpy as np

from ift.arrays import Floats
from ift.basis import bspline
from ift.basis.dense import dense_design
from ift.settings.basis import Basis


def pinned_design(basis: Basis, s: Floats, corners: Floats) -> tuple[Floats, Floats]:
    """Values and slopes such that the path is `values @ [x0, *w]`, which is x0 at s = 0 for any w.

    The dependent function ψ_i is the largest at s = 0. Putting w_i = (x0 − Σ_j w_j ψ_j(0)) / ψ_i(0)
    into the sum gives x0 the function ψ_i / ψ_i(0), and each w_j the function ψ_j − ψ_j(0) ψ_i / ψ_i(0).
    Only splines make use of `corners`.
    """
    points = np.append(0.0, s)
    if basis.name == "bspline":
        assert basis.size is not None
        degree = basis.degree or bspline.DEFAULT_DEGREE
        values, slopes = bspline.bspline_design(points, basis.size, degree, corners)
    else:
        values, slopes = dense_design(basis, points)
    at_start = values[0]
    dependent = int(np.argmax(np.abs(at_start)))

    def pin(design: Floats) -> Floats:
        carrier = design[1:, dependent] / at_start[dependent]
        free = np.delete(design[1:] - np.outer(carrier, at_start), dependent, axis=1)
        return np.column_stack([carrier, free])

    return pin(values), pin(slopes)
