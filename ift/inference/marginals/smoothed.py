"""A target in coordinates where the knots of unknown functions are standard normal, given the rest.

Knots that the data do not fix shrink together as a length grows, and the others as β does, which makes two
funnels. So, as for a hierarchy in `standardised.py`, they are measured from the Gaussian that their prior and
a quadratic of the likelihood make. The posterior stays exact.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ift.arrays import Floats, Ints
from ift.inference.collocation.system import linearise_unknowns
from ift.inference.marginals.coordinates import Coordinates
from ift.inference.sampling import Scores, Wrapped

NUDGE = 1e-6  # the map is exact, so its differences can be fine
FARTHEST = 5.0  # in the log of a length; beyond it the prior's precision is lost to rounding


@dataclass(frozen=True, eq=False)
class Knots:
    """Where the knots are among the leading coordinates, and their prior there."""

    coordinates: Coordinates
    origin: Floats  # any point
    places: Ints
    lengths: Ints
    values: Floats  # of the unknowns at the origin
    slopes: Floats  # of the knots by their coordinates, and of the lengths' logs

    @classmethod
    def at(cls, coordinates: Coordinates, x: Floats) -> "Knots":
        functions, names = coordinates.model.functions, [one.name for one in coordinates.model.unknowns]
        places = np.array([names.index(name) for function in functions for name in function.knots])
        lengths = np.array([names.index(function.length) for function in functions])
        found = linearise_unknowns(coordinates.problem, coordinates.unconstrained(x[None]))
        values, slopes = found.values[0, 0], np.diag(found.values_slope[0, 0]).copy()
        slopes[lengths] /= values[lengths]
        return cls(coordinates, x, places, lengths, values, slopes)

    def prior(self, x: Floats) -> tuple[Floats, Floats]:
        """Its gradient with the knots at the origin, and its precision, for the lengths of each point."""
        slope, first = self.slopes[self.places], 0
        precision = np.zeros((len(x), len(slope), len(slope)))
        for function, index in zip(self.coordinates.model.functions, self.lengths, strict=True):
            own = slice(first, first := first + len(function.knots))
            logs = (self.slopes[index] * (x[:, index] - self.origin[index])).clip(-FARTHEST, FARTHEST)
            precision[:, own, own] = function.precision(self.values[index] * np.exp(logs))
        return slope * (precision @ self.values[self.places]), np.outer(slope, slope) * precision


class Quadratic(NamedTuple):
    """Of −log likelihood, at one β."""

    position: float  # of β between its bounds, from 0 to 1
    pull: Floats  # the gradient in the knots, carried to their origin
    curvature: Floats  # (knots, leading)


@dataclass(frozen=True, eq=False)
class Smoothed(Wrapped):
    knots: Knots
    table: tuple[Quadratic, ...]  # as β rises; with one β a state, the smallest decides

    def points(self, y: Floats) -> tuple[Floats, Floats]:
        """The inner target's points, and the log Jacobian."""
        knots, (positions, pulls, curvatures) = self.knots, map(np.array, zip(*self.table, strict=True))
        position = ndtr(y[:, knots.coordinates.betas].min(axis=1, initial=np.inf))
        shares = np.column_stack([np.interp(position, positions, one) for one in np.eye(len(positions))])
        gap, curvature = (y - knots.origin)[:, : self.layout.leading], np.tensordot(shares, curvatures, 1)
        gap[:, knots.places] = 0.0
        gradient, precision = knots.prior(y)
        root = np.linalg.cholesky(curvature[..., knots.places] + precision)
        gradient = (gradient + shares @ pulls)[..., None] + curvature @ gap[..., None]
        whitened, x = y[:, knots.places, None] - np.linalg.solve(root, gradient), y.copy()
        x[:, knots.places] = (
            knots.origin[knots.places] + np.linalg.solve(root.swapaxes(1, 2), whitened)[..., 0]
        )
        return x, -np.log(np.einsum("nii->ni", root)).sum(axis=1)

    def score(self, y: Floats) -> Scores:
        x, volume = self.points(np.nan_to_num(y))
        scores = self.target.score(x)
        scores.terms[:, 0] += volume
        return scores

    def gradient(self, y: Floats) -> Floats:
        (x, volume), count = self.points(y), self.layout.leading
        inner = self.target.gradient(x)
        moved = (self.points(y + NUDGE * np.eye(1, y.shape[1], index)) for index in range(count))
        leading = [(((there - x) * inner).sum(axis=1) + other - volume) / NUDGE for there, other in moved]
        return np.column_stack([*leading, inner[:, count:]])

    def near(self, centres: Floats) -> "Smoothed":
        return replace(self, target=self.target.near(self.points(centres)[0]))
