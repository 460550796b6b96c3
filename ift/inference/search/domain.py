"""Descending from paths that may have left the equations' domain.

Noise, or a spline's overshoot on new knots, can take a state that runs close to zero under a root or a log.
"""

from dataclasses import replace

import numpy as np

from ift.arrays import Floats
from ift.inference.collocation.mesh import Mesh
from ift.inference.search.descent import Descent, Options, descend
from ift.inference.search.tuning import SEARCH


def descend_inside(mesh: Mesh, path: Floats, u: Floats, options: Options) -> Descent:
    """As `descend`, but a path with no finite energy is flattened towards its mean until it has one."""
    found = descend(mesh, path, u, options)
    lost = np.flatnonzero(~np.isfinite(found.fit.energy))
    if not len(lost):
        return found
    path, u = path[lost], u[lost]
    means = path[:, :, 0].mean(axis=1, keepdims=True)
    level = mesh.represent(lambda _, times: np.repeat(means, len(times), axis=1))
    flattened, outside = path.copy(), np.arange(len(lost))
    for share in SEARCH.kept_shares:
        flattened[outside] = share * path[outside] + (1 - share) * level[outside]
        trial = descend(mesh, flattened[outside], u[outside], replace(options, most_iterations=1))
        outside = outside[~np.isfinite(trial.fit.energy)]
        if not len(outside):
            break
    best_known = min(options.best_known, found.fit.energy.min())
    again = descend(mesh, flattened, u, replace(options, best_known=best_known))
    found.path[lost], found.u[lost], found.converged[lost] = again.path, again.u, again.converged
    found.fit.put(lost, again.fit, np.ones(len(lost), bool))
    return found
