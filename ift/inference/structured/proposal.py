"""What the samplers draw from: a mixture of Student-t distributions, behind a map that straightens it."""

from dataclasses import dataclass

import numpy as np

from ift.arrays import Floats
from ift.inference.structured.coordinates import Peak
from ift.inference.structured.mixture import Mixture
from ift.inference.structured.transport import Transport

MOST_FITTED = 4000  # draws


@dataclass(frozen=True)
class Proposal:
    mixture: Mixture
    transport: Transport
    covariance: Floats | None  # the last estimate for a single peak; None with several, which no one map suits

    @classmethod
    def around(cls, peaks: list[Peak], size: int) -> "Proposal":
        """Over the first `size` coordinates, which are all of them or the shared ones."""
        roots = np.stack([peak.covariance.colour(np.eye(size, len(peak.centre)))[:, :size].T for peak in peaks])
        log_masses = np.array([peak.log_mass for peak in peaks])
        centres = np.stack([peak.centre[:size] for peak in peaks])
        mixture = Mixture.of(np.exp(log_masses - log_masses.max()), centres, roots)
        return cls(mixture, Transport.identity(size), roots[0] @ roots[0].T if len(peaks) == 1 else None)

    @property
    def size(self) -> int:
        return self.mixture.size

    @property
    def centres(self) -> Floats:
        return self.transport.backward(self.mixture.centres)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.transport.backward(self.mixture.draw(rng, count))

    def step(self, x: Floats, fresh: Floats, rng: np.random.Generator) -> Floats:
        """See `Mixture.step`."""
        return self.transport.backward(self.mixture.step(self.transport.forward(x)[0], fresh, rng))

    def log_density(self, x: Floats) -> Floats:
        z, log_jacobian = self.transport.forward(x)
        return self.mixture.log_density(z) + log_jacobian

    def refitted(self, x: Floats, weights: Floats, worth: float, rng: np.random.Generator) -> "Proposal":
        """To weighted draws that are worth `worth` independent ones."""
        if len(x) > MOST_FITTED:
            # Light draws are thinned and the survivors made heavier, which keeps the distribution.
            floor = np.maximum(weights, weights.sum() / MOST_FITTED)
            kept = rng.random(len(x)) * floor < weights
            x, weights = x[kept], floor[kept]
        weights = worth * weights / weights.sum()
        if self.covariance is None:
            return Proposal(self.mixture.refitted(x, weights, rng), self.transport, None)
        gaps, strength = x - weights @ x / worth, 2.0 + self.size
        covariance = ((gaps.T * weights) @ gaps + strength * self.covariance) / (worth + strength)
        transport = Transport.fitted(x, weights, covariance * (1 + 1e-13 * np.eye(self.size)))
        standard = Mixture(np.ones(1), np.zeros((1, self.size)), np.eye(self.size)[None])
        return Proposal(standard.refitted(transport.forward(x)[0], weights, rng), transport, covariance)
