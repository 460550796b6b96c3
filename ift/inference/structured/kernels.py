"""The jitted pieces of the negative log posterior: one element, one measured row, one experiment's unknowns.

Each kernel is compiled once for a model, for a fixed number of items, and takes all data as arguments.
Refining the knots, changing the batch or fitting other data compiles nothing new.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ift.arrays import Floats
from ift.inference.compiled import Compiled, floats
from ift.inference.lanes import eliminate
from ift.inference.structured.element import Element, lagrange
from ift.model.model import Model

Shape = tuple[int, ...]
PROBES = np.array([0.02, 0.35, 0.65, 0.98])  # where an element's residual is compared with its interpolant


class Kernel:
    """Applies a function of one item to arrays that broadcast over any leading axes."""

    def __init__(
        self,
        subject: tuple[str | None, ...],
        function: Callable[..., Sequence[Array]],
        shapes: Sequence[Shape],
        chunk: int,
    ) -> None:
        self.shapes, self.chunk = shapes, chunk
        self.cuts = np.cumsum([0, *(math.prod(shape) for shape in shapes)])

        def unpack(row: Array) -> Sequence[Array]:
            spans = zip(self.cuts[:-1], self.cuts[1:], shapes, strict=True)
            return function(*(row[first:last].reshape(shape) for first, last, shape in spans))

        # One packed argument, because each argument of a jitted call costs as much as many items.
        self.compiled = Compiled(
            (function.__qualname__, *subject), jax.vmap(unpack), floats(chunk, self.cuts[-1])
        )

    def __call__(self, leading: Shape, *arrays: np.ndarray) -> list[Floats]:
        count = math.prod(leading)
        packed = np.empty((-(-count // self.chunk) * self.chunk, self.cuts[-1]))
        view = packed[:count].reshape(*leading, -1)
        for first, last, shape, array in zip(self.cuts, self.cuts[1:], self.shapes, arrays, strict=False):
            view[..., first:last] = array.reshape(*array.shape[: array.ndim - len(shape)], last - first)
        packed[count:] = packed[0]
        outputs: list[Floats] = []
        for first in range(0, count, self.chunk):
            parts = self.compiled(packed[first : first + self.chunk])
            outputs = outputs or [np.empty((len(packed), *part.shape[1:])) for part in parts]
            for output, part in zip(outputs, parts, strict=True):
                output[first : first + self.chunk] = part
        return [output[:count].reshape(*leading, *output.shape[1:]) for output in outputs]


def _chunk(numbers_an_item: int, most: int) -> int:
    """As many items as keep a call's output in the processor's cache."""
    return int(np.clip(2 ** math.floor(math.log2(max(2**17 / numbers_an_item, 1))), 1, most))


def _gram(left: Array, right: Array) -> Array:
    """leftᵀ right. For small matrices a fused sum beats a batch of matrix products."""
    if len(left) <= 16:
        return sum(a[:, None] * b[None, :] for a, b in zip(left, right, strict=True))  # type: ignore[return-value]
    return left.T @ right


def _apply(matrix: Floats, window: Array) -> Array:
    return _gram(jnp.asarray(matrix.T), window)


class ElementKernels:
    """Functions of (coefficients, values, precision, left, width, known, known slope, dose).

    The residual is r = dz/dt − f at the quadrature points, and βH = ½ Σ precision · weight · width · r².
    """

    def __init__(self, model: Model, element: Element) -> None:
        self.model, self.element = model, element
        states, unknowns = len(model.states), len(model.unknowns)
        known = len(model.covariates) + len(model.inputs)
        shapes = [(element.size, states), (unknowns,), (states,), (), (), (known,), (known,), (states,)]
        block, subject = element.size * states, (model.signature, element.signature)
        self.residual = Kernel(subject, self._residual, shapes, _chunk(4 * block, 1024))
        self.error = Kernel(subject, self._error, shapes, _chunk(block**2, 256))
        self.jacobian = Kernel(subject, self._jacobian, shapes, _chunk(block**2, 256))
        self.path = Kernel(subject, self._path, shapes, _chunk(block**2, 1024))
        self.joint = Kernel(subject, self._joint, shapes, _chunk((block + unknowns) ** 2, 256))

    def _at(self, points: Floats, window: Array, values: Array, *place: Array) -> tuple[Array, tuple]:
        """The path's slope at `points`, and the arguments of the field there."""
        left, width, known, known_slope, dose = place
        design, slopes = self.element.design(points)
        window = jnp.concatenate([self.model.add_dose(window[0], dose)[None], window[1:]])
        elapsed = width * points
        known = known[None] + elapsed[:, None] * known_slope[None]
        return _apply(slopes, window) / width, (left + elapsed, _apply(design, window), values, known)

    def _field(self, function: Callable[..., Array], arguments: tuple) -> Array:
        return jax.vmap(function, in_axes=(0, 0, None, 0))(*arguments)

    def _residual(self, window: Array, values: Array, precision: Array, *place: Array) -> tuple[Array]:
        slope, arguments = self._at(self.element.points, window, values, *place)
        return (slope - self._field(self.model.field, arguments),)

    def _error(self, window: Array, values: Array, precision: Array, *place: Array) -> tuple[Array]:
        """For a spline, the error in each state caused by the part of r between the points that H sees."""
        points, width = self.element.points, place[1]
        slope, arguments = self._at(np.concatenate([points, PROBES]), window, values, *place)
        residual, probed = jnp.split(slope - self._field(self.model.field, arguments), [len(points)])
        unseen = width * (probed - _apply(lagrange(points)(PROBES)[0], residual))
        # A stiff direction forgets a push long before the element ends.
        t, z, _, known = arguments
        middle = len(points) // 2
        gain = jax.jacfwd(self.model.field, 1)(t[middle], z[middle], values, known[middle])
        system = jnp.concatenate([np.eye(len(gain)) - width / 8 * gain, unseen.T], axis=1)
        return (jnp.abs(eliminate(system[..., None], len(gain))[0][:, len(gain) :, 0]).max(axis=1),)

    def _linearise(self, window: Array, values: Array, *place: Array) -> tuple[Array, Array, tuple]:
        """r (points, states) and its Jacobian (points, states, functions · states)."""
        element, width, dose = self.element, place[1], place[-1]
        slope, arguments = self._at(element.points, window, values, *place)
        gain = self._field(jax.jacfwd(self.model.field, 1), arguments)
        jacobian = (
            np.einsum("qa,ij->qiaj", element.slopes, np.eye(len(dose))) / width
            - element.values[:, None, :, None] * gain[:, :, None, :]
        )
        if any(state.log for state in self.model.states):
            through_dose = jax.jvp(
                lambda z: self.model.add_dose(z, dose), (window[0],), (jnp.ones_like(dose),)
            )
            jacobian *= jnp.where(np.arange(element.size)[:, None] == 0, through_dose[1][None], 1)[None, None]
        residual = slope - self._field(self.model.field, arguments)
        return residual, jacobian.reshape(*residual.shape, -1), arguments

    def _jacobian(self, window: Array, values: Array, precision: Array, *place: Array) -> tuple[Array]:
        return (self._linearise(window, values, *place)[1].reshape(-1, window.size),)

    def _normal_equations(self, residual: Array, jacobian: Array, precision: Array, width: Array) -> tuple:
        """Energy, gradient, band and right-knot block; and the weighted r and Jacobian behind them."""
        root = jnp.sqrt(width * self.element.weights[:, None] * precision[None])
        weighted, jacobian = (root * residual).ravel(), (root[:, :, None] * jacobian).reshape(root.size, -1)
        size, own = jacobian.shape[1], jacobian.shape[1] - len(precision)
        matrix = _gram(jacobian, jacobian)
        # Rereading the rows at a length one greater shifts each onto its diagonal.
        band = jnp.pad(matrix.ravel(), (0, size))[: own * (size + 1)].reshape(own, size + 1)[:, :size]
        band = jnp.where(np.add.outer(np.arange(own), np.arange(size)) < size, band, 0)
        gradient = _gram(jacobian, weighted[:, None])[:, 0]
        return (jnp.sum(weighted**2) / 2, gradient, band, matrix[own:, own:]), root, weighted, jacobian

    def _path(self, window: Array, values: Array, precision: Array, *place: Array) -> tuple[Array, ...]:
        residual, jacobian, _ = self._linearise(window, values, *place)
        return self._normal_equations(residual, jacobian, precision, place[1])[0]  # type: ignore[no-any-return]

    def _joint(self, window: Array, values: Array, precision: Array, *place: Array) -> tuple[Array, ...]:
        """As `path`, then the gradient, cross block and own block of the values."""
        residual, jacobian, arguments = self._linearise(window, values, *place)
        terms, root, weighted, jacobian = self._normal_equations(residual, jacobian, precision, place[1])
        by_values = -root[:, :, None] * self._field(jax.jacfwd(self.model.field, 2), arguments)
        by_values = by_values.reshape(root.size, -1)
        gradient = _gram(by_values, weighted[:, None])[:, 0]
        return *terms, gradient, _gram(jacobian, by_values), _gram(by_values, by_values)


