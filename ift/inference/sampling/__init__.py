"""Drawing from a `Target`. Nothing here knows of ODEs."""

from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ift.arrays import Floats
from ift.inference.numerics.arrow import Arrow


class Scores(NamedTuple):
    # (points, 1 + groups), summing to the log density; NaN where it could not be found. The first depends on
    # the shared coordinates alone, and each other on those and its group's own.
    terms: Floats
    latent: Floats  # (points, groups, any) draws of what was integrated out, which travel with their points

    @property
    def total(self) -> Floats:
        return self.terms.sum(axis=1)


class Layout(Protocol):
    """A point lists the shared coordinates, then those of each conditionally independent group."""

    size: int
    shared: int
    groups: int
    parents: np.ndarray  # the shared coordinates that act only through the prior of the groups' own

    def recentred(self, x: Floats, moved: Floats) -> tuple[Floats, Floats]:
        """`moved`, with each group put where it lay in its prior at x; and the map's log Jacobian."""


class Target(Protocol):
    """A density. Scoring a point changes nothing."""

    @property
    def coordinates(self) -> Layout: ...

    @property
    def batch(self) -> int:
        """A number of points that it scores efficiently."""

    @property
    def affordable(self) -> float:
        """About how many points it scores in a few seconds."""

    def score(self, x: Floats) -> Scores: ...

    def near(self, centres: Floats) -> Self:
        """The same density, made ready for many points near these."""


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


class Draws(NamedTuple):
    x: Floats  # equally weighted
    latent: Floats
    chains: int
    diagnostics: dict[str, Any]
