"""Small matrices (rows, columns, lanes), one for each draw, so that the arithmetic vectorises over draws."""

import jax
import jax.numpy as jnp
from jax import Array


def gram(left: Array, right: Array) -> Array:
    """leftᵀ right, for plain matrices. For small ones a fused sum beats a batch of matrix products."""
    if len(left) <= 16:
        return sum(a[:, None] * b[None, :] for a, b in zip(left, right, strict=True))  # type: ignore[return-value]
    return left.T @ right


def product(left: Array, right: Array) -> Array:
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def eliminate(matrix: Array, pivots: int) -> tuple[Array, Array]:
    """Gauss-Jordan in place, without exchanging rows; also gives log |A|.

    With A the leading block of size `pivots`, [[A, B], [C, D]] becomes [[A⁻¹, A⁻¹B], [−CA⁻¹, D − CA⁻¹B]].
    """
    rows, columns, lanes = matrix.shape

    def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, determinant = carry
        in_row, in_column = (jnp.arange(size) == index for size in (rows, columns))
        pivot = matrix[index, index]
        row = jnp.where(in_column[:, None], 1.0, matrix[index]) / pivot[None]
        rest = jnp.where(in_column[None, :, None], 0.0, matrix) - matrix[:, index][:, None] * row[None]
        return jnp.where(in_row[:, None, None], row[None], rest), determinant * pivot

    matrix, determinant = jax.lax.fori_loop(0, pivots, step, (matrix, jnp.ones(lanes)))
    return matrix, jnp.log(determinant)


def cholesky(matrix: Array, least: float = 0.0) -> Array:
    """L with L Lᵀ = matrix, except that a pivot below `least` is raised to it."""
    columns = []
    for index in range(len(matrix)):
        root = jnp.sqrt(jnp.maximum(matrix[index, index], least))[None]
        below = jnp.arange(len(matrix))[:, None] - index
        columns.append(jnp.where(below > 0, matrix[:, index] / root, jnp.where(below == 0, root, 0.0)))
        matrix = matrix - columns[-1][:, None] * columns[-1][None]
    return jnp.stack(columns, axis=1)
