"""The range of an axis, and ticks that are few, short and plain text."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import ticker

from ift.arrays import Floats

_DECADES = 250  # either way from 1: beyond, matplotlib's search for ticks overflows
_POWERS_FROM = 1e5, 1e-3  # numbers above the first, or all below the second, are written as powers


def limits(values: Floats, log: bool, margin: float) -> tuple[float, float]:
    """A range that holds every value that can be drawn, and is never empty."""
    with np.errstate(all="ignore"):
        placed = np.log10(values) if log else values
    reach = _DECADES / 2 if log else 10.0**_DECADES
    placed = placed[np.isfinite(placed)].clip(-reach, reach)
    low, high = (float(placed.min()), float(placed.max())) if len(placed) else (0.0, 1.0)
    size, pad = max(abs(low), abs(high)), margin * (high - low)
    if high - low <= max(1e-11 * max(size, log), 10.0**-_DECADES):
        pad = 0.05 * size if size > 10.0**-_DECADES and not log else 1.0
    return (10 ** (low - pad), 10 ** (high + pad)) if log else (low - pad, high + pad)


def locator(low: float, high: float, log: bool, most: int) -> ticker.Locator:
    decades = math.log10(high) - math.log10(low) if log else 0.0
    if decades < 1:
        return ticker.MaxNLocator(most, steps=[1, 2, 5, 10])
    if 2 * decades <= most:
        return ticker.LogLocator(subs=(1, 3), numticks=99)
    return ticker.LogLocator(numticks=most + 1)


class Plain(ticker.Formatter):
    """Each tick's whole value, with no offset in a corner and no mathtext."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        steps = np.abs(np.diff(values))
        even = len(steps) > 1 and np.allclose(steps, steps[0], rtol=0.01, atol=0)
        shown = [0.0 if even and abs(value) < 1e-6 * steps[0] else value for value in values]
        # Evenly spaced ticks share one notation.
        return [_written(value, max(map(abs, shown)) if even else abs(value)) for value in shown]


def _written(value: float, size: float) -> str:
    value = float(f"{value:.14g}")
    if value and not _POWERS_FROM[1] <= size < _POWERS_FROM[0]:
        text = np.format_float_scientific(value, trim="-", exp_digits=1).replace("+", "")
    else:
        text = np.format_float_positional(value, trim="-")
    return text.replace("-", "−")
