"""What `mend=true` found: the equations, their rivals, and the fit before and after."""

from dataclasses import replace

import numpy as np

from ift.inference.posterior import Mending
from ift.report.chart import BLUE, ORANGE, Chart, Mark, arranged
from ift.report.facts import beta_lines, estimate_rows
from ift.report.path_charts import model_error_chart
from ift.report.text import Rows, number
from ift.runs.result import Fit

MOST_PANELS = 12


def mended_rows(result: Fit) -> Rows:
    if result.mended is None or result.posterior.mending is None:
        return []
    changed = {term["state"] for term in result.posterior.mending.terms}
    return [
        [f"d {s.name} / dt", "=", s.equation]
        for s in result.mended.inputs.description.states
        if s.name in changed
    ]


def rival_lines(mending: Mending) -> list[str]:
    return [
        ", and ".join(f"{term} in {state}" for state, term in rival["terms"].items())
        + (" (about as good; not fitted)" if rival["gain"] is None else f" ({rival['gain']:.1f} nats)")
        for rival in mending.rivals
    ]


def before_and_after(result: Fit) -> Rows:
    """Each estimate's median and 90% interval."""
    assert result.mended is not None
    (header, *before), (_, *after) = estimate_rows(result), estimate_rows(result.mended)
    old, has_truth = {row[0]: row for row in before}, header[-1] == "truth"

    def cell(row: list[str] | None) -> str:
        return f"{row[4]} ({row[3]} to {row[5]})" if row else ""

    rows = [
        [row[0], cell(old.get(row[0])), cell(row), *old.get(row[0], [""])[-1:] * has_truth] for row in after
    ]
    fits = (result, result.mended)
    rows.append(
        [
            "log evidence",
            *(number((one.posterior.log_evidence or [None])[0], 0.1) for one in fits),
            *[""] * has_truth,
        ]
    )
    rows.append(["β", *(beta_lines(one)[0].partition(": ")[2] for one in fits), *[""] * has_truth])
    return [["", "before", "after", *["truth"] * has_truth], *rows]


def mend_chart(result: Fit) -> Chart | None:
    """The error in each equation, before and after."""
    if result.mended is None or not (result.posterior.discrepancy and result.mended.posterior.discrepancy):
        return None
    before, after = (model_error_chart(one) for one in (result, result.mended))
    assert before is not None and after is not None

    def recoloured(marks: list[Mark], colour: str, label: str) -> list[Mark]:
        kept = (mark for mark in marks if mark.kind != "rule" and np.size(mark.y))
        return [replace(mark, colour=colour, label=label * (mark.kind == "band")) for mark in kept]

    panels = [
        replace(old, marks=recoloured(old.marks, ORANGE, "before") + recoloured(new.marks, BLUE, "after"))
        for old, new in zip(before.panels, after.panels, strict=False)
        if "/dt" in old.title
    ]
    return arranged(panels[:MOST_PANELS])
