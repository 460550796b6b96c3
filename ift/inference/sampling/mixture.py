"""A mixture of Student-t distributions, fitted to weighted draws, as a proposal (Cappé and others, 2008)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from ift.arrays import Floats

# Each component has a wide, heavy-tailed twin, so that no region is left without proposals.
TWIN_SHARE, TWIN_DEGREES, TWIN_WIDTH = 0.08, 3.0, 1.4
SMALLEST_SHARE = 0.02
MOST_COMPONENTS = 6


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
        shares = np.maximum(masses / masses.sum(), min(SMALLEST_SHARE, 0.2 / len(masses)))
        return cls(shares / shares.sum(), centres, roots)

    @property
    def size(self) -> int:
        return self.centres.shape[1]

    @property
    def degrees(self) -> float:
        """Growing with the dimension keeps the loss against a Gaussian target constant."""
        return max(6.0, float(self.size))

    def _parts(self) -> tuple[Floats, Floats, Floats]:
        """The share, degrees of freedom and width of a component and of its twin."""
        return (
            np.array([1 - TWIN_SHARE, TWIN_SHARE]),
            np.array([self.degrees, TWIN_DEGREES]),
            np.array([1, TWIN_WIDTH]),
        )

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        shares, degrees, widths = self._parts()
        component, part = rng.choice(len(self.shares), count, p=self.shares), rng.choice(2, count, p=shares)
        radius = widths[part] * np.sqrt(degrees[part] / rng.chisquare(degrees[part]))
        return self._coloured(rng.standard_normal((count, self.size)) * radius[:, None], component)

    def step(self, x: Floats, fresh: Floats, rng: np.random.Generator) -> Floats:
        """A move that is reversible for this mixture. `fresh` runs from 0, staying put, to 1, a new draw.

        Each point picks a component that could have made it, and the Student-t's hidden variance, and then
        takes a Crank-Nicolson step in that Gaussian. So steps follow the local shape.
        """
        _, degrees, widths = self._parts()
        whitened, terms = self._whitened(x), self._part_log_densities(x)
        chosen = (terms + rng.gumbel(size=terms.shape)).reshape(-1, len(x)).argmax(axis=0)
        part, component = np.divmod(chosen, len(self.shares))
        here = whitened[component, np.arange(len(x))]
        spread = degrees[part] * widths[part] ** 2 + (here**2).sum(axis=1)
        radius = fresh * np.sqrt(spread / rng.chisquare(degrees[part] + self.size))
        there = np.sqrt(1 - fresh**2)[:, None] * here + radius[:, None] * rng.standard_normal(x.shape)
        return self._coloured(there, component)

    def _coloured(self, whitened: Floats, component: np.ndarray) -> Floats:
        x = np.empty_like(whitened)
        for index, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            x[component == index] = centre + whitened[component == index] @ root.T
        return x

    def _whitened(self, x: Floats) -> Floats:
        return (x - self.centres[:, None]) @ np.linalg.inv(self.roots).swapaxes(1, 2)

    def _part_log_densities(self, x: Floats) -> Floats:
        """(2, components, points), shares included."""
        whitened = self._whitened(x)
        shares, degrees, widths = (part[:, None, None] for part in self._parts())
        power, spread = (degrees + self.size) / 2, degrees * widths**2
        constant = (
            np.log(shares) + gammaln(power) - gammaln(degrees / 2) - self.size / 2 * np.log(np.pi * spread)
        )
        constant = constant + (np.log(self.shares) - np.linalg.slogdet(self.roots)[1])[:, None]
        return constant - power * np.log1p(np.einsum("kni,kni->kn", whitened, whitened) / spread)

    def component_log_densities(self, x: Floats) -> Floats:
        return log_sum(self._part_log_densities(x))

    def memberships(self, x: Floats) -> Floats:
        """(components, points): the log probability that each component made each point."""
        terms = self.component_log_densities(x)
        return terms - log_sum(terms)

    def log_density(self, x: Floats) -> Floats:
        return log_sum(self.component_log_densities(x))

    def refitted(self, x: Floats, weights: Floats, rng: np.random.Generator) -> "Mixture":
        """Expectation-maximisation from here. The weights sum to the draws' worth, which limits splits."""
        wanted = min(MOST_COMPONENTS, int(weights.sum() / (self.size * (self.size + 6) + 40)))
        mixture = self._updated(x, weights, 1 if len(self.shares) == 1 else 3)
        while len(mixture.shares) < wanted:
            mixture = mixture._split(x, weights, rng)._updated(x, weights, 4)
        return mixture

    def _responsibilities(self, x: Floats, weights: Floats) -> Floats:
        return np.exp(self.memberships(x)) * weights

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
