"""One axis of a panel: its range, its ticks, and where a value falls along it."""

import math
from dataclasses import dataclass

import numpy as np

from ift.arrays import Floats

_LARGEST = 1e300  # so that differences stay finite


@dataclass(frozen=True)
class Axis:
    low: float  # log10 of the value on a log axis
    high: float
    log: bool

    def share(self, values: Floats) -> Floats:
        """0 at the low end and 1 at the high end."""
        with np.errstate(all="ignore"):
            return ((np.log10(values) if self.log else values) - self.low) / (self.high - self.low)

    def ticks(self, most: int) -> list[tuple[float, str]]:
        """Round values in the range, each with its text."""
        if not self.log:
            return _round_values(self.low, self.high, most)
        if self.high - self.low < 1:
            return [tick for tick in _round_values(10**self.low, 10**self.high, most) if tick[0] > 0]
        step = math.ceil((self.high - self.low) / most)
        powers = range(math.floor(self.low / step) * step, math.floor(self.high) + 1, step)
        factors = (1, 3) if self.high - self.low < most / 2 else (1,)
        values = [factor * 10.0**power for power in powers for factor in factors]
        return [(v, _short(f"{v:.4g}")) for v in values if v > 0 and self.low <= math.log10(v) <= self.high]


def axis_over(values: Floats, log: bool, margin: float) -> Axis:
    with np.errstate(all="ignore"):
        placed = np.log10(values) if log else values
    placed = placed[np.isfinite(placed)].clip(*((-280, 280) if log else (-_LARGEST, _LARGEST)))
    low, high = (float(placed.min()), float(placed.max())) if len(placed) else (0.0, 1.0)
    size = max(abs(low), abs(high))
    pad = margin * (high - low)
    if high - low <= max(1e-13 * size, 1 / _LARGEST):
        pad = 0.05 * size if size > 1e-290 and not log else 1.0
    return Axis(low - pad, high + pad, log)


def _round_values(low: float, high: float, most: int) -> list[tuple[float, str]]:
    rough = (high - low) / most
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10, 20) if factor * power >= rough)
    size = max(abs(low), abs(high))
    digits = max(
        math.floor(math.log10(size)) - math.floor(math.log10(step) + 1e-9) + 1, 5 if size < 1e5 else 1
    )
    values = [index * step for index in range(math.ceil(low / step), math.floor(high / step) + 1)]
    if size >= 1e5 and digits < 5:  # one notation for all
        return [(v, _short(f"{v:.{digits - 1}e}") if v else "0") for v in values]
    return [(v, _short(f"{v:.{digits}g}")) for v in values]


def _short(text: str) -> str:
    digits, _, power = text.partition("e")
    if power:
        text = f"{digits.rstrip('0').rstrip('.') if '.' in digits else digits}e{int(power)}"
    return text.replace("-", "−")