class RowKernels:
    """Functions of (z, values, time, known, columns, measured, centre): energy, gradient and curvature.

    Where `centre` is not NaN it stands in for the centre that the path predicts.
    """

    def __init__(self, model: Model) -> None:
        self.model, subject = model, (model.signature,)
        states, unknowns, observed = len(model.states), len(model.unknowns), (len(model.observations),)
        known = len(model.covariates) + len(model.inputs)
        shapes = [(states,), (unknowns,), (), (known,), (len(model.columns),), observed, observed]
        self.path = Kernel(subject, self.of_path, shapes, _chunk(states**2, 1024))
        self.joint = Kernel(subject, self._joint, shapes, _chunk((states + unknowns) ** 2, 256))
        self.exact = Kernel(subject, self._exact, shapes, 1024)

    def _exact(self, z: Array, values: Array, t: Array, *row: Array) -> tuple[Array]:
        return (-self.model.log_likelihood(t, z, values, *row[:3]),)

    def _terms(self, z: Array, values: Array, t: Array, *row: Array) -> tuple[Array, tuple[Array, ...]]:
        """Each observation's energy and features in one vector, to be differentiated together."""
        known, columns, measured, centre = row
        energies, present = [], []
        features: list[Array] = []
        weights: list[Array] = []
        every = self.model.observation_arguments(t, z, values, known, columns)
        for index, (observation, arguments) in enumerate(zip(self.model.observations, every, strict=True)):
            family, y = observation.family, measured[index]
            moved = zip(arguments, family.recentre(centre[index], *arguments), strict=True)
            arguments = tuple(jnp.where(jnp.isnan(centre[index]), kept, new) for kept, new in moved)
            energies.append(-family.smooth_log_density(y, *arguments))
            own_features, own_weights = family.information(y, *arguments)
            features += own_features
            weights += own_weights
            present += [~jnp.isnan(y)] * len(own_weights)
        terms = jnp.stack(energies + features)
        return terms, (terms, jnp.stack(weights), jnp.stack(present))

    def _combine(self, slopes: Array, extras: tuple[Array, ...], measured: Array) -> tuple[Array, ...]:
        terms, weights, present = extras
        count, seen = len(measured), ~jnp.isnan(measured)
        features = jnp.where(present[:, None], jnp.sqrt(weights)[:, None] * slopes[count:], 0)
        gradient = jnp.where(seen[:, None], slopes[:count], 0).sum(axis=0)
        return jnp.where(seen, terms[:count], 0).sum(), gradient, _gram(features, features)

    def of_path(self, z: Array, values: Array, t: Array, *row: Array) -> tuple[Array, ...]:
        slopes, extras = jax.jacfwd(self._terms, has_aux=True)(z, values, t, *row)
        return self._combine(slopes, extras, row[2])

    def _joint(self, z: Array, values: Array, t: Array, *row: Array) -> tuple[Array, ...]:
        """In z and the values together."""
        slopes, extras = jax.jacfwd(
            lambda both: self._terms(both[: len(z)], both[len(z) :], t, *row), has_aux=True
        )(jnp.concatenate([z, values]))
        return self._combine(slopes, extras, row[2])


