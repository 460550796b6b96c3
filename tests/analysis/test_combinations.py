import numpy as np
import pandas as pd
import pytest
import yaml

import ift
from ift.analysis.informed import annotate
from ift.data.reader import read_data
from ift.inference.posterior import Posterior
from ift.inference.problem import Problem
from ift.model.reader import read_model

LOG, LINEAR = "lognormal(0, 1)", "normal(0, 1)"


def annotated(priors, draws, experiments=1):
    """`draws` is (draws, 4) or (draws, experiments, 4), of a, b, c and d."""
    own = {"per_experiment": True} if experiments > 1 else {}
    source = {
        "experiment": "run",
        "parameters": {name: {"prior": prior} | own for name, prior in zip("abcd", priors, strict=True)},
        "states": {"x": {"initial": 1}},
        "equations": {"x": "a + b + c + d"},
        "observations": {"y": "normal(x, 1)"},
    }
    model = read_model(source)
    table = pd.DataFrame({"run": np.repeat(range(experiments), 2), "t": [0, 1] * experiments, "y": 1.0})
    posterior = Posterior("nuts", draws.reshape(len(draws), experiments, 4), (), np.arange(0))
    return annotate(Problem(model, read_data(model, table).experiments), posterior, 0)


def measured(rows, sd=0.03, prior_sd=(1, 1, 1, 1), size=1000):
    """The exact posterior of independent normals, given these sums of them."""
    rows = np.array(rows, float)
    covariance = np.linalg.inv(np.diag(np.power(prior_sd, -2.0)) + rows.T @ rows / sd**2)
    return np.random.default_rng(0).multivariate_normal(np.zeros(4), covariance, size)


@pytest.mark.parametrize(
    ("prior", "rows", "expected"),
    [
        (LINEAR, [[1, 1, 0, 0]], ["a + b"]),
        (LINEAR, [[0, 2, 0, -3]], ["2 * b - 3 * d"]),
        (LINEAR, [[1, 1, 1, 1]], ["a + b + c + d"]),
        (LOG, [[1, -1, 0, 0], [0, 0, 1, 0]], ["a / b"]),
        (LOG, [[1, 1, -1, 0]], ["a * b / c"]),
        (LOG, [[1, 1, 0, 0], [0, 0, 1, -2]], ["a * b", "c / d^2"]),
        (LINEAR, [[1, 1.23, 0, 0]], []),
        (LINEAR, [[0, 0, 0, 0]], []),
        (LOG, [[10, 10, 0, 0], [0.2, -0.2, 0, 0]], []),  # correlated at 0.999, but each is well determined
        (LINEAR, [[0.06, 0.06, 0, 0]], []),  # loose, and only mildly correlated
    ],
)
def test_what_the_data_fix_is_named(prior, rows, expected):
    draws = measured(rows)
    posterior = annotated([prior] * 4, np.exp(draws) if prior == LOG else draws)
    assert posterior.diagnostics["combinations"] == expected
    assert any("The data fix" in note for note in posterior.notes) == bool(expected)


def test_a_term_that_keeps_its_prior_is_not_also_called_uninformed():
    draws = measured([[1, 1, 0, 0]], prior_sd=(10, 1, 1, 1))
    found = annotated(["normal(0, 10)", *[LINEAR] * 3], draws).diagnostics
    assert (found["combinations"], found["uninformed"]) == (["a + b"], ["c", "d"])


def test_a_common_factor_is_named_without_repeats():
    found = annotated([LOG] * 4, np.exp(measured([[1, -1, 0, 0], [1, 0, -1, 0]]))).diagnostics
    assert len(found["combinations"]) == 2 and set(found["combinations"]) < {"a / b", "a / c", "b / c"}


def test_neither_two_modes_nor_a_prior_make_a_combination():
    draws = measured(np.eye(4))
    draws[:, :2] += np.where(np.arange(1000)[:, None] % 4, [1, -1], [-1, 1])
    assert annotated([LINEAR] * 4, draws).diagnostics["combinations"] == []
    tied = annotated([LINEAR, "normal(a, 0.03)", LINEAR, LINEAR], measured([[1, -1, 0, 0]]))
    assert tied.diagnostics["combinations"] == []


def test_many_experiments_share_one_name():
    posterior = annotated([LINEAR] * 4, measured([[1, 1, 0, 0]], size=(300, 50)), experiments=50)
    assert posterior.diagnostics["combinations"] == ["a + b"]


def test_a_real_fit_names_a_sum_of_rates_and_a_gain_times_an_initial_state(decay_file):
    plain = ift.fit(decay_file, beta=100)
    assert plain.summary["diagnostics"]["combinations"] == []
    model = yaml.safe_load(decay_file.read_text()) | {
        "parameters": {"a": "normal(0, 0.5)", "b": "normal(0, 0.5)", "gain": "lognormal(0, 0.5)"},
        "equations": {"x": "-(a + b) * x"},
        "observations": {"y": "normal(gain * x, 0.2)"},
    }
    del model["simulate"]
    result = ift.fit(model, plain.data, beta=np.inf)
    assert result.summary["diagnostics"]["combinations"] == ["a + b", "gain * x_initial"]
