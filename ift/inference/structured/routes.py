"""The two ways from a problem to a marginal and its peaks: by a spline, or through the solver alone."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ift.arrays import Floats
from ift.errors import InferenceError, InputError
from ift.inference.checks.modes import last_move
from ift.inference.checks.tuning import CHECKS
from ift.inference.collocation.kernels import row_kernels, unknown_kernels
from ift.inference.hooks import Progress
from ift.inference.marginals import Marginal
from ift.inference.marginals.choice import learned_prior, marginal_for
from ift.inference.marginals.coordinates import BetaPrior
from ift.inference.marginals.pushed_peaks import descend_ladder, pushed_from, pushed_peaks, reaching_the_ode
from ift.inference.marginals.solved_peaks import peaks_of_shots
from ift.inference.marginals.tuning import MARGINAL
from ift.inference.numerics.compiled import compile_together
from ift.inference.problem import Problem
from ift.inference.sampling import Gaussian
from ift.inference.search import ModeFinder
from ift.inference.search.modes import Found
from ift.inference.search.scales import RecordScales, measured_states
from ift.inference.search.shooting import is_vague, shoot_modes
from ift.inference.search.streaks import error_correlation
from ift.inference.search.tuning import SEARCH, SHOOTING
from ift.inference.solver.flow import flow_kernel
from ift.inference.solver.steppers import dormand_prince
from ift.inference.solver.tracking import tracking_kernels
from ift.inference.structured.setup import compile_kernels, ladder_search
from ift.settings.basis import Basis
from ift.settings.beta import BetaSchedule
from ift.settings.structured import Structured


class Survey(NamedTuple):
    """What the search adds to a result."""

    scales: Floats
    gap: float  # between measurements
    misfit: float  # the nats by which the data prefer some smaller β to the last
    rungs: list[tuple[float, float]]  # β and the evidence there, as β rises
    diagnostics: dict[str, Any]
    spline: bool = True  # False for a global basis


class Route(NamedTuple):
    marginal: Marginal
    peaks: list[Gaussian]  # the heaviest first
    survey: Survey


def by_spline(
    problem: Problem,
    guide: Structured,
    basis: Basis,
    schedule: BetaSchedule,
    rng: np.random.Generator,
    progress: Progress,
) -> Route:
    """The path is a piecewise polynomial, and many starts climb a ladder of β to its modes with λ's."""
    search = ladder_search(problem, guide, basis, schedule)
    progress("Compiling", 0.0)
    compile_kernels(search)
    finder: ModeFinder = search
    found = finder.find(rng, progress)
    if found.strayed() and (rescued := _rescued(found, guide, basis, schedule, rng, progress)):
        return rescued
    ladder, mode = found.best(search.learning)
    progress.announce(mode.values)
    progress("Fitting the proposal", SEARCH.progress_share)
    marginal, peaks = marginal_for(found, schedule, guide.partition, search.most_knots, rng, progress)
    diagnostics = {
        "starts": found.starts,
        "starts_at_best_mode": ladder.hits,
        "error_correlation": error_correlation(mode),
        "knots": len(found.mesh),
    }
    if schedule.beta == math.inf > (largest := marginal.coordinates.beta_prior.upper):
        diagnostics |= {
            "largest_beta": largest,
            "limit_error": last_move(found, marginal.coordinates, peaks[0]),
        }
    rungs = [(rung.beta, rung.evidence) for rung in ladder.rungs]
    survey = Survey(
        found.scales, found.record.gap, found.misfit(), rungs, diagnostics, found.mesh.element.collocates
    )
    return Route(marginal, peaks, survey)


def _rescued(
    found: Found,
    guide: Structured,
    basis: Basis,
    schedule: BetaSchedule,
    rng: np.random.Generator,
    progress: Progress,
) -> Route | None:
    """The solver's route, if it finds a solution of the ODE that the spline missed, and loses nothing."""
    problem, learning = found.mesh.problem, schedule.beta is None
    unsuited = measured_states(problem).all() or problem.model.functions or _wants_basis(guide, basis)
    if unsuited or not (learning or schedule.beta == math.inf) or progress.expired():
        return None
    with suppress(InferenceError):
        shots = shoot_modes(problem, guide.starts, rng, progress, SHOOTING.probing_waves)
        if peaks_of_shots(shots, found.record)[1][0].log_mass > found.highest.evidence + SEARCH.missed:
            route = by_solver(problem, guide, basis, schedule, rng, progress)
            reached = max(mass for _, mass in route.survey.rungs) if learning else route.peaks[0].log_mass
            return route if reached > found.best(learning)[1].evidence - SEARCH.missed else None
    return None


