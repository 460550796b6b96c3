"""`ift.simulate` and `ift.log_likelihood` on model files of our own."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ift

T = np.array([0.0, 1.0, 3.0])


def test_values_default_to_the_simulate_block(decay_file):
    np.testing.assert_allclose(ift.simulate(decay_file, T)["x"], 10 * np.exp(-T / 2), rtol=1e-7)
    got = ift.log_likelihood(decay_file, pd.DataFrame({"t": T, "y": 5.0}), pd.Series({"x": 6.0}))
    assert got == pytest.approx(stats.norm(6 * np.exp(-T / 2), 0.2).logpdf(5).sum())


def test_doses_covariates_and_experiments_come_from_it_too():
    model = {
        "experiment": "who",
        "covariates": ["size"],
        "parameters": {"k": {"prior": "lognormal(0, 1)", "per_experiment": True}},
        "states": {"x": 0},
        "definitions": {"level": "x / size"},
        "equations": {"x": "-k * x"},
        "doses": {"x": "amount"},
        "observations": {"y": "normal(level, 1)"},
        "simulate": {
            "experiments": ["a", "b"],
            "parameters": {"k": 1},
            "covariates": {"size": [1, 2]},
            "doses": {"amount": {"times": [0.5], "amount": 8}},
            "times": [1],
        },
    }
    got = ift.simulate(model, T[1:], {"k[b]": 2})
    assert list(got["who"]) == ["a", "a", "b", "b"]
    np.testing.assert_allclose(got["level"], [8, 8, 4, 4] * np.exp([-0.5, -2.5, -1, -5]), rtol=1e-7)


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([], None, "list of finite numbers"),
        ([-1, 1], None, "before the start"),
        (T, {"kk": 1}, "Did you mean 'k'"),
        (T, {"k": "fast"}, "must be a finite number"),
    ],
)
def test_bad_arguments(decay_file, times, values, message):
    with pytest.raises(ift.InputError, match=message):
        ift.simulate(decay_file, times, values)


def test_an_unknown_function_is_its_truth():
    model = {
        "functions": {"rate": {"of": "t", "prior": "normal(0, 1)"}},
        "states": {"x": 0},
        "equations": {"x": "rate"},
        "simulate": {"functions": {"rate": "2 * t"}},
    }
    np.testing.assert_allclose(ift.simulate(model, T)["x"], T**2, rtol=1e-7)


def test_a_path_that_blows_up_is_an_error(monkeypatch):
    monkeypatch.setattr("ift.evaluating.MOST_STEPS", 2000)
    with pytest.raises(ift.InferenceError, match="cannot be followed to the time 3"):
        ift.simulate({"states": {"x": 0.5}, "equations": {"x": "x^2"}}, T)
