"""SMC² against the Kalman filter, on dx = (push − RATE x) dt + scale (2β)^(-1/2) dW."""

import importlib.util
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

from ift.baselines.smc2.engine import check_supported, fit_smc2
from ift.data.reader import read_data
from ift.errors import InferenceError, InputError
from ift.inference.problem import Problem
from ift.model.reader import read_model
from ift.settings.baselines import Smc2
from ift.settings.beta import BetaSchedule

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("particles"), reason="needs the extra smc2")

RATE, SCALE, NOISE, BETA, DOSE_TIME, DOSE = 0.5, 2.0, 0.3, 20.0, 3.0, 2.0
MODEL = {
    "start": 0,
    "parameters": {"push": "normal(0, 1)"},
    "states": {"x": {"initial": "normal(0, 50)", "scale": SCALE}},
    "doses": {"x": "amount"},
    "equations": {"x": f"push - {RATE} * x"},
    "observations": {"y": f"normal(x, {NOISE})"},
    "smc2": {"initial": {"x": "normal(0, 1)"}},
}
TIMES = np.array([0.5, 1, 2, 2, 3, 3.5, 5, 6, 6.5, 7, 8, 9])
# The last value is far enough from the rest that leaving it out would show in every estimate.
MEASURED = np.array([0.9, 0.7, 1.4, 1.1, 1.2, 2.9, 1.7, 1.9, 1.3, 1.6, 1.2, 2.3])
FIXED = BetaSchedule(name="fixed", beta=BETA, start=None)
SETTINGS = Smc2(parameter_particles=1000, state_particles=100, step=0.02)


def problem_of(model=MODEL, **columns):
    table = pd.DataFrame({"t": TIMES, "y": MEASURED, "amount": np.where(TIMES == DOSE_TIME, DOSE, np.nan)})
    checked = read_model(model)
    return Problem(checked, read_data(checked, table.assign(**columns)).experiments)


def kalman(beta):
    """The log evidence, and the mean and sd of (x, push, x0) after each row, in continuous time."""
    mean, covariance = np.zeros(3), np.array([[1.0, 0, 1], [0, 1, 0], [1, 0, 1]])
    evidence, means, sds = 0.0, [], []
    for before, now, measured in zip([0, *TIMES], TIMES, MEASURED, strict=False):
        decay = np.exp(-RATE * (now - before))
        move = np.array([[decay, (1 - decay) / RATE, 0], [0, 1, 0], [0, 0, 1]])
        mean = move @ (mean + np.array([DOSE * (before == DOSE_TIME), 0, 0]))
        covariance = move @ covariance @ move.T
        covariance[0, 0] += SCALE**2 / (2 * beta) * (1 - decay**2) / (2 * RATE)
        variance, surprise = covariance[0, 0] + NOISE**2, measured - mean[0]
        evidence -= (surprise**2 / variance + np.log(2 * np.pi * variance)) / 2
        gain = covariance[0] / variance
        mean, covariance = mean + gain * surprise, covariance - np.outer(gain, gain) * variance
        means.append(mean)
        sds.append(np.sqrt(np.diag(covariance)))
    return evidence, np.array(means), np.array(sds)


@pytest.fixture(scope="module")
def posterior():
    return fit_smc2(problem_of(), SETTINGS, FIXED, 0)


def test_evidence_and_parameters_match_the_kalman_filter(posterior):
    evidence, means, sds = kalman(BETA)
    assert posterior.diagnostics["log_evidence"] == pytest.approx(evidence, abs=0.3)
    assert posterior.diagnostics["resamplings"] > 0
    assert np.abs((posterior.values[:, 0].mean(0) - means[-1, 1:]) / sds[-1, 1:]).max() < 0.2
    np.testing.assert_allclose(posterior.values[:, 0].std(0), sds[-1, 1:], rtol=0.15)
    assert posterior.warnings == ()


def test_filtered_states_match_up_to_the_last_measurement(posterior):
    _, means, sds = kalman(BETA)
    last_at_its_time = np.append(np.diff(TIMES) > 0, True)
    mean, sd = means[last_at_its_time, 0], sds[last_at_its_time, 0]
    (paths,) = posterior.paths
    states = paths.states[:, np.isin(paths.times, TIMES), 0]
    assert abs(mean[-1] - mean[-2]) > 2 * sd[-1]
    assert np.abs((states.mean(0) - mean) / sd).max() < 0.25
    np.testing.assert_allclose(states.std(0), sd, rtol=0.15)
    assert "filtered" in posterior.notes[0]


