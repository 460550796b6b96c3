"""Solutions of the ODE as paths on a mesh, for Newton's method to start from."""

import numpy as np

from ift.arrays import Floats
from ift.inference.collocation.mesh import Mesh
from ift.inference.solver.flow import Flow


def solutions_on(mesh: Mesh, values: Floats, start: Floats, **solving: float) -> Floats:
    """Each is held constant from where it fails. `solving` is for `Flow.solve_any`."""

    def solve(index: int, times: Floats) -> Floats:
        distinct, inverse = np.unique(times, return_inverse=True)
        flow = Flow(mesh.problem, mesh.problem.experiments[index], distinct)
        paths = flow.solve_any(values[:, index], start[:, index], **solving).whole
        last = np.maximum(np.isfinite(paths).all(axis=2).sum(axis=1) - 1, 0)
        return paths[np.arange(len(values))[:, None], np.minimum(inverse, last[:, None])]

    return mesh.represent(solve)
