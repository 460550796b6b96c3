"""The marginal at finite β: Laplace's integral over the path (Tierney and Kadane, 1986), less log Z."""

import math
import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ift.arrays import Floats, Ints
from ift.inference.collocation.exact import laplace_error
from ift.inference.collocation.inner import StartPrior, draw_deviation, newton_step, solve_inner
from ift.inference.collocation.knots import pieces_needed
from ift.inference.collocation.lane_solver import LaneSolver
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.partition import linearised_prior, log_partition
from ift.inference.collocation.riccati import LANES
from ift.inference.collocation.system import Point
from ift.inference.collocation.tuning import INNER
from ift.inference.marginals import Realisation, movement
from ift.inference.marginals.anchors import Anchor, nearest, predicted
from ift.inference.marginals.coordinates import Coordinates
from ift.inference.marginals.discrepancy import Windows
from ift.inference.marginals.tuning import MARGINAL
from ift.inference.numerics.batches import map_batches
from ift.inference.posterior import Discrepancy
from ift.inference.sampling import Draws, Scores


@dataclass(frozen=True, eq=False)
class LaplaceMarginal:
    coordinates: Coordinates
    mesh: Mesh
    scales: Floats
    start_prior: StartPrior
    partition: bool = True
    most_knots: int = 0
    anchors: tuple[Anchor, ...] = ()

    @cached_property
    def lanes(self) -> LaneSolver | None:
        suits = self.partition and LaneSolver.suits(self.mesh)
        return LaneSolver(self.mesh, self.start_prior, self.scales) if suits else None

    @property
    def batch(self) -> int:
        return 2 * LANES if self.lanes else 32

    @property
    def affordable(self) -> float:
        return 1e4 if self.lanes and math.prod(self.mesh.path_shape) <= MARGINAL.cheap_path else 1e3

    @property
    def solves_a_batch(self) -> int:
        """In the banded solver."""
        _, own, states = self.mesh.path_shape
        band = math.prod(self.mesh.path_shape) * (own + 1) * states
        return int(np.clip(MARGINAL.batch_numbers // band, 1, 64))

    def job_size(self, count: int) -> int:
        """How many of `count` points to give a thread at a time."""
        if self.lanes is None:
            return min(self.solves_a_batch, max(count // 2, 4))
        room = MARGINAL.job_numbers // (LANES * math.prod(self.mesh.path_shape))
        return LANES * int(max(min(math.ceil(count / 2 / LANES), room, 8), 1))

    def score(self, x: Floats) -> Scores:
        """The latent draws are the first knots. Their seed is the points', so that a score repeats."""

        def part(rows: slice) -> tuple[Floats, ...]:
            rng = np.random.default_rng(zlib.crc32(x[rows].tobytes()))
            return self._integrate(x[rows], None, rng)[::2]

        return Scores(*map_batches(part, len(x), self.job_size(len(x))))

    def point(self, x: Floats, path: Floats | None = None) -> tuple[Point, Floats]:
        """Where the inner solves start, and the log prior."""
        values, start, log_prior = self.coordinates.constrain(x)
        if path is None:
            path = predicted(self.anchors, self.coordinates, self.mesh, self.scales, x)
        path = np.array(np.broadcast_to(path, (len(x), *path.shape[-3:])))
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
            safe = np.stack([self.anchors[index].path for index in nearest(self.anchors, x[failed])])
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
        if self.lanes and len(x) >= INNER.worthwhile_lanes:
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

    def anchor_at(self, x: Floats, widths: Floats, path: Floats | None = None) -> Anchor | None:
        """Solve at x and difference one Newton step. All experiments' own coordinates are nudged at once."""
        terms, point = self.solve(x[None], path)
        if not np.isfinite(terms).all():
            return None
        coordinates = self.coordinates
        count = coordinates.shared + len(coordinates.own)
        own = np.tile(np.arange(coordinates.shared, count), coordinates.groups)
        kind = np.append(np.arange(coordinates.shared), own)
        sizes = np.array([1e-3 * widths[kind == k].min() for k in range(count)])
        nudged = np.vstack([x, x + sizes[:, None] * (kind == np.arange(count)[:, None])])

        def moved(rows: slice) -> tuple[Floats]:
            near = self.point(nudged[rows], point.path[0])[0]
            return (near.path + newton_step(self.mesh, near, self.start_prior),)

        (paths,) = map_batches(moved, len(nudged), self.solves_a_batch)
        response = np.nan_to_num(paths[1:] - paths[0], posinf=0, neginf=0) / sizes[:, None, None, None]
        response[coordinates.betas] = 0.0  # β ranges over decades, far beyond any linear response
        return Anchor(x, widths, point.path[0], response)

    def near(self, centres: Floats) -> "LaplaceMarginal":
        marginal = self
        for centre, index in zip(centres, nearest(self.anchors, centres), strict=True):
            old, room = self.anchors[index], len(marginal.anchors) < MARGINAL.most_anchors
            far = np.abs((centre - old.x) / old.widths).max() > MARGINAL.anchor_spacing
            if room and far and (anchor := marginal.anchor_at(centre, old.widths)):
                marginal = replace(marginal, anchors=(*marginal.anchors, anchor))
        return marginal

    def on(self, mesh: Mesh) -> "LaplaceMarginal":
        """The same density on other knots."""
        return replace(self, mesh=mesh, anchors=tuple(one.moved(self.mesh, mesh) for one in self.anchors))

    def _solved(self, x: Floats) -> Point:
        def solve(rows: slice) -> tuple[Floats, ...]:
            terms, point = self.solve(x[rows])
            return tuple(point.take(np.flatnonzero(np.isfinite(terms).all(axis=1))))

        return Point(*map_batches(solve, len(x), self.job_size(len(x))))

    def resolution_error(self, x: Floats) -> float:
        if self.mesh.element.collocates:
            return movement(self, self.on(self.mesh.halved()), x)
        # A global basis cannot be refined in place, but the βH that it cannot get rid of tells the same.
        least = linearised_prior(self.mesh, self._solved(x))[0].sum(axis=1)
        return float(np.nan_to_num(np.nanmedian(least) / 10, nan=np.inf))

    def refined(self, x: Floats) -> "LaplaceMarginal | None":
        point, mesh = self._solved(x), self.mesh
        if not self.most_knots or not len(point.path):
            return None
        # Aim at an error well below the worst one now, wherever that lies.
        worst = pieces_needed(mesh, point, self.scales, 1.0, clip=False)
        pieces = np.nan_to_num(2.5 * worst / worst.max(), nan=1.0).clip(1.0)
        finer = self.on(mesh.redistributed(pieces, mesh))
        # Noise in the equations needs knots that a smooth likeliest path does not ask for.
        if finer.resolution_error(x) > 0.7 * self.resolution_error(x):
            finer = self.on(mesh.halved())
        return finer if len(finer.mesh) <= self.most_knots else None

    def diagnostics(self, x: Floats, rng: np.random.Generator) -> dict[str, Any]:
        error = laplace_error(self.mesh, self.start_prior, self._solved(x), self.partition, rng)
        return {"knots": len(self.mesh), "laplace_error": error}

    def realise(
        self, draws: Draws, chosen: Ints, times: list[Floats], rng: np.random.Generator
    ) -> Realisation:
        mesh, model = self.mesh, self.mesh.problem.model
        free, windows = self.start_prior.free, Windows(mesh)
        places = [mesh.locate(index, when) for index, when in enumerate(times)]
        elements, positions = (np.concatenate(part) for part in zip(*places, strict=True))
        seeds = rng.integers(2**63, size=len(chosen))

        def draw(rows: slice) -> list[Floats]:
            terms, modes = self.solve(draws.x[chosen[rows]])
            source, pieces = np.random.default_rng(seeds[rows.start]), []
            for first in range(0, len(terms), self.solves_a_batch):
                point = modes.take(slice(first, first + self.solves_a_batch))
                deviation = draw_deviation(mesh, point, self.start_prior, source)
                z = mesh.evaluate(point.path + deviation, elements, positions)
                pieces.append((z, windows.mean_residual(point, deviation)))
            z, residual = map(np.concatenate, zip(*pieces, strict=True))
            z[~np.isfinite(terms).all(axis=1)] = np.nan
            return [z, residual]

        z, residual = map_batches(draw, len(chosen), self.job_size(len(chosen)))
        paths = np.split(z, np.cumsum([len(when) for when in times])[:-1], axis=1)
        values, starts = self.coordinates.constrain(draws.x)[0], draws.latent.copy()
        drawn = np.stack([path[:, 0] for path in paths], axis=1)
        starts[chosen] = np.where(np.isfinite(drawn), drawn, starts[chosen])
        columns = np.array([model.states[state].initial_index for state in np.flatnonzero(free)], int)
        values[..., columns] = model.to_user(starts)[..., free]
        cuts = np.cumsum([len(edges) - 1 for edges in windows.edges])[:-1]
        return Realisation(
            values, paths, tuple(map(Discrepancy, windows.edges, np.split(residual, cuts, axis=1)))
        )
