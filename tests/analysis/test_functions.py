"""Unknown functions, against a Gaussian process written out in full."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, interpolate, special, stats

import ift
from ift.analysis.functions import knot_warnings, spans_of
from ift.data.reader import read_data
from ift.inference.posterior import Paths, Posterior
from ift.inference.problem import Problem
from ift.model.expressions.evaluate import evaluator
from ift.model.functions import AT, Span
from ift.model.reader import read_model, with_spans
from tests.runs.handmade import assert_same

NOISE, END, KNOTS = 0.1, 12.0, 7
DRIVEN = {
    "functions": {"push": {"of": "t", "prior": "normal(0, 2)", "knots": KNOTS}},
    "states": {"x": 0},
    "equations": {"x": "push"},
    "observations": {"y": f"normal(x, {NOISE})"},
    "start": 0,
    "simulate": {"functions": {"push": "cos(t / 2)"}, "times": {"first": 0.5, "step": 0.5}, "T": END},
}


def basis(count, at, gap=END / (KNOTS - 1)):
    return interpolate.BSpline.design_matrix(at, gap * np.arange(-3, count + 1), 3).toarray()


def covariance(count, length, gap=END / (KNOTS - 1)):
    """Of an autoregression with a double root."""
    decay, lags = np.sqrt(3) * gap / length, np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    return (1 + lags * np.tanh(decay)) * np.exp(-decay * lags)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    return ift.fit(DRIVEN, beta=np.inf, forecast=6, out=tmp_path_factory.mktemp("run"))


def test_the_band_the_forecast_and_the_evidence(fitted):
    count, fine = KNOTS + 5, np.linspace(0, END, 2401)
    design = 2 * integrate.cumulative_trapezoid(basis(count, fine), fine, axis=0, initial=0)[100::100]
    at, y = np.array([0, 3.6, 9, 14.4, 18]), fitted.data["y"].dropna().to_numpy()
    shown, scores, moments = 2 * basis(count, at), [], []
    for length in stats.lognorm(0.8, scale=END / 4).ppf((np.arange(2000) + 0.5) / 2000):
        prior = covariance(count, length)
        spread = design @ prior @ design.T + NOISE**2 * np.eye(len(y))
        gain = np.linalg.solve(spread, design @ prior @ shown.T).T
        variance = np.diag(shown @ prior @ shown.T - gain @ design @ prior @ shown.T)
        scores.append(stats.multivariate_normal(cov=spread).logpdf(y))
        moments.append([gain @ y, variance + (gain @ y) ** 2])
    mean, square = np.tensordot(special.softmax(scores), moments, 1)
    sd, band = np.sqrt(square - mean**2), pd.read_csv(fitted.folder / "functions.csv")
    assert fitted.status == "ok" and list(fitted.parameters.index) == ["push_length"]
    assert (np.abs(np.interp(at, band["at"], band["mean"]) - mean) < 0.2 * sd).all()
    np.testing.assert_allclose(np.interp(at, band["at"], band["sd"]), sd, rtol=0.15)
    assert sd[-1] > 10 * sd[2]
    assert fitted.summary["log_evidence"]["value"] == pytest.approx(
        special.logsumexp(scores) - np.log(2000), abs=0.1
    )


def test_a_saved_run_opens_and_predicts(fitted):
    assert_same(saved := ift.load_run(fitted.folder), fitted)
    ends = (run.states.iloc[-1] for run in (saved.predict(pd.DataFrame({"t": [18.0]})), fitted))
    ahead, forecast = (one[["mean", "sd"]].to_numpy(float) for one in ends)
    np.testing.assert_allclose(ahead, forecast, atol=0.2 * forecast[1])


@pytest.mark.parametrize(
    ("prior", "twin"),
    [("lognormal(1, 0.5)", stats.lognorm(0.5, scale=np.e)), ("gamma(2, 3)", stats.gamma(2, scale=1 / 3)),
     ("beta(2, 5)", stats.beta(2, 5)), ("loguniform(1, 100)", stats.loguniform(1, 100))],
)  # fmt: skip
def test_the_prior_is_that_of_the_value_at_any_point(prior, twin):
    model = read_model(DRIVEN | {"functions": {"push": {"of": "x", "prior": prior, "range": [0, 1]}}})
    (function,), scores = model.functions, np.array([-2.0, 0.0, 1.5])
    found = evaluator(function.curve, np)(dict.fromkeys(function.knots, scores) | {AT: 0.3})
    np.testing.assert_allclose(found, twin.ppf(special.ndtr(scores)), rtol=0.01)
    wanted = covariance(len(function.knots), 0.2, function.gap)
    np.testing.assert_allclose(np.linalg.inv(function.precision(np.array([0.2]))[0]), wanted, atol=1e-9)


def test_a_function_of_a_state_gets_its_range_from_a_fit_and_warns_beyond_it():
    model = read_model(DRIVEN | {"functions": {"push": {"of": "x", "prior": "normal(0, 1)"}}})
    problem = Problem(model, read_data(model, pd.DataFrame({"t": [1, 2], "y": 0.0})).experiments)

    def reaching(top, unknowns, value):
        paths = Paths(np.arange(3.0), np.tile(np.linspace(0, top, 3)[:, None], (4, 1, 1)))
        return Posterior("structured", np.full((4, 1, unknowns), value), (paths,), np.arange(4))

    assert spans_of(problem, reaching(10, 1, 0.0)) == {"push": Span(-1, 11)}
    with pytest.raises(ift.InputError, match="stays at 0"):
        spans_of(problem, reaching(0, 1, 0.0))
    problem = replace(problem, model=with_spans(model, {"push": Span(-1, 11)}))
    assert not knot_warnings(problem, reaching(11, 20, 5.0))
    beyond, rough = knot_warnings(problem, reaching(15, 20, 0.5))
    assert "range: [0, 15]" in beyond and "knots: 33" in rough


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"of": "t"}, "write a function as"),
        ({"of": "2", "prior": "normal(0, 1)"}, "must be of t"),
        ({"of": "push", "prior": "normal(0, 1)"}, "must be of t"),
        ({"of": "t", "prior": "normal(x, 1)"}, "only constants"),
        ({"of": "t", "prior": "normal(0, 1)", "knots": 1.5}, "whole number"),
        ({"of": "t", "prior": "normal(0, 1)", "range": [2, 1]}, "low, high"),
    ],
)
def test_refusals(entry, message):
    with pytest.raises(ift.InputError, match=message):
        read_model(DRIVEN | {"functions": {"push": entry}})
