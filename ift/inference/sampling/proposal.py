"""What the samplers draw from: a mixture of Student-t distributions, behind a map that straightens it."""

from dataclasses import dataclass, replace

import numpy as np

from ift.arrays import Floats
from ift.inference.sampling import Gaussian
from ift.inference.sampling.matching import Scored, matched
from ift.inference.sampling.mixture import Mixture, log_sum
from ift.inference.sampling.transport import Transport

MOST_FITTED = 3000  # draws
# Scouts are this much wider along the few widest directions. Along the others they are wider by a margin
# over the root of the size, which costs their weights the same in any size. Set on curved ODE posteriors.
SCOUT_SHARE, SCOUT_REACH, SCOUTED, SCOUT_MARGIN, SCOUT_SLACK = 0.35, 2.0, 5, 0.7, 0.1
FIRST_SHARE = 0.25


def _log_density(mixture: Mixture, transport: Transport, x: Floats) -> Floats:
    z, log_jacobian = transport.forward(x)
    return mixture.log_density(z) + log_jacobian


@dataclass(frozen=True)
class Proposal:
    mixture: Mixture
    transport: Transport
    # For a single peak, its covariance and the last estimate of the posterior's. No one map suits several.
    covariances: tuple[Floats, Floats] | None
    first: Mixture | None = None  # the first mixture, if it had several parts, which refitting must not lose

    @classmethod
    def around(cls, peaks: list[Gaussian], size: int) -> "Proposal":
        """Over the first `size` coordinates, which are all of them or the shared ones."""

        def root(peak: Gaussian) -> Floats:
            return peak.covariance.colour(np.eye(size, len(peak.centre)))[:, :size].T

        parts = (len(peaks) == 1 and peaks[0].slices) or peaks
        log_masses = np.array([part.log_mass for part in parts])
        centres, roots = (
            np.stack([part.centre[:size] for part in parts]),
            np.stack([root(part) for part in parts]),
        )
        mixture = Mixture.of(np.exp(log_masses - log_masses.max()), centres, roots)
        covariance = root(peaks[0]) @ root(peaks[0]).T
        return cls(mixture, Transport.identity(size), (covariance, covariance) if len(peaks) == 1 else None)

    @property
    def size(self) -> int:
        return self.mixture.size

    @property
    def centres(self) -> Floats:
        return self.transport.backward(self.mixture.centres)

    def _parts(self) -> list[tuple[float, Mixture, Transport]]:
        """The fitted proposal and its safeguards, with their shares."""
        parts = [(FIRST_SHARE, self.first, Transport.identity(self.size))] if self.first else []
        if self.transport.shifts.size:
            # Scouts reach further along a ridge, and allow for the map being wrong there.
            wide = np.arange(self.size) < min(self.size / 2, SCOUTED)
            reach = np.diag(np.where(wide, SCOUT_REACH, 1 + SCOUT_MARGIN / np.sqrt(self.size)))
            scouts = Mixture(np.ones(1), np.zeros((1, self.size)), reach[None])
            parts.append((SCOUT_SHARE, scouts, replace(self.transport, slack=SCOUT_SLACK)))
        return [(1 - sum(share for share, *_ in parts), self.mixture, self.transport), *parts]

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        parts, x = self._parts(), np.empty((count, self.size))
        source = rng.choice(len(parts), count, p=[share for share, *_ in parts])
        for index, (_, mixture, transport) in enumerate(parts):
            x[source == index] = transport.backward(mixture.draw(rng, int((source == index).sum())))
        return x

    def log_density(self, x: Floats) -> Floats:
        terms = [
            np.log(share) + _log_density(mixture, transport, x) for share, mixture, transport in self._parts()
        ]
        return log_sum(np.stack(terms))

    def step(self, x: Floats, fresh: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """`Mixture.step` behind the map, and the term that it adds to the log of the Metropolis ratio."""
        new = self.transport.backward(self.mixture.step(self.transport.forward(x)[0], fresh, rng))
        return new, _log_density(self.mixture, self.transport, x) - _log_density(
            self.mixture, self.transport, new
        )

    def refitted(
        self, x: Floats, weights: Floats, worth: float, rng: np.random.Generator, scored: Scored | None = None
    ) -> "Proposal":
        """To weighted draws that are worth `worth` independent ones. Its map is then matched to `scored`."""
        if len(x) > MOST_FITTED:
            # Light draws are thinned and the survivors made heavier, which keeps the distribution.
            floor = np.maximum(weights, weights.sum() / MOST_FITTED)
            kept = rng.random(len(x)) * floor < weights
            x, weights = x[kept], floor[kept]
        weights = worth * weights / weights.sum()
        if self.covariances is None:
            return Proposal(self.mixture.refitted(x, weights, rng), self.transport, None)
        (at_peak, before), strength = self.covariances, 2.0 + self.size
        gaps = x - weights @ x / worth
        covariance = ((gaps.T * weights) @ gaps + strength * before) / (worth + strength)
        covariance *= 1 + 1e-13 * np.eye(self.size)
        # A ridge that bends a lot is wide overall in a direction that is narrow at its peak.
        bases = (np.linalg.svd(shape)[0] for shape in (at_peak, covariance))
        maps = [Transport.fitted(x, weights, covariance, directions) for directions in bases]
        transport = max(maps, key=lambda transport: transport.fit_to(x, weights))
        if scored:
            transport = matched([transport, self.transport][: 1 + bool(self.transport.shifts.size)], scored)
        standard = Mixture(np.ones(1), np.zeros((1, self.size)), np.eye(self.size)[None])
        mixture = standard.refitted(transport.forward(x)[0], weights, rng)
        first = self.first or (
            self.mixture if len(self.mixture.shares) > 1 and not self.transport.shifts.size else None
        )
        return Proposal(mixture, transport, (at_peak, covariance), first)
