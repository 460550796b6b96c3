"""One Gauss-Newton step on the path for many draws at once, by a Riccati recursion along a spline's knots.

On an element the residuals determine the coefficients that follow the left knot. So the linearised prior is a
Markov chain on the knots, δ′ = Φ δ + noise of covariance Q. A backward pass carries the least energy that is
still to come, ½ δᵀΛ δ, where δ ends in a 1 so that Λ holds the linear and constant terms too. A forward pass
then gives the step. Z cancels all of the determinant but a factor |I + ΛQ| for each element, and nothing of
the size of β is ever added to the data's terms, so no digits are lost as β grows (Bell, 1994, for the
iterated smoother as Gauss-Newton).
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ift.inference.collocation.element import Element
from ift.inference.collocation.kernels import residuals, row_kernels
from ift.inference.likelihood import reading_size
from ift.inference.numerics.compiled import Compiled, floats
from ift.inference.numerics.lanes import eliminate, product
from ift.inference.timeline.legs import Leg, leg_size
from ift.model.model import Model

LANES = 64  # draws a call
ELEMENTS, ROWS = 32, 128  # the most in a call


class Stretch(NamedTuple):
    """Consecutive elements of one experiment, and the measured rows on their left knots."""

    elements: Array  # (ELEMENTS, ...) first row, end of the rows, leg
    rows: Array  # (ROWS, ...) readings


class Ahead(NamedTuple):
    """Sums over the elements after a knot."""

    form: Array  # Λ (states + 1, states + 1, lanes)
    physics: Array  # βH of the path as it stands
    misfit: Array
    log_determinant: Array


class Riccati:
    def __init__(self, model: Model, element: Element) -> None:
        self.model, self.element = model, element
        self.states, self.degree = d, k = len(model.states), element.size - 1
        # The unknowns of an element are its slopes at the quadrature points, times its width.
        self.to_coefficients = np.linalg.inv(element.slopes[:, 1:])
        self.to_points = element.values[:, 1:] @ self.to_coefficients
        stretch = Stretch(floats(ELEMENTS, 2 + leg_size(model)), floats(ROWS, reading_size(model)))  # type: ignore[arg-type]
        ahead = Ahead(floats(d + 1, d + 1, LANES), *[floats(LANES)] * 3)  # type: ignore[arg-type]
        path, values = floats(ELEMENTS * k + 1, d, LANES), floats(len(model.unknowns), LANES)
        subject = (model.signature, element.signature)
        self.backward = Compiled(
            ("backward", *subject), self._backward, ahead, path, values, floats(d, LANES), stretch, 0
        )
        gains = floats(ELEMENTS, k * d, d + 1, LANES)
        self.forward = Compiled(("forward",), self._forward, floats(d, LANES), gains, 0)

    def _backward(
        self, ahead: Ahead, path: Array, values: Array, precision: Array, stretch: Stretch, count: Array
    ) -> tuple[Ahead, Array]:
        """Also gives each element's gains: the step of its coefficients, from that of its left knot."""
        d, k = self.states, self.degree

        def cross(number: Array, carry: tuple[Ahead, Array]) -> tuple[Ahead, Array]:
            index = count - 1 - number
            window, place = jax.lax.dynamic_slice_in_dim(path, index * k, k + 1), stretch.elements[index]
            ahead, gain = self._across(carry[0], window, values, precision, place[2:])
            ahead = jax.lax.fori_loop(
                place[0].astype(int),
                place[1].astype(int),
                lambda row, ahead: self._measure(ahead, window[0], values, stretch.rows[row]),
                ahead,
            )
            return ahead, jax.lax.dynamic_update_index_in_dim(carry[1], gain, index, 0)

        return jax.lax.fori_loop(0, count, cross, (ahead, jnp.zeros((ELEMENTS, k * d, d + 1, LANES))))  # type: ignore[no-any-return]

    def _linearise(self, window: Array, values: Array, row: Array) -> tuple[Array, ...]:
        """Of one draw: the width; the residual and ∂f/∂z at the points, times it; and the entry's slope."""
        leg, points = Leg(self.model, row, values), self.element.points
        residual, z = residuals(self.element, points, leg, window)
        gain = jax.vmap(jax.jacfwd(leg.rate, 1), out_axes=1)(leg.width * points, z)
        through_dose = jax.jvp(leg.enter, (window[0],), (jnp.ones(self.states),))[1]
        # An experiment's last knot has an element of no width.
        residual, gain = (jnp.where(leg.width > 0, leg.width * part, 0.0) for part in (residual.T, gain))
        return leg.width, residual, gain, through_dose

    def _across(
        self, ahead: Ahead, window: Array, values: Array, precision: Array, leg: Array
    ) -> tuple[Ahead, Array]:
        """Residuals and slopes are ordered by state, then by point."""
        d, k, weights = self.states, self.degree, self.element.weights
        width, residual, gain, through_dose = jax.vmap(self._linearise, (-1, -1, None), -1)(
            window, values, leg
        )
        jacobian = (gain[:, :, :, None] * self.to_points[None, :, None, :, None]).reshape(d * k, d * k, LANES)
        inverse = eliminate(jnp.eye(d * k)[:, :, None] - jacobian, d * k)[0].reshape(d, k, d * k, LANES)
        weight = precision[:, None] * weights[None, :, None]
        physics = jnp.sum(weight * residual**2, axis=(0, 1)) / (2 * jnp.where(width > 0, width, 1.0))
        # What drives the slopes, as a function of δ; and how a push on them reaches the right knot.
        drive = jnp.concatenate([gain * through_dose[None, None], -residual[:, :, None]], axis=2)
        drive = drive.reshape(d * k, d + 1, LANES)
        reach = jnp.sum(inverse * weights[None, :, None, None], axis=1)
        spread = reach.swapaxes(0, 1) * (width[None, None] / weight).reshape(d * k, 1, LANES)
        kept = jnp.eye(d, d + 1)[:, :, None] * through_dose[:, None]
        transition = kept + product(reach, drive)
        form = ahead.form
        coupling = product(form[:, :d], product(reach, spread)) + np.eye(d + 1, d)[:, :, None]
        solved, log_determinant = eliminate(jnp.concatenate([coupling, form], axis=1), d)
        last = np.eye(d + 1)[d][None, :, None]
        pull = product(solved[:, d : 2 * d], transition) + solved[:, 2 * d :] * last
        form = product(transition.swapaxes(0, 1), pull[:d]) + last.swapaxes(0, 1) * pull[d:]
        slopes = product(inverse.reshape(d * k, d * k, LANES), drive - product(spread, pull[:d]))
        slopes = slopes.reshape(d, k, d + 1, LANES)
        gains = kept[None] + sum(
            column[:, None, None, None] * slopes[None, :, point]
            for point, column in enumerate(self.to_coefficients.T)
        )
        return Ahead(
            (form + form.swapaxes(0, 1)) / 2,
            ahead.physics + physics,
            ahead.misfit,
            ahead.log_determinant + log_determinant,
        ), gains.reshape(k * d, d + 1, LANES)

    def _measure(self, ahead: Ahead, z: Array, values: Array, row: Array) -> Ahead:
        misfit, gradient, curvature = jax.vmap(row_kernels(self.model).of_path, (1, 1, None), -1)(
            z, values, row
        )
        top = jnp.concatenate([curvature, gradient[:, None]], axis=1)
        form = jnp.concatenate([top, jnp.concatenate([gradient, 2 * misfit[None]])[None]])
        return ahead._replace(form=ahead.form + form, misfit=ahead.misfit + misfit)

    def _forward(self, step: Array, gains: Array, count: Array) -> tuple[Array, Array]:
        """From the first knot's step: the last knot's, and those of all coefficients after the first."""
        d = self.states

        def cross(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            gain = gains[index]
            steps = gain[:, d] + sum(gain[:, state] * carry[0][state][None] for state in range(d))
            return steps[-d:], jax.lax.dynamic_update_index_in_dim(carry[1], steps, index, 0)

        return jax.lax.fori_loop(0, count, cross, (step, jnp.zeros((ELEMENTS, self.degree * d, LANES))))  # type: ignore[no-any-return]


riccati_kernels = lru_cache(maxsize=32)(Riccati)
