"""Forecasts against the Ornstein-Uhlenbeck process, and predicted measurements against their families."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ift.analysis.predict import predict
from ift.data.reader import read_data
from ift.inference.posterior import Paths, Posterior
from ift.inference.problem import Problem
from ift.model.reader import read_model

DRAWS, RATE, END = 2000, 0.7, 4.0
# x and log y both decay towards 0.
DECAY = {
    "parameters": {"rate": "lognormal(0, 1)"},
    "states": {"x": {"initial": 1, "scale": 3}, "y": {"initial": 1, "log": True}},
    "doses": {"x": "amount"},
    "equations": {"x": "-rate * x", "y": "-rate * y * log(y)"},
    "observations": {"level": "normal(x, error)", "count": "poisson(10 * x)"},
}
TABLE = pd.DataFrame({"t": [0, END], "level": 1.0, "error": [0.1, 0.5], "count": 3, "amount": np.nan})


def constant_fit(model=DECAY, table=TABLE, forecast=3.0, state=2.0, **fields):
    checked = read_model(model)
    problem = Problem(checked, read_data(checked, table, forecast=forecast).experiments, forecast)
    times = problem.timeline(problem.experiments[0]).reported_times()
    paths = Paths(times, np.full((DRAWS, len(times), len(checked.states)), state))
    posterior = Posterior("structured", np.full((DRAWS, 1, 1), RATE), (paths,), np.arange(DRAWS))
    return problem, replace(posterior, scales=np.array([3.0, 1.0]), **fields)


def ahead(posterior):
    (paths,) = posterior.paths
    later = paths.times > END
    return paths.times[later] - END, paths.states[:, later]


@pytest.mark.parametrize(("method", "betas"), [("structured", 8.0), ("smc2", [8.0, 50.0])])
def test_model_error_grows_as_an_ornstein_uhlenbeck_variance(method, betas):
    beta = np.broadcast_to(betas, (DRAWS, *np.shape(betas)))
    elapsed, states = ahead(predict(*constant_fit(method=method, beta=beta), seed=0))
    z = np.stack([states[..., 0], np.log(states[..., 1])], axis=-1)
    growth = (1 - np.exp(-2 * RATE * elapsed)) / (2 * RATE)
    sd = np.sqrt(np.outer(growth, np.array([9, 1]) / (2 * np.array(betas))))
    np.testing.assert_allclose(z.std(0), sd, rtol=0.07)
    assert np.abs((z.mean(0) - np.outer(np.exp(-RATE * elapsed), [2, np.log(2)])) / sd).max() < 0.1
    assert elapsed[-1] == pytest.approx(3)


@pytest.mark.parametrize(("method", "beta"), [("nuts", None), ("structured", np.inf), ("meanfield", 8.0)])
def test_other_forecasts_solve_the_ode_through_later_doses(method, beta):
    table = pd.concat([TABLE.assign(amount=[np.nan, 1.0]), pd.DataFrame({"t": [END + 1], "amount": [5.0]})])
    fit = constant_fit(table=table, method=method, beta=beta and np.full(DRAWS, beta))
    elapsed, states = ahead(predict(*fit, seed=0))
    exact = 3 * np.exp(-RATE * elapsed) + 5 * (elapsed > 1) * np.exp(-RATE * (elapsed - 1))
    np.testing.assert_allclose(states[[0, -1], :, 0], [exact, exact], rtol=1e-5)
    assert 1 in elapsed


def test_measurements_follow_their_families_and_the_nearest_stated_noise():
    problem, posterior = constant_fit(forecast=0.0)
    (paths,) = predict(problem, posterior, seed=0).paths
    np.testing.assert_array_equal(paths.states, posterior.paths[0].states)
    level, count = np.moveaxis(paths.observations, -1, 0)
    assert level[:, paths.times < 1.9].std() == pytest.approx(0.1, rel=0.02)
    assert level[:, paths.times > 2.1].std() == pytest.approx(0.5, rel=0.02)
    assert (level.mean(), count.mean(), count.var()) == pytest.approx((2, 20, 20), rel=0.02)


def test_an_impossible_measurement_is_missing_and_spoils_no_other():
    (paths,) = predict(*constant_fit(forecast=0.0, state=-1.0), seed=0).paths
    assert np.isfinite(paths.observations[..., 0]).all()
    assert np.isnan(paths.observations[..., 1]).all()


def test_a_forecast_that_blows_up_is_reported():
    explosive = DECAY | {"equations": {"x": "rate * x^2", "y": "0"}}
    predicted = predict(*constant_fit(explosive), seed=0)
    elapsed, states = ahead(predicted)
    assert np.isfinite(states[:, elapsed < 0.7]).all()
    assert np.isnan(states[:, elapsed > 0.75, 0]).all()
    assert "blew up" in predicted.warnings[0]


@pytest.mark.parametrize(("exploding", "warnings", "notes"), [(0, 0, 0), (10, 0, 1), (30, 1, 0)])
def test_a_few_lost_draws_are_a_note_and_more_a_warning(exploding, warnings, notes):
    problem, posterior = constant_fit(DECAY | {"equations": {"x": "rate * x^2", "y": "0"}})
    rates = np.where(np.arange(DRAWS) < exploding, RATE, 0.01)  # x blows up after 1 / (2 rate)
    predicted = predict(problem, replace(posterior, values=rates[:, None, None]), seed=0)
    assert (len(predicted.warnings), len(predicted.notes)) == (warnings, notes)
    assert all(f"in {exploding / DRAWS:.1%} of" in said for said in predicted.warnings + predicted.notes)
