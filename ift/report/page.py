"""report.html: one file with no script and no link to anything else. All text passes through `escape`."""

from collections.abc import Iterable, Iterator, Mapping
from html import escape
from typing import Any

import numpy as np

from ift.report.chart import Drawing
from ift.report.facts import METHODS, beta_lines, estimate_rows, extent, model_rows, repeat_command
from ift.report.paint import as_svg
from ift.report.path_charts import SDS_TO_Q95, residuals
from ift.report.text import Rows, number
from ift.runs.result import Fit
from ift.runs.statistics import spread

MOST_ROWS = 40  # the rest of a table is folded away
NO_VERDICT = "The equations themselves were not tested. For that, use guide=structured without beta=."

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; margin: 0 auto;
  max-width: 1200px; padding: 1em 1.5em 4em; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin-top: 2em; border-bottom: 1px solid #ddd } h3 { margin: 1em 0 .2em }
p, li { max-width: 52em } .quiet { color: #666 } .wide { overflow-x: auto }
.blocks { display: flex; flex-wrap: wrap; column-gap: 3em } .blocks > div { max-width: 100% }
#verdict { border-left: 6px solid #009e73; background: #f0f9f6; padding: .2em 1.2em; margin-top: 1em }
#verdict.doubtful { border-color: #d55e00; background: #fdf3ec }
#verdict h2 { margin: .6em 0 0; border: 0 }
table { border-collapse: collapse; margin: .4em 0 1em; font-variant-numeric: tabular-nums }
th, td { padding: .15em .7em; text-align: left; vertical-align: top; overflow-wrap: normal }
.numbers tr { border-bottom: 1px solid #eee } .numbers :is(th, td):not(:first-child) { text-align: right }
.formulas, pre { font: 14px/1.5 ui-monospace, monospace } .formulas td { padding: .1em .5em .1em 0 }
.formulas td:first-child { white-space: nowrap }
pre { white-space: pre-wrap; background: #f6f6f6; padding: .7em } summary { cursor: pointer }
svg { max-width: 100%; min-width: 480px; height: auto; stroke-linecap: round; stroke-linejoin: round }
@media screen and (max-width: 800px) { svg { min-width: 760px } }
</style>"""


def page(result: Fit, drawings: Mapping[str, Drawing]) -> str:
    def figure(name: str, title: str) -> str:
        return f'<div class="wide">{as_svg(drawings[name], title)}</div>' if name in drawings else ""

    description = result.inputs.description
    sections = {
        "Model": _model(result),
        "Estimates": _estimates(result) + figure("parameters", "Each estimate against its prior"),
        "Fit": figure("fit", "The states and the data over time"),
        "Residuals": _residuals(result) + figure("residuals", "Residuals over time"),
        "Pairs": figure("pairs", "Pairs of estimates") or _text("Only one quantity was estimated."),
        "Model error": _model_error(result) + figure("model_error", "The error in each equation"),
        "Diagnostics": _diagnostics(result),
    }
    subtitle = f"Fitted to {extent(result.inputs)} by {METHODS[result.posterior.method]}."
    parts = [
        f"{_HEAD}<title>{escape(description.name)}: ift report</title></head><body>",
        f'<h1>{escape(description.name)}</h1><div class="quiet">{escape(subtitle)}</div>',
        _verdict(result),
        *(f"<section><h2>{title}</h2>{body}</section>" for title, body in sections.items()),
        "</body></html>\n",
    ]
    return "\n".join(parts)


def _verdict(result: Fit) -> str:
    heading = "Verdict: doubtful. Read these before using the numbers"
    if result.status == "ok":
        found = result.posterior.model_error is not None and result.posterior.model_error.found
        heading = "Verdict: the fit passed its checks" + ", and found error in the equations" * found
    body = _items(result.warnings)
    if result.posterior.model_error is not None:
        body += _text(result.posterior.model_error.verdict)
    else:
        body += _text(NO_VERDICT)
    body += _items(result.notes)
    if result.baseline is not None and result.baseline.posterior.method != result.posterior.method:
        body += _items(f"Baseline: {warning}" for warning in result.baseline.warnings)
    return f'<section id="verdict" class="{result.status}"><h2>{heading}</h2>{body}</section>'


def _model(result: Fit) -> str:
    sections = model_rows(result.inputs.description).items()
    blocks = (f"<div><h3>{title}</h3>{_table(rows, 'formulas', False)}</div>" for title, rows in sections)
    return f'<div class="blocks">{"".join(blocks)}</div>'


def _estimates(result: Fit) -> str:
    header, *rows = estimate_rows(result)
    prior = spread(result.inputs.prior)
    for row, (*_, column) in zip(rows, result.inputs.description.estimates(), strict=True):
        row.append(f"{number(prior.q05[column])} to {number(prior.q95[column])}")
    body = _table([[*header, "prior, 5% to 95%"], *rows], "numbers")
    if (baseline := result.baseline) and baseline.posterior.method != result.posterior.method:
        body += f"<h3>Baseline: {METHODS[baseline.posterior.method]}</h3>"
        body += _table(estimate_rows(baseline), "numbers")
    return body


def _residuals(result: Fit) -> str:
    found = np.concatenate([residuals(result, index).ravel() for index in range(len(result.inputs.measured))])
    found = np.abs(found[~np.isnan(found)])
    inside = f" {np.mean(found <= SDS_TO_Q95):.0%} lie inside the 90% band." if len(found) else ""
    return _text(
        f"Each measurement's distance from the predicted median, in predicted standard deviations.{inside} "
        "A trend or a long run on one side points to something that the model lacks. At a low β the path "
        "follows the data, so such faults show under Model error instead."
    )


def _model_error(result: Fit) -> str:
    error = result.posterior.model_error
    body = _text(error.verdict if error else NO_VERDICT)
    body += _items(beta_lines(result))
    if result.posterior.discrepancy:
        body += _text(
            "Each panel shows the path's slope minus the equation's right-hand side f, averaged over windows "
            "of time. Where the band leaves zero, the data ask for a term that the equation does not have."
        )
    return body


def _diagnostics(result: Fit) -> str:
    rows = [["status", result.status], *_flattened(result.summary["diagnostics"])]
    rows += [[f"seconds of {key}", f"{result.timing[key]:.2f}"] for key in ("inference", "compile")]
    versions = ", ".join(f"{name} {version}" for name, version in result.inputs.versions.items())
    return (
        _table(rows, "facts", header=False)
        + _items(result.inputs.description.data_notes)
        + _text("To repeat the run, type this in its folder:")
        + f'<pre>{escape(repeat_command(result.inputs))}</pre><p class="quiet">{escape(versions)}</p>'
    )


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[list[str]]:
    for key, value in values.items():
        name = prefix + (key if prefix else key.replace("_", " "))
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{name}: ")
        else:
            items = value if isinstance(value, list) else [value]
            texts = (number(one) if isinstance(one, float) else str(one) for one in items if one is not None)
            yield [name, ", ".join(texts) or "none"]


def _text(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _items(texts: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(text)}</li>" for text in texts)
    return f"<ul>{items}</ul>" if items else ""


def _table(rows: Rows, style: str, header: bool = True) -> str:
    def row(cells: list[str], tag: str = "td") -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    def table(body: Rows) -> str:
        return f'<div class="wide"><table class="{style}">{head}{"".join(map(row, body))}</table></div>'

    head, body = (row(rows[0], "th"), rows[1:]) if header else ("", rows)
    if len(body) <= MOST_ROWS:
        return table(body)
    rest = body[MOST_ROWS:]
    return f"{table(body[:MOST_ROWS])}<details><summary>{len(rest):,} more</summary>{table(rest)}</details>"
