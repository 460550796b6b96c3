"""Where the search begins: paths drawn through the data, and solutions for draws from the priors."""

from typing import Any, NamedTuple

import numpy as np

from ift.arrays import Floats
from ift.inference.collocation.kernels import unknown_kernels
from ift.inference.collocation.mesh import Mesh
from ift.inference.problem import Problem
from ift.inference.search.descent import fit_noise
from ift.inference.search.scales import measured_states
from ift.inference.search.solutions import solutions_on
from ift.inference.solver.flow import Flow

# A value predicted from its neighbours misses by more than the noise, so such residuals are shrunk.
RESIDUAL_SHRINKAGE = 0.7
PRIOR_DRAWS = 256  # whose solutions are ranked; they cost about as much as one step of the search


class Starts(NamedTuple):
    path: Floats
    u: Floats


def smooth(values: Floats) -> tuple[Floats, Floats]:
    """A running mean of cross-validated width, and each value as its neighbours predict it."""

    def mean(width: float, own_weight: float) -> Floats:
        reach = int(np.ceil(3 * width))
        kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
        kernel[reach] = own_weight
        return (np.convolve(values, kernel) / np.convolve(np.ones(len(values)), kernel))[reach:-reach]

    if len(values) < 3:
        return values, np.full(len(values), np.nan)
    widths = [width for width in (0.4, 1, 2, 4, 8, 16, 32) if width <= len(values) / 6]
    width = min(widths, key=lambda width: float(np.abs(mean(width, 0.0) - values).mean()))
    return mean(width, 1.0), mean(width, 0.0)


class Starter:
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.model, self.rng = problem, problem.model, rng
        self.measured = measured_states(problem)
        rows = max(len(run.times) for run in problem.experiments)
        self.rough: dict[str, Any] = {"tolerated": 0.9, "tolerance": 1e-3, "most_steps": 600 + 5 * rows}
        self.curves: list[dict[int, tuple[Floats, Floats]]] = [{} for _ in problem.experiments]
        centres = []
        for curves, run in zip(self.curves, problem.experiments, strict=True):
            centres.append(np.full(run.measured.shape, np.nan))
            for column, observation in enumerate(self.model.observations):
                seen = np.isfinite(run.measured[:, column])
                values = run.measured[seen, column]
                smoothed, predicted = smooth(values)
                centre = values + RESIDUAL_SHRINKAGE * (predicted - values)
                if len(values) and values.min() == 0:
                    centre = np.maximum(centre, 1e-2 * values.mean())
                centres[-1][seen, column] = centre
                state = observation.state
                if state is not None and self.measured[state] and len(values) >= 2:
                    curves[state] = run.times[seen], self._coordinate(state, smoothed)
        self.centres = np.concatenate(centres)

    def _coordinate(self, state: int, values: Floats) -> Floats:
        """Counts of zero, and noise below zero under a log, would start the path where it cannot be."""
        log = self.model.states[state].log
        if log or values.min() == 0:
            values = np.maximum(values, values[values > 0].min(initial=1.0) / 2)
        return np.log(values) if log else values

    def _draw(self, count: int) -> Floats:
        """u from the priors, with measured states starting at their data. The first is the priors' centre."""
        model, known = self.model, self.problem.start_known
        values = model.sample_prior(self.rng, count, len(self.curves), known)
        values[0] = model.prior_quantile(np.full(values.shape[1:], 0.5), known)
        spread = ~self.problem.having("location")
        position = np.where(spread, 0.5, model.prior_position(values, known).clip(0.002, 0.998))
        drawn = model.unconstrain(values := model.prior_quantile(position, known), known)
        for index, curves in enumerate(self.curves):
            for state, (_, z) in curves.items():
                if (unknown := model.states[state].initial_index) is not None:
                    values[:, index, unknown] = np.exp(z[0]) if model.states[state].log else z[0]
        u = model.unconstrain(values, known)
        return np.nan_to_num(np.where(np.isfinite(u), u, drawn), posinf=0, neginf=0)

    def _constrain(self, u: Floats) -> list[Floats]:
        return unknown_kernels(self.model).plain(u.shape[:2], u, self.problem.start_known)[:2]

    def _solved(self, mesh: Mesh, u: Floats) -> Floats:
        return solutions_on(mesh, *self._constrain(u), **self.rough)

    def _likeliest(self, mesh: Mesh, count: int) -> Floats:
        """The prior draws whose solutions come closest to the data."""
        u = self._draw(PRIOR_DRAWS)
        noise = self.problem.having("noise")
        u[..., noise] = self._with_noise(mesh, self._solved(mesh, u[:1]), u[:1]).u[..., noise]
        values, start = self._constrain(u)
        score = np.zeros(len(u))
        for index, run in enumerate(self.problem.experiments):
            flow = Flow(self.problem, run, np.append(run.start, run.times), scored=True)
            score += flow.solve_any(
                values[:, index], start[:, index], keep_paths=False, **self.rough
            ).log_likelihood
        return u[np.argsort(-np.nan_to_num(score, nan=-np.inf), kind="stable")[:count]]

    def _with_noise(self, mesh: Mesh, path: Floats, u: Floats) -> Starts:
        return Starts(path, fit_noise(mesh, path, u, self.centres))

    def from_priors(self, mesh: Mesh, count: int) -> Starts:
        u = self._likeliest(mesh, count)
        return self._with_noise(mesh, self._solved(mesh, u), u)

    def from_data(self, mesh: Mesh, count: int) -> Starts:
        """Measured states follow their data. The others stay level in some starts, or solve the ODE."""
        u = self._draw(count)
        if not self.measured.all():
            u[count // 2 :] = self._likeliest(mesh, count - count // 2)
        start = self._constrain(u)[1]

        def through_data(index: int, times: Floats) -> Floats:
            paths = np.tile(start[:, index, None], (1, len(times), 1))
            run = self.problem.experiments[index]
            for state, (when, z) in self.curves[index].items():
                if when[0] > run.start and self.model.states[state].initial_index is None:
                    when, z = np.append(run.start, when), np.append(start[0, index, state], z)
                paths[:, :, state] = np.interp(times, when, z)
            return paths

        path = mesh.represent(through_data)
        if not self.measured.all():
            solved = slice(count // 2 if self.measured.any() else 0, None)
            path[solved] = np.where(self.measured, path[solved], self._solved(mesh, u[solved]))
        return self._with_noise(mesh, path, u)
