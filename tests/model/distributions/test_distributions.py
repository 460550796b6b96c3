"""Every family against scipy.stats, as an observation and as a prior."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from ift.inference.numerics.compiled import QUICK, known_options
from ift.model.distributions.families import FAMILIES
from ift.model.reader import read_model

# Each function here runs once, so its time is all compilation, which the engine's own option shortens.
jit = partial(jax.jit, compiler_options=known_options(QUICK))

CONTINUOUS = {
    "normal": ((1.0, 2.0), stats.norm(1, 2)),
    "lognormal": ((-0.5, 0.7), stats.lognorm(0.7, scale=np.exp(-0.5))),
    "half_normal": ((2.0,), stats.halfnorm(scale=2)),
    "student_t": ((4.0, 1.0, 2.0), stats.t(4, 1, 2)),
    "cauchy": ((1.0, 2.0), stats.cauchy(1, 2)),
    "laplace": ((1.0, 2.0), stats.laplace(1, 2)),
    "log_laplace": ((0.5, 0.2), stats.loglaplace(5, scale=np.exp(0.5))),
    "rayleigh": ((2.0,), stats.rayleigh(scale=2)),
    "exponential": ((3.0,), stats.expon(scale=1 / 3)),
    "gamma": ((2.5, 3.0), stats.gamma(2.5, scale=1 / 3)),
    "beta": ((2.0, 5.0), stats.beta(2, 5)),
    "uniform": ((-1.0, 3.0), stats.uniform(-1, 4)),
    "loguniform": ((0.01, 30.0), stats.loguniform(0.01, 30)),
}
DISCRETE = {
    "poisson": ((3.5,), stats.poisson(3.5)),
    "negative_binomial": ((3.5, 2.0), stats.nbinom(2, 2 / 5.5)),
    "binomial": ((12.0, 0.3), stats.binom(12, 0.3)),
}
ALL = CONTINUOUS | DISCRETE


def with_priors(parameters):
    return read_model(
        {
            "parameters": parameters,
            "states": {"x": 1},
            "equations": {"x": "-x"},
            "observations": {"y": "normal(x, 1)"},
        }
    )


def test_every_family_is_covered():
    assert set(ALL) == set(FAMILIES)


@pytest.mark.parametrize("name", ALL)
def test_density_and_draws(name):
    family, (arguments, oracle) = FAMILIES[name], ALL[name]
    y = np.append(oracle.ppf([0.01, 0.3, 0.9]), -5.0)
    expected = oracle.logpmf(y) if name in DISCRETE else oracle.logpdf(y)
    np.testing.assert_allclose(jit(family.log_density)(y, *arguments), expected, rtol=1e-12)
    draws = family.sample(np.random.default_rng(0), *(np.full(20_000, x) for x in arguments))
    np.testing.assert_allclose((draws[:, None] <= y).mean(axis=0), oracle.cdf(y), atol=0.015)
    assert np.isnan(family.sample(np.random.default_rng(0), *arguments[:-1], -2.0))


@pytest.mark.parametrize("name", sorted(set(ALL) - {"uniform", "loguniform"}))
def test_curvature_is_near_fishers_information(name):
    """Reweighted curvatures of the heavy-tailed families are larger by design, but of the same order."""
    family, (arguments, oracle) = FAMILIES[name], ALL[name]
    free = slice(1 if name == "binomial" else 0, None)

    def both(y, x):
        score = jax.grad(lambda x: family.log_density(y, *x))(x)
        slopes = jax.jacfwd(lambda x: jax.numpy.array(family.information(y, *x)[0]))(x)
        return score**2, jax.numpy.array(family.information(y, *x)[1]) @ slopes**2

    y = oracle.ppf((np.arange(4000) + 0.5) / 4000)
    fisher, ours = (
        x.mean(axis=0)[free] for x in map(np.asarray, jit(jax.vmap(both, (0, None)))(y, np.array(arguments)))
    )
    exact = name in ("normal", "lognormal", "half_normal", "exponential", "poisson", "binomial")
    assert np.all(np.abs(np.log(ours / fisher)) < (0.02 if exact else np.log(2.1)))


@pytest.mark.parametrize("name", ["laplace", "uniform"])
def test_smooth_stand_in_keeps_centre_and_spread(name):
    arguments, oracle = ALL[name]
    y = np.linspace(-60, 60, 20_001)
    density = np.exp(jit(FAMILIES[name].smooth_log_density)(y, *arguments))
    moments = [integrate.trapezoid(density * y**k, y) for k in range(3)]
    np.testing.assert_allclose(moments, [oracle.moment(k) for k in range(3)], rtol=1e-6)


@pytest.mark.parametrize("name", ALL)
def test_recentring_moves_the_centre(name):
    family, (arguments, _) = FAMILIES[name], ALL[name]
    draws = family.sample(np.random.default_rng(1), *family.recentre(np.full(100_000, 0.6), *arguments))
    by_median = name in ("cauchy", "lognormal", "log_laplace", "loguniform")
    assert (np.median(draws) if by_median else draws.mean()) == pytest.approx(0.6, abs=0.04)


def test_counts_at_their_edges():
    value, slope = jit(jax.value_and_grad(lambda m: FAMILIES["poisson"].log_density(0.0, m)))(0.0)
    assert (value, slope) == (0, -1)
    phi = np.array([999.0, 1001.0, 1e15])
    expected = [*stats.nbinom(phi[:2], phi[:2] / (phi[:2] + 30)).logpmf(40), stats.poisson(30).logpmf(40)]
    np.testing.assert_allclose(jit(FAMILIES["negative_binomial"].log_density)(40.0, 30.0, phi), expected)


def log_density_of_values(model, u):
    """The prior of the values themselves, taking the Jacobian off by differentiating the map."""
    (values, log_prior), slopes = jit(lambda u: (model.constrain(u), jax.jacfwd(model.constrain)(u)[0]))(u)
    return np.asarray(values), np.asarray(log_prior) - np.log(np.diag(slopes))


@pytest.mark.parametrize("cut", [(0, 1), (0.6, 1), (0, 0.4), (0.2, 0.7)])
@pytest.mark.parametrize("hierarchical", [False, True])
def test_truncated_priors(cut, hierarchical):
    priors = {"parent": "lognormal(0, 1)"}
    for name, (arguments, oracle) in CONTINUOUS.items():
        written = list(map(str, arguments))
        if hierarchical and name != "beta":
            written[-1] += " + 0 * parent"  # the same prior, but normalised in JAX
        bounds = {key: oracle.ppf(q) for key, q in zip(("lower", "upper"), cut, strict=True) if 0 < q < 1}
        priors[name] = {"prior": f"{name}({', '.join(written)})", **bounds}
    model = with_priors(priors)
    u = np.linspace(-1.5, 1.5, len(priors))
    values, log_density = log_density_of_values(model, u)
    oracles = [oracle for _, oracle in CONTINUOUS.values()]
    expected = [
        oracle.logpdf(x) - np.log(cut[1] - cut[0]) for oracle, x in zip(oracles, values[1:], strict=True)
    ]
    np.testing.assert_allclose(log_density[1:], expected, atol=1e-9)
    position = [
        (oracle.cdf(x) - cut[0]) / (cut[1] - cut[0]) for oracle, x in zip(oracles, values[1:], strict=True)
    ]
    np.testing.assert_allclose(model.prior_position(values)[1:], position, atol=1e-9)
    np.testing.assert_allclose(model.prior_quantile(model.prior_position(values)), values, rtol=1e-7)
    np.testing.assert_allclose(model.unconstrain(values), u, atol=1e-9)


def test_normaliser_follows_the_parents():
    model = with_priors(
        {
            "child": {"prior": "normal(mu, 1)", "lower": 0, "per_experiment": True},
            "inner": "uniform(mu, mu + 2)",
            "heavy": {"prior": "student_t(3, mu, 1)", "lower": 0},
            "mu": "normal(0, 3)",
        }
    )
    (inner, heavy, mu, child), log_density = log_density_of_values(model, np.array([0.3, 0.1, -2.0, 0.5]))
    assert mu == pytest.approx(-6) and mu < inner < mu + 2
    student = stats.t(3, mu)
    expected = [-np.log(2), student.logpdf(heavy) - student.logsf(0), stats.norm(0, 3).logpdf(mu)]
    np.testing.assert_allclose(log_density, [*expected, stats.truncnorm(-mu, np.inf, mu).logpdf(child)])
    assert np.isfinite(jit(jax.hessian(lambda u: model.constrain(u)[1].sum()))(np.zeros(4))).all()
    draws = model.sample_prior(np.random.default_rng(0), 2000, 2)
    assert np.array_equal(draws[:, 0, :3], draws[:, 1, :3]) and (draws[:, 0, 3] != draws[:, 1, 3]).all()
    assert (
        stats.kstest(stats.truncnorm(-draws[:, 0, 2], np.inf, draws[:, 0, 2]).cdf(draws[:, 0, 3]), "uniform")[
            1
        ]
        > 1e-3
    )


def test_coordinates_are_standardised_even_for_extreme_priors():
    model = with_priors(
        {
            "rate": "lognormal(log(0.2), 1)",
            "far": {"prior": "normal(0, 1)", "lower": 12},
            "wide": "loguniform(1e-9, 1e9)",
            "vague": "gamma(0.001, 0.001)",
        }
    )
    values, log_prior = jit(model.constrain)(np.array([0.7, 0, 0, 0]))
    np.testing.assert_allclose(values, [0.2 * np.exp(0.7), stats.truncnorm(12, np.inf).median(), 1, 1])
    assert log_prior[0] == pytest.approx(stats.norm.logpdf(0.7)) and np.isfinite(log_prior).all()
