"""A checked model with its data: what every engine and baseline takes."""

from dataclasses import dataclass

import numpy as np

from ift.arrays import Floats
from ift.data.experiment import Experiment
from ift.model.model import Model

EVEN_OUTPUT_POINTS = 201


@dataclass(frozen=True)
class Problem:
    model: Model
    experiments: tuple[Experiment, ...]
    forecast: float = 0.0  # how far past each experiment's last measurement to predict

    def events(self, experiment: Experiment, start: float, end: float) -> Floats:
        """Both ends and every time between at which the path or its slope may not be smooth."""
        times = np.concatenate(
            [
                [start, end],
                self.model.breaks,
                experiment.breaks,
                experiment.dose_times,
                *(series.times for series in experiment.inputs),
            ]
        )
        return np.unique(times[(times >= start) & (times <= end)])

    def output_times(self, experiment: Experiment) -> Floats:
        """Where paths are reported: at the measurements, and between them closely enough to plot."""
        span = experiment.end - experiment.start
        doses = experiment.dose_times[experiment.dose_times < experiment.end]
        # A second point just after each dose shows the jump.
        anchors = np.unique(
            np.concatenate([[experiment.start], experiment.times, doses, doses + 1e-6 * span])
        )
        anchors = anchors[anchors <= experiment.end]
        fewest = 4 if len(anchors) < EVEN_OUTPUT_POINTS // 2 else 1
        pieces = np.ceil(np.diff(anchors) / span * (EVEN_OUTPUT_POINTS - 1) - 1e-6).astype(int)
        return subdivide(anchors, np.maximum(pieces, np.where(np.isin(anchors[:-1], doses), 1, fewest)))


def subdivide(nodes: Floats, pieces: np.ndarray) -> Floats:
    """Cut each gap between nodes into its number of equal pieces, keeping the nodes exactly."""
    gap = np.repeat(np.arange(len(pieces)), pieces)
    step = np.arange(len(gap)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    return np.append(nodes[gap] + np.diff(nodes)[gap] * step / pieces[gap], nodes[-1])
