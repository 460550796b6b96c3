"""Columns that the model does not use, but that look as if they change what the rows mean."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

from ift.data.column import Column
from ift.model.wording import quoted

_DOSING = {"amt", "addl", "ii", "ss", "evid", "rate", "dur", "tinf", "dose", "doses", "bolus", "infusion"}
_FLAGS = {"mdv", "cens", "censored", "censor", "blq", "bql", "bloq", "flag", "flags", "qc", "outlier"}
_FLAGS |= {"exclude", "excluded", "excl", "include", "ignore", "omit", "drop", "valid", "invalid"}
_LABELS = {"id", "subject", "subj", "subjid", "usubjid", "patient", "animal", "individual", "run", "batch"}
_LABELS |= {"experiment", "group", "arm", "condition", "treatment", "occ", "occasion", "dvid", "ytype"}
_NO = {"", ".", "0", "0.0", "false", "no", "n", "f", "na", "nan", "none"}
_YES = {"1", "1.0", "-1", "true", "yes", "y", "t", "x", "c", "*"}


def cautions(unused: Sequence[Column], moments: Sequence[Hashable], has_doses: bool) -> list[str]:
    """`moments` says of each row what it measures, in which experiment and when."""
    found = ((column, _likeness(column, moments, has_doses)) for column in unused)
    return [f"The column {quoted(column.header)} is not used, but {why}" for column, why in found if why]


def _likeness(column: Column, moments: Sequence[Hashable], has_doses: bool) -> str | None:
    cells = [_plain(cell) for cell in column.cells]
    values, moments = set(cells), moments[: len(cells)]
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column.header).lower()))
    if values <= _NO:
        return None
    if (
        words
        and words <= _DOSING | {"mg", "kg", "h"}
        and words & _DOSING
        and not (has_doses and "dose" in words)
    ):
        return "looks like a dosing field. Name it under `doses`, or set data_format: {layout: nonmem}."
    if len(values) < 2:
        return None
    repeats, left = (
        len(moments) - len(set(moments)),
        len(moments) - len(set(zip(moments, cells, strict=True))),
    )
    experiments = [moment[0] for moment in moments]  # type: ignore[index]
    within = len(set(zip(experiments, cells, strict=True))) > len(set(experiments))
    splits = repeats >= len(moments) / 5 and left <= repeats / 2
    if within and len(values) <= len(cells) / 2 and (splits or words & _LABELS) and not words & _FLAGS:
        return (
            f"it divides the rows into {len(values):,} groups, which were fitted together. If they are "
            f"separate subjects or runs, add `experiment: {column.header}` to the model."
        )
    if words & _FLAGS or (within and values <= _NO | _YES):
        return (
            "looks like a flag, and the rows that it marks were fitted like the others. Remove any that "
            "should not count, and write a value below a limit as <0.5."
        )
    return None


def _plain(cell: Any) -> str:
    return "" if cell is None else str(cell).strip().lower()
