import csv
import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import ift
from tests.runs.handmade import HOSTILE, assert_same, handmade

FORMAT_1 = Path(__file__).parent / "format_1"


def strict(path):
    return json.loads(path.read_text(), parse_constant=lambda word: pytest.fail(f"{word} in {path.name}"))


@pytest.mark.parametrize("beta", ["learned", "per_state", "inf", "solved"])
@pytest.mark.parametrize("labels", [(None,), HOSTILE])
def test_a_saved_run_comes_back_whole(tmp_path, labels, beta):
    result = handmade(labels, ("time", "β"), "=a/b " if labels[0] else "y", beta=beta)
    result.baseline = handmade(labels, beta="solved", seed=1)
    result.save(tmp_path, plots=False)
    loaded = ift.load_run(tmp_path)
    assert_same(loaded, result)
    assert loaded.summary == result.summary == strict(tmp_path / "summary.json")
    assert_same(loaded.states, result.states)


def test_an_infinite_beta_is_text_in_the_summary(tmp_path):
    handmade(beta="inf").save(tmp_path, plots=False)
    assert strict(tmp_path / "summary.json")["beta"] == {"q05": "inf", "q50": "inf", "q95": "inf"}


def test_the_tables_hold_the_statistics_of_the_draws():
    result = handmade(("low", "high"))
    assert list(result.parameters.index) == ["beta", "draw[low]", "draw[high]"]
    assert result.initial.loc["x[high]", "q95"] == pytest.approx(
        np.quantile(result.posterior.values[:, 1, 2], 0.95)
    )
    rows = result.states.query("experiment == 'high' and state == 'hidden'")
    paths = result.posterior.paths[1]
    np.testing.assert_array_equal(rows["t"], paths.times)
    np.testing.assert_allclose(rows["q05"], np.nanquantile(paths.states[:, :, 1], 0.05, axis=0))


def test_no_cell_is_a_formula_to_a_spreadsheet(tmp_path):
    handmade(("=1+1", "@x", "+cmd|a", "-2+3", "-5"), column="=y").save(tmp_path, plots=False)
    cells = {
        c for path in tmp_path.glob("*.csv") for row in csv.reader(path.read_text().splitlines()) for c in row
    }
    assert {"'=1+1", "'@x", "'+cmd|a", "'-2+3", "'=y", "-5"} <= cells
    assert all(np.isfinite(float(cell)) for cell in cells if cell.startswith(("=", "+", "-", "@")))


def test_arviz_opens_the_draws():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # some versions announce their successor
        arviz = pytest.importorskip("arviz")
    result = handmade(("low", "high"), beta="per_state")
    data = result.to_arviz()
    np.testing.assert_array_equal(
        data.posterior["draw_"].sel(experiment="high").values.ravel(), result.draws["draw[high]"]
    )
    assert data.posterior["beta_"].dims == ("chain", "draw", "state")
    assert data.paths["hidden"].shape == (1, 20, 11)
    assert list(data.paths["hidden"].coords["experiment"].values) == ["low"] * 6 + ["high"] * 5
    table = arviz.summary(data, kind="stats", round_to="none")
    assert table.loc["beta", "mean"] == pytest.approx(result.parameters.loc["beta", "mean"])


def test_a_run_of_format_1_opens_without_jax():
    script = (
        "import sys, ift; run = ift.load_run(sys.argv[1]); assert 'jax' not in sys.modules;"
        "print(run.status, run.draws['k'].mean(), len(run.states))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, FORMAT_1], capture_output=True, text=True, check=True
    )
    status, mean, rows = done.stdout.split()
    summary = strict(FORMAT_1 / "summary.json")
    assert (status, float(mean)) == (summary["status"], pytest.approx(summary["parameters"]["k"]["mean"]))
    assert int(rows) == len((FORMAT_1 / "states.csv").read_text().splitlines()) - 1


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("summary.json", None, "no finished run"),
        ("summary.json", '{"format": 2}', "format 2"),
        ("summary.json", "[", "cannot be read"),
        ("posterior.nc", "text", "cannot be read"),
        ("config.yaml", "!!python/object/apply:print [1]", "cannot be read"),
    ],
)
def test_a_damaged_run_is_refused(tmp_path, name, content, message):
    handmade().save(tmp_path, plots=False)
    (tmp_path / name).unlink()
    if content:
        (tmp_path / name).write_text(content)
    with pytest.raises(ift.InputError, match=message):
        ift.load_run(tmp_path)
