"""The search on data sets that lead it astray, and the check that notices when it stays there."""

import math
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import ift
from experiments import studies
from ift.inference.checks import verdicts
from ift.inference.search import ladder
from ift.inference.search.streaks import successive_correlation

HARD = Path(studies.__file__).with_name("hard")


def assert_recovered(result):
    assert result.status == "ok"
    for name, true in result.truth.parameters.items():
        assert abs(result.draws[name].mean() - true) < 3.5 * result.draws[name].std()


def test_noise_below_zero_under_a_square_root_loses_no_start():
    result = ift.fit(HARD / "draining_tanks.yaml", seed=3, beta=math.inf)
    assert result.data["bottom"].min() < 0
    assert_recovered(result)


def test_a_mode_is_kept_when_rounding_ends_its_climb():
    assert_recovered(ift.fit(HARD / "viral_load.yaml", seed=4, beta=math.inf))


def test_the_search_goes_on_past_a_mode_that_calls_the_signal_noise():
    assert_recovered(ift.fit(HARD / "brusselator.yaml", seed=1, beta=math.inf))


def test_a_fit_that_calls_the_signal_noise_is_doubtful_on_that_ground_alone():
    level = {
        "parameters": {"sigma": "half_normal(2)"},
        "states": {"x": {"initial": "normal(0, 2)"}},
        "equations": {"x": "0"},
        "observations": {"y": "normal(x, sigma)"},
    }
    t = np.arange(100.0)
    y = np.sin(t / 3) + 0.2 * np.random.default_rng(0).standard_normal(100)
    diagnostics = ift.fit(level, pd.DataFrame({"t": t, "y": y}), beta=math.inf).summary["diagnostics"]
    assert diagnostics["error_correlation"] == pytest.approx(
        stats.spearmanr(y[1:], y[:-1]).statistic, abs=0.02
    )
    (warning,) = verdicts.warnings(diagnostics | {"misfit": 0.0}, 1000, True)
    assert "streaks" in warning


def test_a_single_start_cannot_confirm_its_mode():
    with patch.object(ladder, "SEARCH", replace(ladder.SEARCH, firmness=(0.1,))):
        (warning,) = ift.fit("lynx_hare", beta=math.inf, guide={"starts": 1}).warnings
    assert "Only one of 1 starts" in warning


def test_successive_correlation_is_spearmans():
    errors = signal.lfilter([1], [1, -0.7], np.random.default_rng(0).standard_t(3, 2000)).round(1)
    expected = stats.spearmanr(errors[1:], errors[:-1]).statistic
    assert successive_correlation(errors, np.zeros(2000)) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("count", [0, 1, 2, 10, 100])
def test_independent_errors_raise_no_alarm(count):
    rng = np.random.default_rng(0)
    alarms = [successive_correlation(rng.standard_cauchy(count), np.zeros(count)) > 0 for _ in range(1000)]
    assert sum(alarms) <= 2


def test_errors_of_different_experiments_are_not_paired():
    assert successive_correlation(np.arange(100.0), np.arange(100)) == 0
