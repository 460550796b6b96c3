"""The probability of an interval, against SciPy and against sums of the density."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from ift.data.reader import read_data
from ift.inference.likelihood import likelihood_of
from ift.inference.problem import Problem
from ift.model.distributions.families import FAMILIES
from ift.model.distributions.tails import log_probability
from ift.model.reader import read_model

# The arguments, SciPy's twin, and limits from one far tail to the other.
CASES = {
    "normal": ((1, 2), stats.norm(1, 2), [-200, -3, 1.5, 9, 300]),
    "lognormal": ((0, 0.1), stats.lognorm(0.1), [1e-6, 0.8, 1.1, 1e5]),
    "half_normal": ((2,), stats.halfnorm(scale=2), [1e-9, 1, 5, 60]),
    "student_t": ((4, 1, 2), stats.t(4, 1, 2), [-1e9, -2, 1.2, 7, 1e9]),
    "cauchy": ((1, 2), stats.cauchy(1, 2), [-1e8, 0, 3, 1e8]),
    "laplace": ((1, 2), stats.laplace(1, 2), [-900, 0, 3, 900]),
    "log_laplace": ((0, 0.2), stats.loglaplace(5), [1e-6, 0.8, 1.1, 50]),
    "rayleigh": ((2,), stats.rayleigh(scale=2), [1e-9, 1, 5, 60]),
    "exponential": ((3,), stats.expon(scale=1 / 3), [1e-12, 0.2, 200]),
    "gamma": ((25, 5), stats.gamma(25, scale=0.2), [1e-3, 4, 5.5, 90]),
    "beta": ((30, 4), stats.beta(30, 4), [1e-4, 0.7, 0.9, 1 - 1e-7]),
    "uniform": ((1, 5), stats.uniform(1, 4), [1.1, 4]),
    "loguniform": ((1, 100), stats.loguniform(1, 100), [1.1, 40]),
    "poisson": ((300,), stats.poisson(300), [4, 280, 330, 900]),
    "negative_binomial": ((50, 8), stats.nbinom(8, 8 / 58), [1, 40, 70, 2000]),
    "binomial": ((200, 0.3), stats.binom(200, 0.3), [1, 55, 70, 195]),
}


def between(name, arguments, *ends):
    return log_probability(FAMILIES[name], jax.numpy.array(ends, float), arguments)[0]


def test_every_family_is_covered():
    assert set(CASES) == set(FAMILIES)


@pytest.mark.parametrize("name", CASES)
def test_both_sides_and_their_slopes(name):
    arguments, twin, limits = CASES[name]
    arguments, step = np.array(arguments, float), int(FAMILIES[name].discrete)
    scored = jax.jit(jax.value_and_grad(lambda given, ends: between(name, list(given), *ends)))
    sides = [((-np.inf, x), twin.logcdf(x)) for x in limits]
    sides += [((x, np.inf), twin.logsf(x - step)) for x in limits]
    sides.append((limits[:2], np.log(twin.cdf(limits[1]) - twin.cdf(limits[0] - step))))
    for ends, wanted in sides:
        ends = np.array(ends, float)
        value, slope = scored(arguments, ends)
        assert value == pytest.approx(wanted, rel=1e-7, abs=1e-12)
        nudge = 1e-6 * (np.arange(len(arguments)) == len(arguments) - 1)
        difference = (scored(arguments + nudge, ends)[0] - scored(arguments - nudge, ends)[0]) / 2e-6
        assert slope[-1] == pytest.approx(float(difference), rel=1e-4, abs=1e-6)


def test_tails_beyond_the_smallest_float():
    wanted = special.logsumexp(stats.poisson(5000).logpmf(np.arange(5)))
    assert between("poisson", [5000.0], -np.inf, 4) == pytest.approx(wanted, rel=1e-10)
    density = stats.gamma(3).logpdf
    rest = integrate.quad(lambda x: np.exp(density(x) - density(4000)), 4000, 4100)[0]
    assert between("gamma", [3.0, 1.0], 4000, np.inf) == pytest.approx(density(4000) + np.log(rest))


def test_a_level_that_drifts_below_zero_is_under_any_limit():
    source = {
        "states": {"x": "normal(1, 1)"},
        "equations": {"x": "-x"},
        "observations": {"y": "lognormal(log(x), 0.2)"},
    }
    model = read_model(source)
    problem = Problem(model, read_data(model, pd.DataFrame({"t": [0, 1], "y": ["<0.5", ">0.5"]})).experiments)
    rows = problem.timeline(problem.experiments[0]).readings()

    def score(row, x):
        reading = rows._make(part[row] for part in rows)
        return float(likelihood_of(problem.model).pointwise(reading, np.array([x]), np.ones(1))[0])

    assert score(0, 0.4) == pytest.approx(stats.lognorm(0.2, scale=0.4).logcdf(0.5))
    assert [score(0, -1e-9), score(0, 0.0)] == pytest.approx([0, 0], abs=1e-12)
    assert score(1, -1e-9) == score(0, np.nan) == -np.inf
