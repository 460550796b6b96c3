import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ift.data.reader import read_data
from ift.inference.collocation.element import spline_element
from ift.inference.collocation.exact import laplace_errors
from ift.inference.collocation.inner import InnerSolver
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.steps import StartPrior
from ift.inference.collocation.system import Point
from ift.inference.problem import Problem
from ift.model.reader import read_model


@pytest.mark.parametrize(
    ("observation", "density", "least"),
    [
        ("normal(1 + x + x^3 / 20, 1)", lambda x: stats.norm.pdf(x + x**3 / 20), 0.7),
        # A few Gaussian paths seldom reach a tail that is heavier than theirs, so they miss some error.
        ("poisson(exp(x))", lambda x: stats.poisson.pmf(1, np.exp(x)), 0.3),
    ],
)
def test_the_error_of_laplaces_method_matches_quadrature(observation, density, least):
    """A random walk, seen at its end through a bent likelihood: the integral has one dimension a run."""
    model = read_model(
        {
            "start": 0,
            "experiment": "run",
            "states": {"x": {"initial": "normal(0, 1)"}},
            "equations": {"x": "0"},
            "observations": {"y": observation},
        }
    )
    runs, rng = 60, np.random.default_rng(0)
    problem = Problem(
        model, read_data(model, pd.DataFrame({"run": range(runs), "t": 1.0, "y": 1})).experiments
    )
    mesh, prior, sd = (
        Mesh.coarsest(problem, spline_element(1), 1),
        StartPrior.none(1),
        np.geomspace(0.1, 3, 24),
    )
    point = Point(np.zeros((24, *mesh.path_shape)), np.zeros((24, runs, 1)), 1 / sd[:, None] ** 2)
    solved = InnerSolver(mesh, prior, np.ones(1)).solve(point)
    laplace = solved.log_integral.sum(axis=1)
    z = np.linspace(-7, 7, 4001)
    exact = runs * np.log(np.trapezoid(density(sd[:, None] * z) * stats.norm.pdf(z), z))
    estimates = [
        laplace_errors(mesh, prior, point._replace(path=solved.path), True, rng)["laplace_error"]
        for _ in range(8)
    ]
    assert np.std(exact - laplace) > 0.5
    assert least < np.mean(estimates) / np.std(exact - laplace) < 1.4
