"""The default engine, from a problem to a posterior. docs/method.md has the reasons for each step.

With λ the unknowns, x the path and H how far x is from solving the equations (Hao and Bilionis, 2023),

    p(x, λ | y) ∝ p(y | x, λ) · exp(−βH(x, λ)) / Z(λ, β) · p(λ).

The path has thousands of coefficients but, given λ, is nearly Gaussian. So it is integrated out, and only λ
and β are sampled.
"""

import math
from dataclasses import replace

import numpy as np

from ift.inference.checks.resolution import few, settled
from ift.inference.checks.restated import without_restated_starts
from ift.inference.checks.tuning import CHECKS
from ift.inference.hooks import Progress, Stages, silent
from ift.inference.marginals.drawing import draws_of
from ift.inference.marginals.solved_peaks import best_values
from ift.inference.numerics.environment import quiet_numerics
from ift.inference.posterior import Posterior
from ift.inference.problem import Problem
from ift.inference.sampling.importance import shortfall
from ift.inference.search.scales import RecordScales
from ift.inference.structured.results import posterior_of
from ift.inference.structured.routes import route_for
from ift.settings.basis import Basis
from ift.settings.beta import BetaSchedule
from ift.settings.structured import Structured

MOST_ATTEMPTS = 4  # at sampling, each on finer knots; a rare draw may need some that the last ones did not


@quiet_numerics()
def fit_structured(
    problem: Problem,
    guide: Structured,
    basis: Basis,
    schedule: BetaSchedule,
    seed: int,
    progress: Progress = silent,
) -> Posterior:
    rng, stages = np.random.default_rng(seed), Stages(progress)
    measured = RecordScales.of(problem).measurements
    problem, notes = without_restated_starts(problem, schedule)

    # 1. A search finds the modes, and the path is integrated out: by Laplace's method, or at β = inf by
    # solving the ODE. The path is a spline, unless its corners move with λ or nothing hints at it.
    route = route_for(problem, guide, basis)
    marginal, peaks, survey = route(problem, guide, basis, schedule, rng, stages)

    # 2. Knots are added until that density stops changing. It is judged half way out from the peaks, because
    # a Gaussian's tails may reach where a skewed posterior has nothing.
    halfway = np.vstack([(peak.centre + peak.draw(rng, 8)) / 2 for peak in peaks])
    marginal = settled(marginal, halfway, stages)

    # 3. λ and β are sampled; and again, if the draws reach where the knots are too few.
    earlier = None
    for attempt in range(1, MOST_ATTEMPTS + 1):
        draws = earlier = draws_of(marginal, peaks, guide.effective_size, rng, stages, earlier)
        if stages.expired():
            break
        stages("Checking the resolution", None)
        draws.diagnostics["resolution_error"] = error = marginal.resolution_error(few(draws.x))
        converged = shortfall(draws, guide.effective_size) <= 1
        if error <= CHECKS.movement or attempt == MOST_ATTEMPTS or not converged:
            break
        if (finer := settled(marginal, few(draws.x), stages)) is marginal or stages.expired():
            break
        marginal = finer

    # 4. Paths are drawn, and the checks set the status.
    stages("Drawing paths", 0.9)
    best = best_values(marginal, peaks, draws.x, stages) if schedule.beta == math.inf else None
    if best is not None:  # a function's knots are no estimates of their own, and are not saved with these
        best = np.where([one.name in problem.model.knots for one in problem.model.unknowns], np.nan, best)
    posterior = posterior_of(
        survey, marginal, peaks, draws, schedule, guide.effective_size, rng, stages.cut_at
    )
    if notes:
        posterior.diagnostics["not_counted"] = measured - RecordScales.of(problem).measurements
    evidence = posterior.log_evidence if guide.partition else None  # without Z, the prior has no mass of 1
    return replace(posterior, notes=(*posterior.notes, *notes), log_evidence=evidence, best=best)
