"""Pieces of error messages."""

from collections.abc import Iterable
from difflib import get_close_matches


def quoted(text: object, longest: int = 60) -> str:
    """A user's text, cut short and with its control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= longest else text[: longest - 3] + "...")


def listed(names: Iterable[object], most: int = 15) -> str:
    shown = [text if text.isidentifier() and len(text) < 60 else quoted(text) for text in map(str, names)]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or nothing if none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    near = get_close_matches(word.casefold()[:100], by_folded, n=1)
    return f" Did you mean {quoted(by_folded[near[0]])}?" if near else ""
