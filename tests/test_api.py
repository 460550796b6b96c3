import json
import shlex

import numpy as np
import pandas as pd
import pytest
import yaml

import ift
from ift.cli.command import run_command
from ift.methods import Method
from ift.report.facts import repeat_command
from tests.runs.handmade import assert_same

NUTS = {"name": "nuts", "warmup": 100, "draws": 300, "start": "truth"}


@pytest.fixture
def failing(monkeypatch):
    """Makes the named methods fail."""
    names, fit = set(), Method.fit

    def fit_or_fail(method, *arguments):
        if method.name in names:
            raise ift.InferenceError("It diverged.")
        return fit(method, *arguments)

    monkeypatch.setattr(Method, "fit", fit_or_fail)
    return names


def test_the_public_names():
    functions = ["compare", "fit", "load_run", "log_likelihood", "simulate"]
    assert dir(ift) == ["InferenceError", "InputError", "Result", *functions]


def test_a_fit_of_a_dict_and_a_frame_finds_the_rate_and_writes_nothing(
    decay_file, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    t = np.linspace(0, 6, 13)
    result = ift.fit(
        yaml.safe_load(decay_file.read_text()), pd.DataFrame({"t": t, "y": 8 * np.exp(-0.3 * t)})
    )
    assert result.status == "ok"
    assert result.parameters.loc["k", "q05"] < 0.3 < result.parameters.loc["k", "q95"]
    assert list(tmp_path.iterdir()) == [] and capsys.readouterr() == ("", "")


def test_a_run_directory_is_whole_and_repeatable(decay_file, tmp_path, monkeypatch):
    result = ift.fit(decay_file, beta=100, forecast=2, seed=3, truth={"k": 0.4}, out=tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {
        *("summary.json", "posterior.nc", "states.csv", "predictions.csv", "discrepancy.csv", "run.json"),
        *("beta_trace.csv", "timing.json", "model.yaml", "data.csv", "config.yaml", "versions.json"),
        *("truth.json", "truth.csv", "fit.png", "parameters.png", "model_error.png", "report.html"),
    }
    assert_same(ift.load_run(tmp_path), result)
    assert result.states["t"].max() == 8 and result.truth.parameters == {"k": 0.4}
    assert result.timing["compile"] + result.timing["inference"] < result.timing["total"]
    monkeypatch.chdir(tmp_path)
    assert run_command([*shlex.split(repeat_command(result.inputs))[1:], "out=again", "plots=false"]) == 0
    assert_same(ift.load_run("again").posterior, result.posterior)
    assert_same(
        ift.fit("model.yaml", "data.csv", **result.config | {"truth": {}}).posterior, result.posterior
    )


def test_the_data_follow_the_seed_unless_they_have_their_own(decay_file):
    def data(**seeds):
        return ift.fit(decay_file, beta=100, **seeds).data

    assert data(seed=1).equals(data(seed=2, data_seed=1))
    assert not data(seed=1).equals(data(seed=2))


def test_reuse_keeps_only_a_run_that_matches(decay_file, tmp_path):
    model = yaml.safe_load(decay_file.read_text())
    table = ift.fit(model, beta=100).data

    def reused(**options):
        return ift.fit(
            model, table, out=tmp_path, reuse=True, **{"beta": 100, "plots": False} | options
        ).reused

    assert [reused(), reused(), reused(beta=1e2), reused(plots=True), reused()] == [
        False,
        True,
        True,
        False,
        True,
    ]
    table.loc[3, "y"] += 1e-9
    assert [reused(), reused()] == [False, True]
    model["time_unit"] = "h"
    assert not reused()
    (tmp_path / "states.csv").unlink()
    assert [reused(), reused(beta=50)] == [False, False]


def test_reuse_notices_a_changed_function(decay_file):
    from ift.preparing import prepare
    from ift.settings.run import settings_from

    def fingerprint(factor):
        model = yaml.safe_load(decay_file.read_text()) | {"equations": lambda t, x, p: -factor * p["k"] * x}
        return prepare(model, pd.DataFrame({"t": [0, 1], "y": [2, 1]}), settings_from({}))[1].fingerprint

    assert fingerprint(1.5) == fingerprint(1.5) != fingerprint(2.5)
    assert fingerprint(np.array([1.5])) != fingerprint(np.array([2.5]))


def test_a_failure_is_recorded_and_harms_no_earlier_run(decay_file, tmp_path, failing):
    options = {"beta": 100, "out": tmp_path, "plots": False, "overwrite": True}
    failing.add("structured")
    with pytest.raises(ift.InferenceError):
        ift.fit(decay_file, **options)
    with pytest.raises(ift.InputError, match=r"the run failed\. It diverged"):
        ift.load_run(tmp_path)
    failing.clear()
    earlier = ift.fit(decay_file, **options)
    failing.add("structured")
    with pytest.raises(ift.InferenceError):
        ift.fit(decay_file, seed=1, **options)
    assert_same(ift.load_run(tmp_path), earlier)
    assert not (tmp_path / "failure.json").exists()


def test_a_failed_baseline_does_not_lose_the_fit(decay_file, failing):
    failing.add("nuts")
    result = ift.fit(decay_file, beta=100, baseline="nuts")
    assert (result.status, result.baseline) == ("doubtful", None)
    assert "baseline=nuts failed" in result.warnings[-1]


def test_a_baseline_runs_beside_the_fit_or_alone(decay_file, tmp_path):
    both = ift.fit(decay_file, beta=np.inf, baseline=NUTS, out=tmp_path / "both")
    assert_same(ift.load_run(tmp_path / "both/baseline"), both.baseline)
    k, rival = both.parameters.loc["k"], both.baseline.parameters.loc["k"]
    assert abs(k["mean"] - rival["mean"]) < 0.5 * k["sd"]
    assert (tmp_path / "both/baseline/report.html").exists() and "Baseline: " in str(both)
    ift.fit(decay_file, guide="none", baseline=NUTS, out=tmp_path / "alone", plots=False)
    for name in ("alone", "alone/baseline"):
        assert json.loads((tmp_path / name / "summary.json").read_text()) == both.baseline.summary


def test_check_describes_and_draws_without_fitting(decay_file, tmp_path, failing):
    failing.add("structured")
    model = yaml.safe_load(decay_file.read_text())
    model["observations"]["twice"] = "normal(2 * x, 1)"
    table = pd.DataFrame({"t": [0, 1, 2], "y": [9, None, 4], "twice": [None, 11, 7.5]})
    check = ift.fit(model, table, check=True, out=tmp_path)
    text = " ".join(check.text.split())
    assert "d x / dt = -k * x" in text and "y measured 2 values, 4 to 9" in text
    assert sorted(path.name for path in tmp_path.iterdir()) == ["check.png", "check.txt"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": {"alpha": 1}}, "applies to simulated data"),
        ({"data_seed": 1}, "applies to simulated data"),
        ({"baseline": NUTS}, "needs simulated data"),
    ],
)
def test_measured_data_have_no_truth(options, message):
    with pytest.raises(ift.InputError, match=message):
        ift.fit("lynx_hare", **options)
