"""Descending from paths that may have left the equations' domain.

Noise, or a spline's overshoot on new knots, can take a state that runs close to zero under a root or a log.
"""

from dataclasses import replace

import numpy as np

from ift.arrays import Floats
from ift.inference.collocation.mesh import Mesh
from ift.inference.search.descent import Descent, Options, descend

KEPT_SHARES = (0.98, 0.9, 0.6, 0.0)  # of a path's departure from its mean


def descend_inside(mesh: Mesh, path: Floats, u: Floats, options: Options) -> Descent:
    """As `descend`, but a path with no finite energy is flattened towards its mean until it has one."""
    found = descend(mesh, path, u, options)
    lost = np.flatnonzero(~np.isfinite(found.quadratic.energy))
    if not len(lost):
        return found
    path, u = path[lost], u[lost]
    means = path[:, :, 0].mean(axis=1, keepdims=True)
    level = mesh.represent(lambda _, times: np.repeat(means, len(times), axis=1))
    flattened, outside = path.copy(), np.arange(len(lost))
    for share in KEPT_SHARES:
        flattened[outside] = share * path[outside] + (1 - share) * level[outside]
        trial = descend(mesh, flattened[outside], u[outside], replace(options, most_iterations=1))
        outside = outside[~np.isfinite(trial.quadratic.energy)]
        if not len(outside):
            break
    best_known = min(options.best_known, found.quadratic.energy.min())
    again = descend(mesh, flattened, u, replace(options, best_known=best_known))
    found.path[lost], found.u[lost], found.converged[lost] = again.path, again.u, again.converged
    found.quadratic.put(lost, again.quadratic, np.ones(len(lost), bool))
    return found
