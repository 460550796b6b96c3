"""Each warning of the default engine: from its diagnostic, and the rarer diagnostics from their causes."""

import math
from dataclasses import replace

import numpy as np
import pytest

from ift.inference.checks import verdicts
from ift.inference.checks.modes import last_move
from ift.inference.marginals.choice import marginal_for
from ift.inference.marginals.coordinates import BetaPrior
from ift.inference.search.modes import Ladder
from ift.settings.beta import BetaSchedule
from tests.inference.problems import SPRING, searched, simulated

# The diagnostic, a value that just passes, one that just fails, and words of its warning.
WARNINGS = [
    ("effective_size", 1000, 990, "did not converge"),
    ("r_hat", 1.05, 1.06, "did not converge"),
    ("tail_effective_size", 1000, 990, "reached the posterior's tails"),
    ("k_hat", 0.69, 0.71, "reached the posterior's tails"),
    ("resolution_error", 0.15, 0.16, "not resolved"),
    ("failed_share", 0.02, 0.03, "3% of the plausible draws"),
    ("laplace_error", 0.5, 0.51, "Laplace's method"),
    ("mode_weights", [1.0], [0.7, 0.3], "2 separate modes"),
    ("starts_at_best_mode", 2, 1, "Only one of 8 starts"),
    ("misfit", 12.0, 12.5, "do not fit the data"),
    ("error_correlation", 0.5, 0.6, "streaks"),
    ("limit_error", 0.5, 0.6, "still moving"),
]
PASSING = {key: good for key, good, *_ in WARNINGS} | {"starts": 8}


def test_passing_diagnostics_give_no_warning():
    assert verdicts.warnings(PASSING, 1000, True) == ()


@pytest.mark.parametrize(("key", "_", "bad", "words"), WARNINGS)
def test_each_failure_gives_its_warning_alone(key, _, bad, words):
    for value in [bad, math.nan] if isinstance(bad, float) else [bad]:
        (warning,) = verdicts.warnings(PASSING | {key: value}, 1000, True)
        assert words in warning or math.isnan(value)


def test_a_small_misfit_is_only_a_note():
    assert [len(verdicts.misfit_notes(nats)) for nats in (3.0, 8.0, 20.0)] == [0, 1, 0]


def test_the_limit_error_is_the_last_rungs_move_in_standard_deviations():
    found = searched(simulated(SPRING | {"simulate": SPRING["simulate"] | {"process_beta": None}})[0])
    marginal, (peak,) = marginal_for(
        found, BetaSchedule("fixed", math.inf), True, 0, np.random.default_rng(0)
    )
    mode = found.rivals()[0]

    def error(*rungs):
        return last_move(
            replace(found, finishers=((Ladder(3, rungs), rungs[-1]),)), marginal.coordinates, peak
        )

    assert last_move(found, marginal.coordinates, peak) < 0.1
    before = replace(mode, beta=mode.beta / 10, u=mode.u + [0, 2, 0, 0] * peak.covariance.widths())
    assert error(before, mode) == pytest.approx(2)
    assert error(replace(mode, beta=1.0)) == math.inf


def test_a_gross_misfit_is_model_error_though_a_few_draws_have_a_large_beta():
    beta, prior = np.repeat([10.0, 2e4], [97, 3])[:, None], BetaPrior(0.1, 1e6)
    found = [verdicts.model_error(beta, prior, ["x"], 1.0, misfit).found for misfit in (5.0, 40.0)]
    assert found == [False, True]
