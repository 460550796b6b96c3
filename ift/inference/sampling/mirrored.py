"""A target with groups, averaged over each group's point and its mirror image (Hammersley and Morton, 1956).

The log weights of groups add up, so hundreds of small misfits leave no weight. Most of each is a skew or a
shift, which the average cancels. Each group then takes one of its two images, which restores the target.
"""

import zlib
from dataclasses import dataclass

import numpy as np

from ift.arrays import Floats
from ift.inference.sampling import Draws, Scores, Wrapped


@dataclass(frozen=True)
class Mirrored(Wrapped):
    def _signed(self, x: Floats, signs: Floats | float) -> Floats:
        return np.hstack([x[:, : self.layout.leading], (signs * self.layout.own_part(x)).reshape(len(x), -1)])

    def score(self, x: Floats) -> Scores:
        """The last latent draw is the sign of the image taken. Its seed is the points', so it repeats."""
        one, other = self.target.score(x), self.target.score(self._signed(x, -1.0))
        terms = one.terms.copy()
        terms[:, 1:] = np.logaddexp(one.terms[:, 1:], other.terms[:, 1:]) - np.log(2)
        chance = np.random.default_rng(zlib.crc32(x.tobytes())).random(terms[:, 1:].shape)
        turned = (np.log(2 * chance) < other.terms[:, 1:] - terms[:, 1:])[..., None]
        latent = np.concatenate([np.where(turned, other.latent, one.latent), 1.0 - 2 * turned], axis=2)
        return Scores(terms, latent, one.unsure | other.unsure, one.work + other.work)

    def gradient(self, x: Floats) -> Floats:
        return np.full(x.shape, np.nan)  # weights need none

    def near(self, centres: Floats) -> "Mirrored":
        return Mirrored(self.target.near(centres))

    def restored(self, draws: Draws) -> Draws:
        return draws._replace(x=self._signed(draws.x, draws.latent[..., -1:]), latent=draws.latent[..., :-1])
