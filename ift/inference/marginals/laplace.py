"""The marginal at finite β: Laplace's integral over the path (Tierney and Kadane, 1986), less log Z."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ift.arrays import Floats, Ints
from ift.inference.collocation.exact import laplace_errors
from ift.inference.collocation.inner import InnerSolution, InnerSolver
from ift.inference.collocation.kernels import row_kernels
from ift.inference.collocation.knots import pieces_needed
from ift.inference.collocation.left_out import knot_covariances, left_out
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.partition import linearised_prior
from ift.inference.collocation.riccati import LANES
from ift.inference.collocation.steps import StartPrior, draw_deviation
from ift.inference.collocation.system import Point, on_rows
from ift.inference.marginals import Realisation, movement, sound_totals
from ift.inference.marginals.anchors import Anchor, nearest, predicted
from ift.inference.marginals.coordinates import Coordinates
from ift.inference.marginals.discrepancy import Windows
from ift.inference.marginals.tuning import MARGINAL
from ift.inference.numerics.batches import halved, map_batches
from ift.inference.posterior import Discrepancy
from ift.inference.sampling import Draws, Layout, Scores
from ift.inference.search.solutions import solutions_on
from ift.inference.search.streaks import pull_correlation


@dataclass(frozen=True, eq=False)
class LaplaceMarginal:
    coordinates: Coordinates
    mesh: Mesh
    scales: Floats
    start_prior: StartPrior
    partition: bool = True
    most_knots: int = 0
    anchors: tuple[Anchor, ...] = ()
    trusted_step: float = 0.0

    @cached_property
    def solver(self) -> InnerSolver:
        return InnerSolver(self.mesh, self.start_prior, self.scales, self.partition)

    @property
    def batch(self) -> int:
        return 4 * LANES if self.solver.in_lanes else 16

    @property
    def layout(self) -> Layout:
        return Layout(self.coordinates.size)

    @property
    def affordable_paths(self) -> int:
        room = MARGINAL.banded_numbers / math.prod(self.mesh.path_shape)
        return int(
            np.clip(
                room,
                MARGINAL.usual_paths if self.solver.in_lanes else MARGINAL.usual_paths / 2,
                MARGINAL.most_paths,
            )
        )

    @cached_property
    def _step_seconds(self) -> Floats:
        """Of one step on each experiment's path."""
        _, own, states = self.mesh.path_shape
        points = len(self.mesh.element.points)
        block = (own * states) * points * (states + 4) * max(states / 8, 1) + MARGINAL.element_numbers
        return (
            MARGINAL.number_seconds
            * block
            * (np.array(list(map(len, self.mesh.knots))) + MARGINAL.call_elements)
        )

    @property
    def solves_a_batch(self) -> int:
        """In the banded solver."""
        _, own, states = self.mesh.path_shape
        band = math.prod(self.mesh.path_shape) * (own + 1) * states
        return int(np.clip(MARGINAL.batch_numbers // band, 1, 64))

    def _in_jobs(self, work: Callable[[slice], Sequence[np.ndarray]], count: int) -> list[np.ndarray]:
        """Jobs are as large as memory allows, so that the slow draws of each can be solved together."""
        if not self.solver.in_lanes:
            return map_batches(work, count, min(self.solves_a_batch, max(count // 2, 4)))
        return map_batches(
            work, count, halved(count, LANES, MARGINAL.job_numbers / math.prod(self.mesh.path_shape))
        )

    def score(self, x: Floats) -> Scores:
        """The latent draws are the first knots. Their seed is the points', so that a score repeats."""

        def part(rows: slice) -> Scores:
            rng = np.random.default_rng(zlib.crc32(x[rows].tobytes()))
            return self.solve(x[rows], None, rng if self.start_prior.free.any() else None)[0]

        return Scores(*self._in_jobs(part, len(x)))

    def point(self, x: Floats, path: Floats | None = None) -> tuple[Point, Floats]:
        """Where the inner solves start, and the log prior."""
        values, start, log_prior = self.coordinates.constrain(x)
        log_prior[:, 0] += self.start_prior.log_constant
        if path is None:
            path = predicted(self.anchors, self.coordinates, self.mesh, self.scales, x)
        else:
            path = np.array(np.broadcast_to(path, (len(x), *path.shape[-3:])))
        path[:, self.mesh.first, 0] = np.where(self.start_prior.free, path[:, self.mesh.first, 0], start)
        return Point(path, values, 2 * self.coordinates.beta(x) / self.scales**2), log_prior

    def solve(
        self, x: Floats, path: Floats | None = None, rng: np.random.Generator | None = None
    ) -> tuple[Scores, Point]:
        """The scores of one batch of points, with the likeliest paths behind them."""
        point, terms = self.point(x, path)
        anchors = [self.anchors[index] for index in nearest(self.anchors, x)] if path is None else []
        floor = np.stack([anchor.height for anchor in anchors]) - MARGINAL.hopeless if anchors else None
        solution = self.solver.solve(point, self.trusted_step, floor, rng)
        if floor is not None:
            astray = np.isnan(solution.log_integral) | (solution.stalled & (solution.log_integral < floor))
            if (rows := np.flatnonzero(astray.any(axis=1) & np.isfinite(terms).all(axis=1))).size:
                self._solve_again(solution, rows, point.take(rows), floor[rows], rng)
        impossible = np.isneginf(terms).any(axis=1)
        terms[:, 1:] += np.where(np.isposinf(solution.log_integral), np.nan, solution.log_integral)
        terms[impossible] = -np.inf
        unsure = (solution.stalled.any(axis=1) | np.isnan(terms).any(axis=1)) & ~impossible
        return Scores(terms, solution.start, unsure, solution.steps @ self._step_seconds), point._replace(
            path=solution.path
        )

    def _solve_again(
        self,
        solution: InnerSolution,
        rows: Ints,
        point: Point,
        floor: Floats,
        rng: np.random.Generator | None,
    ) -> None:
        """From the ODE's solution. A linear response may slip a cycle, leave the domain or pass a pole."""
        start, steps = point.path[:, self.mesh.first, 0], MARGINAL.restart_steps * len(self.mesh)
        path = solutions_on(
            self.mesh,
            point.values,
            start,
            tolerated=1.0,
            tolerance=MARGINAL.restart_tolerance,
            most_steps=steps,
        )
        again = self.solver.solve(point._replace(path=path), self.trusted_step, floor, rng)
        first, second = solution.log_integral[rows].sum(axis=1), again.log_integral.sum(axis=1)
        better = np.isnan(first) | (second > first)
        for whole, part in zip(solution[:-1], again[:-1], strict=True):
            whole[rows[better]] = part[better]
        solution.steps[rows] += again.steps

    def _nudged(self, x: Floats, path: Floats, nudges: Floats, steps: int) -> tuple[Floats, Floats]:
        """Paths and terms (points, 1 + nudges, ...) after a few steps from solved paths, at x and beside it.

        By the implicit function theorem, these steps give the path's response to first order. Taking the same
        steps at x keeps what was left unsolved there out of the differences.
        """
        near = (x[:, None] + np.vstack([0 * x[:1], nudges])).reshape(-1, x.shape[1])
        source = np.arange(len(near)) // (1 + len(nudges))

        def moved(rows: slice) -> tuple[Floats, Floats]:
            point, terms = self.point(near[rows], path[source[rows]])
            for _ in range(steps):
                stepped, log_integral = self.solver.step(point)
                point = point._replace(path=stepped)
            terms[:, 1:] += log_integral
            return stepped if steps == 1 else stepped[:, :0], terms

        paths, terms = self._in_jobs(moved, len(near))
        return paths.reshape(len(x), 1 + len(nudges), *paths.shape[1:]), terms.reshape(
            len(x), 1 + len(nudges), -1
        )

    def gradient(self, x: Floats) -> Floats:
        """The first step moves the path, and the second feels what that does to the determinants."""
        nudges = self.coordinates.nudges(MARGINAL.nudge * self.anchors[0].widths)
        (path,) = self._in_jobs(lambda rows: (self.solve(x[rows])[1].path,), len(x))
        terms = self._nudged(x, path, nudges, 2)[1]
        return self.coordinates.gradient((terms[:, 1:] - terms[:, :1]) / nudges.max(axis=1)[:, None])

    def anchor_at(self, x: Floats, widths: Floats, path: Floats | None = None) -> Anchor | None:
        scores, point = replace(self, trusted_step=0.0).solve(x[None], path)
        if not np.isfinite(scores.terms).all():
            return None
        nudges = self.coordinates.nudges(MARGINAL.nudge * widths)
        (paths,), _ = self._nudged(x[None], point.path, nudges, 1)
        response = (
            np.nan_to_num(paths[1:] - paths[0], posinf=0, neginf=0) / nudges.max(axis=1)[:, None, None, None]
        )
        response[self.coordinates.betas] = 0.0  # β ranges over decades, far beyond any linear response
        height = (scores.terms - self.coordinates.constrain(x[None])[2])[0, 1:]
        return Anchor(x, widths, point.path[0], height, response)

    def trusting(self, x: Floats) -> "LaplaceMarginal":
        """With the longest trusted step at which the scores of these points are as good as fully solved."""
        exact = replace(self, trusted_step=0.0)
        heights = exact.score(x).total
        relevant = heights > np.nanmax(heights, initial=-np.inf) - MARGINAL.hopeless / 2
        for length in MARGINAL.trusted_steps if relevant.any() else ():
            hasty = replace(self, trusted_step=length)
            if np.sqrt(np.mean((hasty.score(x[relevant]).total - heights[relevant]) ** 2)) < MARGINAL.haste:
                return hasty
        return exact

    def near(self, centres: Floats) -> "LaplaceMarginal":
        marginal = self
        for centre, index in zip(centres, nearest(self.anchors, centres), strict=True):
            old, room = self.anchors[index], len(marginal.anchors) < MARGINAL.most_anchors
            far = np.abs((centre - old.x) / old.widths).max() > MARGINAL.anchor_spacing
            anchor = marginal.anchor_at(centre, old.widths) if room and far else None
            # A solve that went astray would lead all its neighbours astray.
            if anchor and (anchor.height > old.height - MARGINAL.hopeless).all():
                marginal = replace(marginal, anchors=(*marginal.anchors, anchor))
        return marginal

    def on(self, mesh: Mesh) -> "LaplaceMarginal":
        """The same density on other knots."""
        return replace(self, mesh=mesh, anchors=tuple(one.moved(self.mesh, mesh) for one in self.anchors))

    def _solved(self, x: Floats) -> Point:
        def solve(rows: slice) -> Point:
            scores, point = replace(self, trusted_step=0.0).solve(x[rows])
            return point.take(np.flatnonzero(np.isfinite(sound_totals(scores))))

        return Point(*self._in_jobs(solve, len(x)))

    def resolution_error(self, x: Floats) -> float:
        if self.mesh.element.collocates:
            return movement(self, replace(self.on(self.mesh.halved()), trusted_step=0.0), x)
        # A global basis cannot be refined in place, but the βH that it cannot get rid of tells the same.
        least = linearised_prior(self.mesh, self._solved(x))[0].sum(axis=1)
        return float(np.nan_to_num(np.nanmedian(least) / 10, nan=np.inf))

    def refined(self, x: Floats) -> "LaplaceMarginal | None":
        if self.trusted_step and (careful := self.trusting(x)).trusted_step < self.trusted_step:
            return careful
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

    def _laplace_errors(self, x: Floats, rng: np.random.Generator) -> tuple[Point, dict[str, float]]:
        modes = self._solved(x)
        # A path that is close enough for its integral may still hold many nats of residual.
        for _ in range(MARGINAL.polishing_steps if len(modes.path) else 0):
            modes = modes._replace(path=self.solver.step(modes)[0])
        return modes, laplace_errors(self.mesh, self.start_prior, modes, self.partition, rng)

    def diagnostics(self, x: Floats, rng: np.random.Generator) -> dict[str, Any]:
        (modes, errors), problem = self._laplace_errors(x, rng), self.mesh.problem
        if problem.model.switches and self.mesh.element.collocates:
            # Where knots crowd round a switch, a drawn path crosses it again and again. Its weight then
            # grows with every halving, though the marginal does not, so the fewest knots judge too.
            coarse = self.on(Mesh.coarsest(problem, self.mesh.element))._laplace_errors(x, rng)[1]
            coarse["laplace_error"] /= MARGINAL.seen_when_blurred
            errors = min(errors, coarse, key=lambda found: found["laplace_error"])
        found = {"knots": len(self.mesh), **errors}
        if self.coordinates.beta_prior.count and len(modes.path):
            # The search's best rung may be a decade of β away, and have the noise held at a guess.
            _, pull, curvature = on_rows(
                row_kernels(self.mesh.problem.model).path, self.mesh, modes.path, modes.values
            )
            each = [
                pull_correlation(*one, self.mesh.rows.experiment)
                for one in zip(pull, np.einsum("brii->bri", curvature), strict=True)
            ]
            found["error_correlation"] = float(np.median(each))
        return found

    def realise(
        self, draws: Draws, chosen: Ints, times: list[Floats], rng: np.random.Generator
    ) -> Realisation:
        mesh, model = self.mesh, self.mesh.problem.model
        free, windows = self.start_prior.free, Windows(mesh)
        places = [mesh.locate(index, when) for index, when in enumerate(times)]
        elements, positions = (np.concatenate(part) for part in zip(*places, strict=True))
        seeds, on_knots = rng.integers(2**63, size=len(chosen)), mesh.element.collocates

        def draw(rows: slice) -> list[Floats]:
            (terms, *_), modes = self.solve(draws.x[chosen[rows]])
            source, pieces = np.random.default_rng(seeds[rows.start]), []
            for first in range(0, len(terms), self.solves_a_batch):
                point = modes.take(slice(first, first + self.solves_a_batch))
                deviation, cholesky = draw_deviation(mesh, point, self.start_prior, source)
                z = mesh.evaluate(point.path + deviation, elements, positions)
                scores = (
                    left_out(mesh, point, knot_covariances(mesh, cholesky, free)) if on_knots else z[:, :0]
                )
                pieces.append((z, windows.mean_residual(point, deviation), scores))
            z, residual, scores = map(np.concatenate, zip(*pieces, strict=True))
            z[~np.isfinite(terms).all(axis=1)] = np.nan
            return [z, residual, scores]

        z, residual, scores = self._in_jobs(draw, len(chosen))
        paths = np.split(z, np.cumsum([len(when) for when in times])[:-1], axis=1)
        values, starts = self.coordinates.constrain(draws.x)[0], draws.latent.copy()
        drawn = np.stack([path[:, 0] for path in paths], axis=1)
        starts[chosen] = np.where(np.isfinite(drawn), drawn, starts[chosen])
        columns = np.array([model.states[state].initial_index for state in np.flatnonzero(free)], int)
        values[..., columns] = model.to_user(starts)[..., free]
        cuts = np.cumsum([len(edges) - 1 for edges in windows.edges])[:-1]
        discrepancy = tuple(map(Discrepancy, windows.edges, np.split(residual, cuts, axis=1)))
        scored = np.split(scores, np.flatnonzero(np.diff(mesh.rows.experiment)) + 1, axis=1)
        return Realisation(values, paths, discrepancy, scored if on_knots else None)
