"""The marginal density at finite β: the path integrated out by Laplace's method, and log Z subtracted."""

import math
import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ift.arrays import Floats
from ift.inference.collocation.inner import StartPrior, newton_step, solve_inner
from ift.inference.collocation.lane_solver import WORTHWHILE_LANES, LaneSolver
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.partition import log_partition
from ift.inference.collocation.riccati import LANES
from ift.inference.collocation.system import Point
from ift.inference.marginals.coordinates import Coordinates
from ift.inference.numerics.batches import map_batches

BATCH_NUMBERS = 3e5  # in the bands of one batch of solves
JOB_NUMBERS = 2e6  # in the paths of one thread's points
CHEAP_PATH = 1000  # coefficients
MOST_ANCHORS = 12


class Anchor(NamedTuple):
    """A solved point from which nearby solves start."""

    x: Floats
    widths: Floats  # of the posterior in each coordinate, roughly
    path: Floats
    response: Floats | None = None  # (shared + own coordinates, *path_shape): the path's derivatives


@dataclass(eq=False)
class LaplaceDensity:
    coordinates: Coordinates
    mesh: Mesh
    scales: Floats
    start_prior: StartPrior
    partition: bool = True
    anchors: list[Anchor] = field(default_factory=list)
    # Draws of the integrated initial states, which cost little while a point's factor is at hand.
    drawn_starts: dict[bytes, Floats] = field(default_factory=dict)

    @cached_property
    def lanes(self) -> LaneSolver | None:
        suits = self.partition and LaneSolver.suits(self.mesh)
        return LaneSolver(self.mesh, self.start_prior, self.scales) if suits else None

    @property
    def batch(self) -> int:
        return 2 * LANES if self.lanes else 32

    @property
    def cheap(self) -> bool:
        return self.lanes is not None and math.prod(self.mesh.path_shape) <= CHEAP_PATH

    @property
    def solves_a_batch(self) -> int:
        """In the banded solver."""
        _, own, states = self.mesh.path_shape
        return int(np.clip(BATCH_NUMBERS // (math.prod(self.mesh.path_shape) * (own + 1) * states), 1, 64))

    def job_size(self, count: int) -> int:
        """How many of `count` points to give a thread at a time."""
        if self.lanes is None:
            return min(self.solves_a_batch, max(count // 2, 4))
        room = JOB_NUMBERS // (LANES * math.prod(self.mesh.path_shape))
        return LANES * int(max(min(math.ceil(count / 2 / LANES), room, 8), 1))

    def __call__(self, x: Floats) -> Floats:
        def score(rows: slice) -> tuple[Floats]:
            drawing = self.start_prior.free.any()
            rng = np.random.default_rng(zlib.crc32(x[rows].tobytes())) if drawing else None
            terms, _, starts = self._integrate(x[rows], None, rng)
            self.drawn_starts.update(
                zip(map(np.ndarray.tobytes, x[rows]), starts, strict=True) if rng else ()
            )
            return (terms,)

        return map_batches(score, len(x), self.job_size(len(x)))[0]

    def point(self, x: Floats, path: Floats | None = None) -> tuple[Point, Floats]:
        """Where the inner solves start, and the log prior."""
        values, start, log_prior = self.coordinates.constrain(x)
        path = (
            self._predict(x) if path is None else np.array(np.broadcast_to(path, (len(x), *path.shape[-3:])))
        )
        path[:, self.mesh.first, 0] = np.where(self.start_prior.free, path[:, self.mesh.first, 0], start)
        return Point(path, values, 2 * self.coordinates.beta(x) / self.scales**2), log_prior

    def solve(self, x: Floats, path: Floats | None = None) -> tuple[Floats, Point]:
        """The density's terms at one batch of points, with the likeliest paths behind them."""
        return self._integrate(x, path, None)[:2]

    def _integrate(
        self, x: Floats, path: Floats | None, rng: np.random.Generator | None
    ) -> tuple[Floats, Point, Floats]:
        """As `solve`, and the first knots: with `rng`, drawn from their Gaussian."""
        terms, point, starts = self._attempt(x, path, rng)
        failed = np.isnan(terms).any(axis=1)
        if path is None and failed.any():
            # A predicted path may lie outside the equations' domain, and an anchor's own cannot.
            safe = np.stack([self.anchors[index].path for index in self._nearest(x[failed])])
            terms[failed], again, starts[failed] = self._attempt(x[failed], safe, rng)
            point.path[failed] = again.path
        return terms, point, starts

    def _attempt(
        self, x: Floats, path: Floats | None, rng: np.random.Generator | None
    ) -> tuple[Floats, Point, Floats]:
        point, terms = self.point(x, path)
        impossible = np.isneginf(terms).any(axis=1)
        log_integral = np.full(point.values.shape[:2], np.nan)
        deviation = np.zeros((*log_integral.shape, len(self.scales)))
        abandoned = np.zeros(len(x), bool)
        if self.lanes and len(x) >= WORTHWHILE_LANES:
            path, log_integral, root, abandoned = self.lanes.solve(point)
            point = point._replace(path=path)
            if rng:
                deviation = (root @ rng.standard_normal((*deviation.shape, 1)))[..., 0]
        left = np.flatnonzero(np.isnan(log_integral).any(axis=1) & ~impossible & ~abandoned)
        for first in range(0, len(left), self.solves_a_batch):
            rows = left[first : first + self.solves_a_batch]
            noise = rng.standard_normal(point.path[rows].shape) if rng else None
            solution = solve_inner(self.mesh, point.take(rows), self.start_prior, noise)
            point.path[rows], deviation[rows] = solution.path, solution.deviation[:, self.mesh.first, 0]
            log_integral[rows] = -solution.energy - solution.half_log_determinant
            if self.partition:
                log_integral[rows] -= log_partition(self.mesh, point.take(rows))
        terms[:, 1:] += log_integral
        terms[impossible] = -np.inf
        starts = point.path[:, self.mesh.first, 0] + deviation
        return np.where(np.isposinf(terms), np.nan, terms), point, starts

    def _nearest(self, x: Floats) -> np.ndarray:
        return np.argmin(
            [(((x - anchor.x) / anchor.widths) ** 2).sum(axis=1) for anchor in self.anchors], axis=0
        )

    def _predict(self, x: Floats) -> Floats:
        """The nearest anchor's path, moved by its linear response."""
        nearest, shared = self._nearest(x), self.coordinates.shared
        paths = np.empty((len(x), *self.mesh.path_shape))
        for index in np.unique(nearest):
            anchor, rows = self.anchors[index], nearest == index
            paths[rows] = anchor.path
            if anchor.response is not None:
                gap = x[rows] - anchor.x
                paths[rows] += np.tensordot(gap[:, :shared], anchor.response[:shared], 1)
                own = self.coordinates.own_part(gap)[:, self.mesh.experiment].swapaxes(0, 1)
                response = anchor.response[shared:].reshape(own.shape[2], len(self.mesh), anchor.path[0].size)
                paths[rows] += (
                    (own @ response.swapaxes(0, 1)).swapaxes(0, 1).reshape(-1, *self.mesh.path_shape)
                )
                paths[rows] = self._kept_positive(paths[rows], anchor.path)
        return paths

    def _kept_positive(self, paths: Floats, solved: Floats) -> Floats:
        """Where a state runs down to zero, a linear response overshoots it, perhaps past a pole."""
        knots = solved[:, 0]
        for state in np.flatnonzero(knots.min(axis=0) > -1e-3 * self.scales):
            room, fall = 0.8 * np.abs(knots[:, state]), knots[:, state] - paths[:, :, 0, state]
            if not self.mesh.problem.model.states[state].log and (fall > room).any():
                share = np.where(fall > room, room / np.maximum(fall, 1e-300), 1.0)
                paths[..., state] += (share[..., None] - 1) * (paths[..., state] - solved[..., state])
        return paths

    def anchor_at(self, x: Floats, widths: Floats, path: Floats | None = None) -> Anchor | None:
        """Solve at x and difference one Newton step. All experiments' own coordinates are nudged at once."""
        terms, point = self.solve(x[None], path)
        if not np.isfinite(terms).all():
            return None
        coordinates = self.coordinates
        kind = np.concatenate(
            [
                np.arange(coordinates.shared),
                coordinates.shared + np.tile(np.arange(len(coordinates.own)), coordinates.experiments),
            ]
        )
        count = coordinates.shared + len(coordinates.own)
        sizes = np.array([1e-3 * widths[kind == k].min() for k in range(count)])
        nudged = np.vstack([x, x + sizes[:, None] * (kind == np.arange(count)[:, None])])

        def moved(rows: slice) -> tuple[Floats]:
            near = self.point(nudged[rows], point.path[0])[0]
            return (near.path + newton_step(self.mesh, near, self.start_prior),)

        (paths,) = map_batches(moved, len(nudged), self.solves_a_batch)
        response = np.nan_to_num(paths[1:] - paths[0], posinf=0, neginf=0) / sizes[:, None, None, None]
        response[coordinates.betas] = 0.0  # β ranges over decades, far beyond any linear response
        return Anchor(x, widths, point.path[0], response)

    def expect(self, centres: Floats) -> None:
        for centre, index in zip(centres, self._nearest(centres), strict=True):
            near = self.anchors[index]
            if len(self.anchors) < MOST_ANCHORS and np.abs((centre - near.x) / near.widths).max() > 0.7:
                anchor = self.anchor_at(centre, near.widths)
                self.anchors += [anchor] if anchor else []

    def on(self, mesh: Mesh) -> "LaplaceDensity":
        """The same density on other knots."""
        anchors = [
            anchor._replace(
                path=mesh.adopt(self.mesh, anchor.path[None])[0],
                response=None
                if anchor.response is None
                else mesh.adopt(self.mesh, anchor.path + 1e-6 * anchor.response),
            )
            for anchor in self.anchors
        ]
        anchors = [
            anchor
            if anchor.response is None
            else anchor._replace(response=(anchor.response - anchor.path) / 1e-6)
            for anchor in anchors
        ]
        return replace(self, mesh=mesh, anchors=anchors, drawn_starts={})
