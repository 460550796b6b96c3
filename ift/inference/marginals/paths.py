"""From draws of the sampled vector to draws of the unknowns, the paths and the discrepancy, in user units."""

from typing import NamedTuple

import numpy as np

from ift.arrays import Floats, Ints
from ift.inference.collocation.inner import draw_deviation
from ift.inference.collocation.kernels import element_kernels
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.system import Point, on_elements
from ift.inference.marginals.laplace import LaplaceDensity
from ift.inference.marginals.solved import LimitDensity
from ift.inference.numerics.batches import map_batches
from ift.inference.posterior import Discrepancy, Paths
from ift.inference.problem import Problem
from ift.inference.solver.flow import Flow

MOST_PATHS, FEWEST_PATHS = 512, 64
PATH_NUMBERS = 8e6  # the most that all path draws together should hold
MOST_WINDOWS = 40


class Realisation(NamedTuple):
    values: Floats
    paths: tuple[Paths, ...]
    path_draws: Ints
    discrepancy: tuple[Discrepancy, ...] = ()


def realise(density: LaplaceDensity | LimitDensity, x: Floats, rng: np.random.Generator) -> Realisation:
    problem = density.coordinates.problem
    times = [problem.timeline(run).reported_times() for run in problem.experiments]
    count = int(
        np.clip(PATH_NUMBERS // (sum(map(len, times)) * len(problem.model.states)), FEWEST_PATHS, MOST_PATHS)
    )
    chosen = np.unique(np.linspace(0, len(x) - 1, count).astype(int))
    if isinstance(density, LaplaceDensity):
        return _from_gaussians(density, x, chosen, times, rng)
    values, start, _ = density.coordinates.constrain(x)
    paths = []
    for index, (run, when) in enumerate(zip(problem.experiments, times, strict=True)):
        first = start[chosen, index]
        solved = Flow(problem, run, when).solve(values[chosen, index], first, **density.options)
        paths.append(np.concatenate([first[:, None], solved.paths], axis=1))
    return _finite(problem, Realisation(values, (), chosen), times, paths)


def _finite(problem: Problem, partial: Realisation, times: list[Floats], paths: list[Floats]) -> Realisation:
    """Add the paths, leaving out any whose solve failed."""
    sound = np.all([np.isfinite(z).all(axis=(1, 2)) for z in paths], axis=0)
    return Realisation(
        partial.values,
        tuple(Paths(when, problem.model.to_user(z[sound])) for when, z in zip(times, paths, strict=True)),
        partial.path_draws[sound],
        tuple(Discrepancy(part.edges, part.values[sound]) for part in partial.discrepancy),
    )


def _from_gaussians(
    density: LaplaceDensity, x: Floats, chosen: Ints, times: list[Floats], rng: np.random.Generator
) -> Realisation:
    mesh, model, free = density.mesh, density.mesh.problem.model, density.start_prior.free
    windows = _Windows(mesh)
    places = [mesh.locate(index, when) for index, when in enumerate(times)]
    elements, positions = (np.concatenate(part) for part in zip(*places, strict=True))
    seeds = rng.integers(2**63, size=len(chosen))

    def draw(rows: slice) -> list[Floats]:
        terms, modes = density.solve(x[chosen[rows]])
        source, pieces = np.random.default_rng(seeds[rows.start]), []
        for first in range(0, len(terms), density.solves_a_batch):
            point = modes.take(slice(first, first + density.solves_a_batch))
            deviation = draw_deviation(mesh, point, density.start_prior, source)
            z = mesh.evaluate(point.path + deviation, elements, positions)
            pieces.append((z, windows.mean_residual(point, deviation)))
        z, residual = map(np.concatenate, zip(*pieces, strict=True))
        z[~np.isfinite(terms).all(axis=1)] = np.nan
        return [z, residual]

    z, residual = map_batches(draw, len(chosen), density.job_size(len(chosen)))
    paths = np.split(z, np.cumsum([len(when) for when in times])[:-1], axis=1)
    values = density.coordinates.constrain(x)[0]
    if free.any():
        missing = np.array([row.tobytes() not in density.drawn_starts for row in x])
        if missing.any():
            density(np.unique(x[missing], axis=0) if x.shape[1] else x[:1])
        starts = np.stack([density.drawn_starts[row.tobytes()] for row in x])
        drawn = np.stack([path[:, 0] for path in paths], axis=1)
        starts[chosen] = np.where(np.isfinite(drawn), drawn, starts[chosen])
        columns = np.array([model.states[state].initial_index for state in np.flatnonzero(free)])
        values[..., columns] = model.to_user(starts)[..., free]
    cuts = np.cumsum([len(edges) - 1 for edges in windows.edges])[:-1]
    discrepancy = tuple(map(Discrepancy, windows.edges, np.split(residual, cuts, axis=1)))
    return _finite(mesh.problem, Realisation(values, (), chosen, discrepancy), times, paths)


class _Windows:
    """Stretches of time over which ẋ − f is averaged, since at a point it is white noise."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        times = (mesh.left[:, None] + mesh.width[:, None] * mesh.element.points)[mesh.active]
        owner = np.repeat(mesh.experiment[mesh.active], times.shape[1])
        self.edges, firsts = [], []
        for index, run in enumerate(mesh.problem.experiments):
            measured = np.union1d(run.times, run.start)
            edges = measured[
                np.unique(np.linspace(0, len(measured) - 1, MOST_WINDOWS + 1).round().astype(int))
            ]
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
