"""Fitting a map to the target's own log density, by robust least squares.

Weighted draws place a thin ridge only where they are many. But every scored point says exactly how far it
lies from the ridge, whatever its weight, and so places it in the tails too. The loss is the variance of the
log weights (Richter and others, 2020), with a Student-t's pardon for what the map cannot follow.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ift.arrays import Floats
from ift.inference.sampling.transport import Transport, bounded, features_of, terms_of, usable_terms

MOST_POINTS, POINTS_A_TERM = 4000, 2  # more only cost time; with fewer, the fit learns them by heart
MOST_TERMS = 1500  # a step's cost grows with their square
DEEPEST = 30.0  # nats below a typical draw; beyond it no map of this kind follows the target
SCATTER, DOUBLING, DEGREES = 0.5, 4.0, 4.0  # nats that the map may miss by, and the depth at which it doubles
SHIFT_PRECISION, SCALE_PRECISION, SHAPE_PRECISION = 3.0, 30.0, 3.0  # of a change, which keeps it modest
MOST_STEPS, LENGTHS, SETTLED = 8, (0.4, 1.0, 2.0), 0.02  # Gauss-Newton's; the last is a share of the loss
STEP_SECONDS = 5e-11  # nominal, for a point and a pair of terms


class Scored(NamedTuple):
    """Points with the target's log density, less that of a typical draw. The newest come last."""

    x: Floats
    heights: Floats

    def usable(self) -> "Scored":
        kept = np.flatnonzero(self.heights > -DEEPEST)[-MOST_POINTS:]
        return Scored(self.x[kept], self.heights[kept])


def _term_count(size: int) -> int:
    return sum(int(mask.sum()) for mask in usable_terms(size)) + 2 * size + 1


def matching_seconds(scored: Scored) -> float:
    """Nominal; inf if these points cannot be matched."""
    count, terms = len(scored.usable().x), _term_count(scored.x.shape[1])
    possible = scored.x.shape[1] > 1 and terms <= min(MOST_TERMS, count / POINTS_A_TERM)
    return MOST_STEPS * STEP_SECONDS * count * terms**2 if possible else np.inf


@dataclass(frozen=True)
class _Trial:
    transport: Transport
    loss: float
    errors: Floats  # of the log density at each point
    z: Floats  # (size, points), as are the next two
    scales: Floats
    slopes: Floats  # of the energy, by z
    shapes: Floats  # (2, size, points)
    unbounded: np.ndarray  # where a scale is free to change


class _Match:
    """The unknowns are changes to the map's coefficients; a skew and a kurtosis for each direction, which the
    mixture behind the map will supply; and a constant."""

    def __init__(self, start: Transport, scored: Scored) -> None:
        self.start, self.heights, size = start, scored.heights, len(start.centre)
        self.y = np.linalg.solve(start.root, (scored.x - start.centre).T)
        self.features, (self.shifting, self.scaling) = (
            features_of(self.y, terms_of(size)[0]),
            usable_terms(size),
        )
        self.units = np.exp(start.log_scales[:, :1])
        self.scatter = SCATTER * (1 + np.maximum(-scored.heights, 0) / DOUBLING)
        counts = [self.shifting.sum(), self.scaling.sum(), 2 * size, 1]
        self.cuts = np.cumsum(counts)[:-1]
        self.precision = np.repeat([SHIFT_PRECISION, SCALE_PRECISION, SHAPE_PRECISION, 1e-6], counts)
        self.changes: Floats = np.zeros(sum(counts))
        self.changes[-1] = np.median(self._at(self.changes).errors)
        self.trial = self._at(self.changes)

    def _at(self, changes: Floats) -> _Trial:
        by_shift, by_scale, by_shape, constant = np.split(changes, self.cuts)
        shifts, log_scales = self.start.shifts.copy(), self.start.log_scales.copy()
        shifts[self.shifting] += by_shift * np.broadcast_to(self.units, shifts.shape)[self.shifting]
        log_scales[self.scaling] += by_scale
        log_scale = bounded(raw := log_scales @ self.features, log_scales[:, :1])
        z = (self.y - shifts @ self.features) / (scales := np.exp(log_scale))
        # A cube and a fourth power that level off, so that far points cannot rule them.
        square, (skew, kurtosis) = z * z, by_shape.reshape(2, -1, 1)
        level = square / (1 + square / 9)
        shapes, bend = np.stack([z * level / 6, square * level / 24]), 1 - level / 9
        errors = self.heights - (skew * shapes[0] + kurtosis * shapes[1] - square / 2 - log_scale).sum(axis=0)
        errors -= constant
        slopes = z - skew * level * (1 + 2 * bend) / 6 - kurtosis * z * level * (1 + bend) / 12
        loss = (DEGREES + 1) * np.log1p((errors / self.scatter) ** 2 / DEGREES).sum()
        loss = np.nan_to_num((loss + self.precision @ changes**2) / 2, nan=np.inf)
        transport = replace(self.start, shifts=shifts, log_scales=log_scales)
        return _Trial(transport, float(loss), errors, z, scales, slopes, shapes, raw == log_scale)

    def improve(self) -> bool:
        """One step. Gives whether another is worth taking."""
        now, features = self.trial, self.features.astype(np.float32)
        roots = np.sqrt((DEGREES + 1) / (DEGREES * self.scatter**2 + now.errors**2))
        by_shift = (roots * now.slopes * self.units / now.scales).astype(np.float32)
        by_scale = roots * (now.slopes * now.z - 1)
        rows = [own * features[usable] for own, usable in zip(by_shift, self.shifting, strict=True)]
        for own, usable, free in zip(by_scale, self.scaling, now.unbounded, strict=True):
            rows += [own[None], own * free * features[usable][1:]]
        jacobian = np.vstack([*rows, *(roots * now.shapes), roots[None]], dtype=np.float32)
        matrix = (jacobian @ jacobian.T).astype(float)
        matrix += np.diag(self.precision + 1e-4 * matrix.diagonal())  # outweighs single precision's rounding
        pull = jacobian @ (roots * now.errors).astype(np.float32) - self.precision * self.changes
        if not np.isfinite(matrix).all():
            return False
        step = np.linalg.solve(matrix, pull)
        trials = ((self._at(changes), changes) for changes in self.changes + np.outer(LENGTHS, step))
        self.trial, self.changes = min((now, self.changes), *trials, key=lambda pair: pair[0].loss)
        return self.trial.loss < (1 - SETTLED) * now.loss


def matched(starts: list[Transport], scored: Scored) -> Transport:
    """From whichever start is the closest already."""
    match = min((_Match(start, scored.usable()) for start in starts), key=lambda one: one.trial.loss)
    for _ in range(MOST_STEPS):
        if not match.improve():
            break
    return match.trial.transport
