"""Algorithm 1 and the gradient of log Z on ẋ = drive − rate x, whose prior is Gaussian in w."""

import jax
import numpy as np
import pandas as pd
import pytest

from ift.basis.pinning import pinned_design
from ift.data.reader import read_data
from ift.errors import InputError
from ift.inference.meanfield.noise import look_up_nodes, path_noise, step_noise
from ift.inference.meanfield.objectives import prior_elbo
from ift.inference.meanfield.prior import fit_prior_guide, sample_prior_paths
from ift.inference.meanfield.tables import tabulate
from ift.inference.problem import Problem
from ift.model.reader import read_model
from ift.settings.basis import Basis
from ift.settings.meanfield import Adam, MeanField

SPAN, SCALE, BETA = 2.0, 2.0, 30.0
VALUES = {"rate": 0.8, "drive": 0.5, "x": 3.0}
OPTIMIZER = Adam(learning_rate=1e-2, final_learning_rate=1e-5)


@pytest.fixture(scope="module")
def problem():
    model = read_model(
        {
            "parameters": {"rate": "normal(0, 1)", "drive": "normal(0, 1)"},
            "states": {"x": {"initial": "normal(0, 3)", "scale": SCALE}},
            "equations": {"x": "drive - rate * x"},
            "observations": {"y": "normal(x, 0.1)"},
        }
    )
    data = pd.DataFrame({"t": np.linspace(0, SPAN, 7), "y": np.linspace(3, 1, 7)})
    return Problem(model, read_data(model, data).experiments)


def gaussian_prior(basis, rate, drive, start, beta):
    """The mean and precision of w, and log Z, by the Gaussian integral."""
    s = (np.arange(20_000) + 0.5) / 20_000
    values, slopes = pinned_design(basis, s, np.zeros(0))
    weight = np.sqrt(2 * beta * SPAN / len(s))
    operator = weight * (slopes / SPAN + rate * values)
    target = (weight * drive - operator[:, 0] * start) / SCALE
    precision = operator[:, 1:].T @ operator[:, 1:]
    mean = np.linalg.solve(precision, operator[:, 1:].T @ target)
    least = np.sum((operator[:, 1:] @ mean - target) ** 2) / 2
    return mean, precision, -least - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2


def estimated_gradient(problem, basis):
    tables = tabulate(problem, basis, np.array([SCALE]), np.zeros(1))
    values = np.array([list(VALUES.values())])
    settings = MeanField(steps=40_000, auxiliary_samples=32)
    guide = fit_prior_guide(problem.model, tables, values, BETA, settings, OPTIMIZER, seed=0)
    noise = path_noise(np.random.default_rng(1), tables, (40_000,), 20, stratified=True)
    noise.coefficients[1::2] = -noise.coefficients[::2]  # antithetic pairs, to see a small bias

    def bound(values, beta, tables, noise):
        return prior_elbo(problem.model, tables, guide, values, beta, look_up_nodes(tables, noise))

    value, (by_values, by_beta) = jax.jit(jax.value_and_grad(bound, (0, 1)))(values, BETA, tables, noise)
    return guide, value, np.append(by_values, by_beta)


def central_differences(function):
    point = np.array([*VALUES.values(), BETA])
    return np.array([(function(*point + step) - function(*point - step)) / 2e-4 for step in 1e-4 * np.eye(4)])


def test_gradient_of_log_z_is_exact_where_the_guide_can_be(problem):
    """With one free coefficient the prior is a normal in one dimension, and so lies in the guide's family."""
    basis = Basis("bspline", 2, degree=1)
    _, value, gradient = estimated_gradient(problem, basis)
    exact = central_differences(lambda *point: gaussian_prior(basis, *point)[2])
    assert np.abs(exact[:3]).min() > 1
    np.testing.assert_allclose(gradient, exact, rtol=0.02)
    assert value == pytest.approx(gaussian_prior(basis, *VALUES.values(), BETA)[2], abs=0.02)


def test_with_correlated_coefficients_it_is_the_gradient_of_the_best_diagonal_bound(problem):
    basis = Basis("bspline", 6)

    def best_bound(*point):
        _, precision, log_z = gaussian_prior(basis, *point)
        return log_z + (np.linalg.slogdet(precision)[1] - np.log(np.diag(precision)).sum()) / 2

    guide, _, gradient = estimated_gradient(problem, basis)
    mean, precision, _ = gaussian_prior(basis, *VALUES.values(), BETA)
    np.testing.assert_allclose(guide.mean[0, 0], mean, atol=0.005)
    np.testing.assert_allclose(np.logaddexp(0, guide.raw_sd[0, 0]), np.diag(precision) ** -0.5, rtol=0.03)
    exact = central_differences(best_bound)
    np.testing.assert_allclose(gradient[:3], exact[:3], atol=0.08)
    assert gradient[3] == pytest.approx(exact[3], rel=0.02)


@pytest.mark.parametrize("sampling", ["paired", "independent"])
def test_times_and_rows_are_uniform(problem, sampling):
    tables = tabulate(problem, Basis("bspline", 6), np.array([SCALE]), np.zeros(1))
    guide = MeanField(sampling=sampling, prior_paths=2, auxiliary_times=3, batch_size=4)
    noise = step_noise(np.random.default_rng(0), tables, guide, 3, 20_000, partition=True)
    np.testing.assert_allclose(
        np.bincount(noise.rows.ravel()) / noise.rows.size, np.full(7, 1 / 7), rtol=0.04
    )
    for drawn in (noise.path, noise.auxiliary, noise.partition):
        counts, _ = np.histogram(tables.nodes.time[0][drawn.nodes], 8, (0, SPAN))
        np.testing.assert_allclose(counts / counts.sum(), 1 / 8, rtol=0.04)


def test_prior_paths_close_on_the_solution_as_beta_rises(problem):
    guide, spreads = MeanField(steps=30_000, auxiliary_samples=4), []
    for beta in (1e2, 1e4):
        (paths,) = sample_prior_paths(problem, VALUES, beta, guide, Basis("bspline", 6), OPTIMIZER)
        rest = VALUES["drive"] / VALUES["rate"]
        solution = rest + (VALUES["x"] - rest) * np.exp(-VALUES["rate"] * paths.times)
        np.testing.assert_allclose(paths.states[:, :, 0].mean(axis=0), solution, atol=0.02)
        assert np.all(paths.states[:, 0] == VALUES["x"])
        spreads.append(paths.states[:, -1].std())
    assert spreads[0] / spreads[1] == pytest.approx(10, rel=0.1)


def test_prior_paths_need_every_unknown(problem):
    with pytest.raises(InputError, match="exactly rate, drive, x"):
        sample_prior_paths(problem, {"rate": 1.0}, BETA)
