"""Figures 4, 11 and 13: what the optimiser did, beside the structured engine's final answer."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from experiments.figures import style
from experiments.figures.runs import Run, Runs, finished
from experiments.figures.states import duffing_runs
from experiments.figures.style import Drawn

QUANTILES = ["q05", "q50", "q95"]
ITERATED = ("meanfield", "bpinn")
DUFFING = {"delta": r"$\delta$ (s⁻¹)", "alpha": r"$\alpha$ (s⁻²)", "rho": r"$\rho$ (m⁻² s⁻²)"}


def learned_beta(runs: Runs) -> Drawn:
    chosen, frames = runs.of("error", "meanfield", "structured"), []
    for run, result in finished(chosen):
        if run.method in ITERATED:
            frame = result.trace[["iteration", "beta"]].rename(columns={"beta": "q50"})
        else:
            frame = pd.DataFrame([result.summary["beta"]])
        frames.append(frame.assign(method=run.method, alpha=run.value("truth.alpha")))
    table, figure = style.stacked(frames, ["method", "alpha", "iteration", *QUANTILES]), style.new_figure(2.4)
    errors = sorted({run.value("truth.alpha") for run in chosen})
    panels = figure.subplots(1, len(errors), sharex=True, sharey=True)
    for axes, alpha in zip(panels, errors, strict=True):
        _over_iterations(axes, table[table["alpha"] == alpha])
        axes.set(yscale="log", title=rf"$\alpha$ = {alpha:g}")
    panels[0].set_ylabel(style.AXES["beta"])
    note = (
        "The paper's algorithm moves a point estimate. The structured engine gives a posterior, shown by its "
        "median and 5–95% band; where it finds no model error, that band's top is set by the prior."
    )
    return Drawn("The learned β for each size of model error (T = 100 s)", figure, table, chosen, [note], ())


def duffing_guide(runs: Runs) -> Drawn:
    return _guide("Duffing oscillator: the parameters' guide over the iterations", duffing_runs(runs, True))


def duffing_guide_without_z(runs: Runs) -> Drawn:
    title = "Duffing oscillator by B-PINN: the parameters' guide over the iterations"
    return _guide(title, duffing_runs(runs, False))


def _guide(title: str, runs: list[Run]) -> Drawn:
    frames = []
    for run, result in finished(runs):
        assert result.truth is not None
        for name in DUFFING:
            if run.method in ITERATED:
                frame = result.trace.rename(columns={f"{name}.{level}": level for level in QUANTILES})
            else:
                frame = result.parameters.loc[[name]]
            frames.append(
                frame.assign(method=run.method, parameter=name, truth=result.truth.parameters[name])
            )
    table = style.stacked(frames, ["method", "parameter", "iteration", *QUANTILES, "truth"])
    figure = style.new_figure(2.4)
    for axes, (name, label) in zip(figure.subplots(1, len(DUFFING)), DUFFING.items(), strict=True):
        rows = table[table["parameter"] == name]
        _over_iterations(axes, rows)
        axes.set_ylabel(label)
        if len(rows):
            axes.axhline(rows["truth"].iloc[0], **style.TRUTH)
    note = "Medians and 5–95% bands. The level band is the structured engine's final posterior."
    return Drawn(title, figure, table, runs, [note])


def _over_iterations(axes: Axes, rows: pd.DataFrame) -> None:
    for method, own in rows.groupby("method", sort=False):
        if method in ITERATED:
            style.band(axes, own["iteration"], own, method)
        else:
            style.level_band(axes, own.iloc[0], method)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value / 1000:g}"))
    axes.set_xlabel("iteration (thousands)")
    axes.set_xlim(left=0)
