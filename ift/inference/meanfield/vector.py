"""All unknowns as one unconstrained vector: the shared ones, then each experiment's own."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ift.arrays import Floats, Ints
from ift.model.model import Model


def positions(model: Model, experiments: int) -> Ints:
    """Where each unknown of each experiment lies in the vector: (experiments, unknowns)."""
    own = len(model.unknowns) - model.shared
    index = np.arange(len(model.unknowns))
    return index + np.outer(np.arange(experiments), own * (index >= model.shared))


def position_of(model: Model, values: Floats, known: Floats | None = None) -> Floats:
    """From values of shape (experiments, unknowns)."""
    free = model.unconstrain(values, known)
    return np.concatenate([free[0, : model.shared], free[:, model.shared :].ravel()])


def by_experiment(model: Model, experiments: int, position: Array) -> Array:
    """(experiments, unknowns). A gather would keep XLA from fusing a loop."""
    shared = jnp.broadcast_to(position[: model.shared], (experiments, model.shared))
    own = position[model.shared :].reshape(experiments, len(model.unknowns) - model.shared)
    return jnp.concatenate([shared, own], axis=1)


def constrain(model: Model, known: Array | Floats, position: Array) -> tuple[Array, Array]:
    """The values (experiments, unknowns), and the log prior."""
    values, log_prior = jax.vmap(model.constrain)(by_experiment(model, len(known), position), known)
    return values, log_prior[0, : model.shared].sum() + log_prior[:, model.shared :].sum()


@partial(jax.jit, static_argnums=0)
def values_at(model: Model, known: Array, vectors: Array) -> Array:
    return jax.vmap(lambda position: constrain(model, known, position)[0])(vectors)
