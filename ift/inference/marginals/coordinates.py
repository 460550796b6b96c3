"""The vector that is sampled: shared unknowns, then β where it is learned, then each experiment's own."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from ift.arrays import Bools, Floats
from ift.inference.collocation.kernels import unknown_kernels
from ift.inference.numerics.arrow import Arrow, lower_root
from ift.inference.problem import Problem


@dataclass(frozen=True)
class BetaPrior:
    """Log-uniform between two bounds, written as a function of `count` standard normal coordinates.

    With no coordinates β is fixed, and the bounds are equal.
    """

    lower: float
    upper: float
    count: int = 0

    def beta(self, coordinates: Floats) -> Floats:
        if not self.count:
            return np.full((len(coordinates), 1), self.upper)
        return self.lower * (self.upper / self.lower) ** ndtr(coordinates)

    def coordinates(self, beta: float) -> Floats:
        if not self.count:
            return np.zeros(0)
        position = np.log(beta / self.lower) / np.log(self.upper / self.lower)
        return np.full(self.count, ndtri(np.clip(position, 0.02, 0.98)))


class Peak(NamedTuple):
    """A Gaussian at one mode of the sampled density."""

    centre: Floats
    covariance: Arrow
    log_mass: float
    slices: tuple["Peak", ...] = ()  # a finer description of the same mode, if there is one

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.centre + self.covariance.colour(rng.standard_normal((count, len(self.centre))))


class Coordinates:
    def __init__(self, problem: Problem, beta_prior: BetaPrior, sampled: Bools, template: Floats) -> None:
        """Unknowns that are not `sampled` are integrated out with the path; `template` fills their places."""
        self.problem, self.model, self.beta_prior = problem, problem.model, beta_prior
        self.sampled, self.template = sampled, template
        self.own = np.flatnonzero(sampled & (np.arange(len(sampled)) >= self.model.shared))
        self.betas = slice(self.model.shared, self.model.shared + beta_prior.count)
        self.shared = self.betas.stop
        self.experiments = len(problem.experiments)
        self.size = self.shared + self.experiments * len(self.own)

    def pack(self, u: Floats, beta_coordinates: Floats) -> Floats:
        """u is (..., experiments, unknowns)."""
        own = u[..., self.own].reshape(*u.shape[:-2], -1)
        return np.concatenate([u[..., 0, : self.model.shared], beta_coordinates, own], axis=-1)

    def own_part(self, x: Floats) -> Floats:
        return x[..., self.shared :].reshape(*x.shape[:-1], self.experiments, len(self.own))

    def unconstrained(self, x: Floats) -> Floats:
        u = np.tile(self.template, (len(x), 1, 1))
        u[:, :, : self.model.shared] = x[:, None, : self.model.shared]
        u[:, :, self.own] = self.own_part(x)
        return u

    def beta(self, x: Floats) -> Floats:
        return self.beta_prior.beta(x[:, self.betas])

    def constrain(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The values, the first knots, and the log prior as the terms of a `Density`."""
        u = self.unconstrained(x)
        values, start, log_prior = unknown_kernels(self.model).plain(u.shape[:2], u, self.problem.start_known)
        shared = log_prior[:, 0, : self.model.shared].sum(axis=1) - (x[:, self.betas] ** 2).sum(axis=1) / 2
        return values, start, np.column_stack([shared, log_prior[:, :, self.own].sum(axis=2)])

    def covariance(self, blocks: Floats) -> Arrow:
        """From the precision of u. The spread of β is only a first guess."""
        whole, shared = Arrow.from_precision(blocks, self.model.shared), self.model.shared
        root = np.eye(self.shared) * 0.1
        root[:shared, :shared] = whole.shared_root
        own_root = lower_root(whole.own_root[:, self.own - shared])
        gain = np.pad(whole.gain[:, self.own - shared], ((0, 0), (0, 0), (0, self.beta_prior.count)))
        return Arrow(root, gain, own_root)


class Density(Protocol):
    """The posterior of the sampled vector, with the path integrated out."""

    coordinates: Coordinates

    @property
    def batch(self) -> int:
        """A number of points that it scores efficiently."""
        ...

    @property
    def cheap(self) -> bool:
        """Whether tens of thousands of points can be scored in seconds."""
        ...

    def __call__(self, x: Floats) -> Floats:
        """Terms (points, 1 + experiments) that sum to the log density; NaN where a solve failed.

        The first depends on shared coordinates alone, and each other on those and its experiment's own.
        """
        ...

    def expect(self, centres: Floats) -> None:
        """A hint that many points near these will be scored."""
        ...
