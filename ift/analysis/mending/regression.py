"""The evidence of linear regressions whose coefficients are standard normal, on a grid of β."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from ift.analysis.mending.library import Term
from ift.arrays import Floats, Ints


@dataclass(frozen=True)
class Regression:
    terms: list[Term]
    sizes: Floats  # of their coefficients
    firsts: Ints  # each one's first column
    counts: Ints  # of its columns: one or two
    data: Floats  # (betas, rows)
    columns: Floats  # (betas, rows, columns)
    known: Floats  # the columns that every regression has
    volume: Floats  # (betas,) the log sds of the rows, summed
    unknown_noise: bool  # all sds may then be scaled by a common factor

    @cached_property
    def _squares(self) -> Floats:
        """(3, betas, terms): of each term's first column, its last, and their product."""
        first, last = self.columns[..., self.firsts], self.columns[..., self.firsts + self.counts - 1]
        return np.stack(
            [np.einsum("brc,brc->bc", *pair) for pair in ((first, first), (last, last), (first, last))]
        )

    def _evidence(self, squares: Floats, volume: Floats) -> Floats:
        rows = self.data.shape[1]
        misfit = rows * np.log(np.maximum(squares / rows, 1e-12)) if self.unknown_noise else squares
        return logsumexp(np.nan_to_num(-misfit / 2 - volume - self.volume[:, None], nan=-np.inf), axis=0)

    def _fitted(self, chosen: tuple[int, ...]) -> tuple[Floats, Floats, Floats, Floats]:
        """An orthonormal basis of the fit, the data's part in it, and the squares and the volume left."""
        places = [self.firsts[i] + part for i in chosen for part in range(self.counts[i])]
        design = np.concatenate([self.known, self.columns[..., places]], axis=2)
        prior = np.tile(np.eye(design.shape[2]), (len(design), 1, 1))
        basis, upper = np.linalg.qr(np.concatenate([design, prior], axis=1))
        basis = basis[:, : design.shape[1]]
        along = np.einsum("brk,br->bk", basis, self.data)
        squares = (self.data**2).sum(axis=1) - (along**2).sum(axis=1)
        return (
            basis,
            along,
            squares[:, None],
            np.log(np.abs(np.einsum("bii->bi", upper))).sum(axis=1)[:, None],
        )

    def grown(self, chosen: tuple[int, ...]) -> Floats:
        """For each term, the gain in evidence over no term at all from it and those `chosen`."""
        basis, along, squares, volume = self._fitted(chosen)
        inside = basis.swapaxes(1, 2) @ self.columns
        pull = np.einsum("br,brc->bc", self.data, self.columns) - np.einsum("bk,bkc->bc", along, inside)
        first, last, paired = self.firsts, self.firsts + self.counts - 1, self.counts > 1
        a, b, cross = (
            own - np.einsum("bkc,bkc->bc", inside[..., i], inside[..., j])
            for own, (i, j) in zip(self._squares, ((first, first), (last, last), (first, last)), strict=True)
        )
        a, b, cross = 1 + a.clip(0), 1 + b.clip(0) * paired, cross * paired
        rest = np.maximum(b - cross**2 / a, 1.0)
        explained = (
            pull[:, first] ** 2 / a + paired * (pull[:, last] - cross / a * pull[:, first]) ** 2 / rest
        )
        return self._evidence(squares - explained, volume + np.log(a * rest) / 2) - self._evidence(
            *self._fitted(())[2:]
        )
