"""Whether a fit's errors look like independent noise.

When the noise is estimated, a path that ignores the data and calls them noise is a mode, with a broad basin,
and every other check passes there. Its errors, though, run in streaks.
"""

import numpy as np

from ift.arrays import Floats
from ift.inference.collocation.kernels import row_kernels
from ift.inference.collocation.system import on_rows, point_at
from ift.inference.search.modes import Mode

BEYOND_CHANCE = 3.5  # standard errors
SLIGHT = 0.5  # of a stated noise; a streak in smaller errors counts only for its share of the variance


def error_correlation(mode: Mode) -> float:
    point = point_at(mode.mesh, mode.path[None], mode.u[None])
    _, pull, curvature = on_rows(
        row_kernels(mode.mesh.problem.model).joint, mode.mesh, point.path, point.values
    )
    return pull_correlation(
        pull[0, :, : mode.path.shape[2]], np.einsum("rii->ri", curvature[0]), mode.mesh.rows.experiment
    )


def pull_correlation(pull: Floats, weight: Floats, experiment: np.ndarray) -> float:
    """The largest rank correlation of successive errors that is beyond chance, or 0.

    An error is the pull of one row's measurements on a state, which exists for any kind of observation.
    """
    found = [0.0]
    for state in range(pull.shape[1]):
        seen = weight[:, state] > 0
        errors = pull[seen, state] / np.sqrt(weight[seen, state])
        share = min(float((errors**2).sum()) / max(len(errors), 1) / SLIGHT**2, 1.0)
        found.append(share * successive_correlation(errors, experiment[seen]))
    return max(found)


def successive_correlation(errors: Floats, experiment: np.ndarray) -> float:
    """0 unless it is beyond chance."""
    paired = experiment[1:] == experiment[:-1]
    _, group, ties = np.unique(errors, return_inverse=True, return_counts=True)
    if len(ties) < 2 or not paired.any():
        return 0.0
    ranks = (np.cumsum(ties) - ties / 2)[group] - len(errors) / 2
    correlation = float((ranks[1:] * ranks[:-1])[paired].mean() / ranks.var())
    return correlation if correlation * np.sqrt(paired.sum()) > BEYOND_CHANCE else 0.0
