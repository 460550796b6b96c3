"""The marginal at β = inf, where the prior holds one path, the ODE's solution, and Z drops out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ift.arrays import Floats, Ints
from ift.inference.collocation.system import linearise_unknowns
from ift.inference.marginals import Realisation, movement
from ift.inference.marginals.coordinates import Coordinates
from ift.inference.marginals.tuning import MARGINAL
from ift.inference.numerics.batches import halved, map_batches
from ift.inference.sampling import Draws, Layout, Scores
from ift.inference.solver.flow import SOLVER_LANES, Flow, Solution
from ift.inference.solver.sensitivities import slopes


@dataclass(frozen=True, eq=False)
class SolvedMarginal:
    coordinates: Coordinates
    tolerance: float
    most_steps: float
    usual_steps: float = np.inf  # enough for most of the posterior
    stiff: bool = False
    affordable_paths: int = MARGINAL.most_paths
    batch: int = 4 * SOLVER_LANES

    @property
    def layout(self) -> Layout:
        return Layout(self.coordinates.size)

    @cached_property
    def _flows(self) -> list[Flow]:
        problem = self.coordinates.problem
        return [
            Flow(problem, run, np.append(run.start, run.times), scored=True) for run in problem.experiments
        ]

    def solve(self, x: Floats, keep_paths: bool = False) -> tuple[Floats, list[Solution]]:
        values, start, terms = self.coordinates.constrain(x)
        impossible = np.isneginf(terms).any(axis=1)
        solutions = [
            self._solve(flow, values[:, i], start[:, i], keep_paths) for i, flow in enumerate(self._flows)
        ]
        terms[:, 1:] += np.column_stack([solution.log_likelihood for solution in solutions])
        terms[impossible] = -np.inf
        return terms, solutions

    def _solve(self, flow: Flow, values: Floats, start: Floats, keep_paths: bool) -> Solution:
        """A batch waits for its slowest draw, so the slow ones are set aside and solved together."""
        brief = min(self.usual_steps, self.most_steps) if len(values) > 2 * SOLVER_LANES else self.most_steps
        solution = flow.solve(values, start, self.tolerance, brief, keep_paths, stiff=self.stiff)
        if (
            brief < self.most_steps
            and (slow := np.isnan(solution.log_likelihood) & (solution.steps >= brief)).any()
        ):
            again = flow.solve(
                values[slow], start[slow], self.tolerance, self.most_steps, keep_paths, stiff=self.stiff
            )
            again.waited[:] += brief
            for whole, part in zip(solution, again, strict=True):
                whole[slow] = part
        return solution

    def score(self, x: Floats) -> Scores:
        def part(rows: slice) -> Scores:
            (terms, solutions), states = self.solve(x[rows]), self.coordinates.model.size
            steps = np.sum([solution.waited + MARGINAL.call_elements for solution in solutions], axis=0)
            work = MARGINAL.state_seconds * steps * (states + 2) * (MARGINAL.stiff_cost if self.stiff else 1)
            return Scores(terms, np.zeros((*terms[:, 1:].shape, 0)), np.isnan(terms).any(axis=1), work)

        return Scores(*map_batches(part, len(x), halved(len(x), SOLVER_LANES, MARGINAL.job_draws)))

    def gradient(self, x: Floats) -> Floats:
        """By forward differentiation of the solver's steps, which cannot feel where a sharp switch falls."""
        coordinates = self.coordinates
        unknowns = linearise_unknowns(coordinates.problem, coordinates.unconstrained(x))
        by_u = -unknowns.gradient
        for i, flow in enumerate(self._flows):
            placed = [part[:, i] for part in unknowns[:4]]
            by_u[:, i] += slopes(
                flow, placed, self.tolerance, 2 * min(self.usual_steps, self.most_steps), self.stiff
            )
        shared = by_u[..., : coordinates.shared].sum(axis=1)
        return np.hstack([shared, by_u[..., coordinates.own].reshape(len(x), -1)])

    def near(self, centres: Floats) -> "SolvedMarginal":
        return self  # solving the ODE needs no starting guess

    def tightened(self) -> "SolvedMarginal":
        """A method of order 5 needs twice the steps for a thirtieth of the error."""
        steps = {"most_steps": 2 * self.most_steps, "usual_steps": 2 * self.usual_steps}
        return replace(self, tolerance=self.tolerance / 30, **steps)  # type: ignore[arg-type]

    def resolution_error(self, x: Floats) -> float:
        return movement(self, self.tightened(), x)

    def refined(self, x: Floats) -> "SolvedMarginal | None":
        return self.tightened() if self.tolerance > MARGINAL.tightest_tolerance else None

    def diagnostics(self, x: Floats, rng: np.random.Generator) -> dict[str, Any]:
        return {}

    def realise(
        self, draws: Draws, chosen: Ints, times: list[Floats], rng: np.random.Generator
    ) -> Realisation:
        problem, (values, start, _), paths = self.coordinates.problem, self.coordinates.constrain(draws.x), []
        for index, (run, when) in enumerate(zip(problem.experiments, times, strict=True)):
            solved = self._solve(Flow(problem, run, when), values[chosen, index], start[chosen, index], True)
            paths.append(solved.whole)
        return Realisation(values, paths)
