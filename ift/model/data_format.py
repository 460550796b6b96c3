"""The `data_format:` block, which settles what a data file leaves ambiguous.

No setting overrides what a file makes plain, so the clean table saved with a run reads with the same model.
"""

from dataclasses import dataclass

from ift.model.document import Entry
from ift.model.wording import quoted


@dataclass(frozen=True)
class DataFormat:
    decimal: str | None = None  # "." or ","
    dates: str | None = None  # "day_first" or "month_first"
    encoding: str | None = None  # of a file that is not Unicode
    sheet: str | None = None
    missing: tuple[str, ...] = ()  # further texts that mean "not measured"


def read_data_format(block: Entry) -> DataFormat:
    block.mapping(("decimal", "dates", "encoding", "sheet", "missing"))
    marks = {"point": ".", "comma": ",", ".": ".", ",": ","}
    encoding = block["encoding"].optional_text()
    try:
        "a".encode(encoding or "utf-8")
    except (LookupError, ValueError):
        block["encoding"].fail(f"unknown encoding {quoted(encoding)}. Examples: cp1250, cp1251, shift_jis.")
    return DataFormat(
        decimal=marks[block["decimal"].choice(marks)] if block["decimal"].given else None,
        dates=block["dates"].choice(("day_first", "month_first")) if block["dates"].given else None,
        encoding=encoding,
        sheet=block["sheet"].optional_text(),
        missing=tuple(entry.text() for entry in block["missing"].sequence() if entry.given),
    )
