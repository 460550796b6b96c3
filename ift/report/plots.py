"""The plots of a result, as matplotlib figures that the user can change and save."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

from ift.errors import InputError
from ift.report.chart import Chart
from ift.report.draw_charts import pair_chart, parameter_chart
from ift.report.function_charts import function_chart
from ift.report.path_charts import fit_chart, model_error_chart, residual_chart
from ift.report.selection import Selection
from ift.runs.result import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Names: TypeAlias = str | Sequence[str] | None
Labels: TypeAlias = str | int | Sequence[str | int] | None


class Plotted(Fit):
    def plot(self, names: Names = None, *, experiments: Labels = None) -> "Figure":
        """States and data over time: all, or the states, observations and experiments that are named."""
        return as_figure(fit_chart(self, Selection.of(names, experiments)))

    def plot_residuals(self, names: Names = None, *, experiments: Labels = None) -> "Figure":
        """Each measurement's distance from its prediction, in sds."""
        return as_figure(residual_chart(self, Selection.of(names, experiments)))

    def plot_model_error(self, names: Names = None, *, experiments: Labels = None) -> "Figure":
        """ẋ − f of each state over time, and a learned β."""
        chart = model_error_chart(self, Selection.of(names, experiments))
        return as_figure(chart, "This run has no model error to plot. Use guide=structured without beta=.")

    def plot_functions(self) -> "Figure":
        """Each unknown function, with its band."""
        return as_figure(function_chart(self), "This model has no unknown functions.")

    def plot_parameters(self, names: Names = None) -> "Figure":
        """Each estimate against its prior."""
        return as_figure(parameter_chart(self, Selection.of(names)), "Nothing was estimated.")

    def plot_pairs(self, names: Names = None) -> "Figure":
        """The draws of pairs of estimates, named as in `draws`."""
        return as_figure(pair_chart(self, Selection.of(names)), "A plot of pairs needs two estimates.")


def as_figure(chart: Chart | None, if_empty: str = "There is nothing to plot.") -> "Figure":
    """A figure of pyplot's, in the user's current style, so that `plt.show()` and notebooks show it."""
    if chart is None or not chart.panels:
        raise InputError(if_empty)
    from matplotlib import pyplot

    from ift.report.figure import draw

    figure = pyplot.figure(layout="constrained")
    draw(chart, figure)
    return figure
