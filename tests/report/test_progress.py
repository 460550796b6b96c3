import io
import re
import time
from dataclasses import replace

import numpy as np
import pytest

from ift.report import progress
from ift.report.progress import ProgressLine, best_fit, watched
from ift.runs.description import UnknownText
from ift.runs.stopping import Stop
from tests.runs.handmade import handmade


class Screen(io.StringIO):
    def __init__(self, live=False, limit=None):
        super().__init__()
        self.live, self.now = live, 0.0
        self.line = ProgressLine(self, Stop(limit, 0.0), lambda: self.now)
        self.line.begin(0.0, 1.0)

    def isatty(self):
        return self.live


def test_a_quick_run_is_quiet_and_a_longer_one_shows_its_best_fit_once():
    screen = Screen()
    screen.line("Fitting", 0.1)
    screen.line.announce("Best")
    assert screen.getvalue() == ""
    screen.now = 2.0
    screen.line.tick()
    screen.line.announce("Best")
    screen.line.announce("Better")
    assert screen.getvalue().splitlines() == ["Best", "   2 s  10%  Fitting", "Better"]


@pytest.mark.parametrize("live", [False, True])
def test_progress_only_rises_and_stays_below_100(live):
    screen = Screen(live)
    for part in ((0.0, 0.5), (0.5, 1.0)):
        screen.line.begin(*part)
        for fraction in (0.0, 0.8, 0.2, None, np.nan, 1.0, 7.0):
            screen.now += 9
            screen.line("A long name " * 9, fraction)
    shown = [int(text) for text in re.findall(r"(\d+)%", screen.getvalue())]
    assert shown == [0, 40, 40, 40, 40, 50, 50, 50, 90, 90, 90, 90, 99, 99]
    assert not live or max(map(len, screen.getvalue().split("\r"))) < 80


@pytest.mark.parametrize(("limit", "left"), [(None, "40 s"), (45, "15 s")])
def test_the_time_left_follows_the_pace_and_the_limit(limit, left):
    screen = Screen(limit=limit)
    screen.now = 20.0
    screen.line("Fitting", 0.375)  # resumed, after compiling
    assert "left" not in screen.getvalue()
    screen.now = 30.0
    screen.line("Fitting", 0.5)
    assert screen.getvalue().endswith(f"about {left} left\n")


def test_the_log_goes_on_during_one_long_call(monkeypatch, capsys):
    assert progress.LOG_SECONDS + progress.TICK_SECONDS < 10
    for name in ("QUIET_SECONDS", "LOG_SECONDS", "TICK_SECONDS"):
        monkeypatch.setattr(progress, name, 0.01)
    with watched(True, Stop()) as line:
        line("Fitting", None)
        time.sleep(0.3)
    assert capsys.readouterr().err.count("Fitting") > 2


def test_the_best_fit_is_short_and_printable():
    unknowns = tuple(UnknownText(f"k{i}\x1b", None, "parameter", i > 0, "") for i in range(100))
    values = np.tile(np.arange(1000.0)[:, None], 100)
    values[:, 0] = 0.5
    text = best_fit(replace(handmade().inputs.description, unknowns=unknowns), values)
    assert text.startswith("Best fit so far: k0 =0.5, k1 =0 to 999,") and text.endswith("76 more")
    assert len(text) < 500
