"""The Gaussian guides: their parameters, the maps g from standard normal noise, and their entropies."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ift.arrays import Bools, Floats
from ift.inference.meanfield.tables import Array
from ift.inference.meanfield.vector import by_experiment, positions
from ift.model.model import Model

STANDARD_NORMAL_ENTROPY = 0.5 * (1 + math.log(2 * math.pi))


class PathGuide(NamedTuple):
    """φ or φ̃: independent normals for the free coefficients, (experiments, states, functions − 1)."""

    mean: Array
    raw_sd: Array  # before the softplus

    def given(self, slope: Array | None, offset: Array) -> "PathGuide":
        """The guide for a λ at that offset from its mean. Without a slope it is the same for every λ."""
        return self if slope is None else self._replace(mean=self.mean + along(slope, offset))

    def draw(self, noise: Array) -> Array:
        return self.mean + softplus(self.raw_sd) * noise

    def entropy(self) -> Array:
        return _entropy(self.raw_sd)


class UnknownsGuide(NamedTuple):
    """ψ: a normal for the unconstrained unknowns, the shared ones first, then each experiment's."""

    mean: Array  # (unknowns,)
    raw_sd: Array  # (unknowns,) the diagonal of the Cholesky factor, before the softplus
    lower: Array  # (shared, shared) the factor below its diagonal, where `correlated` allows
    own: Array | None = None  # (experiments, its own unknowns, unknowns) the rest of it, in the linear family

    def draw(self, model: Model, noise: Array) -> Array:
        mixed = jnp.sum(jnp.where(correlated(model), self.lower, 0.0) * noise[None, : model.shared], axis=1)
        if self.own is None:
            rest = jnp.zeros(len(noise) - model.shared)
        else:
            noises = by_experiment(model, len(self.own), noise)[:, None, :]
            rest = jnp.sum(jnp.where(_earlier(model)[None], self.own, 0.0) * noises, axis=2).ravel()
        return self.mean + softplus(self.raw_sd) * noise + jnp.concatenate([mixed, rest])

    def entropy(self) -> Array:
        return _entropy(self.raw_sd)

    def factor(self, model: Model) -> Floats:
        """The whole Cholesky factor, in NumPy."""
        factor = np.diag(np.logaddexp(0.0, self.raw_sd))
        factor[: model.shared, : model.shared] += np.where(correlated(model), self.lower, 0.0)
        if self.own is not None:
            for where, block in zip(positions(model, len(self.own)), self.own, strict=True):
                factor[np.ix_(where[model.shared :], where)] += np.where(_earlier(model), block, 0.0)
        return factor


class Guides(NamedTuple):
    """What the outer optimiser moves."""

    path: PathGuide
    unknowns: UnknownsGuide
    raw_beta: Array  # (1,) or (states,) when β is learned, as T softplus(raw_beta); else (0,)


def along(slope: Array, offset: Array) -> Array:
    """How far w moves, for a slope (experiments, unknowns, states, functions − 1) and an unconstrained λ."""
    return jnp.einsum("eusf,eu->esf", slope, offset)


def softplus(raw: Array) -> Array:
    # Written out because jax.nn.softplus, with its log1p, is a large share of a step on a CPU.
    return jnp.where(raw > 30, raw, jnp.log(1 + jnp.exp(jnp.clip(raw, -30, 30))))


def inverse_softplus(value: Floats | float) -> Floats:
    return np.asarray(value + np.log(-np.expm1(-value)))


def correlated(model: Model) -> Bools:
    """In the paper θ has a full-rank guide. Initial states and noise do not."""
    theta = np.array([unknown.role != "noise" for unknown in model.unknowns[: model.shared]], dtype=bool)
    return np.tril(np.outer(theta, theta), -1)


def _earlier(model: Model) -> Bools:
    """For each of an experiment's own unknowns, those that come before it."""
    return np.tri(len(model.unknowns), k=-1, dtype=bool)[model.shared :]


def _entropy(raw_sd: Array) -> Array:
    return jnp.sum(jnp.log(softplus(raw_sd))) + STANDARD_NORMAL_ENTROPY * raw_sd.size
