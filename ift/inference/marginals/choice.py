"""Which marginal suits the β that was asked for."""

import math
from contextlib import suppress

import numpy as np

from ift.errors import InferenceError
from ift.inference.hooks import Progress, silent
from ift.inference.marginals import Marginal
from ift.inference.marginals.coordinates import BetaPrior
from ift.inference.marginals.laplace_peaks import laplace_peaks
from ift.inference.marginals.solved_peaks import solved_peaks
from ift.inference.marginals.tuning import MARGINAL
from ift.inference.sampling import Gaussian
from ift.inference.search.modes import Found
from ift.inference.search.scales import RecordScales
from ift.settings.beta import LEARNED, BetaSchedule


def marginal_for(
    found: Found,
    schedule: BetaSchedule,
    partition: bool,
    most_knots: int,
    rng: np.random.Generator,
    progress: Progress = silent,
) -> tuple[Marginal, list[Gaussian]]:
    """The marginal, and its peaks with the heaviest first."""
    if schedule.name in LEARNED:
        information = max(mode.information for mode in found.best(True)[0].rungs)
        prior = learned_prior(schedule, found.record, information, len(found.scales))
        return laplace_peaks(found, prior, partition, most_knots, rng, progress)
    last = BetaPrior(*[found.rivals()[0].beta] * 2)  # type: ignore[arg-type]
    solvable = schedule.beta == math.inf and found.mesh.element.collocates
    if not solvable or (solved := solved_peaks(found, most_knots, progress)) is None:
        return laplace_peaks(found, last, partition, most_knots, rng, progress)
    # On a short chaotic record the solver can follow the mode, but no sampler can follow the initial state.
    if not progress.expired() and (bend := _bend(*solved, rng)) > MARGINAL.sharp_bend:
        with suppress(InferenceError):
            integrated = laplace_peaks(found, last, partition, most_knots, rng, progress)
            if _bend(*integrated, rng) < bend / 10:
                return integrated
    return solved


def learned_prior(schedule: BetaSchedule, record: RecordScales, information: float, states: int) -> BetaPrior:
    """From a drift of one scale between measurements, to one that no data could see."""
    lower, count = record.gap / 2, states if schedule.name == "learned_per_state" else 1
    return BetaPrior(lower, max(record.rigid_beta(information), 1e5 * lower), count)


def _bend(marginal: Marginal, peaks: list[Gaussian], rng: np.random.Generator) -> float:
    """By how many nats the density usually falls short of the Gaussian at its best peak."""
    noise = rng.standard_normal((64, len(peaks[0].centre)))
    noise[0] = 0.0
    heights = marginal.score(peaks[0].centre + peaks[0].covariance.colour(noise)).total
    return float(np.median(np.nan_to_num(heights[0] - heights - (noise**2).sum(axis=1) / 2, nan=np.inf)))
