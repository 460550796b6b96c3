"""The numbers by which the paper's claims are judged: a row for each claim, measure, method and setting."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from experiments.figures.parameters import ENGINES, WITH_LINEAR
from experiments.figures.runs import Run, Runs, finished
from experiments.figures.states import duffing_runs, path_table
from experiments.figures.style import SYMBOLS
from experiments.figures.sweeps import TIMED_METHODS
from ift import Result

Measures = dict[str, float]
COLUMNS = ["claim", "method", "setting", "status", "measure", "value"]


def claim_table(runs: Runs) -> pd.DataFrame:
    rows = []
    for claim, run, measures in _claims(runs):
        setting = ", ".join(f"{SYMBOLS[key]}={value}" for key, value in run.point.items() if key in SYMBOLS)
        status = run.result.status if run.result else "failed" if run.failed else "missing"
        for measure, value in (measures or {"not measured": np.nan}).items():
            rows.append((claim, run.method, setting, status, measure, value))
    return pd.DataFrame(rows, columns=COLUMNS)


def as_text(table: pd.DataFrame) -> str:
    """One table for each claim, a row a run."""
    parts = []
    for claim, rows in table.groupby("claim", sort=False):
        wide = rows.pivot_table(
            "value", ["method", "setting", "status"], "measure", "first", sort=False, dropna=True
        )
        absent = [
            f"{row.method} {row.setting}: {row.status}" for row in rows[rows["value"].isna()].itertuples()
        ]
        shown = wide.rename_axis(columns=None).to_string(float_format="{:.3g}".format, na_rep="")
        parts.append("\n".join([str(claim), shown, *(f"Not measured: {line}" for line in absent)]))
    return "\n\n".join(parts) + "\n"


def against(result: Result | None, reference: Result | None) -> Measures:
    """The farthest median, in the reference's sd, and the range of the ratios of the 90% widths."""
    if result is None or reference is None:
        return {}
    own, other = result.parameters, reference.parameters
    ratios = _widths(own) / _widths(other)
    return {
        "largest shift (sd)": (abs(own["q50"] - other["q50"]) / other["sd"]).max(),
        "smallest width ratio": ratios.min(),
        "largest width ratio": ratios.max(),
    }


def _claims(runs: Runs) -> Iterator[tuple[str, Run, Measures]]:
    nuts = {run.value("T"): run.result for run in runs.of("length", "nuts")}
    for run in runs.of("beta", *WITH_LINEAR):
        yield "The posterior approaches that of NUTS as β rises", run, against(run.result, nuts[50])
    for run in runs.of("length", *WITH_LINEAR, beta=1e5):
        yield "It agrees with NUTS as T grows", run, against(run.result, nuts[run.value("T")])
    for run in runs.of("error", *ENGINES, "nuts"):
        claim = "With model error β falls and the intervals widen, while NUTS stays confident"
        yield claim, run, _model_error(run.result) if run.result else {}
    for experiment, key, fixed in (("beta", "beta", {}), ("length", "T", {"beta": 1e4})):
        filters = {run.value(key): run.result for run in runs.of(experiment, "smc2")}
        for run in runs.of(experiment, *ENGINES, **fixed):
            claim = (
                f"Against {SYMBOLS[key]}, the parameters agree with SMC² and the states' bands are narrower"
            )
            yield claim, run, _against_filter(run.result, filters[run.value(key)])
    for run in runs.timed(*TIMED_METHODS):
        times = {
            f"{key} (s)": result.timing[key]
            for _, result in finished([run])
            for key in ("inference", "compile")
        }
        yield "Its time is flat in T, and below that of NUTS and SMC²", run, times
    for run in duffing_runs(runs, True) + duffing_runs(runs, False):
        claim = "Duffing is recovered from positions alone; B-PINN finds the path but not the parameters"
        yield claim, run, _duffing(run.result) if run.result else {}


def _against_filter(result: Result | None, filtered: Result | None) -> Measures:
    if result is None or filtered is None:
        return {}
    ratio = np.median(_widths(result.states) / _widths(filtered.states))
    return against(result, filtered) | {"median state width ratio": float(ratio)}


def _model_error(result: Result) -> Measures:
    assert result.truth is not None
    estimates = result.parameters
    truth = pd.Series(result.truth.parameters)[estimates.index]
    beta = result.summary["beta"]
    return ({"median β": float(beta["q50"])} if beta else {}) | {
        "median width / truth": (_widths(estimates) / truth).median(),
        "true values covered": truth.between(estimates["q05"], estimates["q95"]).sum(),
        "largest error (own sd)": (abs(estimates["q50"] - truth) / estimates["sd"]).max(),
    }


def _duffing(result: Result) -> Measures:
    assert result.truth is not None
    medians, paths = result.parameters["q50"], path_table(result)
    measures = {**medians, "largest error": abs(medians - pd.Series(result.truth.parameters)).max()}
    ahead = paths["t"] > result.data["t"].max()
    for name, rows in (("path", paths[~ahead]), ("forecast", paths[ahead])):
        measures[f"{name} RMSE"] = np.sqrt(np.mean((rows["q50"] - rows["truth"]) ** 2))
        measures[f"{name} coverage"] = rows["truth"].between(rows["q05"], rows["q95"]).mean()
    return measures


def _widths(quantiles: pd.DataFrame) -> pd.Series:
    return quantiles["q95"] - quantiles["q05"]
