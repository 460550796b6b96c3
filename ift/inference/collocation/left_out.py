"""The density of each measurement given all the others and the unknowns, with the path integrated out.

With m and S the mean and covariance of the state at its row, and g and W the gradient and curvature of its
own −log p there, taking it out of Laplace's Gaussian gives (as in Vehtari and others, 2016)

    log p(y | the others) = log p(y | m) + ½ log |I − S W| − ½ gᵀ (I − S W)⁻¹ S g.
"""

import numpy as np

from ift.arrays import Floats
from ift.inference.collocation.kernels import row_kernels
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.system import Point
from ift.inference.likelihood import measured_part
from ift.inference.numerics.banded import BandedCholesky, leading_columns


def knot_covariances(mesh: Mesh, cholesky: BandedCholesky, free: np.ndarray) -> Floats:
    """(batch, elements, states, states), by Takahashi's recursion from the last knot back."""
    elements, own, states = mesh.path_shape
    size = own * states
    factor = np.tril(leading_columns(cholesky.factor.reshape(-1, elements, size, size + states), size))
    reach = np.linalg.solve(factor[:, :, :size], np.eye(size, states))
    onward, covariances = factor[:, :, size:] @ reach, reach.swapaxes(2, 3) @ reach
    for index in range(elements - 2, -1, -1):
        covariances[:, index] += (
            onward[:, index].swapaxes(1, 2) @ covariances[:, index + 1] @ onward[:, index]
        )
    covariances[:, mesh.first] *= np.outer(free, free)
    return covariances


def left_out(mesh: Mesh, mode: Point, covariances: Floats) -> Floats:
    """(batch, rows, observations), for rows that are all on knots."""
    model, rows = mesh.problem.model, mesh.rows
    kernels, place = row_kernels(model), measured_part(model)
    found = np.full((len(mode.path), len(rows.element), len(model.observations)), np.nan)
    for index, measured in enumerate(rows.readings[:, place].T):
        if not (mine := np.flatnonzero(~np.isnan(measured))).size:
            continue
        readings = rows.readings[mine]
        readings[:, place] = np.where(np.arange(found.shape[2]) == index, measured[mine, None], np.nan)
        given = (mode.path[:, rows.element[mine], 0], mode.values[:, rows.experiment[mine]], readings)
        (energy,), (_, pull, weight) = (
            one(given[0].shape[:2], *given) for one in (kernels.exact, kernels.path)
        )
        # An observation sees few states, and the others drop out of the formula.
        seen = np.flatnonzero(pull.any(axis=(0, 1)) | np.einsum("brii->bri", weight).any(axis=(0, 1)))
        pull, weight = pull[..., seen], weight[..., seen[:, None], seen]
        covariance = covariances[..., seen[:, None], seen][:, rows.element[mine]]
        rest = np.nan_to_num(np.eye(pull.shape[2]) * (1 + 1e-12) - covariance @ weight)
        shift = np.linalg.solve(rest, covariance @ pull[..., None])[..., 0]
        found[:, mine, index] = (np.linalg.slogdet(rest)[1] - (pull * shift).sum(axis=2)) / 2 - energy
    return found
