"""The times at which a fixed-step solver must stop, and what it needs to know between them."""

from typing import NamedTuple

import numpy as np

from ift.arrays import Floats, Ints
from ift.data.experiment import Experiment
from ift.inference.problem import Problem


class Gaps(NamedTuple):
    """The stretches between stops. The equations are smooth within each. All have a leading (gaps,)."""

    start: Floats
    width: Floats
    margin: Floats  # the equations are read this far inside, so that a break shows only its near side
    doses: Floats  # (gaps, states) added at the start
    known: Floats  # (gaps, known) just after the start
    known_slope: Floats


class Rows(NamedTuple):
    """The measurements. All have a leading (rows,)."""

    stop: Ints  # the index of each row's time among the stops
    time: Floats
    known: Floats
    columns: Floats
    measured: Floats


def stops_of(problem: Problem, experiment: Experiment, *, reported: bool = False) -> Floats:
    """Every measurement and event; with `reported`, also every time at which paths are reported."""
    events = problem.events(experiment, experiment.start, experiment.end)
    return np.union1d(events, problem.output_times(experiment) if reported else experiment.times)


def gaps_between(experiment: Experiment, stops: Floats) -> Gaps:
    width = np.diff(stops)
    margin = np.minimum(np.maximum(1e-10 * width, 4 * np.spacing(np.abs(stops).max())), width / 2)
    return Gaps(stops[:-1], width, margin, experiment.doses_at(stops[:-1]), *experiment.known_between(stops))


def rows_at(experiment: Experiment, stops: Floats) -> Rows:
    times = experiment.times
    return Rows(
        np.searchsorted(stops, times), times, experiment.known(times), experiment.columns, experiment.measured
    )


def stack_gaps(each: list[Gaps]) -> Gaps:
    """Stack experiments, ending the shorter ones with gaps in which nothing happens."""
    return Gaps(*(stack_padded(list(field), 0.0) for field in zip(*each, strict=True)))


def stack_rows(each: list[Rows]) -> Rows:
    """Stack experiments, ending the shorter ones with rows in which nothing is measured."""
    *placed, measured = (list(field) for field in zip(*each, strict=True))
    stop, time, known, columns = (stack_padded(field, None) for field in placed)
    return Rows(stop, time, known, columns, stack_padded(measured, np.nan))


def stack_padded(arrays: list[np.ndarray], fill: float | None) -> np.ndarray:
    """Stack arrays of unequal length, padded with `fill`, or with their last entry if that is None."""
    longest = max(len(array) for array in arrays)
    stacked = np.empty((len(arrays), longest, *arrays[0].shape[1:]), arrays[0].dtype)
    for padded, array in zip(stacked, arrays, strict=True):
        padded[: len(array)] = array
        padded[len(array) :] = array[-1] if fill is None else fill
    return stacked
