"""Choosing the sampler: importance weights while they hold up, then Markov chains on the same density."""

import numpy as np

from ift.arrays import Floats
from ift.errors import InferenceError
from ift.inference.sampling import Draws, Estimate, Gaussian
from ift.inference.sampling.bridge import bridged
from ift.inference.sampling.chains import run_chains
from ift.inference.sampling.crowd import CROWD, run_crowd
from ift.inference.sampling.grouped import GroupedProposal
from ift.inference.sampling.importance import Attempt, importance_sample, shortfall
from ift.inference.sampling.meter import Meter
from ift.inference.sampling.mirrored import Mirrored
from ift.inference.sampling.moves import Walkers
from ift.inference.sampling.tuning import SAMPLING
from ift.inference.sampling.walls import Enclosed, Walls
from ift.inference.sampling.weights import normalised


def sample(
    meter: Meter,
    peaks: list[Gaussian],
    rng: np.random.Generator,
    walls: Walls | None = None,
    earlier: Draws | None = None,
) -> Draws:
    """If the meter runs out, the draws are the best so far, and their effective size says so.

    `earlier` are sound draws of much the same density, from which the first proposal learns.
    """
    layout, wanted = meter.target.layout, meter.wanted
    if not layout.size:
        scores = meter.score(x := np.zeros((2 * wanted, 0)))
        diagnostics = {"sampler": "none", "effective_size": 2.0 * wanted}
        return Draws(x, scores.latent, 1, diagnostics, Estimate(float(scores.total[0]), 0.0))
    proposal = GroupedProposal.around(peaks, layout)
    if earlier:
        proposal = proposal.refitted(earlier.x, np.ones(len(earlier.x)), wanted, rng, True)
        meter.target = meter.target.near(rng.choice(earlier.x, SAMPLING.scattered_centres))
    draws, proposal, final = _weighted(meter, proposal, rng)
    if draws and (final or meter.over):
        return draws
    counts = rng.multinomial(2 * wanted, normalised(np.array([peak.log_mass for peak in peaks])))
    history = np.vstack([peak.draw(rng, count) for peak, count in zip(peaks, counts, strict=True)])
    if draws and len(np.unique(draws.x[:, 0])) > 2 * layout.leading + 2:
        history = draws.x
    if walls and meter.cost < CROWD.dearest and _reaches(walls, peaks[0]):
        walked = _between_walls(meter, walls, peaks, history, rng)
    elif (
        walked := run_chains(walkers := Walkers(meter, proposal, history, rng), wanted)
    ) and not meter.progress.expired():
        walked = walked._replace(log_mass=bridged(meter, walkers.proposal, walked, rng))
    if made := [one for one in (walked, draws) if one]:
        return min(made, key=lambda one: shortfall(one, wanted))
    raise InferenceError(
        f"the equations could not be followed at the {meter.points} points tried near the best mode. They "
        "may blow up or leave their domain there; `log: true` keeps a state positive."
        if meter.unsure > meter.points / 2
        else f"the data are impossible at all {meter.points} points tried near the best mode. Check that "
        "each observation's distribution can give every value measured."
    )


def _reaches(walls: Walls, peak: Gaussian) -> bool:
    """Whether the posterior is wide enough, beside the room between walls, for their map to bend it."""
    if walls.walled.sum() < CROWD.fewest_wide:
        return False
    return bool(
        np.sum(walls.walled & (walls.peak(peak).covariance.widths() > CROWD.wide)) >= CROWD.fewest_wide
    )


def _between_walls(
    meter: Meter, walls: Walls, peaks: list[Gaussian], history: Floats, rng: np.random.Generator
) -> Draws | None:
    meter.target, meter.allowance = Enclosed(meter.target, walls), CROWD.allowance
    proposal = GroupedProposal.around([*map(walls.peak, peaks)], meter.target.layout)
    draws = run_crowd(Walkers(meter, proposal, walls.enclosed(history), rng), walls.walled, meter.wanted)
    return draws and draws._replace(x=walls.opened(draws.x)[0])


def _weighted(meter: Meter, proposal: GroupedProposal, rng: np.random.Generator) -> Attempt:
    if proposal.centre.size < SAMPLING.mirrored_from or proposal.centre.any():
        return importance_sample(meter, proposal, rng)
    meter.target = mirrored = Mirrored(meter.target)
    attempt = importance_sample(meter, proposal, rng)
    meter.target = meter.target.target  # with what it has learned since
    return attempt._replace(draws=attempt.draws and mirrored.restored(attempt.draws))
