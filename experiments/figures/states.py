"""Figures 5, 7, 10 and 12: paths of the states."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from experiments.figures import style
from experiments.figures.runs import Run, Runs, finished
from experiments.figures.style import Drawn
from ift import Result

FILTERED = ("smc2", "meanfield", "structured")  # the widest bands first, so that they lie underneath
SHOWN_LENGTHS = (10, 30, 50, 70, 100)
SPECIES = {"x1": "Resource $x_1$", "x2": "Consumer $x_2$", "x3": "Predator $x_3$"}
DUFFING = {"x1": "position $x_1$ (m)", "x2": "velocity $x_2$ (m/s)", "y": "measurement $y$ (m)"}
COLUMNS = ["quantity", "t", "q05", "q50", "q95", "truth", "measured"]


def against_beta(runs: Runs) -> Drawn:
    return _food_chain("States against β, with SMC² (T = 50 s)", runs.of("beta", *FILTERED), "beta")


def against_length(runs: Runs) -> Drawn:
    chosen = runs.of("length", *FILTERED, beta=1e4)
    if len({run.point["T"] for run in chosen}) > len(SHOWN_LENGTHS):
        chosen = [run for run in chosen if run.value("T") in SHOWN_LENGTHS]
    return _food_chain("States against T, with SMC² (β = 10⁴)", chosen, "T")


def duffing(runs: Runs) -> Drawn:
    return _duffing("Duffing oscillator: reconstruction and forecast (β = 200)", duffing_runs(runs, True))


def duffing_without_z(runs: Runs) -> Drawn:
    return _duffing(
        "Duffing oscillator by B-PINN: reconstruction and forecast (β = 200)", duffing_runs(runs, False)
    )


def duffing_runs(runs: Runs, partition: bool) -> list[Run]:
    wanted = ("meanfield", "structured") if partition else ("bpinn", "structured_without_z")
    return [run for run in runs.of("duffing", wanted[0], "structured") if run.method in wanted]


def path_table(result: Result, observations: bool = False) -> pd.DataFrame:
    """Bands of each state, with its true path and any measurement of it; or those of the observations."""
    assert result.truth is not None
    kind, bands = ("observation", result.predictions) if observations else ("state", result.states)
    truth, data = result.truth.states, result.data.set_index("t")
    frames = []
    for name, rows in bands.groupby(kind, sort=False):
        true = truth[truth["state"] == name]
        frames.append(
            rows.assign(
                quantity=name,
                truth=np.interp(rows["t"], true["t"], true["value"]) if len(true) else np.nan,
                measured=rows["t"].map(data[name]) if name in data else np.nan,
            )
        )
    return style.stacked(frames, COLUMNS)


def _food_chain(title: str, runs: list[Run], key: str) -> Drawn:
    frames = [
        path_table(result).assign(method=run.method, **{key: run.value(key)})
        for run, result in finished(runs)
    ]
    table, values = style.stacked(frames, ["method", key, *COLUMNS]), sorted({run.value(key) for run in runs})
    figure = style.new_figure(0.4 + 1.65 * len(values))
    panels = figure.subplots(2 * len(values), len(SPECIES), height_ratios=(3, 2) * len(values))
    for row, value in enumerate(values):
        for column, name in enumerate(SPECIES):
            path, error = panels[2 * row : 2 * row + 2, column]
            rows = table[(table[key] == value) & (table["quantity"] == name)]
            _paths(path, rows, median=False)
            for method, own in rows.groupby("method", sort=False):
                style.band(error, own["t"], own[["q05", "q50", "q95"]].sub(own["truth"], axis=0), method)
            error.axhline(0, **style.TRUTH)
            _limit(error, rows)
            error.sharex(path)
            error.margins(x=0)
            path.tick_params(labelbottom=False)
        unit = " s" if key == "T" else ""
        panels[2 * row, 0].set_ylabel(f"{style.SYMBOLS[key]} = {style.tick(key, value)}{unit}\nheads")
        panels[2 * row + 1, 0].set_ylabel("error")
    for top, bottom, label in zip(panels[0], panels[-1], SPECIES.values(), strict=True):
        top.set_title(label)
        bottom.set_xlabel("$t$ (s)")
    figure.align_ylabels()
    notes = [
        "Bands are 5–95%; under each panel is the same band less the true path, with its median; it may",
        "run off the scale.",
        "SMC² filters: its band at a time uses no later measurement.",
    ]
    return Drawn(title, figure, table, runs, notes, ("truth", "data"))


def _duffing(title: str, runs: list[Run]) -> Drawn:
    frames = [
        path_table(result, observations).assign(method=run.method)
        for run, result in finished(runs)
        for observations in (False, True)
    ]
    table, figure = style.stacked(frames, ["method", *COLUMNS]), style.new_figure(4.4)
    last_measured = table.dropna(subset="measured")["t"].max()
    panels = figure.subplots(len(DUFFING), len(runs), sharex=True, sharey="row")
    for column, run in zip(panels.T, runs, strict=True):
        for axes, name in zip(column, DUFFING, strict=True):
            _paths(axes, table[(table["method"] == run.method) & (table["quantity"] == name)], median=True)
            if len(table):
                axes.axvspan(last_measured, table["t"].max(), color="0.94", linewidth=0, zorder=0)
        column[0].set_title(style.METHODS[run.method][0])
        column[-1].set_xlabel("$t$ (s)")
    for axes, label in zip(panels[:, 0], DUFFING.values(), strict=True):
        axes.set_ylabel(label)
    notes = [
        "Medians and 5–95% bands; the forecast is shaded. On the right it carries the model error that β",
        "stands for, and on the left it solves the equations exactly from each draw.",
    ]
    return Drawn(title, figure, table, runs, notes, ("truth", "data"))


def _limit(axes: Axes, rows: pd.DataFrame) -> None:
    """Leave out the filter's first, wide bands, which would flatten everything after them."""
    if len(rows):
        reach = 1.3 * rows[["q05", "q95"]].sub(rows["truth"], axis=0).abs().max(axis=1).quantile(0.95)
        axes.set_ylim(-reach, reach)


def _paths(axes: Axes, rows: pd.DataFrame, median: bool) -> None:
    for method, own in rows.groupby("method", sort=False):
        style.band(axes, own["t"], own, method, median)
    once = rows.drop_duplicates("t").sort_values("t")
    axes.plot(once["t"], once["measured"], **style.DATA)
    axes.plot(once["t"], once["truth"], **style.TRUTH)
    axes.margins(x=0)
