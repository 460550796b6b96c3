"""Legs: stretches of time over which the equations are smooth, each a row of numbers.

A row holds the start, the width, the covariates and inputs just after the start, their slopes, and the dose.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ift.arrays import Floats
from ift.model.model import Model

START, WIDTH = 0, 1
BLUR = 0.15  # of a leg: the least at which a sum over three Gauss points hardly depends on where a jump falls


def leg_size(model: Model) -> int:
    return 2 + 2 * model.known_size + len(model.states)


class Leg:
    """A leg as one draw sees it, in JAX. Kernels open it for each draw, so it may depend on the unknowns."""

    def __init__(self, model: Model, row: Any, values: Any) -> None:
        self.model, self.values, self.start, self.width = model, values, row[START], row[WIDTH]
        self._known, self._slope, self._dose = jnp.split(row[2:], [model.known_size, 2 * model.known_size])

    def enter(self, z: Any) -> Any:
        """The state just after the start, from the state just before."""
        return self.model.add_dose(z, self._dose)

    def rate(self, elapsed: Any, z: Any) -> Any:
        """dz/dt."""
        t, known = self._inside(elapsed)
        return self.model.field(t, z, self.values, known)

    def blurred_rate(self, elapsed: Any, z: Any) -> Any:
        """dz/dt for a quadrature over the leg, which cannot see a sharp jump."""
        t, known = self._inside(elapsed)
        return self.model.blurred_field(t, z, self.values, known, BLUR * self.width)

    def _inside(self, elapsed: Any) -> tuple[Any, Any]:
        """Staying just inside the leg picks the right branch of an equation that jumps at its ends."""
        margin = jnp.minimum(1e-10 * self.width + 9e-16 * jnp.abs(self.start + self.width), self.width / 2)
        return self.start + jnp.clip(
            elapsed, margin, self.width - margin
        ), self._known + elapsed * self._slope


def on_lanes(model: Model, row: Any, values: Any, action: Callable[..., Any], *arguments: Any) -> Any:
    """`action(leg, *arguments)` for each draw, with the draws along the last axis of everything."""
    return jax.vmap(lambda own, *rest: action(Leg(model, row, own), *rest), -1, -1)(values, *arguments)


def doses_of(model: Model, legs: Floats) -> Floats:
    return legs[..., -len(model.states) :]


def entered(model: Model, legs: Floats, z: Floats) -> Floats:
    """`Leg.enter` in NumPy, for states (..., legs, states)."""
    dose = doses_of(model, legs)
    return np.where(dose != 0, model.from_user(model.to_user(z) + dose), z) if dose.any() else z


def subdivide(nodes: Floats, pieces: np.ndarray) -> Floats:
    """Cut each gap between nodes into its number of equal pieces, keeping the nodes exactly."""
    gap = np.repeat(np.arange(len(pieces)), pieces)
    step = np.arange(len(gap)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    return np.append(nodes[gap] + np.diff(nodes)[gap] * step / pieces[gap], nodes[-1])
