"""A triangular map that straightens curved ridges and opens funnels, fitted to weighted draws.

Directions are taken widest first. Each is shifted and rescaled by smooth functions of the ones before it,
since it is the poorly known directions that range far enough to bend the well known ones. Parno and
Marzouk (2018) use such maps for sampling.
"""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np

from ift.arrays import Bools, Floats, Ints

# The widest directions, whose products enter the shifts, and whose cubes do. Large maps can afford fewer.
DRIVERS, LARGE, DRIVERS_IF_LARGE = (10, 5), 14, (6, 3)
REACH = 4.5  # standard deviations at which the functions level off, so that the tails are not extrapolated
SIGNIFICANCE = 3.0  # a coefficient is dropped below this squared t statistic, and shrunk above it


@cache
def terms_of(size: int) -> tuple[Ints, Ints]:
    """Monomials as triples of directions, −1 for none; and the last direction that each uses."""
    squared, cubed = DRIVERS_IF_LARGE if size > LARGE else DRIVERS
    drivers = range(min(size - 1, squared))
    products = [(-1, *pair) for pair in itertools.combinations_with_replacement(drivers, 2)]
    cubes = list(itertools.combinations_with_replacement(drivers[:cubed], 3))
    terms = np.array([(-1, -1, -1), *((-1, -1, i) for i in range(size - 1)), *products, *cubes])
    return terms, terms.max(axis=1)


@cache
def usable_terms(size: int) -> tuple[Bools, Bools]:
    """(size, terms): those that may shift each direction, and those that may rescale it."""
    terms, last = terms_of(size)
    earlier = last < np.arange(size)[:, None]
    simple = (terms[:, 0] < 0) & ((terms[:, 1] < 0) | (terms[:, 1] == terms[:, 2]))
    return earlier, earlier & simple & (last <= terms[:, 1].max(initial=-1))


def features_of(y: Floats, terms: Ints) -> Floats:
    levelled = np.vstack([y.clip(-REACH, REACH), np.ones(y.shape[1])])
    return levelled[terms[:, 0]] * levelled[terms[:, 1]] * levelled[terms[:, 2]]


def bounded(log_scale: Floats, typical: Floats) -> Floats:
    """A proposal that is too narrow somewhere costs far more than one that is too wide."""
    return np.clip(log_scale, typical - 0.7, typical + 2.5)


def _sparse_regression(features: Floats, target: Floats, weights: Floats, variance: float | None) -> Floats:
    """Weighted least squares, shrunk. The weights sum to the draws' worth; the first feature is 1."""
    gram = (features * weights) @ features.T + np.eye(len(features))
    right, inverse = features @ (weights * target), np.linalg.inv(gram)
    plain = inverse @ right
    if variance is None:
        variance = float(weights @ (target - plain @ features) ** 2) / max(weights.sum() - len(features), 1.0)
    # Each coefficient's prior variance is what its estimate has in excess of its noise.
    excess = np.maximum(plain**2 - SIGNIFICANCE * variance * np.diag(inverse), 1e-12)
    excess[0] = 1e6
    return np.linalg.solve(gram + np.diag(variance / excess), right)


@dataclass(frozen=True)
class Transport:
    centre: Floats
    root: Floats  # x = centre + root y
    shifts: Floats  # (size, terms)
    log_scales: Floats
    slack: float = 0.0  # widens each direction by this share of its bend

    @classmethod
    def identity(cls, size: int) -> "Transport":
        return cls(np.zeros(size), np.eye(size), *np.zeros((2, size, 0)))

    @classmethod
    def fitted(cls, x: Floats, weights: Floats, covariance: Floats, directions: Floats) -> "Transport":
        """`directions` are orthonormal columns, the widest first. The weights sum to the draws' worth."""
        centre = weights @ x / weights.sum()
        root = directions * np.linalg.norm(np.linalg.cholesky(covariance).T @ directions, axis=0)
        y = np.linalg.solve(root, (x - centre).T)
        terms = terms_of(len(centre))[0]
        features = features_of(y, terms)
        shifts, log_scales = np.zeros((2, len(centre), len(terms)))
        # The tails are where a ridge is lost, so they get more say than their mass gives them.
        emphasis = 1 + np.minimum(y[:3] ** 2, REACH**2).mean(axis=0)
        for index in range(1, len(centre)):
            usable, simple = (mask[index] for mask in usable_terms(len(centre)))
            log_scale: Floats = np.zeros(len(x))
            for _ in range(3):
                precision = weights * emphasis * np.exp(-2 * log_scale)
                precision *= weights.sum() / precision.sum()
                shifts[index, usable] = _sparse_regression(features[usable], y[index], precision, None)
                residual = np.abs(y[index] - shifts[index] @ features)
                log_scale += np.log(weights @ (residual * np.exp(-log_scale)) / weights.sum() / 0.8 + 1e-12)
                # Scoring on absolute residuals, which outliers sway less than squares.
                working = log_scale + np.minimum(residual * np.exp(-log_scale) / 0.8 - 1, 5)
                log_scales[index, simple] = _sparse_regression(features[simple], working, weights, 0.7)
                log_scale = bounded(log_scales[index] @ features, log_scales[index, 0])
        return cls(centre, root, shifts, log_scales)

    def fit_to(self, x: Floats, weights: Floats) -> float:
        """The weighted log likelihood of x, were the straightened points normal, less a constant."""
        z, log_jacobian = self.forward(x)
        return float(weights @ log_jacobian - weights.sum() * np.linalg.slogdet((z.T * weights) @ z)[1] / 2)

    def _shift_and_scale(self, features: Floats, rows: slice) -> tuple[Floats, Floats]:
        bending = terms_of(len(self.centre))[0][:, 1] >= 0
        bend = np.abs(self.shifts[rows][:, bending]) @ np.abs(features[bending]) if self.slack else 0.0
        scale = np.exp(bounded(self.log_scales[rows] @ features, self.log_scales[rows, :1]))
        return self.shifts[rows] @ features, np.hypot(scale, self.slack * bend)

    def forward(self, x: Floats) -> tuple[Floats, Floats]:
        """The straightened points, and log |dz/dx|."""
        if not self.shifts.size:
            return x, np.zeros(len(x))
        y = np.linalg.inv(self.root) @ (x - self.centre).T
        shift, scale = self._shift_and_scale(features_of(y, terms_of(len(y))[0]), slice(None))
        return ((y - shift) / scale).T, -np.log(scale).sum(axis=0) - np.linalg.slogdet(self.root)[1]

    def backward(self, z: Floats) -> Floats:
        if not self.shifts.size:
            return z
        terms, last = terms_of(z.shape[1])
        y, features = z.T.copy(), (last < 0)[:, None] * np.ones(len(z))
        for index in range(len(y)):
            shift, scale = self._shift_and_scale(features, slice(index, index + 1))
            y[index] = shift[0] + scale[0] * y[index]
            features[last == index] = features_of(y, terms[last == index])
        return self.centre + (self.root @ y).T
