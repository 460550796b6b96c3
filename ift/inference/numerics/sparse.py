"""Linear systems that share one sparse pattern, one for each lane. The elimination is planned once.

With A = L D U, the plan lists every update A[i, j] -= A[i, k] A[k, j] / A[k, k] that is not zero by
structure, and a kernel runs down that list. Pivots stay on the diagonal, in Markowitz's order (1957).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ift.arrays import Bools, Ints


class Pattern(NamedTuple):
    """The entries are the diagonal, then the others, with those that the elimination fills."""

    rows: Ints
    columns: Ints
    given: Bools  # not only filled
    colours: Ints  # of each column; those of one colour share no row (Curtis, Powell and Reid, 1974)
    updates: Ints  # (count, 4) entries: the one changed, the two multiplied, and the pivot
    sweep: Ints  # (count, 3) x[i] -= entry * x[j], forward and then back


def planned(nonzero: Bools) -> Pattern:
    size = len(nonzero)
    nonzero = nonzero | np.eye(size, dtype=bool)
    filled, left = nonzero.copy(), list(range(size))
    place = {(i, i): i for i in range(size)}
    updates: list[tuple[int, ...]] = []
    forward: list[tuple[int, ...]] = []
    back: list[tuple[int, ...]] = []

    def entry(i: int, j: int) -> int:
        return place.setdefault((i, j), len(place))

    while left:
        rest = filled[np.ix_(left, left)]
        k = left.pop(int(np.argmin((rest.sum(axis=0) - 1) * (rest.sum(axis=1) - 1))))
        below, beside = [i for i in left if filled[i, k]], [j for j in left if filled[k, j]]
        filled[np.ix_(below, beside)] = True
        forward += [(i, entry(i, k), k) for i in below]
        back += [(k, entry(k, j), j) for j in beside]
        updates += [(entry(i, j), entry(i, k), entry(k, j), k) for i in below for j in beside]
    rows, columns = np.array(list(place)).T
    sweep = np.array(forward + back[::-1], np.int32).reshape(-1, 3)
    lists = np.array(updates, np.int32).reshape(-1, 4), sweep
    return Pattern(rows, columns, nonzero[rows, columns], _colours(nonzero), *lists)


def _colours(nonzero: Bools) -> Ints:
    clashes, colours = nonzero.T @ nonzero, np.full(len(nonzero), -1)
    for column in np.argsort(-clashes.sum(axis=0), kind="stable"):
        colours[column] = np.setdiff1d(np.arange(len(nonzero)), colours[clashes[column]])[0]
    return colours


def _at(array: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, 0, keepdims=False, allow_negative_indices=False)


def _less(array: Array, index: Array, amount: Array) -> Array:
    new = _at(array, index) - amount
    return jax.lax.dynamic_update_index_in_dim(array, new, index, 0, allow_negative_indices=False)


def factorised(pattern: Pattern, entries: Array) -> tuple[Array, Array]:
    """From (entries, lanes): the factors, each over its column's pivot, and one over the pivots."""

    def update(entries: Array, step: Array) -> tuple[Array, None]:
        changed, left, right, pivot = step
        return _less(entries, changed, _at(entries, left) * _at(entries, right) / _at(entries, pivot)), None

    if len(pattern.updates):
        entries = jax.lax.scan(update, entries, jnp.asarray(pattern.updates))[0]
    inverse = 1 / entries[: len(pattern.colours)]
    return entries * inverse[pattern.columns], inverse


def solved(pattern: Pattern, factors: tuple[Array, Array], right: Array) -> Array:
    def substitute(x: Array, step: Array) -> tuple[Array, None]:
        i, entry, j = step
        return _less(x, i, _at(factors[0], entry) * _at(x, j)), None

    if len(pattern.sweep):
        right = jax.lax.scan(substitute, right, jnp.asarray(pattern.sweep))[0]
    return factors[1] * right
