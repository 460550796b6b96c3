"""log Z, for the prior linearised about a given path.

With r the residual, J = ∂r/∂w for a pinned first knot, and W the weights of βH = ½ rᵀW r,

    −log Z = min (linearised βH) + ½ log |JᵀW J| + constant.

On a spline J is square and block triangular, so the minimum is zero and the determinant is a product over
elements. That form stays exact under chaos, where JᵀW J is singular to working precision. As the knots close
up it tends to ½ log |W| − ½ ∫ div f dt.
"""

import numpy as np

from ift.arrays import Floats
from ift.inference.collocation.kernels import element_kernels
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.system import Point, on_elements, path_system
from ift.inference.numerics.banded import BandedCholesky


def log_partition(mesh: Mesh, point: Point) -> Floats:
    """(batch, experiments), less the (2π)^(n/2) that the integral over the path cancels."""
    element = mesh.element
    if not element.collocates:
        least_energy, half_log_determinant = linearised_prior(mesh, point)
        return -least_energy - half_log_determinant
    (jacobian,) = on_elements(element_kernels(mesh.problem.model, element).jacobian, mesh, point)
    log_determinant = np.where(mesh.active, np.linalg.slogdet(jacobian[..., mesh.path_shape[2] :])[1], 0.0)
    quadrature = len(element.points) * np.log(mesh.width) + np.log(element.weights).sum()
    log_weights = len(element.points) * np.log(point.precision).sum(axis=1)[:, None]
    log_weights = log_weights + point.precision.shape[1] * quadrature
    return -mesh.by_experiment(log_determinant + mesh.active * log_weights / 2)


def linearised_prior(mesh: Mesh, point: Point) -> tuple[Floats, Floats]:
    """The least βH that the basis can reach, which is its own error, and ½ log |JᵀW J|."""
    system = path_system(mesh, point, with_data=False)
    system.pin(mesh, np.ones(point.precision.shape[1], bool))
    gradient, band = system.flat()
    cholesky = BandedCholesky(band)
    gain = mesh.total(cholesky.whiten(gradient) ** 2) / 2
    return np.where(cholesky.failed[:, None], np.nan, system.physics - gain), mesh.total(
        cholesky.log_diagonal()
    )
