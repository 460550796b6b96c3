"""From the search's joint modes to the peaks of the marginal density at finite β.

The joint mode is a poor guide to the noise and to β: a path through every measurement has the highest joint
density but no volume. These are found by Newton's method on the marginal density.
"""

from dataclasses import replace

import numpy as np

from ift.arrays import Bools
from ift.errors import InferenceError
from ift.inference.hooks import Progress
from ift.inference.marginals.anchors import Anchor
from ift.inference.marginals.beta_slices import LIGHTEST, Rung, with_slices
from ift.inference.marginals.coordinates import BetaPrior, Coordinates
from ift.inference.marginals.initial_states import start_prior
from ift.inference.marginals.laplace import LaplaceMarginal
from ift.inference.marginals.tuning import MARGINAL
from ift.inference.sampling import Gaussian
from ift.inference.sampling.climb import climb
from ift.inference.search.modes import Found, Mode
from ift.inference.search.tuning import SEARCH


def laplace_peaks(
    found: Found,
    beta_prior: BetaPrior,
    partition: bool,
    most_knots: int,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[LaplaceMarginal, list[Gaussian]]:
    learning, problem = beta_prior.count > 0, found.mesh.problem
    best = found.best(learning)[1]
    seeds, ladder = _ladder_seeds(found, beta_prior, progress) if learning else (found.rivals(), [])
    plausible = [mode for mode in ladder if mode.evidence > seeds[0].evidence - LIGHTEST]
    prior, sampled = start_prior(problem, found.scales, [*(seeds or [best]), *plausible])
    coordinates = Coordinates(problem, beta_prior, sampled, best.u)
    density = LaplaceMarginal(
        coordinates, found.mesh, found.scales, prior, partition, most_knots, (), MARGINAL.rough_step
    )
    moving, uncertain = (
        np.append(problem.having(*roles)[: problem.model.shared], np.ones(beta_prior.count, bool))
        for roles in (("location", "noise"), ("noise",))
    )
    reached: list[tuple[Gaussian, Anchor]] = []
    for mode in seeds[: MARGINAL.most_peaks]:
        if reached and progress.expired():
            break
        climbed = _climb_from(density, mode, moving, uncertain, progress)
        if climbed and not any(climbed[0].overlaps(peak) for peak, _ in reached):
            reached.append(climbed)
    if not reached:
        raise InferenceError(
            "the equations or the likelihood have no finite slope on the best path found. It may touch a "
            "pole, or zero under a root or a log; `log: true` keeps a state positive."
        )
    reached.sort(key=lambda pair: -pair[0].log_mass)
    reached = [pair for pair in reached if pair[0].log_mass > reached[0][0].log_mass - SEARCH.rival_margin]
    density, peaks = replace(density, anchors=tuple(a for _, a in reached)), [peak for peak, _ in reached]
    if progress.expired():
        return density, peaks
    joined = ladder if beta_prior.count == 1 and all(seed in ladder for seed in seeds) else []
    rungs = [Rung(m.beta, m.evidence, m.u, coordinates.covariance(m, found.scales)) for m in joined]
    density, peaks = with_slices(density, peaks, rungs, moving, progress)
    parts = peaks[0].slices or peaks
    return density.trusting(np.vstack([part.draw(rng, -(-32 // len(parts))) for part in parts])[:32]), peaks


def _ladder_seeds(found: Found, beta_prior: BetaPrior, progress: Progress) -> tuple[list[Mode], list[Mode]]:
    """The rungs at which the posterior of a common β has a local maximum, the best first, and its ladder."""
    common = replace(beta_prior, count=1)
    scored = []
    for rungs in (list(ladder.rungs) for ladder in found.ladders):
        if max(mode.evidence for mode in rungs) < found.best(True)[1].evidence - 3 * SEARCH.rival_margin:
            continue
        rungs = [
            _with_best_noise(found, mode, progress)
            for mode in rungs
            if mode.beta <= max(common.upper, rungs[0].beta)
        ]
        scores = np.array([mode.evidence - common.coordinates(mode.beta)[0] ** 2 / 2 for mode in rungs])
        padded = np.pad(scores, 1, constant_values=-np.inf)
        scored += [
            (scores[i], rungs[i], rungs)
            for i in np.flatnonzero((scores >= padded[:-2]) & (scores > padded[2:]))
        ]
    scored.sort(key=lambda pair: -pair[0])
    return [mode for score, mode, _ in scored if score > scored[0][0] - SEARCH.rival_margin], scored[0][2]


def _with_best_noise(found: Found, mode: Mode, progress: Progress) -> Mode:
    """On low rungs the search held the noise at a guess, which undervalues them."""
    problem = mode.mesh.problem
    noise = problem.having("noise")[: problem.model.shared]
    if progress.expired() or not noise.any() or mode.beta >= 1e-3 * found.record.rigid_beta(mode.information):
        return mode
    prior, sampled = start_prior(problem, found.scales, [])
    coordinates = Coordinates(problem, BetaPrior(mode.beta, mode.beta), sampled, mode.u)
    x, covariance = coordinates.pack(mode.u, np.zeros(0)), coordinates.covariance(mode, found.scales)
    anchor = Anchor(x, covariance.widths(), mode.path, np.full(coordinates.groups, -np.inf))
    density = LaplaceMarginal(
        coordinates, mode.mesh, found.scales, prior, anchors=(anchor,), trusted_step=MARGINAL.rough_step
    )
    before = density.score(x[None]).total[0]
    top = climb(density, Gaussian(x, covariance, 0.0), noise, noise, progress, tolerance=1.0)
    if not np.isfinite(rise := top.log_mass - top.covariance.log_volume() - before):
        return mode
    path = density.solve(top.centre[None])[1].path[0]
    return replace(
        mode, u=coordinates.unconstrained(top.centre[None])[0], path=path, evidence=mode.evidence + rise
    )


def _climb_from(
    density: LaplaceMarginal, mode: Mode, moving: Bools, uncertain: Bools, progress: Progress
) -> tuple[Gaussian, Anchor] | None:
    coordinates = density.coordinates
    x = coordinates.pack(mode.u, coordinates.beta_prior.coordinates(mode.beta))
    covariance = coordinates.covariance(mode, density.scales)
    anchor = density.anchor_at(x, covariance.widths(), density.mesh.adopt(mode.mesh, mode.path[None])[0])
    if anchor is None:
        return None
    density = replace(density, anchors=(anchor,))
    top = climb(density, Gaussian(x, covariance, 0.0), moving, uncertain, progress)
    return top, density.anchor_at(top.centre, top.covariance.widths()) or anchor
