"""The structured engine, from a problem to a posterior. docs/method.md explains each step."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from ift.arrays import Floats
from ift.errors import InferenceError, InputError
from ift.inference.checks import verdicts
from ift.inference.checks.adequacy import laplace_error
from ift.inference.collocation.element import default_degree, global_element, spline_element
from ift.inference.collocation.kernels import element_kernels, row_kernels, unknown_kernels
from ift.inference.collocation.lane_solver import LaneSolver
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.riccati import riccati_kernels
from ift.inference.hooks import Progress, silent
from ift.inference.marginals.coordinates import BetaPrior, Coordinates, Peak
from ift.inference.marginals.laplace import LaplaceDensity
from ift.inference.marginals.paths import realise
from ift.inference.marginals.peaks import marginal_peaks, widths
from ift.inference.marginals.resolution import SETTLED, Marginal, movement, settle
from ift.inference.marginals.solved import limit_density
from ift.inference.numerics.compiled import compile_together
from ift.inference.numerics.environment import quiet_numerics
from ift.inference.posterior import Posterior
from ift.inference.problem import Problem
from ift.inference.sampling.choice import sample
from ift.inference.sampling.importance import Draws
from ift.inference.search.ladder import Search
from ift.inference.search.starts import measured_states
from ift.inference.solver.flow import flow_kernel
from ift.inference.solver.steppers import dormand_prince
from ift.settings.basis import Basis
from ift.settings.beta import LEARNED, BetaSchedule
from ift.settings.structured import Structured

CHECKED_DRAWS = 16
SHARP_BEND = 200.0  # nats; ridges that the samplers cope with stay well below it, and chaos gives thousands


def fit_structured(
    problem: Problem,
    guide: Structured,
    basis: Basis,
    schedule: BetaSchedule,
    seed: int,
    progress: Progress = silent,
) -> Posterior:
    rng = np.random.default_rng(seed)
    learning = schedule.name in LEARNED
    mesh = coarsest_mesh(problem, guide, basis)
    progress("Compiling", None)
    _compile(mesh, finite=learning or not math.isinf(schedule.beta or math.inf))
    with quiet_numerics():
        search = Search(mesh, math.inf if learning else schedule.beta or math.inf, guide, rng, progress)
        search.adaptive &= basis.size is None
        search.run(learning, None if learning else schedule.start)
        progress("Fitting the proposal", None)
        density, peaks = _marginal(search, schedule, rng)
        density, draws, resolution_error = _resolved_draws(density, peaks, search, rng, progress)
        progress("Drawing paths", None)
        diagnostics = draws.diagnostics | {"resolution_error": resolution_error}
        return _posterior(search, density, peaks, draws.x, draws.chains, diagnostics, rng)


def coarsest_mesh(problem: Problem, guide: Structured, basis: Basis) -> Mesh:
    spline = basis.name in ("auto", "bspline")
    element = (
        spline_element(basis.degree or default_degree(len(problem.model.states)))
        if spline
        else global_element(basis)
    )
    intervals = math.ceil(basis.size / (element.size - 1)) if spline and basis.size else None
    mesh = Mesh.coarsest(problem, element, intervals)
    if len(mesh) > guide.max_knots:
        raise InputError(
            f"guide.max_knots is {guide.max_knots}, but the measurements, inputs and doses need "
            f"{len(mesh)} knots. Raise it, or use part of the record with T."
        )
    return mesh


def _compile(mesh: Mesh, finite: bool) -> None:
    """The kernels that are sure to be needed, the slowest first. Any other compiles when first called."""
    model = mesh.problem.model
    elements, rows, unknowns = (
        element_kernels(model, mesh.element),
        row_kernels(model),
        unknown_kernels(model),
    )
    kernels = [elements.joint, rows.joint, unknowns.joint, unknowns.plain]
    kernels += [elements.path, rows.path, rows.exact, elements.residual] * finite
    kernels += [elements.error, elements.jacobian] * mesh.element.collocates
    solver = [] if finite and measured_states(mesh.problem).all() else [flow_kernel(model, dormand_prince)]
    if finite and LaneSolver.suits(mesh):
        lanes = riccati_kernels(model, mesh.element)
        solver = [lanes.backward, *solver, lanes.forward]
    compile_together([*solver, *(kernel.compiled for kernel in kernels)])


def _marginal(
    search: Search, schedule: BetaSchedule, rng: np.random.Generator
) -> tuple[Marginal, list[Peak]]:
    if schedule.name in LEARNED:
        information = max(mode.information for mode in search.best(True)[0].rungs.values())
        count = len(search.scales) if schedule.name == "learned_per_state" else 1
        # From a drift of one scale between measurements, to one that no data could see.
        lower = search.gap / 2
        return marginal_peaks(
            search, BetaPrior(lower, max(search.rigid_beta(information), 1e5 * lower), count)
        )
    beta = search.rivals()[0].beta
    limit = limit_density(search) if math.isinf(search.target) and search.mesh.element.collocates else None
    if limit is None:
        return marginal_peaks(search, BetaPrior(beta, beta))
    # On a short chaotic record the solver can follow the mode, but no sampler can follow the initial state.
    if (bend := _bend(*limit, rng)) > SHARP_BEND:
        with suppress(InferenceError):
            integrated = marginal_peaks(search, BetaPrior(beta, beta))
            if _bend(*integrated, rng) < bend / 10:
                return integrated
    return limit


def _bend(density: Marginal, peaks: list[Peak], rng: np.random.Generator) -> float:
    """By how many nats the density usually falls short of the Gaussian at its best peak."""
    noise = rng.standard_normal((64, len(peaks[0].centre)))
    noise[0] = 0.0
    heights = density(peaks[0].centre + peaks[0].covariance.colour(noise)).sum(axis=1)
    shortfall = heights[0] - heights - (noise**2).sum(axis=1) / 2
    return float(np.median(np.nan_to_num(shortfall, nan=np.inf)))


def _spread(x: Floats) -> Floats:
    return x[np.linspace(0, len(x) - 1, CHECKED_DRAWS).astype(int)]


def _resolved_draws(
    density: Marginal, peaks: list[Peak], search: Search, rng: np.random.Generator, progress: Progress
) -> tuple[Marginal, Draws, float]:
    """Refine near the peaks, sample, and sample again if the draws themselves ask for more refinement."""
    # Half way out, because a Gaussian's tails may reach where a skewed posterior has nothing.
    x = np.vstack([(peak.centre + peak.draw(rng, 8)) / 2 for peak in peaks])
    density = settle(density, x, search)[0]
    for attempt in range(3):
        draws = sample(density, peaks, search.guide.effective_size, rng, progress)
        progress("Checking the resolution", None)
        moved = movement(density, _spread(draws.x))
        if moved <= 2 * SETTLED or attempt == 2:
            break
        finer = settle(density, _spread(draws.x), search)[0]
        if finer is density:
            break
        density = finer
    return density, draws, moved


def _posterior(
    search: Search,
    density: Marginal,
    peaks: list[Peak],
    x: Floats,
    chains: int,
    diagnostics: dict[str, Any],
    rng: np.random.Generator,
) -> Posterior:
    coordinates, prior = density.coordinates, density.coordinates.beta_prior
    learning = prior.count > 0
    lineage = search.best(learning)[0]
    realised = realise(density, x, rng)
    if not len(realised.path_draws):
        raise InferenceError("no path could be drawn from the posterior. Try a larger beta, or beta=inf.")
    diagnostics |= {
        "starts": search.starts,
        "starts_at_best_mode": lineage.hits,
        "error_correlation": search.error_correlation(learning),
        "mode_weights": verdicts.mode_shares(peaks, x, _located(coordinates)),
        "knots": len(density.mesh if isinstance(density, LaplaceDensity) else search.mesh),
    }
    beta, model_error = coordinates.beta(x), None
    notes: tuple[str, ...] = ()
    if isinstance(density, LaplaceDensity):
        diagnostics["laplace_error"] = laplace_error(density, _spread(x), rng)
    if learning:
        names = [state.name for state in search.model.states]
        model_error = verdicts.model_error(beta, prior, names, search.gap, search.misfit())
        diagnostics["beta_prior"] = [prior.lower, prior.upper]
    else:
        diagnostics["misfit"] = float(search.misfit())
        notes = verdicts.misfit_notes(search.misfit())
        if math.isinf(search.target) and isinstance(density, LaplaceDensity):
            diagnostics |= {
                "largest_beta": prior.upper,
                "limit_error": _last_move(search, coordinates, peaks[0]),
            }
            beta = np.full_like(beta, np.inf)
    rungs = [lineage.rungs[beta] for beta in sorted(lineage.rungs)]
    return Posterior(
        method="structured",
        values=realised.values,
        paths=realised.paths,
        path_draws=realised.path_draws,
        chains=chains,
        beta=beta if prior.count > 1 else beta[:, 0],
        scales=search.scales,
        trace={
            "iteration": np.arange(len(rungs), dtype=float),
            "beta": np.array([mode.beta for mode in rungs]),
            "objective": np.array([mode.evidence for mode in rungs]),
        },
        discrepancy=realised.discrepancy if np.isfinite(beta).all() else (),
        model_error=model_error,
        diagnostics=diagnostics,
        warnings=verdicts.warnings(diagnostics, search.guide.effective_size, search.mesh.element.collocates),
        notes=notes,
    )


def _located(coordinates: Coordinates) -> np.ndarray:
    """Which sampled coordinates place the path, rather than set a noise level, a spread or β."""
    roles = np.array(
        [[unknown.role == "location" for unknown in coordinates.model.unknowns]] * coordinates.experiments
    )
    return coordinates.pack(roles, np.zeros(coordinates.beta_prior.count)).astype(bool)


def _last_move(search: Search, coordinates: Coordinates, peak: Peak) -> float:
    """How far the mode moved on the ladder's last rung, in posterior standard deviations."""
    lineage, mode = search.best(False)
    earlier = [beta for beta in lineage.rungs if beta < mode.beta]
    if not search.near_limit(mode):
        return math.inf
    if not earlier:
        return 0.0
    moved = coordinates.pack(mode.u - lineage.rungs[max(earlier)].u, np.zeros(0))
    return float(np.abs(moved / widths(peak.covariance)).max(initial=0.0))
