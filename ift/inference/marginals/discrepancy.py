"""The discrepancy ẋ − f of drawn paths."""

import numpy as np

from ift.arrays import Floats
from ift.data.experiment import Experiment
from ift.inference.collocation.kernels import element_kernels
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.system import Point, on_elements
from ift.inference.marginals.tuning import MARGINAL


def window_edges(run: Experiment) -> Floats:
    measured = np.union1d(run.times, run.start)
    measured = measured[np.append(True, np.diff(measured) > 1e-8 * np.ptp(measured))]
    return measured[
        np.unique(np.linspace(0, len(measured) - 1, MARGINAL.most_windows + 1).round().astype(int))
    ]


class Windows:
    """Stretches of time over which ẋ − f is averaged, since at a point it is white noise."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        times = (mesh.left[:, None] + mesh.width[:, None] * mesh.element.points)[mesh.active]
        owner = np.repeat(mesh.experiment[mesh.active], times.shape[1])
        self.edges, firsts = [], []
        for index, run in enumerate(mesh.problem.experiments):
            edges = window_edges(run)
            own = np.flatnonzero(owner == index)
            first, kept = np.unique(np.searchsorted(times.ravel()[own], edges[:-1]), return_index=True)
            inside = first < len(own)
            self.edges.append(np.append(edges[kept[inside]], edges[-1]))
            firsts.append(own[first[inside]])
        self.first = np.concatenate(firsts)
        self.weights = (mesh.width[:, None] * mesh.element.weights)[mesh.active].reshape(-1, 1)

    def mean_residual(self, mode: Point, deviation: Floats) -> Floats:
        """Linearised about the likeliest path, as the Gaussian is."""
        kernel = element_kernels(self.mesh.problem.model, self.mesh.element).residual
        centre, near = (
            on_elements(kernel, self.mesh, mode._replace(path=mode.path + s * deviation))[0]
            for s in (0, 1e-2)
        )
        residual = (centre + (near - centre) / 1e-2)[:, self.mesh.active].reshape(
            len(centre), -1, centre.shape[-1]
        )
        return np.add.reduceat(residual * self.weights, self.first, axis=1) / np.add.reduceat(
            self.weights, self.first
        )
