"""What the figures share: names, colours, the legend, the footnote and the three files."""

import math
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from experiments.figures.runs import Run, finished
from experiments.figures.sweeps import PARTICLES

WIDTH = 7.2  # inches: the text width of a two-column page
METHODS = {  # label, colour (Okabe and Ito's palette) and marker
    "meanfield": ("Paper's algorithm", "#d55e00", "o"),
    "linear": ("Linear guides", "#882255", "X"),
    "structured": ("Structured", "#0072b2", "s"),
    "nuts": ("NUTS", "#009e73", "D"),
    "smc2": ("SMC²", "#e69f00", "^"),
    "bpinn": ("B-PINN", "#cc79a7", "v"),
    "structured_without_z": ("Structured without Z", "#56b4e9", "P"),
}
LOTKA_PARAMETERS = {
    "a": "$a$ (s⁻¹)",
    "b": "$b$ (s⁻¹ head⁻¹)",
    "c": "$c$ (s⁻¹)",
    "d": "$d$ (s⁻¹ head⁻¹)",
    "e": "$e$ (s⁻¹)",
}
AXES = {"beta": r"$\beta$ (s)", "T": "$T$ (s)", "truth.alpha": r"model error $\alpha$ (s⁻¹ head⁻¹)"}
SYMBOLS = {"beta": "β", "T": "T", "truth.alpha": "α"}
TRUTH: dict[str, Any] = {"color": "black", "linestyle": (0, (4, 2)), "linewidth": 0.7}
DATA: dict[str, Any] = {
    "color": "0.45",
    "marker": ".",
    "markersize": 2,
    "markeredgewidth": 0,
    "linestyle": "",
}
RC: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.0,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "savefig.dpi": 300,
}


@dataclass
class Drawn:
    title: str
    figure: Figure
    table: pd.DataFrame  # what is plotted
    runs: list[Run]  # all that belong in it, with or without a result
    notes: list[str] = field(default_factory=list)
    keys: tuple[str, ...] = ("truth",)  # legend entries besides the methods: truth, data


def new_figure(height: float) -> Figure:
    return Figure(figsize=(WIDTH, height), layout="constrained")


def tick(key: str, value: float) -> str:
    return f"$10^{{{math.log10(value):g}}}$" if key == "beta" else f"{value:g}"


def band(axes: Axes, x: Any, rows: pd.DataFrame, method: str, median: bool = True) -> None:
    colour = METHODS[method][1]
    axes.fill_between(x, rows["q05"], rows["q95"], color=colour, alpha=0.3, linewidth=0)
    if median:
        axes.plot(x, rows["q50"], color=colour, linewidth=0.8)


def level_band(axes: Axes, row: Any, method: str) -> None:
    """An interval that does not depend on the horizontal axis."""
    axes.axhspan(row.q05, row.q95, color=METHODS[method][1], alpha=0.22, linewidth=0)
    axes.axhline(row.q50, color=METHODS[method][1], linewidth=0.8)


def stacked(frames: Iterable[pd.DataFrame], columns: list[str]) -> pd.DataFrame:
    """One table with these columns, even when no run has a result."""
    filled = [frame for frame in frames if len(frame)]
    return (
        pd.concat(filled, ignore_index=True).reindex(columns=columns)
        if filled
        else pd.DataFrame(columns=columns)
    )


def save(drawn: Drawn, number: int, stem: Path, size: str) -> None:
    figure, methods = drawn.figure, dict.fromkeys(run.method for run in drawn.runs)
    handles = [
        Line2D([], [], label=METHODS[m][0], color=METHODS[m][1], marker=METHODS[m][2], markersize=4)
        for m in methods
    ]
    extra = {"truth": Line2D([], [], label="True", **TRUTH), "data": Line2D([], [], label="Measured", **DATA)}
    extra["data"].set_markersize(5)
    handles += [extra[key] for key in drawn.keys]

    # The title, legend and footnote get strips of their own above and below the panels.
    lines = textwrap.wrap(" ".join(drawn.notes + _caveats(drawn.runs, size)), 150)
    top, bottom = 0.5, 0.08 + 0.125 * len(lines)
    height = figure.get_figheight() + top + bottom
    figure.set_figheight(height)
    figure.set_layout_engine("constrained", rect=(0, bottom / height, 1, 1 - (top + bottom) / height))
    figure.text(0.01, 1 - 0.06 / height, f"{number}. {drawn.title}", va="top", size=9.5, weight="bold")
    figure.legend(
        handles=handles, loc="upper center", bbox_to_anchor=(0.5, 1 - 0.22 / height), ncols=len(handles)
    )
    figure.text(0.01, 0.04 / height, "\n".join(lines), va="bottom", size=6.5, color="0.25", parse_math=False)
    if size == "smoke":
        figure.text(0.99, 1 - 0.06 / height, "SMOKE TEST", ha="right", va="top", color="red", weight="bold")
    figure.savefig(stem.with_suffix(".png"))
    figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})
    drawn.table.to_csv(stem.with_suffix(".csv"), index=False)


def _caveats(runs: list[Run], size: str) -> list[str]:
    caveats = []
    counts = {
        (
            result.summary["diagnostics"]["parameter_particles"],
            result.summary["diagnostics"]["state_particles"],
        )
        for run, result in finished(runs)
        if run.method == "smc2"
    }
    for count in sorted(counts):
        cut = (
            ""
            if count == PARTICLES["paper"]
            else ", cut from the paper's {:,} × {:,}".format(*PARTICLES["paper"])
        )
        caveats.append(f"SMC² has {count[0]:,} × {count[1]:,} particles{cut}.")
    for heading, chosen in (
        ("Failed, so not shown", [run for run in runs if run.failed]),
        ("MISSING", [run for run in runs if run.result is None and not run.failed]),
        ("Status doubtful", [run for run, result in finished(runs) if result.status != "ok"]),
    ):
        if chosen:
            caveats.append(f"{heading}: {_listed(chosen, runs)}.")
    if size == "smoke":
        caveats.append("Smoke test: few runs, cut short; do not quote its numbers.")
    return caveats


def _listed(chosen: list[Run], runs: list[Run]) -> str:
    """Such as "NUTS at T = 10, 20; B-PINN"."""
    parts = []
    for method in dict.fromkeys(run.method for run in chosen):
        own = [run for run in runs if run.method == method]
        varied = [key for key in SYMBOLS if len({run.point.get(key) for run in own}) > 1]
        values = {key: ", ".join(run.point[key] for run in chosen if run.method == method) for key in varied}
        parts.append(
            METHODS[method][0] + "".join(f" at {SYMBOLS[key]} = {text}" for key, text in values.items())
        )
    return "; ".join(parts)
