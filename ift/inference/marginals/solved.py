"""The marginal at β = inf, where the prior holds one path, the ODE's solution, and Z drops out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ift.arrays import Floats, Ints
from ift.inference.marginals import Realisation, movement
from ift.inference.marginals.coordinates import Coordinates
from ift.inference.marginals.tuning import MARGINAL
from ift.inference.sampling import Draws, Scores
from ift.inference.solver.flow import SOLVER_LANES, Flow, Solution


@dataclass(frozen=True, eq=False)
class SolvedMarginal:
    coordinates: Coordinates
    tolerance: float
    most_steps: float
    usual_steps: float = np.inf  # enough for most of the posterior
    stiff: bool = False
    batch: int = SOLVER_LANES

    @property
    def affordable(self) -> float:
        return 1e5 if self.usual_steps < 2 * MARGINAL.cheap_steps else 1e3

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
        brief = min(self.usual_steps, self.most_steps) if len(values) > 2 * self.batch else self.most_steps
        solution = flow.solve(values, start, self.tolerance, brief, keep_paths, stiff=self.stiff)
        if (
            brief < self.most_steps
            and (slow := np.isnan(solution.log_likelihood) & (solution.steps >= brief)).any()
        ):
            again = flow.solve(
                values[slow], start[slow], self.tolerance, self.most_steps, keep_paths, stiff=self.stiff
            )
            for whole, part in zip(solution, again, strict=True):
                whole[slow] = part
        return solution

    def score(self, x: Floats) -> Scores:
        return Scores(self.solve(x)[0], np.zeros((len(x), self.coordinates.groups, 0)))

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
            paths.append(np.concatenate([start[chosen, index, None], solved.paths], axis=1))
        return Realisation(values, paths)
