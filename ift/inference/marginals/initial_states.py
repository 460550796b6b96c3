"""Which estimated initial states to integrate out with the path, rather than sample.

Under chaos the initial state lies on a thin, curved sheet that no sampler follows, while Laplace's method
over the whole path follows it for free. Sampling is exact, though, so it is kept where the initial state is
vague.
"""

import numpy as np

from ift.arrays import Bools, Floats
from ift.inference.collocation.kernels import unknown_kernels
from ift.inference.collocation.steps import StartPrior
from ift.inference.collocation.system import linearise_unknowns
from ift.inference.marginals.tuning import MARGINAL
from ift.inference.numerics.arrow import Arrow
from ift.inference.problem import Problem
from ift.inference.search.modes import Mode


def start_prior(problem: Problem, scales: Floats, modes: list[Mode]) -> tuple[StartPrior, Bools]:
    """The prior of the states that are integrated out near these modes, and which unknowns stay sampled."""
    model = problem.model
    prior, sampled = StartPrior.none(len(model.states)), np.ones(len(model.unknowns), bool)
    estimated = [
        (i, state.initial_index) for i, state in enumerate(model.states) if state.initial_index is not None
    ]
    if not modes or not estimated or model.hierarchical:
        return prior, sampled
    mode = modes[0]
    unknowns = linearise_unknowns(problem, mode.u[None])
    widths = np.max([Arrow.from_precision(one.blocks, model.shared).widths() for one in modes], axis=0)
    widths = widths[model.shared :].reshape(len(mode.u), -1)
    free, centre = prior.free.copy(), unknowns.start[0]
    (slope, curvature), constant = np.zeros((2, *centre.shape)), 0.0
    for state, unknown in estimated:
        reach = unknowns.start_slope[0, :, :, unknown]
        sd = np.abs(reach[:, state]) * widths[:, unknown - model.shared]
        vague = (sd > MARGINAL.narrow_start * scales[state]).any()
        if (vague and len(estimated) <= MARGINAL.most_sampled_starts) or np.delete(
            reach, state, axis=1
        ).any():
            continue
        elsewhere = [other.path[other.mesh.first, 0, state] - centre[:, state] for other in modes]
        gaps = np.vstack([np.array([[0], [1], [-1], [3], [-3]]) * sd, *elsewhere])
        energy = _prior_energy(
            problem, unknowns.values[0], state, unknown, centre[:, state] + gaps, 1e-4 * sd
        )
        at_centre, energy = energy[0], energy - energy[0]
        first, second = (energy[1] - energy[2]) / (2 * sd), np.maximum(energy[1] + energy[2], 0) / sd**2
        if np.all(np.abs(energy - first * gaps - second * gaps**2 / 2) < MARGINAL.quadratic_error):
            free[state], sampled[unknown] = True, False
            constant += float(np.sum(np.log(2 * np.pi) / 2 - at_centre))
            # A prior with a slope and no curvature would pay a loose path without end to wander off.
            slope[:, state], curvature[:, state] = first, np.maximum(second, first**2)
    return StartPrior(free, centre, slope, curvature, constant), sampled


def _prior_energy(
    problem: Problem, values: Floats, state: int, unknown: int, z: Floats, nudge: Floats
) -> Floats:
    """−log p of a first knot at z (points, experiments)."""
    model = problem.model
    moved = np.tile(values, (3, len(z), 1, 1))
    z = z + np.array([0, 1, -1])[:, None, None] * nudge
    moved[..., unknown] = np.exp(z) if model.states[state].log else z
    u = model.unconstrain(moved, problem.start_known)
    log_prior = unknown_kernels(model).plain(u.shape[1:3], u[0], problem.start_known)[2]
    return -log_prior[..., unknown] - np.log(np.abs(u[1] - u[2])[..., unknown] / (2 * nudge))
