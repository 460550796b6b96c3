"""How long an Euler-Maruyama step may be."""

from functools import partial

import jax
import numpy as np

from ift.arrays import Floats
from ift.data.experiment import Experiment
from ift.model.model import Model

# Euler's method misjudges a rate r by the fraction r * step / 2.
AIMED_TURN = 0.01
LARGEST_TURN = 0.1
MOST_STEPS_A_ROW = 100


def rates_along(model: Model, experiment: Experiment, values: Floats, times: Floats, z: Floats) -> Floats:
    """The size of the Jacobian's largest eigenvalue at each point of a path."""
    jacobians = np.asarray(_jacobians(model, times, z, values, experiment.known(times)))
    return np.abs(np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0.0, neginf=0.0))).max(axis=1)


def governing_rate(rates: Floats) -> float:
    """The usual rate governs accuracy; a brief peak need only stay stable."""
    return max(float(np.median(rates)), float(rates.max()) / 10)


def default_step(experiment: Experiment, rate: float) -> float:
    span = experiment.end - experiment.start
    accurate = AIMED_TURN / max(rate, 2 / span)
    return max(accurate, span / (MOST_STEPS_A_ROW * len(experiment.times)))


@partial(jax.jit, static_argnums=0)
def _jacobians(
    model: Model, times: jax.Array, z: jax.Array, values: jax.Array, known: jax.Array
) -> jax.Array:
    return jax.vmap(jax.jacfwd(model.field, argnums=1), (0, 0, None, 0))(times, z, values, known)
