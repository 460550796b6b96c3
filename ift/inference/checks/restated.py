"""Measurements that only restate a known initial state.

Such a value has no error at all, so its density grows without bound as the noise goes to zero. When the ODE
is trusted, the other measurements forbid that. At finite β the path can pass through them all, and the
posterior is a spike at zero noise that cannot be normalised.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ift.arrays import Bools, Floats
from ift.data.experiment import Experiment
from ift.inference.problem import Problem
from ift.model.model import Model
from ift.settings.beta import BetaSchedule

LEVELS = (0.3, 0.6)  # of the priors: a centre that is the same at both is known


def without_restated_starts(problem: Problem, schedule: BetaSchedule) -> tuple[Problem, tuple[str, ...]]:
    """The problem with those cells emptied, unless β is infinite; and a note if there were any."""
    masks = (
        [_restated(problem.model, run) for run in problem.experiments] if schedule.beta != math.inf else []
    )
    if not (count := sum(int(mask.sum()) for mask in masks)):
        return problem, ()
    runs = (
        replace(run, measured=np.where(mask, np.nan, run.measured))
        for run, mask in zip(problem.experiments, masks, strict=True)
    )
    columns = np.concatenate(masks).sum(axis=0)
    names = ", ".join(one.column for one, hit in zip(problem.model.observations, columns, strict=True) if hit)
    note = (
        f"Not counted: {count} measurement{'s' * (count > 1)} of {names} at the start, equal to the known "
        "initial state. At finite β such a value would force the noise to zero."
    )
    return replace(problem, experiments=tuple(runs)), (note,)


@np.errstate(all="ignore")
def _restated(model: Model, run: Experiment) -> Bools:
    mask = np.zeros(run.measured.shape, bool)
    if (
        run.times[0] > run.start
        or model.settles
        or all(state.initial_index is not None for state in model.states)
    ):
        return mask
    values, known = _trial_values(model), run.known(run.times[:1])[0]
    initial = np.broadcast_arrays(
        values[0], *model.initial_values.in_numpy(model.initial_scope(values, known))
    )[1:]
    z = model.from_user(np.transpose(initial)).T
    for row in np.flatnonzero(run.times == run.start):
        scope = model.scope(np, run.start, z, values, known, run.columns[row])
        for column, one in enumerate(model.observations):
            arguments = np.array(np.broadcast_arrays(values[0], *one.arguments.in_numpy(scope))[1:])
            centred = np.broadcast_arrays(*one.family.recentre(float(run.measured[row, column]), *arguments))
            exact = np.allclose(centred, arguments, rtol=1e-12, atol=0)
            mask[row, column] = (
                np.isnan(run.bounds[row, column])
                and exact
                and np.ptp(arguments, axis=1).any()
                and not one.family.discrete
            )
    return mask


@lru_cache(maxsize=1)
def _trial_values(model: Model) -> Floats:
    """(unknowns, levels). Unlike levels for each, so that no difference or ratio stays the same."""
    return model.prior_quantile(np.outer(LEVELS, np.linspace(0.7, 1.4, len(model.unknowns)))).T
