import math

import numpy as np
import pandas as pd
import pytest

from ift.data.reader import read_data
from ift.inference.checks.restated import without_restated_starts
from ift.inference.problem import Problem
from ift.model.reader import read_model
from ift.settings.beta import BetaSchedule


@pytest.mark.parametrize(
    ("initial", "observation", "first", "beta", "dropped"),
    [
        (0, "normal(x, s)", 0, None, True),
        (0, "normal(x / k, s)", 0, 50.0, True),
        (3, "lognormal(log(x), s)", 3, None, True),
        (0, "normal(x, s)", 0, math.inf, False),
        (0, "normal(x, s)", 0.1, None, False),
        (0, "normal(x, 1)", 0, None, False),
        (3, "negative_binomial(x, s)", 3, None, False),
        ("normal(0, 1)", "normal(x, s)", 0, None, False),
        ("k - s", "normal(x, s)", 0, None, False),
    ],
)
def test_only_a_value_that_would_force_the_noise_to_zero_is_dropped(
    initial, observation, first, beta, dropped
):
    model = read_model(
        {
            "parameters": {"k": "lognormal(0, 1)", "s": "lognormal(0, 1)"},
            "states": {"x": {"initial": initial}},
            "equations": {"x": "k"},
            "observations": {"y": observation},
        }
    )
    problem = Problem(model, read_data(model, pd.DataFrame({"t": [0, 1, 2], "y": [first, 3, 4]})).experiments)
    kept, notes = without_restated_starts(problem, BetaSchedule("fixed" if beta else "learned", beta))
    np.testing.assert_array_equal(kept.experiments[0].measured[:, 0], [np.nan if dropped else first, 3, 4])
    assert len(notes) == dropped