class UnknownKernels:
    """Functions of (u, known at the start) for one experiment."""

    def __init__(self, model: Model) -> None:
        self.model, subject = model, (model.signature,)
        unknowns = len(model.unknowns)
        shapes = [(unknowns,), (len(model.covariates) + len(model.inputs),)]
        self.plain = Kernel(subject, self._plain, shapes, 128)
        self.joint = Kernel(subject, self._joint, shapes, _chunk(8 * unknowns**2 + 1, 16))

    def _plain(self, u: Array, known: Array) -> tuple[Array, Array, Array]:
        """The values, the first knot, and each unknown's log prior."""
        values, log_prior = self.model.constrain(u)
        return values, self.model.initial(values, known), log_prior

    def _joint(self, u: Array, known: Array) -> tuple[Array, ...]:
        """As `plain`, then the three Jacobians, and the Hessians of the shared and the own log prior."""
        share = np.where(np.arange(len(u)) < self.model.shared, 1.0, 0.0)

        def halves(u: Array) -> Array:
            log_prior = self.model.constrain(u)[1]
            return jnp.stack([jnp.sum(share * log_prior), jnp.sum((1 - share) * log_prior)])

        return *self._plain(u, known), *jax.jacfwd(self._plain)(u, known), jax.jacfwd(jax.jacfwd(halves))(u)


element_kernels = lru_cache(maxsize=32)(ElementKernels)
row_kernels = lru_cache(maxsize=32)(RowKernels)
unknown_kernels = lru_cache(maxsize=32)(UnknownKernels)
