"""Each check of a fitted guide, on a guide that is right and on one with a known fault."""

import numpy as np
import pytest

from ift.errors import InferenceError
from ift.inference.meanfield import checks
from ift.inference.meanfield.driver import History
from ift.inference.meanfield.guides import Guides, PathGuide, UnknownsGuide, inverse_softplus
from ift.inference.meanfield.linearised import linearise
from ift.inference.meanfield.start import project
from ift.inference.meanfield.tables import tabulate
from ift.inference.posterior import Paths
from ift.settings.basis import Basis
from tests.inference.meanfield.driven import BETA, DRIVEN, NOISE, RATE, TIMES, exact_posterior, problem_of

MEAN, SD = exact_posterior(BETA)


def solution(times):
    return MEAN[0] / RATE + (MEAN[1] - MEAN[0] / RATE) * np.exp(-RATE * times)


def assert_says(finding, sign):
    """One warning that holds `sign`, or none if there is no sign."""
    assert [sign in warning for warning in finding.warnings] == ([True] if sign else []), finding.warnings


def history(rows=50, travel=0.0, sd=0.1, last_misfit=0.0):
    """The mean of `drive` moves steadily by `travel` over the run."""
    index = np.arange(rows, dtype=float)
    mean = np.outer(index / rows, [travel, 0.0])
    misfit = np.where(index < rows / 2, 0.0, last_misfit)
    return History(index, -misfit, misfit, np.full((rows, 1), BETA), mean, np.full((rows, 2), sd))


@pytest.mark.parametrize(
    ("run", "sign"),
    [
        ({"travel": 0.4}, ""),
        ({"travel": 0.6}, "drive still moved 1.2 sd"),
        ({"rows": 5}, ""),
        ({"rows": 4}, "too short"),
    ],
)
def test_convergence(run, sign):
    assert_says(checks.check_convergence(problem_of(), history(**run), None), sign)


@pytest.mark.parametrize(
    ("mild", "wild", "message"),
    [
        ({"sd": 7.0}, {"sd": 9.0}, "drive outgrew its prior"),
        ({"last_misfit": 4.0 * len(TIMES)}, {"last_misfit": 6.0 * len(TIMES)}, "far away from the data"),
    ],
)
def test_a_runaway_is_an_error(mild, wild, message):
    checks.require_no_runaway(problem_of(), history(**mild))
    with pytest.raises(InferenceError, match=message):
        checks.require_no_runaway(problem_of(), history(**wild))


def against_mode(model=DRIVEN, period=2.0, beta=BETA, offset=0.0, width=1.0):
    """The exact posterior as a guide, with `drive` moved by `offset` sd and its sd times `width`."""
    problem, basis = problem_of(model), Basis("fourier", 13, period=period)
    tables = tabulate(problem, basis, np.ones(1), np.zeros(1))
    close = np.linspace(0, TIMES[-1], 2000)
    free = project(problem, 0, basis, tables, close, solution(close)[:, None])[None]
    unknowns = UnknownsGuide(MEAN + SD * [offset, 0], inverse_softplus(SD * [width, 1]), np.zeros((1, 1)))
    guides = Guides(PathGuide(free, np.zeros_like(free)), unknowns, np.zeros(0))
    local = linearise(problem.model, tables, guides, np.array([beta]))
    return checks.check_against_mode(problem, guides, local)


@pytest.mark.parametrize(
    ("guide", "sign"),
    [
        ({}, ""),
        ({"offset": 2.5}, ""),
        ({"offset": 3.5}, "off centre: drive"),
        ({"width": 1 / 4}, ""),
        ({"width": 1 / 6}, "overconfident: the interval of drive"),
        (
            {"model": DRIVEN | {"equations": {"x": "drive - sqrt(x)"}}},
            "could not be checked",
        ),  # x starts below 0
    ],
)
def test_the_guide_against_the_mode(guide, sign):
    assert_says(against_mode(**guide), sign)


def test_a_coarse_basis_is_named():
    def is_named(period):
        return any("too coarse" in warning for warning in against_mode(period=period, beta=1e6).warnings)

    assert is_named(1.0)  # a periodic path cannot relax to rest
    assert not is_named(2.0)


MANY = np.linspace(0, 4, 200)
WHITE = NOISE * np.random.default_rng(0).normal(size=len(MANY))


@pytest.mark.parametrize(
    ("errors", "sign"),
    [(WHITE, ""), (3 * WHITE, "lie in their 90% intervals"), (NOISE * np.sin(3 * MANY), "are correlated")],
    ids=["white", "wide", "smooth"],
)
def test_the_path_against_the_data(errors, sign):
    problem = problem_of(t=MANY, y=solution(MANY) + errors)
    paths = Paths(MANY, np.tile(solution(MANY)[:, None], (100, 1, 1)))
    values = np.tile(MEAN, (100, 1, 1))
    assert_says(checks.check_data(problem, (paths,), values, np.random.default_rng(1)), sign)
