"""A result as it is printed."""

from ift.report.facts import METHODS, beta_lines, estimate_rows, extent
from ift.report.text import aligned, paragraph, printable
from ift.runs.result import Fit

MOST_ROWS = 60


def describe(result: Fit) -> str:
    parts = _of_one_method(result)
    if result.baseline is not None and result.baseline.posterior.method != result.posterior.method:
        parts += _of_one_method(result.baseline, "Baseline: ")
    if result.folder is not None:
        where = printable(str(result.folder))
        lines = [f"Kept the matching run in {where}" if result.reused else f"Results are in {where}"]
        if (result.folder / "report.html").is_file():
            lines.append(f"Start with {printable(str(result.folder / 'report.html'))}")
        parts.append("\n".join(lines))
    return "\n\n".join(parts)


def _of_one_method(result: Fit, prefix: str = "") -> list[str]:
    posterior, timing = result.posterior, result.timing
    title = (
        f"{result.inputs.description.name}, fitted to {extent(result.inputs)} by {METHODS[posterior.method]}"
    )
    rows = estimate_rows(result)
    table = aligned(rows[: MOST_ROWS + 1])
    if len(rows) > MOST_ROWS + 1:
        table += f"\n... and {len(rows) - MOST_ROWS - 1:,} more in the summary"
    lines = [printable(line) for line in beta_lines(result)]
    if posterior.model_error is not None:
        lines.append(paragraph(posterior.model_error.verdict))
    lines += [paragraph(note, "Note: ") for note in result.notes]
    lines += [paragraph(warning, "Warning: ") for warning in result.warnings]
    seconds = f"{timing['inference']:.1f} s of inference, {timing['compile']:.1f} s of compiling"
    lines.append(f"Status: {result.status} ({seconds})")
    return [prefix + printable(title), table, "\n".join(lines)]
