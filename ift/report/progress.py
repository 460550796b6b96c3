"""Progress on standard error. A run that ends quickly shows none."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from ift.inference.hooks import Progress, silent

QUIET_SECONDS = 2.0
_BAR = 20


class ProgressLine:
    """One line that is redrawn on a terminal; in a log, a new line now and then."""

    def __init__(self, stream: TextIO, clock: Callable[[], float] = time.monotonic) -> None:
        self._stream, self._clock, self._live = stream, clock, stream.isatty()
        self._started = self._shown_at = clock()
        self._stage, self._width = "", 0

    def __call__(self, stage: str, fraction: float | None) -> None:
        now = self._clock()
        if self._live:
            due = stage != self._stage or now - self._shown_at >= 0.1
        else:
            due = now - self._shown_at >= (QUIET_SECONDS if stage != self._stage else 15)
        if not due:
            return
        self._stage, self._shown_at = stage, now
        line = f"{now - self._started:4.0f} s  {stage}"
        if fraction is not None:
            bar = f" [{'#' * round(_BAR * fraction):<{_BAR}}]" if self._live else ""
            line += f"{bar} {fraction:.0%}"
        with suppress(OSError):  # a closed log must not end the fit
            self._stream.write(f"\r{line[:79]:<{self._width}}" if self._live else f"{line}\n")
            self._stream.flush()
        self._width = len(line[:79])

    def close(self) -> None:
        if self._live and self._width:
            self._stream.write(f"\r{'':<{self._width}}\r")


@contextmanager
def shown_progress(shown: bool) -> Iterator[Progress]:
    line = ProgressLine(sys.stderr)
    try:
        yield line if shown else silent
    finally:
        line.close()
