"""From draws of the marginal to a posterior in the user's units, with its paths and its verdicts."""

import math
from typing import Any

import numpy as np

from ift.errors import InferenceError
from ift.inference.checks import verdicts
from ift.inference.checks.modes import mode_shares
from ift.inference.checks.resolution import few
from ift.inference.marginals import Marginal
from ift.inference.marginals.tuning import MARGINAL
from ift.inference.posterior import Discrepancy, Paths, Posterior
from ift.inference.sampling import Draws, Gaussian
from ift.inference.structured.routes import Survey
from ift.settings.beta import BetaSchedule


def posterior_of(
    survey: Survey,
    marginal: Marginal,
    peaks: list[Gaussian],
    draws: Draws,
    schedule: BetaSchedule,
    target: int,
    rng: np.random.Generator,
    cut_at: str | None,
) -> Posterior:
    """A fit that was `cut_at` some stage gets few paths and no checks, which would take more time."""
    coordinates, prior = marginal.coordinates, marginal.coordinates.beta_prior
    problem, beta = coordinates.problem, coordinates.beta(draws.x)
    times = [problem.timeline(run).reported_times() for run in problem.experiments]
    room = min(
        MARGINAL.path_numbers // (sum(map(len, times)) * len(survey.scales)), marginal.affordable_paths
    )
    count = MARGINAL.fewest_paths if cut_at else int(max(room, 2 * MARGINAL.fewest_paths))
    chosen = np.unique(np.linspace(0, len(draws.x) - 1, count).astype(int))
    values, paths, discrepancy, left_out = marginal.realise(draws, chosen, times, rng)
    if not (sound := np.all([np.isfinite(z).all(axis=(1, 2)) for z in paths], axis=0)).any():
        raise InferenceError("the equations could not be followed for any draw of the posterior.")
    diagnostics = (
        draws.diagnostics
        | survey.diagnostics
        | {
            "mode_weights": mode_shares(coordinates, peaks, draws.x),
            **({"cut_short": cut_at} if cut_at else marginal.diagnostics(few(draws.x), rng)),
        }
    )
    model_error = None
    if prior.count and not cut_at:
        names = [state.name for state in problem.model.states]
        model_error = verdicts.model_error(beta, prior, names, survey.gap, survey.misfit)
        diagnostics["beta_prior"] = [prior.lower, prior.upper]
    elif not cut_at:
        diagnostics["misfit"] = survey.misfit
    if schedule.beta == math.inf > prior.upper and not cut_at:
        beta, discrepancy = np.full_like(beta, np.inf), ()
    return Posterior(
        method="structured",
        values=values,
        paths=tuple(
            Paths(t, problem.model.to_user(z[sound]), left_out=left_out[i][sound] if left_out else None)
            for i, (t, z) in enumerate(zip(times, paths, strict=True))
        ),
        path_draws=chosen[sound],
        chains=draws.chains,
        beta=beta if prior.count > 1 else beta[:, 0],
        scales=survey.scales,
        trace={
            "iteration": np.arange(len(survey.rungs), dtype=float),
            "beta": np.array([beta for beta, _ in survey.rungs]),
            "objective": np.array([evidence for _, evidence in survey.rungs]),
        },
        discrepancy=tuple(Discrepancy(part.edges, part.values[sound]) for part in discrepancy),
        model_error=model_error,
        log_evidence=None if cut_at else _evidence(draws, diagnostics),
        diagnostics=diagnostics,
        warnings=verdicts.warnings(diagnostics, target, survey.spline),
        notes=verdicts.misfit_notes(0.0 if prior.count or cut_at else survey.misfit),
    )


def _evidence(draws: Draws, diagnostics: dict[str, Any]) -> tuple[float, float] | None:
    """Laplace's offset is known only roughly, from a few paths, so all of it counts as error too."""
    offset, resolution = diagnostics.get("laplace_offset", 0.0), diagnostics.get("resolution_error", 0.0)
    if draws.log_mass is None or not math.isfinite(offset + resolution):
        return None
    return draws.log_mass.value + offset, math.hypot(draws.log_mass.error, offset, resolution)
