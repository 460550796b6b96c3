"""A proposal for a whole point: flexible in the leading coordinates, and a Student-t in each group."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from ift.arrays import Floats
from ift.inference.sampling import Gaussian, Layout
from ift.inference.sampling.matching import Scored
from ift.inference.sampling.proposal import Proposal
from ift.inference.sampling.tuning import SAMPLING


@dataclass(frozen=True)
class GroupedProposal:
    layout: Layout
    leading: Proposal
    centre: Floats  # (groups, own)
    covariance: Floats  # (groups, own, own)

    @classmethod
    def around(cls, peaks: list[Gaussian], layout: Layout) -> "GroupedProposal":
        """Groups are taken to be standard normal about each peak."""
        masses = np.exp([peak.log_mass - peaks[0].log_mass for peak in peaks])
        centres = layout.own_part(np.stack([peak.centre for peak in peaks]))
        centre, covariance = _moments(centres, masses / masses.sum())
        return cls(layout, Proposal.around(peaks, layout.leading), centre, covariance + np.eye(layout.own))

    @property
    def centres(self) -> Floats:
        leading = self.leading.centres
        return np.hstack([leading, np.tile(self.centre.ravel(), (len(leading), 1))])

    @property
    def _joint_degrees(self) -> float:
        """Growing with the groups keeps what their heavy tails cost the weights constant."""
        return SAMPLING.own_degrees * max(self.layout.groups * self.layout.own, 1) ** 0.5

    @property
    def matchable(self) -> bool:
        """Whether one map covers all coordinates, so that it can be matched to the target's density."""
        return not self.centre.size and self.leading.covariances is not None

    def own_noise(self, rng: np.random.Generator, count: int, degrees: float) -> Floats:
        """(count, groups, own)"""
        radius = np.sqrt(degrees / rng.chisquare(degrees, (count, self.layout.groups, 1)))
        noise = radius * rng.standard_normal((count, *self.centre.shape))
        return np.einsum("gij,ngj->ngi", np.linalg.cholesky(self.covariance), noise)

    def own_log_density(self, own: Floats, degrees: float) -> Floats:
        """(count, groups)"""
        gap, size = own - self.centre, self.layout.own
        distance = (np.einsum("gij,ngj->ngi", np.linalg.inv(self.covariance), gap) * gap).sum(axis=2)
        volume = np.linalg.slogdet(self.covariance)[1][None]
        constant = gammaln((degrees + size) / 2) - gammaln(degrees / 2) - size / 2 * np.log(np.pi * degrees)
        return constant - ((degrees + size) * np.log1p(distance / degrees) + volume) / 2

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        own = self.centre + self.own_noise(rng, count, self._joint_degrees)
        return np.hstack([self.leading.draw(rng, count), own.reshape(count, -1)])

    def log_density(self, x: Floats) -> Floats:
        own = self.own_log_density(self.layout.own_part(x), self._joint_degrees).sum(axis=1)
        return own + self.leading.log_density(x[:, : self.layout.leading])

    def refitted(
        self,
        x: Floats,
        weights: Floats,
        worth: float,
        rng: np.random.Generator,
        jointly: bool = False,
        scored: Scored | None = None,
    ) -> "GroupedProposal":
        """To weighted draws, worth `worth` independent ones. The groups' changes are shrunk.

        Where all are drawn `jointly` their errors add up, so they are shrunk the more.
        """
        centre, covariance = _moments(self.layout.own_part(x), weights / weights.sum())
        trust = worth / (worth + 20 * (1 + self.layout.own) * (self.layout.groups if jointly else 1))
        centre, covariance = (
            old + trust * (new - old) for old, new in ((self.centre, centre), (self.covariance, covariance))
        )
        leading = (
            self.leading.refitted(x[:, : self.layout.leading], weights, worth, rng, scored)
            if self.layout.leading
            else self.leading
        )
        return replace(self, leading=leading, centre=centre, covariance=covariance)


def _moments(own: Floats, weights: Floats) -> tuple[Floats, Floats]:
    gaps = own - (centre := np.tensordot(weights, own, 1))
    return centre, np.einsum("ngi,ngj->gij", gaps * weights[:, None, None], gaps)
