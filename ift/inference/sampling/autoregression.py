"""A proposal that learns thin, bent sheets between walls: each coordinate in turn, given those before it.

One masked network (Germain and others, 2015) gives every coordinate a mixture of logistic distributions,
cut off at its walls. Their distribution functions map the proposal onto independent normals (Rosenblatt,
1952), where short steps follow the sheet.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri

from ift.arrays import Bools, Floats, Ints
from ift.inference.numerics.batches import map_batches, pad_rows
from ift.inference.numerics.compiled import Compiled, compile_together, floats

HIDDEN, PARTS = 96, 3  # units in each of two layers; logistics for a coordinate
POINTS = 128  # a call
BATCH, STEPS, MOST_BURSTS = 256, 100, 4  # points a step of training; steps a burst; bursts a fit
SLACK = 0.1  # nats
RATE, DECAY = 4e-3, 0.05  # of AdamW (Loshchilov and Hutter, 2019), at the start of each burst
FAR = 1e6  # stands for a wall where there is none
HALVINGS = 30  # of a bracket, to a billionth
EDGE = 1e-13  # of a distribution function, where its digits end
REACH = 30.0  # standard deviations, at which the network's inputs level off
OUTSIDE = 4.0  # widths by which a centre may lie beyond a wall; it keeps enough mass for single precision


class Frame(NamedTuple):
    """The linear part, with the coordinates in their order."""

    centre: Any
    width: Any
    whitening: Any  # lower triangular
    lower: Any
    upper: Any


def _masks(size: int) -> list[Bools]:
    own, hidden = np.arange(size), np.arange(HIDDEN) * max(size - 1, 1) // HIDDEN
    inputs, outputs = np.tile(own, 2)[:, None], np.tile(own, 3 * PARTS)
    return [inputs <= hidden, hidden[:, None] <= hidden, hidden[:, None] < outputs, inputs < outputs]


def _shapes(size: int) -> list[tuple[int, ...]]:
    weights = [mask.shape for mask in _masks(size)]
    return [*weights, *((shape[1],) for shape in weights[:3])]


def _bent(x: Array) -> Array:
    """A smooth ramp, as the logarithm of a sum of rates is."""
    return (x + jnp.sqrt(x**2 + 1)) / 2 - 0.5


class _Parts(NamedTuple):
    """Logistics, along the first axis."""

    weights: Array  # each one's share, over its mass between the walls
    centres: Array
    widths: Array
    floors: Array  # the distribution function at the lower wall
    masses: Array

    def level(self, x: Array) -> Array:
        return (self.weights * (jax.nn.sigmoid((x[None] - self.centres) / self.widths) - self.floors)).sum(
            axis=0
        )

    def log_density(self, x: Array) -> Array:
        distance = jnp.abs(x[None] - self.centres) / self.widths
        nearest = jax.lax.stop_gradient(distance.min(axis=0))
        terms = self.weights / self.widths * jnp.exp(nearest[None] - distance) / (1 + jnp.exp(-distance)) ** 2
        return jnp.log(terms.sum(axis=0)) - nearest

    def quantile(self, level: Array) -> Array:
        """By bisection between the parts' own."""
        whole = self.floors + level[None] * self.masses
        own = self.centres + self.widths * (jnp.log(whole) - jnp.log1p(-whole))

        def halve(_: Array, bracket: Array) -> Array:
            middle, quarter = bracket[0], bracket[1] / 2
            return jnp.stack([middle + jnp.where(self.level(middle) < level, quarter, -quarter), quarter])

        low, high = own.min(axis=0), own.max(axis=0)
        return jax.lax.fori_loop(0, HALVINGS, halve, jnp.stack([high + low, high - low]) / 2)[0]


