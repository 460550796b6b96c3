"""One run of the system: what was measured, and what was done to it."""

from dataclasses import dataclass, field

import numpy as np

from ift.arrays import Floats


def labelled(name: str, label: str | None, per_experiment: bool) -> str:
    return f"{name}[{label}]" if per_experiment and label is not None else name


@dataclass(frozen=True)
class InputSeries:
    """A measured column that the equations use, on its own clock."""

    times: Floats  # strictly increasing
    values: Floats
    interpolation: str  # "linear" or "previous"

    def at(self, times: Floats) -> Floats:
        if self.interpolation == "linear":
            return np.interp(times, self.times, self.values)
        return self.values[np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)]


@dataclass(frozen=True)
class Experiment:
    label: str | None  # None when the model does not separate experiments
    start: float  # time of the initial state
    times: Floats  # (rows,) sorted, perhaps repeated; each row has at least one measurement
    measured: Floats  # (rows, observations); NaN where not measured
    columns: Floats  # (rows, model.columns) other cells of the row that observations use
    covariates: Floats  # (model.covariates,)
    inputs: tuple[InputSeries, ...]
    dose_times: Floats  # (doses,) strictly increasing, at or after start
    dose_amounts: Floats  # (doses, states)
    breaks: Floats = field(default_factory=lambda: np.zeros(0))  # periodic switches, or set by covariates

    @property
    def end(self) -> float:
        return float(self.times[-1])

    def known(self, times: Floats) -> Floats:
        """Covariates, then inputs, at each time: (times, covariates + inputs)."""
        constant = np.broadcast_to(self.covariates, (len(times), len(self.covariates)))
        return np.column_stack([constant, *(series.at(times) for series in self.inputs)])

    def doses_at(self, times: Floats) -> Floats:
        """The amounts added just after each time: (times, states)."""
        amounts = np.zeros((len(times), self.dose_amounts.shape[1]))
        given = np.isin(times, self.dose_times)
        amounts[given] = self.dose_amounts[np.searchsorted(self.dose_times, times[given])]
        return amounts
