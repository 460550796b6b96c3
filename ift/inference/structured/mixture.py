"""A mixture of Student-t distributions, fitted to weighted draws, as a proposal."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from ift.arrays import Floats

# Each component has a wide, heavy-tailed twin, so that no region is left without proposals.
TWIN_SHARE, TWIN_DEGREES, TWIN_WIDTH = 0.08, 3.0, 1.4
SMALLEST_SHARE = 0.02
MOST_COMPONENTS = 10


def log_sum(terms: Floats) -> Floats:
    """log Σ exp over the first axis."""
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))


@dataclass(frozen=True)
class Mixture:
    shares: Floats
    centres: Floats  # (components, size)
    roots: Floats  # (components, size, size); root rootᵀ is the scale matrix

    @classmethod
    def of(cls, masses: Floats, centres: Floats, roots: Floats) -> "Mixture":
        shares = np.maximum(masses / masses.sum(), SMALLEST_SHARE)
        return cls(shares / shares.sum(), centres, roots)

    @property
    def size(self) -> int:
        return self.centres.shape[1]

    @property
    def degrees(self) -> float:
        """Growing with the dimension keeps the loss against a Gaussian target constant."""
        return max(8.0, 1.5 * self.size)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        component = rng.choice(len(self.shares), count, p=self.shares)
        twin = rng.random(count) < TWIN_SHARE
        degrees = np.where(twin, TWIN_DEGREES, self.degrees)
        radius = np.where(twin, TWIN_WIDTH, 1.0) * np.sqrt(degrees / rng.chisquare(degrees))
        x = rng.standard_normal((count, self.size)) * radius[:, None]
        for index, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            x[component == index] = centre + x[component == index] @ root.T
        return x

    def _whitened(self, x: Floats) -> Floats:
        return (x - self.centres[:, None]) @ np.linalg.inv(self.roots).swapaxes(1, 2)

    def component_log_densities(self, x: Floats) -> Floats:
        """(components, points), shares included."""
        whitened = self._whitened(x)
        distance = np.einsum("kni,kni->kn", whitened, whitened)

        def student(degrees: float, width: float) -> Floats:
            power = (degrees + self.size) / 2
            constant = (
                gammaln(power) - gammaln(degrees / 2) - self.size / 2 * np.log(degrees * np.pi * width**2)
            )
            return constant - power * np.log1p(distance / (degrees * width**2))

        both = np.logaddexp(
            np.log(1 - TWIN_SHARE) + student(self.degrees, 1.0),
            np.log(TWIN_SHARE) + student(TWIN_DEGREES, TWIN_WIDTH),
        )
        return both + (np.log(self.shares) - np.linalg.slogdet(self.roots)[1])[:, None]

    def log_density(self, x: Floats) -> Floats:
        return log_sum(self.component_log_densities(x))

    def refitted(self, x: Floats, weights: Floats, worth: float, rng: np.random.Generator) -> "Mixture":
        """Expectation-maximisation from this mixture, with as many components as `worth` draws can support."""
        heavy = np.argsort(weights)[-6000:]
        x, weights = x[heavy], worth * weights[heavy] / weights[heavy].sum()
        mixture = self._updated(x, weights, 3)
        wanted = min(
            MOST_COMPONENTS, 2 * len(self.shares) + 1, int(worth / (self.size * (self.size + 6) / 2 + 20))
        )
        while len(mixture.shares) < wanted:
            mixture = mixture._split(x, weights, rng)._updated(x, weights, 6)
        return mixture

    def _responsibilities(self, x: Floats, weights: Floats) -> Floats:
        terms = self.component_log_densities(x)
        return np.exp(terms - log_sum(terms)) * weights

    def _updated(self, x: Floats, weights: Floats, iterations: int) -> "Mixture":
        """Each component is shrunk towards its present self, which keeps it sound when its draws are few."""
        mixture, strength = self, 2.0 + 2 * self.size
        before = self.roots @ self.roots.swapaxes(1, 2)
        for _ in range(iterations):
            owned = mixture._responsibilities(x, weights)
            masses = owned.sum(axis=1)
            centres = (owned @ x + self.centres) / (masses + 1)[:, None]
            gaps = x - centres[:, None]
            scatter = (gaps * owned[:, :, None]).swapaxes(1, 2) @ gaps
            covariance = (scatter + strength * before) / (masses + strength)[:, None, None]
            covariance *= 1 + 1e-12 * np.eye(self.size)
            mixture = Mixture.of(masses, centres, np.linalg.cholesky(covariance))
        return mixture

    def _split(self, x: Floats, weights: Floats, rng: np.random.Generator) -> "Mixture":
        """Halve the component that leaves the most skew unexplained, along that skew."""
        owned, whitened = self._responsibilities(x, weights), self._whitened(x)
        skew = np.einsum("kn,kni->ki", owned * ((whitened**2).sum(axis=2) - self.size - 2), whitened)
        index = int(np.argmax((skew**2).sum(axis=1) / (owned.sum(axis=1) + 1)))
        direction = skew[index] / (np.linalg.norm(skew[index]) + 1e-300)
        direction += 0.3 * rng.standard_normal(self.size) / np.sqrt(self.size)
        shift = 0.6 * self.roots[index] @ direction
        centres = np.vstack([self.centres, self.centres[index] + shift])
        centres[index] -= shift
        shares = np.append(self.shares, self.shares[index] / 2)
        shares[index] /= 2
        return Mixture(shares, centres, np.concatenate([self.roots, self.roots[index][None]]))
