"""The pictures and the page of a run directory."""

from dataclasses import replace
from pathlib import Path

from ift.report.chart import Chart
from ift.report.draw_charts import beta_panels, pair_chart, parameter_chart
from ift.report.layout import laid_out
from ift.report.page import page
from ift.report.paint import write_png
from ift.report.path_charts import discrepancy_chart, fit_chart, residual_chart
from ift.runs.result import Fit


def write_pictures(result: Fit, folder: Path) -> None:
    charts = {
        "fit": fit_chart(result),
        "parameters": parameter_chart(result),
        "model_error": _model_error_chart(result),
        "residuals": residual_chart(result),
        "pairs": pair_chart(result),
    }
    drawings = {name: laid_out(chart) for name, chart in charts.items() if chart is not None}
    for name in ("fit", "parameters", "model_error"):
        if name in drawings:
            write_png(drawings[name], folder / f"{name}.png")
    (folder / "report.html").write_bytes(page(result, drawings).encode(errors="replace"))


def _model_error_chart(result: Fit) -> Chart | None:
    beta = beta_panels(result)
    if not result.posterior.discrepancy:
        return Chart(beta, 1, (600, 320)) if beta else None
    chart = discrepancy_chart(result)
    return replace(chart, panels=chart.panels + beta)
