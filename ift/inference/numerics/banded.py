"""Batches of symmetric positive definite band matrices, through LAPACK.

A batch is stored as `band[b, j, k] = A_b[j + k, j]`, zero where `j + k` is outside the matrix. Laid end to
end the matrices form one block-diagonal band, so a single call serves the batch. The routines are reached
through SciPy's Cython interface because its Python wrappers copy and hold the interpreter's lock.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_lapack

from ift.arrays import Bools, Floats


@cache
def _routine(name: str, arguments: int) -> tuple[Callable[..., None], type]:
    """The routine and the type of its integers, which is that of its last argument, the status."""
    capsule, api = cython_lapack.__pyx_capi__[name], ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address(capsule, signature))
    for ending, integer in ((b" int *)", ctypes.c_int), (b"int64_t *)", ctypes.c_int64)):
        if signature.endswith(ending):
            return routine, integer
    raise RuntimeError(f"SciPy's {name} has integers of unknown width: {signature}")


def _call(name: str, *arguments: bytes | int | np.ndarray) -> int:
    routine, integer = _routine(name, len(arguments) + 1)
    status = integer(0)
    pointers = [
        ctypes.byref(integer(a)) if isinstance(a, int) else a if isinstance(a, bytes) else a.ctypes.data
        for a in arguments
    ]
    routine(*pointers, ctypes.byref(status))
    return status.value


class BandedCholesky:
    """A = L Lᵀ for each matrix of a batch. One that is not positive definite becomes the identity."""

    def __init__(self, band: Floats) -> None:
        """Overwrites `band` with the factor."""
        self.factor = np.require(band, np.float64, ["C", "W"])
        count, size, width = band.shape
        # A NaN would leak into the next matrix through the zeros between them.
        self.failed: Bools = ~np.isfinite(self.factor.reshape(count, -1).sum(axis=1))
        self._reset(self.failed)
        first = 0
        while first < count:
            status = _call("dpbtrf", b"L", (count - first) * size, width - 1, self.factor[first:], width)
            if not status:
                break
            first += (status - 1) // size
            self.failed[first] = True
            self._reset(first)
            first += 1

    def _reset(self, which: int | Bools) -> None:
        self.factor[which] = 0.0
        self.factor[which, :, 0] = 1.0

    def log_diagonal(self) -> Floats:
        """(batch, size); sums to half the log-determinant."""
        return np.log(self.factor[:, :, 0])

    def whiten(self, right: Floats) -> Floats:
        """L⁻¹ right, for `right` of shape (..., batch, size)."""
        return self._triangular(b"N", right)

    def colour(self, right: Floats) -> Floats:
        """L⁻ᵀ right, which gives standard normal noise the covariance A⁻¹."""
        return self._triangular(b"T", right)

    def _triangular(self, transpose: bytes, right: Floats) -> Floats:
        count, size, width = self.factor.shape
        if right.shape[-2:] != (count, size):
            raise ValueError(f"right-hand sides of shape {right.shape} for {count} matrices of size {size}")
        solution = np.array(right, dtype=np.float64, order="C")
        broken = ~np.isfinite(solution.sum(axis=-1))
        solution[broken] = 0.0
        rows = count * size
        sides = solution.size // rows
        _call("dtbtrs", b"L", transpose, b"N", rows, width - 1, sides, self.factor, width, solution, rows)
        solution[broken] = np.nan
        return solution


def to_band(blocks: Floats, columns: int) -> Floats:
    """The first `columns` columns of symmetric matrices (..., n, n) in band storage (..., columns, n)."""
    size = blocks.shape[-1]
    column = np.arange(columns)[:, None]
    row = column + np.arange(size)
    return blocks[..., np.minimum(row, size - 1), column] * (row < size)


def leading_columns(band: Floats, columns: int) -> Floats:
    """The inverse of `to_band`: dense columns (..., width, columns) of the matrix that `band` begins."""
    row, column = np.indices((band.shape[-1], columns))
    return band[..., np.minimum(row, column), np.abs(row - column)]
