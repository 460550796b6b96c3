"""Checks of the modes: whether there are several, and whether the best had stopped moving."""

import math

import numpy as np

from ift.arrays import Floats
from ift.inference.checks.tuning import CHECKS
from ift.inference.marginals.coordinates import Coordinates
from ift.inference.sampling import Gaussian
from ift.inference.sampling.proposal import Proposal
from ift.inference.search.modes import Found


def mode_shares(coordinates: Coordinates, peaks: list[Gaussian], x: Floats) -> list[float]:
    """The weights of the separate modes among the draws, judged in the coordinates that place the path."""
    roles = np.tile(coordinates.problem.having("location"), (coordinates.groups, 1))
    located = coordinates.pack(roles, np.zeros(coordinates.beta_prior.count)).astype(bool)
    if len(peaks) == 1 or not located.any():
        return [1.0]
    label = Proposal.around(peaks, x.shape[1]).mixture.component_log_densities(x).argmax(axis=0)
    groups: list[Floats] = []
    for index in np.argsort(-np.bincount(label, minlength=len(peaks))):
        members = x[label == index][:, located]
        if len(members) < CHECKS.lightest_mode * len(x):
            continue
        for number, group in enumerate(groups):
            spread = np.sqrt((members.var(axis=0) + group.var(axis=0)) / 2)
            if np.all(np.abs(members.mean(axis=0) - group.mean(axis=0)) < CHECKS.separation * spread):
                groups[number] = np.vstack([group, members])
                break
        else:
            groups.append(members)
    return [len(group) / len(x) for group in groups]


def last_move(found: Found, coordinates: Coordinates, peak: Gaussian) -> float:
    """How far the mode moved on the ladder's last rung, in posterior standard deviations."""
    ladder, mode = found.best(False)
    if not found.record.near_limit(mode.beta, mode.information):
        return math.inf
    before = [mode, *(rung for rung in ladder.rungs if rung.beta < mode.beta)][-1]
    return float(
        np.abs(coordinates.pack(mode.u - before.u, np.zeros(0)) / peak.covariance.widths()).max(initial=0)
    )
