"""A marginal over several experiments, in coordinates where each one's own unknowns are standard normal.

Given the shared unknowns, an experiment's own have roughly the Gaussian that their prior and a quadratic of
their likelihood make. Measured from that Gaussian they hardly depend on the shared ones, whether the data
outweigh the prior or not, so a hierarchy has no funnel (Kleppe, 2019). The posterior stays exact.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ift.arrays import Floats
from ift.inference.marginals import Marginal
from ift.inference.marginals.quadratics import Quadratics, quadratics
from ift.inference.marginals.tuning import MARGINAL
from ift.inference.numerics.batches import halved, map_batches
from ift.inference.numerics.itemwise import Kernel
from ift.inference.numerics.lanes import cholesky, eliminate, product
from ift.inference.sampling import Gaussian, Layout, Scores
from ift.model.model import Model

PRIOR_STEPS = 2  # of Newton's method. One is exact for normal and log-normal priors.
LEAST_PRECISION = 0.05  # every prior has a width near 1 here, so none that is flatter need be followed


@lru_cache(maxsize=32)
def _conditional(model: Model) -> Kernel:
    """From u, and the likelihood's gradient and curvature there, to the own unknowns' centre and root."""
    shared, own = model.shared, len(model.unknowns) - model.shared

    def conditional(u: Array, pull: Array, curvature: Array, known: Array) -> tuple[Array, Array]:
        def slope(mine: Array) -> tuple[Array, Array]:
            prior = jax.jacfwd(
                lambda mine: model.constrain(jnp.concatenate([u[:shared], mine]), known)[1][shared:].sum()
            )
            return (pull + (curvature * (mine - u[shared:])[None]).sum(axis=1) - prior(mine),) * 2

        def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            matrix, gradient = map(jnp.nan_to_num, jax.jacfwd(slope, has_aux=True)(carry[0]))
            root = cholesky(matrix[..., None], LEAST_PRECISION)
            covariance = eliminate(product(root, root.swapaxes(0, 1)), own)[0]
            return carry[0] - (covariance[..., 0] * gradient[None]).sum(axis=1).clip(-4, 4), covariance

        centre, covariance = jax.lax.fori_loop(0, PRIOR_STEPS, step, (u[shared:], jnp.zeros((own, own, 1))))
        return centre, cholesky(covariance)[..., 0]

    return Kernel(
        (model.signature,),
        conditional,
        [(shared + own,), (own,), (own, own), (model.known_size,)],
        4 * own**2,
        512,
    )


@dataclass(frozen=True, eq=False)
class Standardised:
    marginal: Marginal
    peak: Gaussian
    likelihood: Quadratics | None  # None where some are integrated out; the peak's own covariance then serves

    @classmethod
    def at(cls, marginal: Marginal, peak: Gaussian, over_beta: bool = False) -> "Standardised":
        """With `over_beta`, it serves every β that may be learned, and not only the peak's."""
        whole = marginal.coordinates.sampled.all()
        return cls(marginal, peak, quadratics(marginal, peak, over_beta) if whole else None)

    @property
    def layout(self) -> Layout:
        coordinates = self.marginal.coordinates
        return Layout(coordinates.shared, coordinates.groups, len(coordinates.own))

    @property
    def batch(self) -> int:
        return MARGINAL.grouped_batch

    def frames(self, y: Floats) -> tuple[Floats, Floats]:
        """Each experiment's centre (points, experiments, own) and root."""
        coordinates, count, covariance = self.marginal.coordinates, self.layout.leading, self.peak.covariance
        gap, centre = y[:, :count] - self.peak.centre[:count], self.layout.own_part(self.peak.centre[None])
        if self.likelihood is None:
            return centre + np.einsum("els,ns->nel", covariance.gain, gap), covariance.own_root[None]
        pull, curvature = self.likelihood.at(gap, y[:, coordinates.betas])
        cross, curvature = np.split(curvature, [coordinates.model.shared], axis=3)
        u = coordinates.unconstrained(self.peak.centre + np.pad(gap, ((0, 0), (0, y.shape[1] - count))))
        pull = pull + (cross * gap[:, None, None, : cross.shape[3]]).sum(axis=3)
        centre, root = _conditional(coordinates.model)(
            u.shape[:2], u, pull, curvature, coordinates.problem.start_known
        )
        return centre, root

    def points(self, y: Floats) -> tuple[Floats, Floats]:
        """The marginal's points, and each experiment's log Jacobian."""
        centre, root = self.frames(y)
        own = centre + (root * self.layout.own_part(y)[:, :, None]).sum(axis=3)
        volume = np.log(np.abs(np.einsum("neii->nei", root))).sum(axis=2)
        return np.hstack([y[:, : self.layout.leading], own.reshape(len(y), -1)]), volume

    def score(self, y: Floats) -> Scores:
        def part(rows: slice) -> Scores:
            x, volume = self.points(y[rows])
            scores = self.marginal.score(x)
            scores.terms[:, 1:] += volume
            return scores

        return Scores(*map_batches(part, len(y), halved(len(y), self.batch // 2, 2 * self.batch)))

    def gradient(self, y: Floats) -> Floats:
        (x, volume), count = self.points(y), self.layout.leading
        inner, nudge = self.marginal.gradient(x), MARGINAL.nudge * self.peak.covariance.widths()
        moved = (self.points(y + size * np.eye(1, y.shape[1], i)) for i, size in enumerate(nudge[:count]))
        leading = [((there - x) * inner).sum(axis=1) + (other - volume).sum(axis=1) for there, other in moved]
        own = (self.frames(y)[1] * self.layout.own_part(inner)[..., None]).sum(axis=2)
        return np.column_stack([*map(np.divide, leading, nudge), own.reshape(len(y), -1)])

    def near(self, centres: Floats) -> "Standardised":
        return replace(self, marginal=self.marginal.near(self.points(centres)[0][:2]))
