"""A target in coordinates in which a bounded prior's own scale is not bent.

Data often fix only a product or a ratio of parameters. Under log-uniform priors that is a straight ridge
from wall to wall, which the logistic map onto the real line would bend into a curve that no proposal fits.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ift.arrays import Bools, Floats
from ift.inference.sampling import Gaussian, Scores, Wrapped


class Walls(NamedTuple):
    """A `walled` coordinate x is (logit(y) − centre) / spread, for a y from 0 to 1. Any other is y itself."""

    walled: Bools
    centre: Floats
    spread: Floats

    def opened(self, y: Floats) -> tuple[Floats, Floats]:
        """x, and its slope."""
        x = np.where(self.walled, (logit(y) - self.centre) / self.spread, y)
        return x, np.where(self.walled, 1 / (y * (1 - y) * self.spread), 1.0)

    def enclosed(self, x: Floats) -> Floats:
        return np.where(self.walled, expit(self.centre + self.spread * x), x)

    def peak(self, peak: Gaussian) -> Gaussian:
        y, covariance = self.enclosed(peak.centre), peak.covariance.dense()
        covariance = replace(covariance, shared_root=covariance.shared_root / self.opened(y)[1][:, None])
        return Gaussian(y, covariance, peak.log_mass, tuple(map(self.peak, peak.slices)))


@dataclass(frozen=True, eq=False)
class Enclosed(Wrapped):
    walls: Walls

    def score(self, y: Floats) -> Scores:
        """A point beyond a wall costs nothing."""
        x, slopes = self.walls.opened(y)
        inside = np.isfinite(x).all(axis=1)
        found = self.target.score(x[inside] if inside.any() else np.zeros_like(x[:1]))
        scores = Scores(*(np.zeros((len(y), *part.shape[1:]), part.dtype) for part in found))
        for whole, part in zip(scores, found, strict=True):
            whole[inside] = part
        scores.terms[:, 0] += np.where(inside, np.log(slopes).sum(axis=1), -np.inf)
        return scores

    def gradient(self, y: Floats) -> Floats:
        x, slopes = self.walls.opened(y)
        gradient = self.target.gradient(np.nan_to_num(x, posinf=0, neginf=0)) * slopes
        return gradient + np.where(self.walls.walled, (2 * y - 1) / (y * (1 - y)), 0.0) + 0 * x

    def near(self, centres: Floats) -> "Enclosed":
        x = self.walls.opened(np.where(self.walls.walled, centres.clip(1e-3, 1 - 1e-3), centres))[0]
        return replace(self, target=self.target.near(x))
