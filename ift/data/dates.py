"""A time column of dates, or of clock readings."""

import re
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

from ift.data.column import Column
from ift.model.wording import quoted

_CLOCK = re.compile(
    r"(?:^|[T ,_]+)(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?"
    r" ?([ap]\.?m\.?)? ?(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(?:\.0)?")
_ORDERS = ("day_first", "month_first")


def are_dates(cells: list[Any]) -> bool:
    """Whether the first cell is a date. 20200325 is one only if every cell has that form."""
    if isinstance(cells[0], date):
        return True
    if _COMPACT.fullmatch(str(cells[0])):
        return all(_COMPACT.fullmatch(str(cell)) for cell in cells)
    return isinstance(cells[0], str) and any(_moment(cells[0], order) for order in _ORDERS)


def read_dates(column: Column, order: str | None) -> list[datetime]:
    """Dates with a time zone are moved to UTC."""
    readings = {one: [_moment(cell, one) for cell in column.cells] for one in ([order] if order else _ORDERS)}
    complete = [[moment for moment in found if moment] for found in readings.values() if None not in found]
    if not complete:
        i = max(found.index(None) for found in readings.values())
        column.fail(i, f"{quoted(column.cells[i])} is not a date of the same form as the others.")
    if complete[0] != complete[-1]:
        i = next(i for i, (one, other) in enumerate(zip(*complete, strict=True)) if one != other)
        column.fail(
            i,
            f"the date {quoted(column.cells[i])} is ambiguous. In the model file, set data_format: "
            f"{{dates: day_first}} if it means {complete[0][i].date()}, or data_format: "
            f"{{dates: month_first}} if it means {complete[1][i].date()}.",
        )
    return complete[0]


def _moment(cell: Any, order: str) -> datetime | None:
    try:
        if isinstance(cell, date):
            cell = cell.isoformat()
        text = " ".join(str(cell)[:100].lower().split())
        clock = _CLOCK.search(text)
        day = _day(text[: clock.start()] if clock else text, order)
        return day + timedelta(seconds=_seconds(clock)) if day and clock else day
    except (ValueError, OverflowError):
        return None


def _day(text: str, order: str) -> datetime | None:
    if found := _COMPACT.fullmatch(text) or re.fullmatch(r"(\d{4})[-/.] ?(\d\d?)[-/.] ?(\d\d?)\.?", text):
        return datetime(int(found[1]), int(found[2]), int(found[3]))
    if found := re.fullmatch(r"(\d{4})[-/](\d\d)", text):
        return datetime(int(found[1]), int(found[2]), 1)
    if re.fullmatch(r"\d{4}-w\d\d(-\d)?", text):
        return datetime.fromisoformat(text.upper())
    if found := re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?", text):
        day, month = (found[1], found[3]) if order == "day_first" else (found[3], found[1])
        return datetime(_year(found[4]), int(month), int(day))
    parts = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text)))
    numbers = [part for part in parts if part.isdigit()]
    months = [i + 1 for i, name in enumerate(_MONTHS) for p in parts if len(p) > 2 and name.startswith(p)]
    if len(months) != 1 or len(parts) != len(numbers) + 1:
        return None
    if len(numbers) == 1 and len(numbers[0]) == 4:
        return datetime(int(numbers[0]), months[0], 1)
    if len(numbers) != 2:
        return None
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return datetime(_year(year), months[0], int(day))


def _year(digits: str) -> int:
    return int(digits) if len(digits) > 2 else datetime.strptime(digits, "%y").year


def _seconds(clock: re.Match[str]) -> float:
    hours, minutes, seconds, half, zone = clock.groups(default="")
    hour = int(hours) % 12 + 12 * half.lower().startswith("p") if half else int(hours)
    offset = zone[1:].replace(":", "").ljust(4, "0") if zone[:1] in ("+", "-") else "0000"
    ahead = (int(offset[:2]) * 60 + int(offset[2:])) * (-1 if zone.startswith("-") else 1)
    return (hour * 60 + int(minutes) - ahead) * 60 + float(seconds.replace(",", ".") or 0)


def duration(cell: Any) -> float | None:
    """The seconds in a clock reading such as 01:30:00, or None. 01:30 could be hours or minutes."""
    if isinstance(cell, timedelta):
        return cell.total_seconds()
    if isinstance(cell, time):
        cell = cell.replace(tzinfo=UTC).isoformat()
    days, _, rest = cell.rpartition(" days ") if isinstance(cell, str) else ("", "", "")
    clock = _CLOCK.fullmatch(rest)
    if not clock or not (clock[3] or clock[4]) or not re.fullmatch(r"[0-9]{0,6}", days):
        return None
    return int(days or 0) * 86_400 + _seconds(clock)
