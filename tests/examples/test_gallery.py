"""Each entry of the gallery, fitted with default settings and held against the values behind its data."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import ift
from ift.data.simulate import simulate
from ift.model.reader import read_model

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.stem)
def test_model_files(path):
    model = read_model(path)
    table, truth = simulate(model, seed=0)
    summary = (result := ift.fit(path, table)).summary
    assert summary["status"] == "ok", summary["warnings"]
    estimates = summary["parameters"] | summary["initial"]
    for name, true in (truth.parameters | truth.initial).items():
        assert abs(estimates[name]["mean"] - true) < 3.5 * estimates[name]["sd"], name
    # The prior alone would cover the truth too, so the data must also have narrowed it.
    low, high = model.prior_quantile(np.repeat([[0.05], [0.95]], len(model.unknowns), axis=1))[:, 0]
    first = estimates[model.unknowns[0].name]
    assert first["q95"] - first["q05"] < (high - low) / 2
    if path.stem == "population":
        peaks = result.predict(EXAMPLES / "regimen.csv").states.groupby("experiment")["sd"].max()
        assert peaks["new"] > peaks["3"]


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")  # ArviZ 0.23 announces 1.0 once a day
def test_python_example():
    example = runpy.run_path(str(EXAMPLES / "pendulum.py"))
    table = example["main"]()
    for name, true in example["TRUE"].items():
        assert abs(table.loc[name, "mean"] - true) < 3.5 * table.loc[name, "sd"] < true / 2


def test_the_readme_shows_the_model_that_it_runs():
    assert (EXAMPLES / "yeast" / "model.yaml").read_text() in (EXAMPLES.parent / "README.md").read_text()
