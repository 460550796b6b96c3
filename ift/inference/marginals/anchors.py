"""Solved points, from which the inner solves of nearby points start."""

from typing import Any, NamedTuple

import numpy as np

from ift.arrays import Floats, Ints
from ift.inference.collocation.mesh import Mesh
from ift.inference.marginals.coordinates import Coordinates

NUDGE = 1e-6  # carries a response through the nonlinear map between meshes


class Anchor(NamedTuple):
    x: Floats
    widths: Floats  # of the posterior in each coordinate, roughly
    path: Floats
    height: Floats  # (experiments,) the log integral
    response: Floats | None = None  # (shared + own coordinates, *path_shape): the path's derivatives

    def moved(self, old: Mesh, new: Mesh) -> "Anchor":
        path = new.adopt(old, self.path[None])[0]
        if self.response is None:
            return self._replace(path=path)
        return self._replace(
            path=path, response=(new.adopt(old, self.path + NUDGE * self.response) - path) / NUDGE
        )


def nearest(anchors: tuple[Any, ...], x: Floats) -> Ints:
    return np.argmin([(((x - anchor.x) / anchor.widths) ** 2).sum(axis=1) for anchor in anchors], axis=0)


def predicted(
    anchors: tuple[Anchor, ...], coordinates: Coordinates, mesh: Mesh, scales: Floats, x: Floats
) -> Floats:
    """The nearest anchor's path, moved by its linear response."""
    chosen, shared, paths = nearest(anchors, x), coordinates.shared, np.empty((len(x), *mesh.path_shape))
    for index in np.unique(chosen):
        anchor, rows = anchors[index], chosen == index
        if anchor.response is None:
            paths[rows] = anchor.path
            continue
        gap = x[rows] - anchor.x
        own = coordinates.own_part(gap)[:, mesh.experiment].swapaxes(0, 1)
        response = anchor.response[shared:].reshape(own.shape[2], len(mesh), anchor.path[0].size)
        move = np.tensordot(gap[:, :shared], anchor.response[:shared], 1)
        move += (own @ response.swapaxes(0, 1)).swapaxes(0, 1).reshape(move.shape)
        # Where a state runs down to zero, a linear response overshoots it, perhaps past a pole.
        for state in np.flatnonzero(anchor.path[:, 0].min(axis=0) > -1e-3 * scales):
            room, fall = 0.8 * np.abs(anchor.path[:, 0, state]), -move[:, :, 0, state]
            if not mesh.problem.model.states[state].log and (fall > room).any():
                move[..., state] *= np.where(fall > room, room / np.maximum(fall, 1e-300), 1.0)[..., None]
        paths[rows] = anchor.path + move
    return paths
