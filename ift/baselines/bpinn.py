"""B-PINN (Yang, Meng and Karniadakis, 2021): the mean-field engine with no Z and a normal prior on w."""

from dataclasses import replace

from ift.baselines.ranges import require_between
from ift.errors import InputError
from ift.inference.hooks import Checkpoints, Progress, silent
from ift.inference.meanfield import engine
from ift.inference.posterior import Posterior
from ift.inference.problem import Problem
from ift.settings.baselines import Bpinn
from ift.settings.basis import Basis
from ift.settings.beta import LEARNED, BetaSchedule
from ift.settings.meanfield import Adam, MeanField


def check_supported(
    problem: Problem, settings: Bpinn, guide: MeanField, basis: Basis, optimizer: Adam, schedule: BetaSchedule
) -> None:
    require_between(settings, coefficient_sd=(0.0, float("inf")))
    if schedule.name in LEARNED:
        raise InputError(
            "baseline=bpinn cannot learn β: without the partition function the best β is 0. "
            "Give one, such as beta=200."
        )
    engine.check_supported(problem, guide, basis, optimizer, schedule)


def fit_bpinn(
    problem: Problem,
    settings: Bpinn,
    guide: MeanField,
    basis: Basis,
    optimizer: Adam,
    schedule: BetaSchedule,
    seed: int,
    progress: Progress = silent,
    checkpoints: Checkpoints | None = None,
) -> Posterior:
    """Fit with fictitious zero residuals at n_t random times a step, whose sd σ_r matches β."""
    given = (problem, guide, basis, optimizer, schedule, seed, progress, checkpoints)
    posterior = engine.fit_meanfield(*given, settings.coefficient_sd)
    assert schedule.beta is not None
    span = max(experiment.end - experiment.start for experiment in problem.experiments)
    residual_sd = (guide.times / (2 * schedule.beta * span)) ** 0.5
    return replace(posterior, diagnostics=posterior.diagnostics | {"residual_sd": residual_sd})
