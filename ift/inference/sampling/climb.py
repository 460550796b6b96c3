"""Newton's method on a target, from a first guess at a peak."""

import itertools
from dataclasses import replace

import numpy as np

from ift.arrays import Bools, Floats, Ints
from ift.inference.hooks import Progress
from ift.inference.numerics.arrow import lower_root
from ift.inference.numerics.newton import Quadratic, minimise
from ift.inference.sampling import Gaussian, Target

MOST_STEPS, LONGEST_STEP = 14, 6.0  # the second in standard deviations, which grow as the guess improves
LENGTHS = np.array([0.0, 0.25, 0.5, 1.0, 2.5])  # of a step, tried side by side
CURVATURES = (1 / 6, 100.0)  # the least and the most by which one step may correct the covariance
CLIFF = -50.0  # nats; stands in for a density that is not finite


def climb(
    target: Target,
    guess: Gaussian,
    moving: Bools,
    uncertain: Bools,
    progress: Progress,
    tolerance: float = 0.4,
) -> Gaussian:
    """In the `moving` shared coordinates, until a step is shorter than `tolerance` standard deviations.

    Differences are taken one standard deviation apart, so they see the curvature that matters to a sampler,
    and all are scored in one batch. Mixed ones are taken only where the curvature is `uncertain`.
    """
    covariance, height = guess.covariance, -np.inf
    order = np.concatenate([np.flatnonzero(moving & ~uncertain), np.flatnonzero(moving & uncertain)])
    count = len(order)
    pairs = [(i, j) for i, j in itertools.combinations(range(count), 2) if uncertain[order[j]]]
    stencil = np.vstack([np.eye(count), *(np.eye(count)[[i, j]].sum(axis=0) for i, j in pairs)])
    # Triangular, with the uncertain coordinates last, so that those directions move nothing else.
    root, rest = lower_root(covariance.shared_root[order]), lower_root(covariance.shared_root[~moving])

    def moves(steps: Floats) -> Floats:
        shared = np.zeros((len(steps), covariance.shared))
        shared[:, order] = steps @ root.T
        own = np.einsum("els,ns->nel", covariance.gain, shared)
        return np.hstack([shared, own.reshape(len(steps), covariance.size - covariance.shared)])

    def model(_: Ints, x: Floats) -> Quadratic:
        around = moves(np.vstack([stencil, -stencil]))[: 0 if progress.expired() else None]
        heights = target.score(np.vstack([x, x + around])).total

        def advance(better: Bools, _: Bools) -> tuple[Floats, Bools]:
            nonlocal height, root
            height = heights[0] if better[0] else height
            if not (len(around) and better[0]):
                return 0 * x, np.ones(1, bool)
            ahead, behind = np.nan_to_num(heights[1:].reshape(2, -1) - height, nan=CLIFF, neginf=CLIFF)
            gradient, matrix = (ahead - behind)[:count] / 2, np.diag(-(ahead + behind)[:count])
            for (i, j), second in zip(pairs, -(ahead + behind)[count:], strict=True):
                limit = 0.95 * np.sqrt(abs(matrix[i, i] * matrix[j, j]))
                matrix[i, j] = matrix[j, i] = np.clip(
                    (second - matrix[i, i] - matrix[j, j]) / 2, -limit, limit
                )
            sizes, directions = np.linalg.eigh(matrix)
            sizes = np.clip(np.abs(sizes), *CURVATURES)
            step = directions @ (directions.T @ gradient / sizes)
            trials = moves(LENGTHS[:, None] * step / max(np.linalg.norm(step) / LONGEST_STEP, 1))
            root = root @ np.linalg.cholesky((directions / sizes) @ directions.T)
            shaped = sizes.min() > 0.4 and sizes.max() < 2.5
            if shaped and step @ gradient < tolerance**2:
                return 0 * x, np.ones(1, bool)
            best = int(np.nan_to_num(target.score(x + trials).total, nan=-np.inf).argmax())
            return trials[best][None], np.array([shaped and best == 0])

        return Quadratic(-heights[:1], advance)

    (x,) = minimise(model, guess.centre[None], MOST_STEPS)
    whole = np.zeros((covariance.shared, covariance.shared))
    whole[np.ix_(order, order)], whole[np.ix_(~moving, ~moving)] = root, rest
    covariance = replace(covariance, shared_root=whole)
    return Gaussian(x, covariance, float(height + covariance.log_volume()))


def climb_groups(target: Target, guess: Gaussian) -> Gaussian:
    """One step of Newton's method in each group's own coordinates, with the shared ones held."""
    covariance, (groups, own, _) = guess.covariance, guess.covariance.own_root.shape
    pairs = np.array(
        [first + second for first, second in itertools.combinations_with_replacement(np.eye(own), 2)]
    )
    stencil = np.vstack([np.zeros(own), pairs / 2, -pairs / 2])

    def heights(steps: Floats) -> Floats:
        """For steps (points, groups, own) in standard deviations."""
        moves = np.einsum("gij,ngj->ngi", covariance.own_root, steps).reshape(len(steps), -1)
        terms = target.score(guess.centre + np.pad(moves, ((0, 0), (covariance.shared, 0)))).terms[:, 1:]
        return np.nan_to_num(terms - terms[0], nan=CLIFF, neginf=CLIFF)

    ahead, behind = np.split(heights(np.repeat(stencil[:, None], groups, axis=1))[1:], 2)
    first, second = np.triu_indices(own)
    gradient, bend = (ahead - behind)[first == second].T / 2, -(ahead + behind).T
    plain, matrix = bend[:, first == second], np.empty((groups, own, own))
    matrix[:, first, second] = matrix[:, second, first] = 2 * bend - (plain[:, first] + plain[:, second]) / 2
    sizes, directions = np.linalg.eigh(matrix)
    root = directions / np.sqrt(np.clip(np.abs(sizes), *CURVATURES))[:, None]
    step = (root @ root.swapaxes(1, 2) @ gradient[..., None])[..., 0].clip(-LONGEST_STEP, LONGEST_STEP)
    step *= LENGTHS[heights(LENGTHS[:, None, None] * step).argmax(axis=0), None]
    move = np.pad((covariance.own_root @ step[..., None]).ravel(), (covariance.shared, 0))
    return Gaussian(
        guess.centre + move,
        replace(covariance, own_root=lower_root(covariance.own_root @ root)),
        guess.log_mass,
    )
