"""Figure 9: computing time against the length of the record."""

import pandas as pd
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from experiments.figures import style
from experiments.figures.runs import Run, Runs, finished
from experiments.figures.style import Drawn
from experiments.figures.sweeps import TIMED_METHODS

PANELS = {"inference": "Inference", "compile": "Compiling"}


def timing_table(runs: list[Run]) -> pd.DataFrame:
    rows = [{"method": run.method, "T": run.value("T"), **result.timing} for run, result in finished(runs)]
    return pd.DataFrame(rows, columns=["method", "T", *PANELS])


def against_length(runs: Runs) -> Drawn:
    chosen = runs.timed(*TIMED_METHODS)
    table, figure = timing_table(chosen), style.new_figure(2.8)
    panels = figure.subplots(1, len(PANELS))
    for axes, (column, title) in zip(panels, PANELS.items(), strict=True):
        for method, own in table.groupby("method", sort=False):
            _, colour, marker = style.METHODS[method]
            axes.plot(own["T"], own[column], color=colour, marker=marker, markersize=4)
        axes.set(title=title, xlabel=style.AXES["T"])
        axes.set_xticks(sorted({run.value("T") for run in chosen}))
        axes.set_ylabel("wall time (s)")
        axes.grid(axis="y", color="0.92")
    inference, compiling = panels
    inference.set_yscale("log")
    inference.yaxis.set_major_locator(LogLocator(subs=(1.0, 2.0, 5.0)))
    inference.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    inference.yaxis.set_minor_formatter(NullFormatter())
    compiling.set_ylim(bottom=0)
    if runs.size == "smoke":
        note = "These runs shared the machine and their compiled code."
    else:
        note = "Each run had a process of its own, one after another, and no compilation cache."
    notes = [note, "β is 10⁵, and 10⁴ for SMC²."]
    return Drawn("Computing time against T", figure, table, chosen, notes, ())
