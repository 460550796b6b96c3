"""The batched solver against SciPy's and against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from ift.data.reader import read_data
from ift.inference.problem import Problem
from ift.inference.solver.flow import Flow, solve_paths
from ift.model.reader import read_model


def problem_of(source, table):
    model = read_model(source)
    return Problem(model, read_data(model, pd.DataFrame(table)).experiments)


def test_doses_inputs_and_periodic_switches_match_the_closed_form():
    source = {
        "parameters": {"k": "lognormal(0, 1)"},
        "states": {"x": {"initial": 1}, "total": {"initial": 0}},
        "inputs": {"flow": {"interpolation": "linear"}},
        "doses": {"x": "amount"},
        "equations": {"x": "-k * x", "total": "flow + where(mod(t, 1) < 0.3, 1, 0)"},
        "observations": {"y": "normal(x, 1)"},
    }
    gap = np.nan
    table = {"t": [0, 1, 2, 3], "y": [1, 1, 1, 1], "amount": [gap, 2, gap, gap], "flow": [0, gap, 2, 2]}
    problem, k = problem_of(source, table), np.linspace(0.1, 3, 200)[:, None]
    paths = solve_paths(problem, problem.experiments[0], k, times := np.arange(4.0))
    expected = np.exp(-k * times) + 2 * (times > 1) * np.exp(-k * (times - 1))
    np.testing.assert_allclose(paths[..., 0], expected, rtol=1e-5)
    np.testing.assert_allclose(paths[0, :, 1], np.array([0, 0.5, 2, 4]) + 0.3 * times, rtol=1e-6)


def test_stiff_equations_match_scipy():
    source = {
        "parameters": {"k": "lognormal(0, 1)"},
        "states": {"a": {"initial": 1}, "b": {"initial": 0}, "c": {"initial": 0}},
        "equations": {"a": "1e4*b*c - k*a", "b": "k*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2 + 1e-4*cos(t/50)"},
        "observations": {"y": "normal(a, 1)"},
    }
    times = np.array([0, 1, 30, 1000.0])
    problem = problem_of(source, {"t": times, "y": 1.0})

    def field(t, x):
        a, b, c = x
        return [
            1e4 * b * c - 0.04 * a,
            0.04 * a - 1e4 * b * c - 3e7 * b**2,
            3e7 * b**2 + 1e-4 * np.cos(t / 50),
        ]

    expected = solve_ivp(field, (0, 1000), [1, 0, 0], "Radau", times, rtol=1e-9, atol=1e-13).y.T
    found = solve_paths(problem, problem.experiments[0], np.array([[0.04]]), times)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_draw_that_blows_up_fails_alone():
    source = {
        "parameters": {"k": "normal(0, 1)"},
        "states": {"x": {"initial": 1}},
        "equations": {"x": "k * x^2"},
        "observations": {"y": "normal(x, 1)"},
    }
    problem = problem_of(source, {"t": [0, 2.0], "y": [1, 0.0]})
    flow = Flow(problem, problem.experiments[0], np.array([0, 0, 2.0]), scored=True)
    scores = flow.solve(np.array([[1.0], [-1.0]]), np.ones((2, 1)), 1e-8, 1000).log_likelihood
    assert np.isnan(scores[0])
    assert scores[1] == pytest.approx(-np.log(2 * np.pi) - (1 / 3) ** 2 / 2)
