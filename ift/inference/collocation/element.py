"""The functions that make up a path between two knots, and the quadrature of H there.

On an element, time is rescaled to s in [0, 1]. The first function is 1 at s = 0, the last is 1 at s = 1, and
the others vanish at both ends. Neighbours therefore share one coefficient, the state at their common knot.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from ift.arrays import Floats
from ift.settings.basis import Basis

Design = Callable[[Floats], tuple[Floats, Floats]]  # s -> values and slopes, each (points, functions)
RANK_TOLERANCE = 1e-9  # combinations of a global basis that are smaller than this are rounding noise


@dataclass(frozen=True, eq=False)
class Element:
    design: Design
    points: Floats  # of the quadrature
    weights: Floats
    values: Floats  # (points, functions)
    slopes: Floats

    @property
    def size(self) -> int:
        return self.values.shape[1]

    @property
    def signature(self) -> str:
        return hashlib.sha256(
            b"".join(a.tobytes() for a in (self.points, self.values, self.slopes))
        ).hexdigest()

    @property
    def collocates(self) -> bool:
        """With one quadrature point a free coefficient, H has a zero and Z is a product over elements."""
        return len(self.points) == self.size - 1

    def fit(self, samples: Floats) -> Floats:
        """Coefficients (..., functions − 1, states) from a path at `sample_points`, less the right knot's."""
        left, right = samples[..., :1, :], samples[..., -1:, :]
        inner = samples[..., 1:-1, :] - self.values[:, :1] * left - self.values[:, -1:] * right
        root = np.sqrt(self.weights)[:, None]
        projection = np.linalg.pinv(root * self.values[:, 1:-1]) * root.T
        return np.concatenate([left, projection @ inner], axis=-2)

    @property
    def sample_points(self) -> Floats:
        return np.concatenate([[0.0], self.points, [1.0]])


def _gauss(count: int) -> tuple[Floats, Floats]:
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def lagrange(nodes: Floats) -> Design:
    """The polynomials that are 1 at one node and 0 at the others."""
    coefficients = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    derivatives = 2 * legendre.legder(coefficients)

    def design(s: Floats) -> tuple[Floats, Floats]:
        return legendre.legval(2 * s - 1, coefficients).T, legendre.legval(2 * s - 1, derivatives).T

    return design


def default_degree(states: int) -> int:
    """A higher degree needs fewer knots, but with many states an element's algebra outweighs that."""
    return 3 if states <= 8 else 2


@lru_cache
def spline_element(degree: int) -> Element:
    """A polynomial piece of a continuous spline, with H summed at `degree` Gauss points."""
    design = lagrange((1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2)
    points, weights = _gauss(degree)
    return Element(design, points, weights, *design(points))


@lru_cache
def global_element(basis: Basis) -> Element:
    """The span of a Fourier or radial basis, made orthonormal, since as given it is nearly singular."""
    from ift.basis.dense import dense_design

    ends = dense_design(basis, np.array([0.0, 1.0]))[0]
    points, weights = _gauss(3 * ends.shape[1])
    root = np.sqrt(weights)[:, None]
    values, slopes = dense_design(basis, points)
    _, sizes, directions = np.linalg.svd(root * values, full_matrices=False)
    kept = sizes > RANK_TOLERANCE * sizes[0]
    span = directions[kept].T / sizes[kept]
    at_ends = np.linalg.pinv(ends @ span)
    inner = np.linalg.svd(ends @ span)[2][2:].T
    # Orthonormal slopes keep the matrix of H well conditioned.
    inner = inner @ np.linalg.inv(np.linalg.qr(root * slopes @ span @ inner)[1])
    at_ends -= inner @ (root * slopes @ span @ inner).T @ (root * slopes @ span @ at_ends)
    combination = span @ np.column_stack([at_ends[:, 0], inner, at_ends[:, 1]])

    def design(s: Floats) -> tuple[Floats, Floats]:
        values, slopes = dense_design(basis, s)
        return values @ combination, slopes @ combination

    return Element(design, points, weights, *design(points))
