"""Drawing from a `Target`. Nothing here knows of ODEs."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ift.arrays import Floats
from ift.inference.numerics.arrow import Arrow


class Scores(NamedTuple):
    # (points, terms), summing to the log density; NaN where it could not be found. Where there are groups,
    # the first depends on the leading coordinates alone, and each other on those and its group's own.
    terms: Floats
    latent: Floats  # (points, terms − 1, any) draws of what was integrated out, kept with their points
    unsure: Any  # (points,) the density was not found, or may be well above what was
    work: Floats  # (points,) nominal seconds, counted and not timed, so that a seed gives the same draws

    @property
    def total(self) -> Floats:
        return self.terms.sum(axis=1)


class Layout(NamedTuple):
    """A point lists the leading coordinates, then each group's. Given the first, groups are independent."""

    leading: int
    groups: int = 0
    own: int = 0

    @property
    def size(self) -> int:
        return self.leading + self.groups * self.own

    def own_part(self, x: Floats) -> Floats:
        return x[:, self.leading :].reshape(len(x), self.groups, self.own)


class Target(Protocol):
    """A density. Scoring a point changes nothing."""

    @property
    def layout(self) -> Layout: ...

    @property
    def batch(self) -> int:
        """The fewest points that it scores efficiently."""

    def score(self, x: Floats) -> Scores: ...

    def gradient(self, x: Floats) -> Floats:
        """Of the log density; NaN where it could not be found."""

    def near(self, centres: Floats) -> Self:
        """The same density, made ready for many points near these."""


@dataclass(frozen=True, eq=False)
class Wrapped:
    """The base of a target that is made from another, and has its coordinates' layout and its batches."""

    target: Target

    @property
    def layout(self) -> Layout:
        return self.target.layout

    @property
    def batch(self) -> int:
        return self.target.batch


class Gaussian(NamedTuple):
    """A first guess at one mode of a target."""

    centre: Floats
    covariance: Arrow
    log_mass: float
    slices: tuple["Gaussian", ...] = ()  # a finer description of the same mode, if there is one

    def overlaps(self, other: "Gaussian") -> bool:
        gap = np.abs(self.centre - other.centre)
        return bool(np.all(gap < np.minimum(self.covariance.widths(), other.covariance.widths())))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.centre + self.covariance.colour(rng.standard_normal((count, len(self.centre))))


class Estimate(NamedTuple):
    value: float
    error: float  # its standard error


class Draws(NamedTuple):
    x: Floats  # equally weighted
    latent: Floats
    chains: int
    diagnostics: dict[str, Any]
    log_mass: Estimate | None = None  # of the target
