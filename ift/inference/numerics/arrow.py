"""Gaussians whose coordinates are shared, or belong to one of several conditionally independent experiments.

Their precision is an arrow: a sum over experiments of blocks (shared + own)². Everything here costs a
constant for each experiment. A flat vector lists the shared coordinates, then each experiment's own.
"""

from dataclasses import dataclass

import numpy as np

from ift.arrays import Bools, Floats


def hold(blocks: Floats, held: Bools, shared: int) -> Floats:
    """Uncouple the held coordinates of blocks (..., experiments, n, n) and give them unit precision."""
    unit = np.where(np.arange(len(held)) < shared, 1 / blocks.shape[-3], 1.0)
    return np.where(held[:, None] | held, np.diag(unit), blocks)


def inverse_root(matrix: Floats) -> Floats:
    """F with F Fᵀ = matrix⁻¹. Eigenvalues lost to rounding are raised to the size of the rounding."""
    unit = 1 / np.sqrt(np.maximum(np.abs(np.einsum("...ii->...i", matrix)), 1e-300))
    sizes, directions = np.linalg.eigh(matrix * unit[..., :, None] * unit[..., None, :])
    return unit[..., :, None] * directions / np.sqrt(np.maximum(np.abs(sizes), 1e-15))[..., None, :]


def lower_root(factor: Floats) -> Floats:
    """A lower triangular L with L Lᵀ = factor factorᵀ, found without forming the product."""
    if not factor.size:
        return factor[..., :0]
    return np.asarray(np.linalg.qr(factor.swapaxes(-1, -2), mode="r")).swapaxes(-1, -2)


@dataclass(frozen=True)
class Arrow:
    """A covariance, or a batch of them: shared = F ε, and own = gain · shared + G ε for each experiment."""

    shared_root: Floats  # (..., shared, shared)
    gain: Floats  # (..., experiments, own, shared)
    own_root: Floats  # (..., experiments, own, own)

    @classmethod
    def from_precision(cls, blocks: Floats, shared: int) -> "Arrow":
        own_root = inverse_root(blocks[..., shared:, shared:])
        coupling = own_root.swapaxes(-1, -2) @ blocks[..., shared:, :shared]
        schur = (blocks[..., :shared, :shared] - coupling.swapaxes(-1, -2) @ coupling).sum(axis=-3)
        return cls(inverse_root(schur), -own_root @ coupling, own_root)

    @property
    def shared(self) -> int:
        return self.shared_root.shape[-1]

    @property
    def size(self) -> int:
        return self.shared + self.gain.shape[-3] * self.gain.shape[-2]

    def widths(self) -> Floats:
        """Each coordinate's standard deviation."""
        own = ((self.gain @ self.shared_root) ** 2).sum(axis=2) + (self.own_root**2).sum(axis=2)
        return np.sqrt(np.concatenate([(self.shared_root**2).sum(axis=1), own.ravel()]))

    def axes(self) -> Floats:
        """Flat moves of one sd: along each shared axis, then each own axis of all experiments at once."""
        unit = np.eye(self.shared + self.gain.shape[1])
        return self.colour(
            np.hstack([unit[:, : self.shared], np.tile(unit[:, self.shared :], len(self.gain))])
        )

    def after(self, whitened: "Arrow") -> "Arrow":
        """The covariance of a point whose noise ε has the covariance `whitened`."""
        gain = self.gain + self.own_root @ whitened.gain @ np.linalg.inv(self.shared_root)
        return Arrow(self.shared_root @ whitened.shared_root, gain, self.own_root @ whitened.own_root)

    def dense(self) -> "Arrow":
        """The same covariance, with every coordinate shared."""
        return Arrow(self.colour(np.eye(self.size)).T, np.zeros((1, 0, self.size)), np.zeros((1, 0, 0)))

    def with_inserted(self, place: int, widths: Floats) -> "Arrow":
        """With further shared coordinates, independent of all others."""
        places = [place] * len(widths)
        root = np.insert(np.insert(self.shared_root, places, 0.0, axis=0), places, 0.0, axis=1)
        root[place : place + len(widths), place : place + len(widths)] = np.diag(widths)
        return Arrow(root, np.insert(self.gain, places, 0.0, axis=2), self.own_root)

    def log_volume(self) -> Floats:
        """Half the log-determinant of the covariance."""
        return np.linalg.slogdet(self.shared_root)[1] + np.linalg.slogdet(self.own_root)[1].sum(axis=-1)

    def solve(self, gradient: Floats) -> Floats:
        """Covariance times a gradient that is given, and returned, by experiment: (..., experiments, n)."""
        own = gradient[..., self.shared :, None]
        reduced = (gradient[..., : self.shared, None] + self.gain.swapaxes(-1, -2) @ own).sum(axis=-3)
        shared = (self.shared_root @ (self.shared_root.swapaxes(-1, -2) @ reduced))[..., None, :, :]
        own = self.gain @ shared + self.own_root @ (self.own_root.swapaxes(-1, -2) @ own)
        return np.concatenate([np.broadcast_to(shared, (*own.shape[:-2], self.shared, 1)), own], axis=-2)[
            ..., 0
        ]

    def colour(self, noise: Floats) -> Floats:
        """Give flat standard normal vectors (draws, size) this covariance."""
        shared = noise[:, : self.shared] @ self.shared_root.T
        own_noise = noise[:, self.shared :].reshape(len(noise), *self.gain.shape[:2])
        own = np.einsum("els,ns->nel", self.gain, shared) + np.einsum(
            "elk,nek->nel", self.own_root, own_noise
        )
        return np.concatenate([shared, own.reshape(len(noise), self.size - self.shared)], axis=1)