def test_between_measurements_the_state_is_predicted(posterior):
    _, means, _ = kalman(BETA)
    (paths,) = posterior.paths
    x, push, _ = means[TIMES == DOSE_TIME][0]
    between = (paths.times > DOSE_TIME) & (paths.times < 3.5)
    decay = np.exp(-RATE * (paths.times[between] - DOSE_TIME))
    expected = (x + DOSE) * decay + push / RATE * (1 - decay)
    np.testing.assert_allclose(paths.states[:, between, 0].mean(0), expected, atol=0.06)
    assert paths.states[:, 0, 0].std() == pytest.approx(1, rel=0.1)


def test_a_learned_beta_matches_quadrature_over_kalman_filters():
    log_beta = np.linspace(-20, 30, 501)
    spread = 2 * np.log(10)
    log_prior = -(((log_beta - np.log(50 * TIMES[-1])) / spread) ** 2) / 2
    log_joint = log_prior - logsumexp(log_prior) + [kalman(beta)[0] for beta in np.exp(log_beta)]
    weights = np.exp(log_joint - logsumexp(log_joint))
    mean = weights @ log_beta

    learned = fit_smc2(problem_of(), SETTINGS, BetaSchedule(name="learned", beta=None, start=None), 0)
    assert learned.diagnostics["log_evidence"] == pytest.approx(logsumexp(log_joint), abs=0.3)
    assert abs(np.log(learned.beta).mean() - mean) < 0.25 * np.sqrt(weights @ (log_beta - mean) ** 2)


def test_a_seed_repeats_and_the_global_generator_is_left_alone(posterior):
    before = np.random.get_state()[1].copy()
    np.testing.assert_array_equal(fit_smc2(problem_of(), SETTINGS, FIXED, 0).values, posterior.values)
    np.testing.assert_array_equal(np.random.get_state()[1], before)


def test_the_default_step_follows_the_rate():
    fitted = fit_smc2(problem_of(), replace(SETTINGS, step=None), FIXED, 0)
    assert 0.005 < fitted.diagnostics["step"] * RATE <= 0.0101


def test_an_outlier_is_reported_as_degeneracy():
    fitted = fit_smc2(problem_of(y=np.where(TIMES == 8, 30, MEASURED)), SETTINGS, FIXED, 0)
    assert any("degenerated" in warning for warning in fitted.warnings)


@pytest.mark.parametrize(
    ("change", "beta", "sign"),
    [
        ({"parameter_particles": 40}, BETA, "worth only"),
        # Two particles estimate the likelihood of so noisy a path too roughly for a move to be accepted.
        ({"state_particles": 2, "max_moves": 1}, 0.5, "moved only"),
    ],
)
def test_settings_that_are_too_thrifty_are_named(posterior, change, beta, sign):
    fitted = fit_smc2(problem_of(), replace(SETTINGS, **change), replace(FIXED, beta=beta), 0)
    assert any(sign in warning for warning in fitted.warnings)
    assert posterior.warnings == ()


@pytest.mark.parametrize(("step", "is_named"), [(0.3, True), (0.15, False)])
def test_a_step_too_long_for_the_rate_is_named(step, is_named):
    # No step is longer than the gap between reported times, so the record must be long.
    fitted = fit_smc2(
        problem_of(t=12 * TIMES), replace(SETTINGS, step=step, parameter_particles=100), FIXED, 0
    )
    assert any("too long" in warning for warning in fitted.warnings) == is_named


def test_particles_that_leave_the_domain_are_dropped_and_losing_all_is_a_failure():
    bounded = MODEL | {"equations": {"x": "push - sqrt(x)"}, "observations": {"y": "uniform(x - 2, x + 2)"}}
    few = Smc2(parameter_particles=200, state_particles=20, step=0.05)
    assert fit_smc2(problem_of(bounded), few, FIXED, 0).values[:, 0, 1].min() > 0
    with pytest.raises(InferenceError, match="every particle at time 8"):
        fit_smc2(problem_of(bounded, y=np.where(TIMES == 8, 1e3, MEASURED)), few, FIXED, 0)


def test_refusals_name_their_cause(monkeypatch):
    several = problem_of(MODEL | {"experiment": "run"}, run=["a", "b"] * 6)
    with pytest.raises(InputError, match="`experiment`"):
        check_supported(several, SETTINGS, FIXED)
    with pytest.raises(InputError, match="beta=inf"):
        check_supported(problem_of(), SETTINGS, replace(FIXED, beta=np.inf))
    with pytest.raises(InputError, match=r"baseline\.step"):
        check_supported(problem_of(), replace(SETTINGS, step=0.0), FIXED)
    problem = problem_of()
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install particles"):
        check_supported(problem, SETTINGS, FIXED)
