"""One chain of NumPyro's NUTS, in coordinates in which the posterior is roughly a standard normal.

NumPyro shrinks the mass matrix that it estimates towards 0.001 times the identity, which would swamp
the variances of a sharp posterior in any other coordinates.
"""

import time
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from ift.arrays import Bools, Floats, Ints
from ift.baselines.nuts.density import Records, evaluate, potential
from ift.model.model import Model
from ift.settings.baselines import Nuts

BLOCK, FIRST_BLOCK = 250, 10  # iterations between reports of progress: the most, and before any is timed
BLOCK_SECONDS = 0.5  # slow iterations come in shorter blocks, which changes no draw


class Frame(NamedTuple):
    """position = centre + factor @ whitened"""

    centre: Floats
    factor: Floats

    def positions(self, whitened: Floats) -> Floats:
        return self.centre + whitened @ self.factor.T


Target = tuple[Records, Frame]
Report = Callable[[float], bool]  # takes the fraction done, and says whether to go on


class Chain(NamedTuple):
    positions: Floats  # (draws, dimension)
    diverged: Bools
    leapfrogs: Ints

    def part(self, first: int, last: int | None = None) -> "Chain":
        return Chain(self.positions[first:last], self.diverged[first:last], self.leapfrogs[first:last])


def run_chain(
    model: Model, target: Target, start: Floats, settings: Nuts, rng: np.random.Generator, report: Report
) -> Chain:
    """`start` is in whitened coordinates. The result holds every iteration made, warm-up included."""
    begin, advance = _kernels(
        model, settings.warmup, settings.adapt_mass, settings.target_accept, settings.max_tree_depth
    )
    records, frame = target
    (energy,), (gradient,) = evaluate(model, records, frame.positions(start[None]))
    target = jax.device_put(target)
    state = begin(rng.integers(2**31), ParamInfo(start, energy, gradient @ frame.factor), target)
    total = settings.warmup + settings.draws
    blocks, done, size = [], 0, FIRST_BLOCK
    while True:
        count, began = min(size, total - done), time.perf_counter()
        state, block = advance(state, count, target)
        blocks.append([field[:count] for field in jax.device_get(block)])
        size = int(np.clip(count * BLOCK_SECONDS / (time.perf_counter() - began), 1, min(4 * count, BLOCK)))
        done += count
        if not report(done / total) or done == total:
            break
    whitened, diverged, leapfrogs = (np.concatenate(field) for field in zip(*blocks, strict=True))
    return Chain(frame.positions(whitened), diverged, leapfrogs)


@lru_cache(maxsize=8)
def _kernels(
    model: Model, warmup: int, adapt_mass: bool, target_accept: float, max_tree_depth: int
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def whitened_potential(records: Records, frame: Frame, whitened: Array) -> Array:
        return potential(model, records, jnp.dot(frame.factor, whitened) + frame.centre)

    init_kernel, sample_kernel = hmc(
        potential_fn_gen=lambda *target: partial(whitened_potential, *target), algo="NUTS"
    )

    def begin(seed: Array, start: ParamInfo, target: Target) -> HMCState:
        return init_kernel(
            start,
            warmup,
            step_size=0.5,
            dense_mass=True,
            adapt_mass_matrix=adapt_mass,
            target_accept_prob=target_accept,
            max_tree_depth=max_tree_depth,
            trajectory_length=None,
            model_args=target,
            rng_key=jax.random.key(seed),
        )

    def advance(state: HMCState, count: Array, target: Target) -> tuple[HMCState, Any]:
        def iterate(index: Array, carry: tuple[HMCState, Any]) -> tuple[HMCState, Any]:
            state = sample_kernel(carry[0], model_args=target)
            latest = (state.z, state.diverging, state.num_steps)
            return state, tuple(kept.at[index].set(new) for kept, new in zip(carry[1], latest, strict=True))

        empty = (jnp.zeros((BLOCK, len(state.z))), jnp.zeros(BLOCK, bool), jnp.zeros(BLOCK, int))
        return jax.lax.fori_loop(0, count, iterate, (state, empty))

    return jax.jit(begin), jax.jit(advance)
