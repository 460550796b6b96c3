"""The inner solve where plain Gauss-Newton fails, against a general optimiser."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import norm, poisson

from ift.data.reader import read_data
from ift.inference.collocation import inner
from ift.inference.collocation.element import spline_element
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.steps import StartPrior, inner_system
from ift.inference.collocation.system import Point
from ift.inference.numerics.environment import quiet_numerics
from ift.inference.problem import Problem
from ift.model.reader import read_model

PRIOR = StartPrior.none(1)


def one_state_mesh(initial, equation, observation, times, measured):
    source = {
        "parameters": {"k": "normal(0, 1)"},
        "states": {"x": {"initial": initial}},
        "equations": {"x": equation},
        "observations": {"y": observation},
    }
    model, table = read_model(source), pd.DataFrame({"t": times, "y": measured})
    return Mesh.coarsest(Problem(model, read_data(model, table).experiments), spline_element(3), 4)


@pytest.fixture(scope="module")
def unreachable():
    """No path can make x² negative, so the residuals stay large, and plain steps overshoot severalfold."""
    mesh = one_state_mesh(1, "-k * x", "normal(x^2, 1)", np.arange(5.0), [1, -1, -2, -1.5, -1])
    return mesh, Point(
        np.ones((8, *mesh.path_shape)), np.full((8, 1, 1), 0.2), np.geomspace(0.5, 8, 8)[:, None]
    )


def energies(mesh, point):
    return inner_system(mesh, point, PRIOR).energy[:, 0]


@quiet_numerics()
def test_large_residuals_do_not_stall_the_solve(unreachable):
    mesh, point = unreachable
    solution = inner.InnerSolver(mesh, PRIOR, np.ones(1)).solve(point)
    assert not solution.stalled.any()
    for row, found in enumerate(energies(mesh, point._replace(path=solution.path))):
        one = point.take([row])

        def energy(free, one=one):
            return energies(mesh, one._replace(path=np.append(1.0, free).reshape(one.path.shape)))[0]

        # The solve ends when Gauss-Newton promises 0.01, and it overstates the curvature along a flat valley.
        assert found == pytest.approx(minimize(energy, one.path.ravel()[1:]).fun, abs=0.1)


@quiet_numerics()
def test_a_stalled_solve_is_scored_at_its_best_path_and_flagged(unreachable, monkeypatch):
    mesh, point = unreachable
    solver = inner.InnerSolver(mesh, PRIOR, np.ones(1))
    whole = solver.solve(point).log_integral
    monkeypatch.setattr(inner, "INNER", replace(inner.INNER, most_steps=1))
    brief = solver.solve(point)
    assert (
        brief.stalled.all() and np.isfinite(brief.log_integral).all() and (brief.log_integral < whole).all()
    )


@pytest.mark.parametrize("draws", [1, 8], ids=["banded", "in lanes"])
@quiet_numerics()
def test_a_short_step_near_zero_is_not_trusted_to_explain_large_counts(draws):
    times, counts = np.arange(4.0), [1, 20, 100, 300]
    mesh, scales = one_state_mesh(1, "k * x", "poisson(x)", times, counts), np.array([300.0])
    point = Point(np.ones((draws, *mesh.path_shape)), np.full((draws, 1, 1), 0.5), np.full((draws, 1), 1e7))
    found = inner.InnerSolver(mesh, PRIOR, scales).solve(point, trusted=0.1).log_integral
    assert found == pytest.approx(poisson.logpmf(counts, np.exp(0.5 * times)).sum(), abs=2)


@pytest.mark.parametrize("draws", [1, 8], ids=["banded", "in lanes"])
@quiet_numerics()
def test_a_floor_ends_only_the_solves_that_are_below_it(draws):
    """At this β, log Z is hundreds of nats, and the floor applies to the integral divided by it."""
    times = np.arange(9.0)
    exact = (1 + (1e8 - 1) * np.exp(-4 * times)) ** -0.25
    mesh = one_state_mesh(0.01, "k * x * (1 - x^4)", "normal(x, 0.1)", times, exact)
    truth = norm.logpdf(0 * times, 0, 0.1).sum()
    path = mesh.represent(lambda _, when: np.tile(0.01 + when[:, None] / 8, (draws, 1, 1)))
    point = Point(path, np.ones((draws, 1, 1)), np.full((draws, 1), 1e10))
    solver = inner.InnerSolver(mesh, PRIOR, np.ones(1))
    kept, ended = (solver.solve(point, floor=np.full((draws, 1), truth + gap)) for gap in (-50, 50))
    assert kept.log_integral == pytest.approx(truth, abs=0.05)
    assert (ended.steps < kept.steps).all()
