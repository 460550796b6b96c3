"""From the search's joint modes to the peaks of the marginal density at finite β.

The joint mode is a poor guide to the noise and to β: a path through every measurement has the highest joint
density but no volume. These are found by Newton's method on the marginal density.
"""

import itertools
from dataclasses import replace

import numpy as np

from ift.arrays import Bools, Floats
from ift.errors import InferenceError
from ift.inference.marginals.beta_slices import beta_slices
from ift.inference.marginals.coordinates import BetaPrior, Coordinates, Peak
from ift.inference.marginals.initial_states import start_prior
from ift.inference.marginals.laplace import Anchor, LaplaceDensity
from ift.inference.numerics.arrow import Arrow, hold, lower_root
from ift.inference.search.descent import Options, descend
from ift.inference.search.ladder import RIVAL_MARGIN, Search
from ift.inference.search.modes import Mode

MOST_PEAKS = 6
STEP_LENGTHS = np.array([0.25, 0.5, 1.0, 2.5])


def mode_covariance(search: Search, mode: Mode, coordinates: Coordinates) -> Arrow:
    """Gauss-Newton's, now with the noise. The spread of a prior is known about as well as any sample's."""
    spread = np.array([unknown.role == "spread" for unknown in search.model.unknowns], bool)
    blocks = mode.blocks
    if (search.held & ~spread).any():
        # The noise is all but uncorrelated with the rest, and at small β only its own entries are safe.
        options = Options(mode.beta, search.scales, ~search.held | spread, most_iterations=1)
        noise = descend(mode.mesh, mode.path[None], mode.u[None], options).quadratic.blocks[0]
        blocks = np.where(search.held[:, None] & search.held, noise, blocks)
    blocks = hold(blocks, spread, search.model.shared)
    return coordinates.covariance(blocks * np.where(np.diag(spread), 1 + len(blocks), 1))


def widths(covariance: Arrow) -> Floats:
    """Each coordinate's standard deviation."""
    own = ((covariance.gain @ covariance.shared_root) ** 2).sum(axis=2) + (covariance.own_root**2).sum(axis=2)
    return np.sqrt(np.concatenate([(covariance.shared_root**2).sum(axis=1), own.ravel()]))


