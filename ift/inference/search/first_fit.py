"""The search alone, for engines that need a starting point or the states' scales."""

from typing import NamedTuple

import numpy as np

from ift.arrays import Floats
from ift.inference.collocation.element import default_degree, spline_element
from ift.inference.collocation.mesh import Mesh
from ift.inference.hooks import Progress, Silent, silent
from ift.inference.numerics.environment import quiet_numerics
from ift.inference.problem import Problem
from ift.inference.search.ladder import LadderSearch
from ift.inference.search.scales import given_scales
from ift.inference.search.shooting import shoot_modes
from ift.settings.structured import Structured


class FirstFit(NamedTuple):
    values: Floats  # (experiments, unknowns)
    scales: Floats
    times: tuple[Floats, ...]
    paths: tuple[Floats, ...]  # path coordinates (times, states)


class _Unseen(Silent):
    """The search is a small part of another engine's work, but keeps to its time limit."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def expired(self) -> bool:
        return self._progress.expired()


@quiet_numerics()
def first_fit(problem: Problem, seed: int, progress: Progress = silent) -> FirstFit:
    """The best mode when the ODE is trusted."""
    mesh = Mesh.coarsest(problem, spline_element(default_degree(len(problem.model.states))))
    search = LadderSearch(mesh, Structured.starts, Structured.max_knots)
    found = search.find(np.random.default_rng(seed), _Unseen(progress))
    mode = found.rivals()[0]
    reported = (problem.timeline(run).reported_times() for run in problem.experiments)
    times = tuple(map(np.union1d, mode.mesh.knots, reported))
    paths = tuple(mode.mesh.at(mode.path[None], index, when)[0] for index, when in enumerate(times))
    return FirstFit(mode.values, found.scales, times, paths)


@quiet_numerics()
def best_values(problem: Problem, seed: int, progress: Progress = silent) -> Floats:
    """As `first_fit`, for any model."""
    if problem.model.stepwise:
        return shoot_modes(problem, Structured.starts, np.random.default_rng(seed), _Unseen(progress)).values
    return first_fit(problem, seed, progress).values


def state_scales(problem: Problem, seed: int, progress: Progress = silent) -> Floats:
    """The divisors of the residual in H."""
    scales = given_scales(problem)
    return first_fit(problem, seed, progress).scales if np.isnan(scales).any() else scales
