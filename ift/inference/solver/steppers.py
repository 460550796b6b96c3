"""Single steps of an ODE solver for many lanes, each giving the new state and an estimate of its error.

States are (states, lanes). `slope(elapsed, z)` takes each lane's own time.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ift.inference.numerics.lanes import eliminate

Slope = Callable[[Array, Array], Array]
Stepper = Callable[[Slope, Array, Array, Array], tuple[Array, Array]]

# The last row of weights is the solution.
_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


def dormand_prince(slope: Slope, elapsed: Array, z: Array, h: Array) -> tuple[Array, Array]:
    """Explicit, of order 5 (Dormand and Prince, 1980)."""

    # A loop, because XLA would recompute earlier stages inside each later one.
    def stage(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes, weights = carry[0], jnp.asarray(_WEIGHTS)[index]
        there = z + h[None] * sum(weights[j] * slopes[j] for j in range(len(weights)))
        new = slope(elapsed + jnp.asarray(_TIMES)[index] * h, there)
        return jax.lax.dynamic_update_index_in_dim(slopes, new, index, 0), there

    slopes, end = jax.lax.fori_loop(0, len(_TIMES), stage, (jnp.zeros((len(_TIMES), *z.shape)), z))
    return end, h[None] * sum(w * k for w, k in zip(_ERROR, slopes, strict=True) if w)


def rosenbrock(slope: Slope, elapsed: Array, z: Array, h: Array) -> tuple[Array, Array]:
    """Rodas3 (Sandu and others, 1997): linearly implicit, L-stable and of order 3, for stiff equations."""
    here, linear = jax.linearize(slope, elapsed, z)
    directions = jnp.broadcast_to(jnp.eye(len(z))[:, :, None], (len(z), *z.shape))
    gain = jax.vmap(lambda direction: linear(jnp.zeros_like(h), direction), out_axes=1)(directions)
    drift = h[None] * linear(jnp.ones_like(h), jnp.zeros_like(z))
    # A bad pivot costs a rejected step, after which the diagonal grows.
    inverse = eliminate(directions * (2 / h)[None, None] - gain, len(z))[0]

    def solve(right: Array) -> Array:
        return jnp.sum(inverse * right[None], axis=1)

    k1 = solve(here + 0.5 * drift)
    k2 = solve(here + 4 * k1 / h[None] + 1.5 * drift)
    k3 = solve(slope(elapsed + h, z + 2 * k1) + (k1 - k2) / h[None])
    k4 = solve(slope(elapsed + h, z + 2 * k1 + k3) + (k1 - k2 - 8 / 3 * k3) / h[None])
    return z + 2 * k1 + k3 + k4, k4
