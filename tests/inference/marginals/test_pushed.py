"""The marginal that solves the equations under pushes, against the Kalman filter."""

import numpy as np
import pytest

from tests.inference.problems import SPRING, assert_matches, fit, simulated, spring_smoother


def test_a_shaken_spring_with_an_event_that_changes_nothing():
    problem, _ = simulated(SPRING | {"events": [{"when": "x > 0.5", "set": {"v": "v"}}]}, T=8)
    (run,), posterior = problem.experiments, fit(problem, 50.0)
    assert problem.model.stepwise and not posterior.warnings
    logs = np.stack(np.meshgrid(np.linspace(0.2, 1.2, 21), np.linspace(-4, 0.5, 21)), axis=-1).reshape(-1, 2)
    evidence, means, variances = map(
        np.array, zip(*(spring_smoother(run, *np.exp(x), 50) for x in logs), strict=True)
    )
    weights = np.exp(evidence - ((logs - [0, -1]) ** 2).sum(axis=1) / 2)
    assert posterior.log_evidence[0] == pytest.approx(
        np.log(weights.sum() * 0.05 * 0.225 / (2 * np.pi)), abs=0.2
    )
    assert_matches(np.log(posterior.values[:, 0, :2]), logs, weights)

    (paths,), weights = posterior.paths, weights / weights.sum()
    drawn, mean = paths.states[:, np.isin(paths.times, run.times), 0], weights @ means[..., 0]
    sd = np.sqrt(weights @ (variances[..., 0] + (means[..., 0] - mean) ** 2))
    assert np.abs((drawn.mean(axis=0) - mean) / sd).max() < 0.3
    assert abs(np.mean(drawn.std(axis=0) / sd) - 1) < 0.08
