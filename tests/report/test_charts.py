from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from ift.report.axis import axis_over
from ift.report.chart import RED, Chart, Mark, Panel
from ift.report.draw_charts import parameter_chart
from ift.report.layout import laid_out
from ift.report.paint import write_png
from ift.report.path_charts import fit_chart, residuals
from ift.report.text import number
from tests.runs.handmade import handmade


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.lists(st.floats(), max_size=3), st.booleans())
def test_ticks_lie_on_the_axis_and_say_their_value(values, log):
    axis = axis_over(np.array(values), log, 0.05)
    ticks = axis.ticks(5)
    assert 1 <= len(ticks) <= 7
    for value, text in ticks:
        assert -0.02 <= axis.share(np.array([value]))[0] <= 1.02
        assert float(text.replace("−", "-")) == pytest.approx(value, rel=1e-12, abs=0)
    assert all(one[1] != other[1] for one, other in pairwise(ticks))


def test_a_dot_is_painted_where_the_tick_labels_say(tmp_path):
    dot = Mark("dots", np.array([100.0]), np.array([6.0]), RED, width=4)
    drawing = laid_out(Chart([Panel("", [dot], log_x=True, x_range=(1, 1e4), y_range=(-10, 10))], 1))
    write_png(drawing, tmp_path / "dot.png")
    with Image.open(tmp_path / "dot.png") as image:
        rows, columns = np.nonzero((np.asarray(image) == (0xD5, 0x5E, 0)).all(axis=2))
    x = {label.text: label.x for label in drawing.labels if label.anchor == "middle"}
    y = {label.text: label.y - 4 for label in drawing.labels if label.anchor == "end"}
    assert columns.mean() == pytest.approx(x["100"], abs=1)
    assert rows.mean() == pytest.approx(y["0"] + 0.6 * (y["10"] - y["0"]), abs=1)


def test_a_long_line_is_thinned_but_keeps_its_spike():
    y = np.zeros(100_000)
    y[54_321] = 1
    drawing = laid_out(Chart([Panel("", [Mark("line", np.arange(100_000.0), y, RED)])], 1))
    (line,) = (shape for shape in drawing.shapes if shape.colour == RED)
    assert len(line.points) < 1000 and np.ptp(line.points[:, 1]) > 150


def test_many_experiments_are_sampled_and_the_chart_says_so():
    chart = fit_chart(handmade(tuple(map(str, range(100))), draws=4))
    assert len(chart.panels) == 48 and "24 of 100 experiments" in chart.caption
    assert chart.panels[-1].title == "hidden (m), hidden [99]"


def test_only_a_log_spaced_clock_gets_a_log_axis():
    assert fit_chart(handmade(times=np.append(0, np.logspace(-4, 3, 30)))).panels[0].log_x
    assert not fit_chart(handmade()).panels[0].log_x


def test_densities_are_those_of_the_draws():
    marks = {mark.label: mark for mark in parameter_chart(handmade(draws=40_000)).panels[0].marks}
    for label, sd in (("posterior", 1), ("prior", 2)):
        exact = np.exp(-0.5 * (marks[label].x / sd) ** 2) / (sd * np.sqrt(2 * np.pi))
        np.testing.assert_allclose(marks[label].y, exact, atol=0.02)


def test_residuals_are_in_predictive_sds():
    result = handmade(draws=40_000)
    drawn = result.posterior.paths[0].observations[:, :-1]
    expected = (result.inputs.measured[0].values - drawn.mean(axis=0)) / drawn.std(axis=0)
    np.testing.assert_allclose(residuals(result, 0), expected, atol=0.06)


def test_a_number_has_the_digits_that_its_spread_needs():
    assert [number(0.123456), number(1900.123456, 0.002), number("inf")] == ["0.1235", "1900.123", "inf"]
