"""Reading run directories, with a name and a reason for each one that has no result."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pandas as pd

from experiments.figures.sweeps import Sweep, preset_sweep, timed_sweeps
from ift import Result, load_run
from ift.errors import InputError


@dataclass(frozen=True)
class Run:
    method: str
    point: dict[str, str]  # the swept values, as typed
    folder: Path
    result: Result | None
    absence: str = ""  # why there is no result
    failed: bool = False  # the method itself gave up, which is a finding and no fault of the sweep

    def value(self, key: str) -> float:
        return float(self.point[key])


@dataclass(frozen=True)
class Runs:
    """The runs of one size."""

    size: str
    root: Path

    def of(self, experiment: str, *methods: str, **fixed: float) -> list[Run]:
        """Each method's runs, keeping those with the `fixed` value of any key that it sweeps."""
        found = [
            run
            for method in methods
            for run in _read(method, preset_sweep(f"{experiment}_{method}", self.size, self.root))
        ]
        return [
            run
            for run in found
            if all(run.value(key) == value for key, value in fixed.items() if key in run.point)
        ]

    def timed(self, *methods: str) -> list[Run]:
        if self.size == "smoke":  # has no time for runs of their own
            return self.of("length", *methods, beta=1e5)
        return [
            run
            for method in methods
            for sweep in timed_sweeps(method, self.size, self.root)
            for run in _read(method, sweep)
        ]


def finished(runs: list[Run]) -> list[tuple[Run, Result]]:
    return [(run, run.result) for run in runs if run.result is not None]


def _read(method: str, sweep: Sweep) -> list[Run]:
    # When a run with new settings fails, the older one stays in its folder; only the table tells.
    table, stopped = sweep.folder / "sweep.csv", {}
    if table.is_file():
        rows = pd.read_csv(table, dtype=str, keep_default_na=False)
        stopped = dict(rows.loc[rows["status"].isin(["failed", "refused"]), ["run", "message"]].to_numpy())
    runs = []
    for point, folder in sweep.points():
        name = "structured_without_z" if point.get("guide.partition") == "false" else method
        if message := stopped.get(folder.name):
            runs.append(Run(name, point, folder, None, message, message.startswith("Inference failed")))
            continue
        try:
            runs.append(Run(name, point, folder, _load(folder)))
        except InputError as error:
            runs.append(Run(name, point, folder, None, str(error).removeprefix(f"{folder}: ")))
    return runs


@cache
def _load(folder: Path) -> Result:
    return load_run(folder)
