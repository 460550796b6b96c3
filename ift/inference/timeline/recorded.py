"""The timeline that an experiment's table and its model spell out."""

from dataclasses import dataclass

import numpy as np

from ift.arrays import Floats
from ift.data.experiment import Experiment
from ift.inference.likelihood import Reading
from ift.inference.timeline.legs import subdivide
from ift.model.model import Model

EVEN_POINTS, MOST_FORECAST_POINTS = 201, 1001  # enough for a smooth plot
AFTER_A_DOSE = 1e-6  # of the span; a second point there shows the jump


@dataclass(frozen=True)
class RecordedTimeline:
    model: Model
    run: Experiment

    def corners(self, start: float, end: float) -> Floats:
        run = self.run
        samples = (series.times for series in run.inputs)
        times = np.concatenate([[start, end], self.model.breaks, run.breaks, run.dose_times, *samples])
        return np.unique(times[(times >= start) & (times <= end)])

    def legs(self, nodes: Floats) -> Floats:
        start, width = nodes[:-1], np.diff(nodes)
        known, middle = self.run.known(start), self.run.known(start + width / 2)
        slope = 2 * (middle - known) / np.where(width > 0, width, 1.0)[:, None]
        return np.column_stack([start, width, known, slope, self.run.doses_at(start) * (width > 0)[:, None]])

    def readings(self, times: Floats | None = None) -> Reading:
        """Away from the rows, a data column (a stated noise, a number of trials) has its nearest value."""
        run = self.run
        if times is None:
            return Reading(run.times, run.known(run.times), run.columns, run.measured)
        nearest = np.full((len(times), run.columns.shape[1]), np.nan)
        for index, column in enumerate(run.columns.T):
            if (filled := np.isfinite(column)).any():
                at = run.times[filled]
                nearest[:, index] = column[filled][np.searchsorted((at[:-1] + at[1:]) / 2, times)]
        return Reading(times, run.known(times), nearest, np.full((len(times), run.measured.shape[1]), np.nan))

    def reported_times(self) -> Floats:
        run, span = self.run, self.run.end - self.run.start
        doses = run.dose_times[run.dose_times < run.end]
        anchors = np.unique(np.concatenate([[run.start], run.times, doses, doses + AFTER_A_DOSE * span]))
        anchors = anchors[anchors <= run.end]
        fewest = 4 if len(anchors) < EVEN_POINTS // 2 else 1
        pieces = np.ceil(np.diff(anchors) / span * (EVEN_POINTS - 1) - 1e-6).astype(int)
        return subdivide(anchors, np.maximum(pieces, np.where(np.isin(anchors[:-1], doses), 1, fewest)))

    def forecast_times(self, length: float) -> Floats:
        run, horizon = self.run, self.run.end + length
        alike = len(self.reported_times()) * length / (run.end - run.start)
        count = int(np.clip(alike, EVEN_POINTS // 4 + 1, MOST_FORECAST_POINTS))
        doses = run.dose_times[(run.dose_times >= run.end) & (run.dose_times < horizon)]
        after = np.minimum(doses + AFTER_A_DOSE * length, horizon)
        return np.unique(np.concatenate([np.linspace(run.end, horizon, count), doses, after]))