def _parts(network: list[Array], frame: Frame, x: Array, only: Any = slice(None)) -> _Parts:
    """Of each coordinate, or `only` of one. The points lie along the last axis."""
    first, second, last, direct = (w * mask for w, mask in zip(network, _masks(len(x)), strict=False))
    white, unit = frame.whitening @ (x - frame.centre), 1 / jnp.diag(frame.whitening)[:, None]
    inputs = jnp.vstack([white, (x - frame.centre) / frame.width]).clip(-REACH, REACH)
    hidden = _bent(first.T @ inputs + network[4][:, None])
    hidden += _bent(second.T @ hidden + network[5][:, None])
    last, direct, bias = (w.reshape(-1, 3, PARTS, len(x))[..., only] for w in (last, direct, network[6]))
    shares, shifts, widths = (
        jnp.tensordot(last, hidden, (0, 0)) + jnp.tensordot(direct, inputs, (0, 0)) + bias[0][..., None]
    )
    guess, unit, lower, upper = (
        part[only][None] for part in (x - white * unit, unit, frame.lower, frame.upper)
    )
    widths = unit * jnp.exp(widths.clip(-7, 3))
    centres = (guess + unit * shifts).clip(lower - OUTSIDE * widths, upper + OUTSIDE * widths)
    floors = jax.nn.sigmoid((lower - centres) / widths)
    masses, shares = jax.nn.sigmoid((upper - centres) / widths) - floors, jnp.exp(shares.clip(-10, 10))
    return _Parts(shares / shares.sum(axis=0, keepdims=True) / masses, centres, widths, floors, masses)


def _levels(network: list[Array], frame: Frame, x: Array) -> tuple[Array, Array]:
    parts = _parts(network, frame, x)
    return parts.level(x), parts.log_density(x).sum(axis=0)


