"""The vector that is sampled: shared unknowns, then β where it is learned, then each experiment's own."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ift.arrays import Bools, Floats
from ift.inference.collocation.kernels import unknown_kernels
from ift.inference.numerics.arrow import Arrow, hold, lower_root
from ift.inference.problem import Problem
from ift.inference.search.descent import Options, descend
from ift.inference.search.modes import Mode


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


class Coordinates:
    def __init__(self, problem: Problem, beta_prior: BetaPrior, sampled: Bools, template: Floats) -> None:
        """Unknowns that are not `sampled` are integrated out with the path; `template` fills their places."""
        self.problem, self.model, self.beta_prior = problem, problem.model, beta_prior
        self.sampled, self.template = sampled, template
        self.own = np.flatnonzero(sampled & (np.arange(len(sampled)) >= self.model.shared))
        self.betas = slice(self.model.shared, self.model.shared + beta_prior.count)
        self.shared = self.betas.stop
        self.groups = len(problem.experiments)
        acting = [unknown.in_likelihood for unknown in self.model.unknowns[: self.model.shared]]
        self.parents = np.flatnonzero(~np.array(acting, bool))  # they act only through other priors
        self.size = self.shared + self.groups * len(self.own)

    def pack(self, u: np.ndarray, beta_coordinates: Floats) -> Floats:
        """u is (..., experiments, unknowns)."""
        own = u[..., self.own].reshape(*u.shape[:-2], -1)
        return np.concatenate([u[..., 0, : self.model.shared], beta_coordinates, own], axis=-1)

    def own_part(self, x: Floats) -> Floats:
        return x[..., self.shared :].reshape(*x.shape[:-1], self.groups, len(self.own))

    def unconstrained(self, x: Floats) -> Floats:
        u = np.tile(self.template, (len(x), 1, 1))
        u[:, :, : self.model.shared] = x[:, None, : self.model.shared]
        u[:, :, self.own] = self.own_part(x)
        return u

    def beta(self, x: Floats) -> Floats:
        return self.beta_prior.beta(x[:, self.betas])

    def constrain(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The values, the first knots, and the log prior as the terms of `Scores`."""
        u = self.unconstrained(x)
        values, start, log_prior = unknown_kernels(self.model).plain(u.shape[:2], u, self.problem.start_known)
        of_beta = -(x[:, self.betas] ** 2 + np.log(2 * np.pi)).sum(axis=1) / 2
        shared = log_prior[:, 0, : self.model.shared].sum(axis=1) + of_beta
        return values, start, np.column_stack([shared, log_prior[:, :, self.own].sum(axis=2)])

    def nudges(self, sizes: Floats) -> Floats:
        """A small move along each shared coordinate, then along each own one of all experiments at once."""
        count = self.shared + len(self.own)
        kind = np.append(np.arange(self.shared), np.tile(np.arange(self.shared, count), self.groups))
        return np.array([(kind == k) * sizes[kind == k].min() for k in range(count)]).reshape(
            count, self.size
        )

    def gradient(self, slopes: Floats) -> Floats:
        """From the slopes (points, nudges, 1 + experiments) of the terms along `nudges`."""
        own = slopes[:, self.shared :, 1:].swapaxes(1, 2).reshape(len(slopes), -1)
        return np.hstack([slopes[:, : self.shared].sum(axis=2), own])

    def with_spreads_held(self, blocks: Floats) -> Floats:
        """In a precision of u. The spread of a prior is known about as well as any sample's."""
        spread = self.problem.having("spread")
        return hold(blocks, spread, self.model.shared) * np.where(np.diag(spread), 1 + len(blocks), 1)

    def covariance(self, mode: Mode, scales: Floats) -> Arrow:
        """Gauss-Newton's, now with the noise. The spread of β is only a first guess."""
        noise, blocks = self.problem.having("noise"), mode.blocks
        if noise.any():
            # The noise is all but uncorrelated with the rest, and at small β only its own entries are safe.
            options = Options(mode.beta, scales, ~noise, most_iterations=1)
            own = descend(mode.mesh, mode.path[None], mode.u[None], options).fit.blocks[0]
            blocks = np.where(noise[:, None] & noise, own, blocks)
        whole, shared = (
            Arrow.from_precision(self.with_spreads_held(blocks), self.model.shared),
            self.model.shared,
        )
        root = np.eye(self.shared) * 0.1
        root[:shared, :shared] = whole.shared_root
        own_root = lower_root(whole.own_root[:, self.own - shared])
        gain = np.pad(whole.gain[:, self.own - shared], ((0, 0), (0, 0), (0, self.beta_prior.count)))
        return Arrow(root, gain, own_root)
