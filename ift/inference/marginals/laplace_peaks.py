"""From the search's joint modes to the peaks of the marginal density at finite β.

The joint mode is a poor guide to the noise and to β: a path through every measurement has the highest joint
density but no volume. These are found by Newton's method on the marginal density.
"""

import itertools
from dataclasses import replace

import numpy as np

from ift.arrays import Bools, Floats, Ints
from ift.errors import InferenceError
from ift.inference.marginals.anchors import Anchor
from ift.inference.marginals.beta_slices import beta_slices
from ift.inference.marginals.coordinates import BetaPrior, Coordinates
from ift.inference.marginals.initial_states import start_prior
from ift.inference.marginals.laplace import LaplaceMarginal
from ift.inference.marginals.tuning import MARGINAL
from ift.inference.numerics.arrow import Arrow, lower_root
from ift.inference.numerics.newton import Quadratic, minimise
from ift.inference.sampling import Gaussian
from ift.inference.search.modes import Found, Mode
from ift.inference.search.tuning import SEARCH


def laplace_peaks(
    found: Found, beta_prior: BetaPrior, partition: bool, most_knots: int
) -> tuple[LaplaceMarginal, list[Gaussian]]:
    learning, problem = beta_prior.count > 0, found.mesh.problem
    best = found.best(learning)[1]
    seeds, ladder = _ladder_seeds(found, beta_prior) if learning else (found.rivals(), [])
    prior, sampled = start_prior(problem, found.scales, seeds or [best])
    coordinates = Coordinates(problem, beta_prior, sampled, best.u)
    density = LaplaceMarginal(coordinates, found.mesh, found.scales, prior, partition, most_knots)
    moving, uncertain = (
        np.append(problem.having(*roles)[: problem.model.shared], np.ones(beta_prior.count, bool))
        for roles in (("location", "noise"), ("noise",))
    )
    reached: list[tuple[Gaussian, Anchor]] = []
    for mode in seeds[: MARGINAL.most_peaks]:
        climbed = _climb_from(density, mode, moving, uncertain)
        if climbed and not any(climbed[0].overlaps(peak) for peak, _ in reached):
            reached.append(climbed)
    if not reached:
        raise InferenceError(
            "the likeliest path could not be found at the best mode. Try a larger beta, or beta=inf."
        )
    reached.sort(key=lambda pair: -pair[0].log_mass)
    reached = [pair for pair in reached if pair[0].log_mass > reached[0][0].log_mass - SEARCH.rival_margin]
    density, peaks = replace(density, anchors=tuple(a for _, a in reached)), [peak for peak, _ in reached]
    if beta_prior.count == 1 and all(seed in ladder for seed in seeds):
        slices = beta_slices(
            density, peaks, ladder, [coordinates.covariance(m, found.scales) for m in ladder]
        )
        density = density.near(np.stack([part.centre for part in slices[:: max(len(slices) // 4, 1)]]))
        peaks = [peaks[0]._replace(slices=tuple(slices))]
    return density, peaks


def _ladder_seeds(found: Found, beta_prior: BetaPrior) -> tuple[list[Mode], list[Mode]]:
    """The rungs at which the posterior of a common β has a local maximum, the best first, and its ladder."""
    common = replace(beta_prior, count=1)
    scored = []
    for rungs in (list(ladder.rungs) for ladder in found.ladders):
        if max(mode.evidence for mode in rungs) < found.best(True)[1].evidence - 3 * SEARCH.rival_margin:
            continue
        rungs = [
            _with_best_noise(found, mode) for mode in rungs if mode.beta <= max(common.upper, rungs[0].beta)
        ]
        scores = np.array([mode.evidence - common.coordinates(mode.beta)[0] ** 2 / 2 for mode in rungs])
        padded = np.pad(scores, 1, constant_values=-np.inf)
        scored += [
            (scores[i], rungs[i], rungs)
            for i in np.flatnonzero((scores >= padded[:-2]) & (scores > padded[2:]))
        ]
    scored.sort(key=lambda pair: -pair[0])
    return [mode for score, mode, _ in scored if score > scored[0][0] - SEARCH.rival_margin], scored[0][2]


def _with_best_noise(found: Found, mode: Mode) -> Mode:
    """On low rungs the search held the noise at a guess, which undervalues them."""
    problem = mode.mesh.problem
    noise = problem.having("noise")[: problem.model.shared]
    if not noise.any() or mode.beta >= 1e-3 * found.record.rigid_beta(mode.information):
        return mode
    prior, sampled = start_prior(problem, found.scales, [])
    coordinates = Coordinates(problem, BetaPrior(mode.beta, mode.beta), sampled, mode.u)
    x, covariance = coordinates.pack(mode.u, np.zeros(0)), coordinates.covariance(mode, found.scales)
    anchor = Anchor(x, covariance.widths(), mode.path)
    density = LaplaceMarginal(coordinates, mode.mesh, found.scales, prior, anchors=(anchor,))
    anchor, _, after = climb(density, covariance, noise, noise, tolerance=1.0)
    if not np.isfinite(rise := after - density.score(x[None]).total[0]):
        return mode
    u = coordinates.unconstrained(anchor.x[None])[0]
    return replace(mode, u=u, path=anchor.path, evidence=mode.evidence + rise)


def _climb_from(
    density: LaplaceMarginal, mode: Mode, moving: Bools, uncertain: Bools
) -> tuple[Gaussian, Anchor] | None:
    coordinates = density.coordinates
    x = coordinates.pack(mode.u, coordinates.beta_prior.coordinates(mode.beta))
    covariance = coordinates.covariance(mode, density.scales)
    anchor = density.anchor_at(x, covariance.widths(), density.mesh.adopt(mode.mesh, mode.path[None])[0])
    if anchor is None:
        return None
    top, covariance, height = climb(replace(density, anchors=(anchor,)), covariance, moving, uncertain)
    anchor = density.anchor_at(top.x, covariance.widths(), top.path) or anchor
    return Gaussian(top.x, covariance, float(height + covariance.log_volume())), anchor


def climb(
    density: LaplaceMarginal, covariance: Arrow, moving: Bools, uncertain: Bools, tolerance: float = 0.4
) -> tuple[Anchor, Arrow, float]:
    """Newton's method in the `moving` shared coordinates, from the one anchor, to the peak and its height.

    Differences are taken one standard deviation apart, so they see the curvature that matters to a sampler,
    and all are scored in one batch. Mixed ones are taken only where the curvature is `uncertain`.
    """
    order = np.concatenate([np.flatnonzero(moving & ~uncertain), np.flatnonzero(moving & uncertain)])
    count = len(order)
    pairs = [(i, j) for i, j in itertools.combinations(range(count), 2) if uncertain[order[j]]]
    stencil = np.vstack([np.eye(count), *(np.eye(count)[[i, j]].sum(axis=0) for i, j in pairs)])
    root = covariance.shared_root
    # Triangular, with the uncertain coordinates last, so that those directions move nothing else.
    rest = root[~moving] @ root[~moving].T
    root = lower_root(root[order])

    (anchor,), height = density.anchors, -np.inf

    def moves(steps: Floats) -> Floats:
        shared = np.zeros((len(steps), covariance.shared))
        shared[:, order] = steps @ root.T
        return np.hstack([shared, np.einsum("els,ns->nel", covariance.gain, shared).reshape(len(steps), -1)])

    def model(_: Ints, x: Floats) -> Quadratic:
        terms, point = replace(density, anchors=(anchor,)).solve(x)

        def advance(better: Bools, _: Bools) -> tuple[Floats, Bools]:
            nonlocal anchor, height, root
            if better[0]:
                anchor, height = anchor._replace(x=x[0], path=point.path[0]), terms.sum()
            if not (count and better[0]):
                return 0 * x, np.array([not count])
            around = replace(density, anchors=(anchor,)).score(x + moves(np.vstack([stencil, -stencil])))
            ahead, behind = np.nan_to_num(around.total.reshape(2, -1) - height, nan=-50, neginf=-50)
            gradient, matrix = (ahead - behind)[:count] / 2, np.diag(-(ahead + behind)[:count])
            for (i, j), second in zip(pairs, -(ahead + behind)[count:], strict=True):
                limit = 0.95 * np.sqrt(abs(matrix[i, i] * matrix[j, j]))
                matrix[i, j] = matrix[j, i] = np.clip(
                    (second - matrix[i, i] - matrix[j, j]) / 2, -limit, limit
                )
            sizes, directions = np.linalg.eigh(matrix)
            sizes = np.clip(np.abs(sizes), 1 / 6, 100)
            step = directions @ (directions.T @ gradient / sizes)
            move = moves(step[None] / max(np.linalg.norm(step) / 6, 1))
            root = root @ np.linalg.cholesky((directions / sizes) @ directions.T)
            return move, np.array(
                [step @ gradient < tolerance**2 and sizes.min() > 0.4 and sizes.max() < 2.5]
            )

        return Quadratic(-terms.sum(axis=1), advance)

    minimise(model, anchor.x[None], MARGINAL.peak_steps)
    whole = np.zeros((covariance.shared, covariance.shared))
    whole[np.ix_(order, order)] = root
    whole[np.ix_(~moving, ~moving)] = np.linalg.cholesky(rest)
    return anchor, replace(covariance, shared_root=whole), float(height)