def _points(network: list[Array], frame: Frame, levels: Array) -> tuple[Array, Array]:
    """The inverse of `_levels`."""

    def place(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        parts = _parts(network, frame, carry[0], index)
        own = parts.quantile(levels[index])
        return jax.lax.dynamic_update_index_in_dim(carry[0], own, index, 0), carry[1] + parts.log_density(own)

    return jax.lax.fori_loop(
        0, len(levels), place, (jnp.broadcast_to(frame.centre, levels.shape), jnp.zeros(POINTS))
    )


def _trained(state: list[list[Array]], frame: Frame, batches: Array, rates: Array) -> list[list[Array]]:
    """In single precision, which is twice as quick. `state` is the network and Adam's two moments."""
    frame, state = jax.tree.map(lambda part: part.astype(np.float32), (frame, state))

    def step(state: list[list[Array]], given: tuple[Array, Array]) -> tuple[list[list[Array]], None]:
        (network, mean, square), (x, rate) = state, given
        slopes = jax.grad(lambda network: -_levels(network, frame, x)[1].mean())(network)
        size = jnp.sqrt(sum((slope**2).sum() for slope in slopes))
        slopes = [jnp.where(size < np.inf, slope / size, 0.0) for slope in slopes]
        mean = [0.9 * m + 0.1 * g for m, g in zip(mean, slopes, strict=True)]
        square = [0.99 * s + 0.01 * g**2 for s, g in zip(square, slopes, strict=True)]
        moves = zip(network, mean, square, strict=True)
        network = [w - rate * (m / jnp.sqrt(s + 1e-12) + DECAY * w) for w, m, s in moves]
        return [network, mean, square], None

    state = jax.lax.scan(step, state, (batches.astype(np.float32), rates.astype(np.float32)))[0]
    return jax.tree.map(lambda part: part.astype(float), state)


class _Kernels(NamedTuple):
    trained: Compiled
    points: Compiled
    levels: Compiled


@lru_cache(maxsize=8)
def _kernels(size: int) -> _Kernels:
    network, row = [floats(*shape) for shape in _shapes(size)], floats(size, 1)
    frame = Frame(row, row, floats(size, size), row, row)
    kernels = _Kernels(
        Compiled(("trained",), _trained, [network] * 3, frame, floats(STEPS, size, BATCH), floats(STEPS)),
        Compiled(("points",), _points, network, frame, floats(size, POINTS)),
        Compiled(("levels",), _levels, network, frame, floats(size, POINTS)),
    )
    compile_together(kernels)
    return kernels


def _ordered(covariance: Floats, walled: Bools) -> Ints:
    """Last comes the coordinate that the others leave least room, for its own width or its walls'."""
    left, order = list(range(len(covariance))), []
    room = np.where(walled, 1 / 12, np.diag(covariance))
    while left:
        precision = np.diag(np.linalg.inv(covariance[np.ix_(left, left)]))
        order.append(left.pop(int(np.argmax(precision * room[left]))))
    return np.array(order[::-1])


@dataclass(frozen=True, eq=False)
class Autoregression:
    order: Ints
    frame: Frame
    state: list[list[Any]]

    @classmethod
    def linear(cls, x: Floats, walled: Bools, rng: np.random.Generator) -> "Autoregression":
        """With about the covariance of x. A walled coordinate runs from 0 to 1."""
        covariance = np.atleast_2d(np.cov(x.T))
        covariance += np.diag(1e-12 * np.diag(covariance) + 1e-30)
        order, size = _ordered(covariance, walled), x.shape[1]
        covariance, centre, walled = covariance[np.ix_(order, order)], x.mean(axis=0)[order], walled[order]
        whitening = np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))
        walls = np.where(walled, 0.0, -FAR), np.where(walled, 1.0, FAR)
        frame = Frame(
            centre[:, None],
            np.sqrt(np.diag(covariance))[:, None],
            whitening,
            *(wall[:, None] for wall in walls),
        )
        network = [np.zeros(shape) for shape in _shapes(size)]
        for index, mask in enumerate(_masks(size)[:2]):
            network[index] = rng.standard_normal(mask.shape) / np.sqrt(mask.sum(axis=0))
            network[4 + index] = rng.standard_normal(HIDDEN)
        network[6] = np.repeat(
            [*np.zeros(PARTS), *np.linspace(-0.9, 0.9, PARTS), *np.full(PARTS, -0.9)], size
        )
        return cls(order, frame, [network, [0 * w for w in network], [0 * w + 1e-4 for w in network]])

    def refitted(self, x: Floats, held_out: Floats, rng: np.random.Generator) -> "Autoregression":
        """In short bursts, for as long as they raise the density of the points held out."""
        best, height, x = self, self.log_density(held_out).mean(), x[:, self.order]
        for burst in range(MOST_BURSTS):
            batches = x[rng.integers(len(x), size=(STEPS, BATCH))].swapaxes(1, 2)
            rates = np.linspace(RATE, 0, STEPS)
            trial = replace(best, state=_kernels(x.shape[1]).trained(best.state, self.frame, batches, rates))
            gain = trial.log_density(held_out).mean() - height
            # What has just been found in a tail is worth learning even at a small cost elsewhere.
            best, height = (trial, height + gain) if gain > -SLACK * (not burst) else (best, height)
            if not gain > 0:
                break
        return best

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.points(rng.standard_normal((count, len(self.order))))[0]

    def log_density(self, x: Floats) -> Floats:
        return self.normals(x)[1]

    def _through(self, kernel: Compiled, rows: Floats) -> list[Floats]:
        def part(cut: slice) -> list[Floats]:
            outputs = kernel(self.state[0], self.frame, pad_rows(rows[cut], POINTS).T)
            return [np.asarray(output).T[: len(rows[cut])] for output in outputs]

        return map_batches(part, len(rows), POINTS)

    def normals(self, x: Floats) -> tuple[Floats, Floats]:
        """With the log density of x."""
        levels, log_density = self._through(_kernels(x.shape[1]).levels, x[:, self.order])
        return ndtri(levels.clip(EDGE, 1 - EDGE)), log_density

    def points(self, normals: Floats) -> tuple[Floats, Floats]:
        """With their log density; NaN beyond the edge, since no move could come back from there."""
        levels = ndtr(normals)
        levels[(levels <= EDGE) | (levels >= 1 - EDGE)] = np.nan
        x, log_density = self._through(_kernels(normals.shape[1]).points, levels)
        return x[:, np.argsort(self.order)], log_density