def marginal_peaks(search: Search, beta_prior: BetaPrior) -> tuple[LaplaceDensity, list[Peak]]:
    learning, model = beta_prior.count > 0, search.model
    best = search.best(learning)[1]
    seeds, ladder = _ladder_seeds(search, beta_prior) if learning else (search.rivals(), [])
    prior, sampled = start_prior(search, seeds or [best])
    coordinates = Coordinates(search.problem, beta_prior, sampled, best.u)
    density = LaplaceDensity(coordinates, search.mesh, search.scales, prior, search.guide.partition)
    roles = np.array(
        [unknown.role for unknown in model.unknowns[: model.shared]] + ["beta"] * beta_prior.count
    )
    found: list[tuple[Peak, Anchor]] = []
    for mode in seeds[:MOST_PEAKS]:
        climbed = _climb_from(
            density, search, mode, roles != "spread", (roles == "noise") | (roles == "beta")
        )
        if climbed and not any(_overlap(climbed[0], peak) for peak, _ in found):
            found.append(climbed)
    if not found:
        raise InferenceError(
            "the likeliest path could not be found at the best mode. Try a larger beta, or beta=inf."
        )
    found.sort(key=lambda pair: -pair[0].log_mass)
    found = [pair for pair in found if pair[0].log_mass > found[0][0].log_mass - RIVAL_MARGIN]
    density.anchors = [anchor for _, anchor in found]
    peaks = [peak for peak, _ in found]
    if beta_prior.count == 1 and all(seed in ladder for seed in seeds):
        covariances = [mode_covariance(search, mode, coordinates) for mode in ladder]
        slices = beta_slices(density, peaks, ladder, covariances)
        density.expect(np.stack([part.centre for part in slices[:: max(len(slices) // 4, 1)]]))
        peaks = [peaks[0]._replace(slices=tuple(slices))]
    return density, peaks


def _overlap(one: Peak, other: Peak) -> bool:
    gap = np.abs(one.centre - other.centre)
    return bool(np.all(gap < np.minimum(widths(one.covariance), widths(other.covariance))))


def _ladder_seeds(search: Search, beta_prior: BetaPrior) -> tuple[list[Mode], list[Mode]]:
    """The rungs at which the posterior of a common β has a local maximum, the best first, and its ladder."""
    common = replace(beta_prior, count=1)
    scored = []
    for lineage in search.lineages:
        rungs = [lineage.rungs[beta] for beta in sorted(lineage.rungs)]
        if max(mode.evidence for mode in rungs) < search.best(True)[1].evidence - 3 * RIVAL_MARGIN:
            continue
        rungs = [
            _with_best_noise(search, mode) for mode in rungs if mode.beta <= max(common.upper, rungs[0].beta)
        ]
        scores = np.array([mode.evidence - common.coordinates(mode.beta)[0] ** 2 / 2 for mode in rungs])
        padded = np.pad(scores, 1, constant_values=-np.inf)
        scored += [
            (scores[i], rungs[i], rungs)
            for i in np.flatnonzero((scores >= padded[:-2]) & (scores > padded[2:]))
        ]
    scored.sort(key=lambda pair: -pair[0])
    return [mode for score, mode, _ in scored if score > scored[0][0] - RIVAL_MARGIN], scored[0][2]


def _with_best_noise(search: Search, mode: Mode) -> Mode:
    """On low rungs the search held the noise at a guess, which undervalues them."""
    model = search.model
    noise = np.array([unknown.role == "noise" for unknown in model.unknowns[: model.shared]], bool)
    if not noise.any() or mode.beta >= 1e-3 * search.rigid_beta(mode.information):
        return mode
    prior, sampled = start_prior(search, [])
    coordinates = Coordinates(search.problem, BetaPrior(mode.beta, mode.beta), sampled, mode.u)
    density = LaplaceDensity(coordinates, mode.mesh, search.scales, prior)
    x, covariance = coordinates.pack(mode.u, np.zeros(0)), mode_covariance(search, mode, coordinates)
    density.anchors = [Anchor(x, widths(covariance), mode.path)]
    before = density(x[None]).sum()
    x, _, after = climb(density, x, covariance, noise, noise, tolerance=1.0)
    if not np.isfinite(after - before):
        return mode
    u = coordinates.unconstrained(x[None])[0]
    return replace(mode, u=u, path=density.anchors[0].path, evidence=mode.evidence + after - before)


def _climb_from(
    density: LaplaceDensity, search: Search, mode: Mode, moving: Bools, uncertain: Bools
) -> tuple[Peak, Anchor] | None:
    coordinates = density.coordinates
    x = coordinates.pack(mode.u, coordinates.beta_prior.coordinates(mode.beta))
    covariance = mode_covariance(search, mode, coordinates)
    anchor = density.anchor_at(x, widths(covariance), density.mesh.adopt(mode.mesh, mode.path[None])[0])
    if anchor is None:
        return None
    density.anchors = [anchor]
    x, covariance, height = climb(density, x, covariance, moving, uncertain)
    anchor = density.anchor_at(x, widths(covariance)) or anchor
    return Peak(x, covariance, float(height + covariance.log_volume())), anchor


def climb(
    density: LaplaceDensity,
    x: Floats,
    covariance: Arrow,
    moving: Bools,
    uncertain: Bools,
    tolerance: float = 0.4,
) -> tuple[Floats, Arrow, float]:
    """Newton's method in the `moving` shared coordinates; returns the peak, its covariance and its height.

    Differences are taken one standard deviation apart, so they see the curvature that matters to a sampler,
    and all are scored in one batch. Mixed ones are taken only where the curvature is `uncertain`. The
    density's one anchor follows the point.
    """
    order = np.concatenate([np.flatnonzero(moving & ~uncertain), np.flatnonzero(moving & uncertain)])
    count = len(order)
    pairs = [(i, j) for i, j in itertools.combinations(range(count), 2) if uncertain[order[j]]]
    stencil = np.vstack([np.eye(count), *(np.eye(count)[[i, j]].sum(axis=0) for i, j in pairs)])
    root = covariance.shared_root
    # Triangular, with the uncertain coordinates last, so that those directions move nothing else.
    rest = root[~moving] @ root[~moving].T
    root = lower_root(root[order])

    def moved(steps: Floats) -> Floats:
        shared = np.zeros((len(steps), covariance.shared))
        shared[:, order] = steps @ root.T
        return x + np.hstack(
            [shared, np.einsum("els,ns->nel", covariance.gain, shared).reshape(len(steps), -1)]
        )

    height = density(x[None]).sum()
    for _ in range(12 if count and np.isfinite(height) else 0):
        ahead, behind = density(moved(np.vstack([stencil, -stencil]))).sum(axis=1).reshape(2, -1) - height
        ahead, behind = np.nan_to_num([ahead, behind], nan=-50, neginf=-50)
        gradient, matrix = (ahead - behind)[:count] / 2, np.diag(-(ahead + behind)[:count])
        for (i, j), second in zip(pairs, -(ahead + behind)[count:], strict=True):
            limit = 0.95 * np.sqrt(abs(matrix[i, i] * matrix[j, j]))
            matrix[i, j] = matrix[j, i] = np.clip((second - matrix[i, i] - matrix[j, j]) / 2, -limit, limit)
        sizes, directions = np.linalg.eigh(matrix)
        sizes = np.clip(np.abs(sizes), 1 / 6, 100)
        step = directions @ (directions.T @ gradient / sizes)
        length = np.sqrt(step @ gradient)
        trials = moved(STEP_LENGTHS[:, None] * step / max(np.linalg.norm(step) / 6, 1))
        root = root @ np.linalg.cholesky((directions / sizes) @ directions.T)
        terms, point = density.solve(trials)
        heights = np.nan_to_num(terms.sum(axis=1), nan=-np.inf, neginf=-np.inf)
        best = int(heights.argmax())
        rose = heights[best] > height
        if rose:
            x, height = trials[best], heights[best]
            density.anchors = [density.anchors[0]._replace(x=x, path=point.path[best])]
        if (length < tolerance or not rose) and sizes.min() > 0.4 and sizes.max() < 2.5:
            break
    whole = np.zeros((covariance.shared, covariance.shared))
    whole[np.ix_(order, order)] = root
    whole[np.ix_(~moving, ~moving)] = np.linalg.cholesky(rest)
    return x, replace(covariance, shared_root=whole), float(height)
