"""The table of results, in Markdown so that it reads in a terminal and pastes into the docs."""

import os
import platform
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

from experiments.bench.verdict import Outcome

HEADINGS = ("Measure", "Measured", "Compared with", "Ratio", "Target", "Met")
FAULTS_SHOWN = 3


@dataclass
class Row:
    measure: str
    measured: str
    compared: str = ""
    ratio: str = ""
    target: str = ""
    met: bool | None = None  # None where there is no target
    faults: list[str] = field(default_factory=list)  # any means that the row does not count


def seconds(outcome: Outcome) -> str:
    if outcome.seconds is None:
        return "no result"
    return f"{outcome.seconds:.0f} s" if outcome.seconds >= 100 else f"{outcome.seconds:.3g} s"


def seconds_and_memory(outcome: Outcome) -> str:
    return seconds(outcome) + (f", {outcome.peak_megabytes:,.0f} MB" if outcome.peak_megabytes else "")


def faster(measure: str, ours: Outcome, name: str, theirs: Outcome, times: float | None = None) -> Row:
    """A row whose ratio is their time over ours, and should be at least `times`."""
    row = _pair(measure, ours, name, theirs, f"{times:g}× faster" if times else "")
    if ours.seconds and theirs.seconds:
        row.ratio = f"{theirs.seconds / ours.seconds:.1f}× faster"
        row.met = theirs.seconds / ours.seconds >= times if times else None
    return row


def costlier(
    measure: str, ours: Outcome, name: str, base: Outcome, times: float | None = None, memory: bool = False
) -> Row:
    """A row whose ratio is our cost over that of `base`, and should be at most `times`."""
    row = _pair(measure, ours, name, base, f"at most {times:g}×" if times else "")
    if ours.seconds and base.seconds:
        ratios = {"time": ours.seconds / base.seconds}
        if memory and ours.peak_megabytes and base.peak_megabytes:
            ratios["memory"] = ours.peak_megabytes / base.peak_megabytes
            row.measured, row.compared = seconds_and_memory(ours), f"{name}: {seconds_and_memory(base)}"
        row.ratio = ", ".join(f"{ratio:.1f}× the {cost}" for cost, ratio in ratios.items())
        row.met = max(ratios.values()) <= times if times else None
    return row


def within(measure: str, outcome: Outcome, most_seconds: float | None, gigabytes: float | None = None) -> Row:
    limits = [f"{most:g} {unit}" for most, unit in ((most_seconds, "s"), (gigabytes, "GB")) if most]
    quick = not most_seconds or (outcome.seconds or most_seconds) < most_seconds
    small = not gigabytes or (outcome.peak_megabytes or float("inf")) < 1024 * gigabytes
    shown = seconds_and_memory(outcome) if gigabytes else seconds(outcome)
    return Row(
        measure, shown, target=f"under {' and '.join(limits)}", met=quick and small, faults=outcome.faults
    )


def render(rows: list[Row]) -> str:
    lines: list[tuple[str, ...]] = [HEADINGS]
    footnotes: list[str] = []
    for row in rows:
        met = {True: "yes", False: "no", None: ""}[row.met]
        if row.faults:
            more = len(row.faults) - FAULTS_SHOWN
            shown = "; ".join(row.faults[:FAULTS_SHOWN]) + (f"; and {more} more" if more > 0 else "")
            footnotes.append(f"{len(footnotes) + 1}. {shown}")
            met = f"does not count ({len(footnotes)})"
        lines.append((row.measure, row.measured, row.compared, row.ratio, row.target, met))
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, tuple("-" * width for width in widths))
    table = ["| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines]
    return "\n".join(table + [""] * bool(footnotes) + footnotes)


def hardware() -> str:
    processor, details = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if details.exists():
        names = [line for line in details.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"{processor}, {cores} cores, {memory:.0f} GB, {platform.system()}; "
        f"Python {platform.python_version()}, JAX {version('jax')}, NumPyro {version('numpyro')}"
    )


def _pair(measure: str, ours: Outcome, name: str, other: Outcome, target: str) -> Row:
    faults = ours.faults + [f"{name}: {fault}" for fault in other.faults]
    return Row(measure, seconds(ours), f"{name}: {seconds(other)}", target=target, faults=faults)
