"""The chart of unknown functions."""

import numpy as np

from ift.report.chart import BLUE, GREEN, NOTHING, Chart, Mark, Panel, arranged
from ift.runs.result import Fit
from ift.runs.statistics import spread

SAMPLES = 5  # draws, which show the wiggles that a band hides


def function_chart(result: Fit) -> Chart | None:
    description, panels = result.inputs.description, []
    for name, of, _ in description.functions:
        curve = result.posterior.functions[name]
        band, ends = spread(curve.values), np.array(description.spans[name])
        draws = curve.values[:: max(len(curve.values) // SAMPLES, 1)][:SAMPLES]
        marks = [
            Mark("band", curve.at, band.q05, BLUE, "90% interval", band.q95, 0.25),
            *(
                Mark("line", curve.at, one, BLUE, "a draw", opacity=0.4, width=0.6, framed=False)
                for one in draws
            ),
            Mark("line", curve.at, band.q50, BLUE, "median", width=2),
        ]
        inside = ends[(curve.at[0] < ends) & (ends < curve.at[-1])]
        marks += [Mark("rule", np.array([end]), NOTHING, GREEN, "the data end", width=1) for end in inside]
        panels.append(Panel(name, marks, description.time if of == "t" else of))
    return arranged(panels) if panels else None