def route_for(problem: Problem, guide: Structured, basis: Basis) -> Callable[..., Route]:
    """A spline starts from the data. With most states hidden and no idea of the rates, it has no start."""
    lost = is_vague(problem) and measured_states(problem).mean() < 0.5 and not problem.model.functions
    return by_solver if problem.model.stepwise or (lost and not _wants_basis(guide, basis)) else by_spline


def _wants_basis(guide: Structured, basis: Basis) -> bool:
    return bool(basis.name != "auto" or basis.size or basis.degree or not guide.partition)


def check_supported(problem: Problem, guide: Structured, basis: Basis) -> None:
    if (feature := problem.model.stepwise) and _wants_basis(guide, basis):
        setting = "basis" if guide.partition else "guide.partition"
        raise InputError(
            f"{setting}: with {feature}, the path is solved for and has no basis. Leave this setting out."
        )


def by_solver(
    problem: Problem,
    guide: Structured,
    basis: Basis,
    schedule: BetaSchedule,
    rng: np.random.Generator,
    progress: Progress,
) -> Route:
    """Many starts find the modes of the solved ODE, and a ladder leads down from them to finite β."""
    model, record, exact = problem.model, RecordScales.of(problem), schedule.beta == math.inf
    progress("Compiling", 0.0)
    small = (row_kernels(model).joint, unknown_kernels(model).joint, unknown_kernels(model).plain)
    tracking = () if exact else tracking_kernels(model, dormand_prince)
    compile_together(
        [*tracking[:1], flow_kernel(model, dormand_prince), *(one.compiled for one in small), *tracking[1:]]
    )
    shots = shoot_modes(problem, guide.starts, rng, progress)
    progress.announce(shots.values)
    progress("Fitting the proposal", SEARCH.progress_share)
    solved, peaks = peaks_of_shots(shots, record)
    diagnostics = {
        "starts": shots.starts,
        "starts_at_best_mode": shots.hits,
        "error_correlation": shots.error_correlation,
    }
    # The ladder costs more than the rest of an exact fit, so that takes it only if the errors look wrong.
    # Nor does a large one take it when their streaks already make it doubtful.
    suspect = shots.error_correlation > SEARCH.suspect_correlation or shots.scatter >= CHECKS.suspect_scatter
    large = len(model.states) * len(problem.experiments) > MARGINAL.largest_ladder
    if exact and (not suspect or (large and shots.error_correlation > CHECKS.correlation)):
        return Route(
            solved, peaks, Survey(shots.scales, record.gap, 0.0, [(math.inf, peaks[0].log_mass)], diagnostics)
        )

    prior, marginal = (
        learned_prior(schedule, record, shots.information, len(shots.scales)),
        pushed_from(solved, shots.scales, guide.max_knots),
    )
    prior = reaching_the_ode(prior, marginal, solved, peaks[0])
    betas = np.geomspace(prior.upper, prior.lower, round(math.log10(prior.upper / prior.lower)) + 1)
    if given := 0.0 if exact else schedule.beta or 0.0:
        betas, prior = np.append(betas[betas > given], given), BetaPrior(given, given)
    ladders = [
        descend_ladder(marginal, peak, betas, not given, progress)
        for peak in peaks[: 1 if exact else MARGINAL.most_peaks]
    ]
    rungs = [
        (level.beta, level.peak.log_mass)
        for level in max(ladders, key=lambda one: one[-1 if given else 0].peak.log_mass)[::-1]
    ]
    misfit = 0.0 if given else max(evidence for _, evidence in rungs) - rungs[-1][1]
    survey = Survey(shots.scales, record.gap, misfit, rungs, diagnostics)
    return (
        Route(solved, peaks, survey)
        if exact
        else Route(*pushed_peaks(marginal, ladders, prior, progress), survey)
    )
