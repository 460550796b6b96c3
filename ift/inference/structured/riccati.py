"""One Gauss-Newton step on the path for many draws at once, by a Riccati recursion along a spline's knots.

On an element the residuals determine the coefficients that follow the left knot. So the linearised prior is a
Markov chain on the knots, δ′ = Φ δ + noise of covariance Q. A backward pass carries the least energy that is
still to come, ½ δᵀΛ δ, where δ ends in a 1 so that Λ holds the linear and constant terms too. A forward pass
then gives the step. Z cancels all of the determinant but a factor |I + ΛQ| for each element, and nothing of
the size of β is ever added to the data's terms, so no digits are lost as β grows.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ift.inference.compiled import Compiled, floats
from ift.inference.lanes import eliminate, product
from ift.inference.structured.element import Element
from ift.inference.structured.kernels import row_kernels
from ift.model.model import Model

LANES = 64  # draws a call
ELEMENTS, ROWS = 32, 128  # the most in a call


class Stretch(NamedTuple):
    """Consecutive elements of one experiment, and the measured rows on their left knots."""

    elements: Array  # (ELEMENTS, ...) first row, end of the rows, left, width, known, known slope, dose
    rows: Array  # (ROWS, ...) time, known, columns, measured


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
        self.known = known = len(model.covariates) + len(model.inputs)
        # The unknowns of an element are its slopes at the quadrature points, times its width.
        self.to_coefficients = np.linalg.inv(element.slopes[:, 1:])
        self.to_points = element.values[:, 1:] @ self.to_coefficients
        stretch = Stretch(
            floats(ELEMENTS, 4 + 2 * known + d),  # type: ignore[arg-type]
            floats(ROWS, 1 + known + len(model.columns) + len(model.observations)),  # type: ignore[arg-type]
        )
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

    def _linearise(self, window: Array, values: Array, place: Array) -> tuple[Array, Array, Array]:
        """The residual and ∂f/∂z at the points, both times the width; and the slope of the dose's effect."""
        d, k, element = self.states, self.degree, self.element
        (left, width), (known, known_slope, dose) = (
            place[:2],
            jnp.split(place[2:], [self.known, 2 * self.known]),
        )
        add_dose = jax.vmap(lambda z: self.model.add_dose(z, dose), 1, 1)
        start, through_dose = jax.jvp(add_dose, (window[0],), (jnp.ones((d, LANES)),))
        coefficients = [start, *window[1:]]
        z, slope = (
            sum(column[None, :, None] * c[:, None] for column, c in zip(design.T, coefficients, strict=True))
            for design in (element.values, element.slopes)
        )
        elapsed = width * element.points
        field = jax.vmap(jax.vmap(self.model.field, (None, 1, 1, None), 1), (0, 1, None, 0), 1)
        known = known[None] + elapsed[:, None] * known_slope[None]
        rate, linear = jax.linearize(lambda z: field(left + elapsed, z, values, known), z)
        gain = jnp.stack(
            [linear(np.broadcast_to(unit[:, None, None], (d, k, LANES))) for unit in np.eye(d)], 2
        )
        # An experiment's last knot has an element of no width.
        residual = jnp.where(width > 0, slope - width * rate, 0.0)
        return residual, jnp.where(width > 0, width * gain, 0.0), through_dose

    def _across(
        self, ahead: Ahead, window: Array, values: Array, precision: Array, place: Array
    ) -> tuple[Ahead, Array]:
        """Residuals and slopes are ordered by state, then by point."""
        d, k, weights, width = self.states, self.degree, self.element.weights, place[1]
        residual, gain, through_dose = self._linearise(window, values, place)
        jacobian = (gain[:, :, :, None] * self.to_points[None, :, None, :, None]).reshape(d * k, d * k, LANES)
        inverse = eliminate(jnp.eye(d * k)[:, :, None] - jacobian, d * k)[0].reshape(d, k, d * k, LANES)
        weight = precision[:, None] * weights[None, :, None]
        physics = jnp.sum(weight * residual**2, axis=(0, 1)) / (2 * jnp.where(width > 0, width, 1.0))
        # What drives the slopes, as a function of δ; and how a push on them reaches the right knot.
        drive = jnp.concatenate([gain * through_dose[None, None], -residual[:, :, None]], axis=2)
        drive = drive.reshape(d * k, d + 1, LANES)
        reach = jnp.sum(inverse * weights[None, :, None, None], axis=1)
        spread = reach.swapaxes(0, 1) * (width / weight).reshape(d * k, 1, LANES)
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
        known, columns, measured = jnp.split(row[1:], [self.known, self.known + len(self.model.columns)])
        centre = jnp.full(len(measured), jnp.nan)
        terms = jax.vmap(row_kernels(self.model).of_path, (1, 1, *[None] * 5), -1)
        misfit, gradient, curvature = terms(z, values, row[0], known, columns, measured, centre)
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
