"""The marginal density at β = inf, where the prior holds one path, the ODE's solution, and Z drops out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ift.arrays import Floats
from ift.inference.collocation.kernels import row_kernels
from ift.inference.collocation.system import at_readings, on_rows
from ift.inference.marginals.coordinates import BetaPrior, Coordinates, Peak
from ift.inference.marginals.peaks import mode_covariance
from ift.inference.marginals.shooting import solver_peak
from ift.inference.search.descent import Options, descend
from ift.inference.search.ladder import Search
from ift.inference.search.modes import Mode
from ift.inference.solver.flow import SOLVER_LANES, Flow, Solution

AGREEMENT = 0.2  # nats between the fits of the spline and of the solved path
USABLE_AGREEMENT = 3.0
THIN = 1e4  # between the widest and the narrowest direction
CHEAP_STEPS = 5000  # of the solver, for one draw
STEPS_AN_ELEMENT = 100  # beyond this the ODE is stiff, and an implicit solver is cheaper


@dataclass(eq=False)
class LimitDensity:
    coordinates: Coordinates
    flows: list[Flow]
    tolerance: float
    most_steps: float
    usual_steps: float = np.inf  # enough for most of the posterior
    stiff: bool = False
    batch: int = SOLVER_LANES
    cheap: bool = True

    @property
    def options(self) -> dict[str, Any]:
        return {"tolerance": self.tolerance, "most_steps": self.most_steps, "stiff": self.stiff}

    def solve(self, x: Floats, keep_paths: bool = False) -> tuple[Floats, list[Solution]]:
        values, start, terms = self.coordinates.constrain(x)
        impossible = np.isneginf(terms).any(axis=1)
        solutions = [
            self._solve(flow, values[:, index], start[:, index], keep_paths)
            for index, flow in enumerate(self.flows)
        ]
        terms[:, 1:] += np.column_stack([solution.log_likelihood for solution in solutions])
        terms[impossible] = -np.inf
        return terms, solutions

    def _solve(self, flow: Flow, values: Floats, start: Floats, keep_paths: bool) -> Solution:
        """A batch waits for its slowest draw, so the slow ones are set aside and solved together."""
        if len(values) <= 2 * SOLVER_LANES:
            return flow.solve(values, start, keep_paths=keep_paths, **self.options)
        brief = min(self.usual_steps, self.most_steps)
        solution = flow.solve(values, start, self.tolerance, brief, keep_paths, stiff=self.stiff)
        if (slow := np.isnan(solution.log_likelihood) & (solution.steps >= brief)).any():
            again = flow.solve(values[slow], start[slow], keep_paths=keep_paths, **self.options)
            for whole, part in zip(solution, again, strict=True):
                whole[slow] = part
        return solution

    def __call__(self, x: Floats) -> Floats:
        return self.solve(x)[0]

    def expect(self, centres: Floats) -> None:
        """Solving the ODE needs no starting guess."""

    def tightened(self) -> "LimitDensity":
        return replace(
            self,
            tolerance=self.tolerance / 30,
            most_steps=2 * self.most_steps,
            usual_steps=2 * self.usual_steps,
        )


def limit_density(search: Search) -> tuple[LimitDensity, list[Peak]] | None:
    """None where solving from the initial state cannot follow the modes: under chaos."""
    problem, modes = search.problem, search.rivals()
    coordinates = Coordinates(problem, BetaPrior(np.inf, np.inf), np.ones(len(search.held), bool), modes[0].u)
    flows = [Flow(problem, run, np.append(run.start, run.times), scored=True) for run in problem.experiments]
    most_steps = STEPS_AN_ELEMENT * len(search.mesh) + 5000
    density = LimitDensity(coordinates, flows, 5e-4 * search.tolerance(modes[0].information), most_steps)
    peaks: list[Peak] = []
    steps = 0.0
    for mode in modes:
        gap, taken = _disagreement(density, search, mode)
        if taken >= most_steps and not density.stiff:
            density = replace(density, stiff=True, tolerance=10 * density.tolerance)
            gap, taken = _disagreement(density, search, mode)
        peak = _peak(search, mode, coordinates)
        if (gap >= AGREEMENT or _thin(peak)) and (shot := _shot(density, search, mode, peak)):
            peaks, steps = [*peaks, shot], max(steps, taken)
            continue
        for _ in range(3):
            if gap < AGREEMENT or 2 * len(mode.mesh) > search.guide.max_knots:
                break
            density, mode, before = density.tightened(), _sharpened(search, mode), gap
            (gap, taken), peak = _disagreement(density, search, mode), _peak(search, mode, coordinates)
            if not gap < before / 2:
                break
        if not gap < USABLE_AGREEMENT:
            return None
        peaks, steps = [*peaks, peak], max(steps, taken)
    cheap = steps < CHEAP_STEPS
    return replace(density, most_steps=1000 + 10 * steps, usual_steps=20 + 2 * steps, cheap=cheap), peaks


def _peak(search: Search, mode: Mode, coordinates: Coordinates) -> Peak:
    covariance = mode_covariance(search, mode, coordinates)
    return Peak(
        coordinates.pack(mode.u, np.zeros(0)), covariance, float(covariance.log_volume() - mode.energy)
    )


def _thin(peak: Peak) -> bool:
    """Whether rounding may have tilted the covariance, which came from a precision matrix."""
    covariance = peak.covariance
    diagonal = np.append(np.diag(covariance.shared_root), np.einsum("eii->ei", covariance.own_root))
    return bool(diagonal.size and diagonal.max() > THIN * diagonal.min())


def _shot(density: LimitDensity, search: Search, mode: Mode, peak: Peak) -> Peak | None:
    """The solver's own peak, if its path fits as the spline does: more knots then have nothing to add."""
    coordinates = density.coordinates
    if coordinates.experiments > 1 or not coordinates.size:
        return None
    if (found := solver_peak(density.solve, coordinates, mode.mesh, peak)) is None:
        return None
    moved = replace(mode, u=coordinates.unconstrained(found.centre[None])[0])
    return found if _disagreement(density, search, moved)[0] < USABLE_AGREEMENT else None


def _disagreement(density: LimitDensity, search: Search, mode: Mode) -> tuple[float, float]:
    """How much worse or better the solved path fits than the spline, and the steps that it took."""
    solutions = density.solve(density.coordinates.pack(mode.u, np.zeros(0))[None], keep_paths=True)[1]
    values = search.point(mode.path[None], mode.u[None], mode.beta).values
    kernel = row_kernels(search.model).joint
    solved = np.concatenate([solution.paths[0] for solution in solutions])
    misfit = at_readings(kernel, mode.mesh, solved[None], values)[0].sum()
    gap = abs(misfit - on_rows(kernel, mode.mesh, mode.path[None], values)[0].sum())
    return float(gap), float(sum(solution.steps[0] for solution in solutions))


def _sharpened(search: Search, mode: Mode) -> Mode:
    """The mode with twice the knots and a larger β."""
    mesh, beta = mode.mesh.halved(), 10 * mode.beta
    options = Options(beta, search.scales, search.held, tolerance=0.01, most_iterations=20)
    found = descend(mesh, mesh.adopt(mode.mesh, mode.path[None]), mode.u[None], options)
    return replace(
        mode, mesh=mesh, beta=beta, path=found.path[0], u=found.u[0], energy=found.quadratic.energy[0]
    )
