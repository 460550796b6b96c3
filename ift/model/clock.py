"""Times in a model file, which may be numbers or dates."""

import re
from datetime import UTC, datetime

from ift.model.document import Entry
from ift.model.namespace import Namespace
from ift.model.wording import quoted

DAY = 86_400.0
_SECONDS = {
    **dict.fromkeys(("ms", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), DAY),
    **dict.fromkeys(("wk", "week"), 7 * DAY),
    "month": 365.25 / 12 * DAY,
    **dict.fromkeys(("y", "yr", "year"), 365.25 * DAY),
}


def seconds_in(unit: str | None) -> float | None:
    unit = (unit or "").lower()
    return _SECONDS.get(unit) or _SECONDS.get(unit.removesuffix("s"))


def read_date(entry: Entry) -> datetime | None:
    """None if the entry is not meant as a date."""
    text = entry.optional_text() or ""
    if not re.match(r"\d{4}-\d\d-\d\d", text):
        # Read as arithmetic, 25/03/2020 would be a number near zero.
        if re.fullmatch(
            r"\d\d?([/.-])\d\d?\1\d{2,4}|\d{4}([/.-])\d\d?\2\d\d?|\d\d? [A-Za-z]{3,9} \d{4}", text
        ):
            entry.fail(f"write the date {quoted(text)} in the form 2020-03-25.")
        return None
    try:
        date = datetime.fromisoformat(text)
        return date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date
    except (ValueError, OverflowError):
        entry.fail(f"{quoted(text)} is not a date of the form 2020-03-25.")


def read_time(entry: Entry, document: Entry, names: Namespace) -> float:
    date, start = read_date(entry), read_date(document["start"])
    if date is None:
        return names.number(entry)
    if start is None:
        entry.fail("a date here needs `start` to be a date too, since time is counted from it.")
    return (date - start).total_seconds() / (seconds_in(document["time_unit"].optional_text()) or DAY)
