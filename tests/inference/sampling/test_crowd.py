"""Sampling between walls, on a thin sheet that bends: y₂ follows a ramp in y₀ and y₁, which are uniform."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from ift.inference.hooks import silent
from ift.inference.numerics.environment import quiet_numerics
from ift.inference.sampling import Layout, Scores, crowd
from ift.inference.sampling.autoregression import Autoregression
from ift.inference.sampling.choice import _between_walls
from ift.inference.sampling.meter import Meter
from ift.inference.sampling.walls import Walls
from tests.inference.sampling.targets import gaussian

WALLS, THICKNESS = Walls(np.ones(3, bool), np.zeros(3), np.ones(3)), 0.005


def height(y):
    return 0.2 + np.logaddexp(10 * y[:, 0], 10 * y[:, 1]) / 20


class Sheet:
    layout, batch = Layout(3), 128

    def score(self, x):
        y = WALLS.enclosed(x)
        total = stats.norm(height(y), THICKNESS).logpdf(y[:, 2]) + np.log(y * (1 - y)).sum(axis=1)
        return Scores(total[:, None], np.zeros((len(x), 0, 0)), np.zeros(len(x), bool), np.full(len(x), 2e-4))


@quiet_numerics()
def test_the_crowd_reaches_the_walls_and_finds_the_mass(monkeypatch):
    monkeypatch.setattr(crowd, "CROWD", replace(crowd.CROWD, size=512))
    rng, peak = np.random.default_rng(0), gaussian(np.array([0, 0, -0.06]), [0.5, 0.5, 0.1])
    draws = _between_walls(Meter(Sheet(), 1000, silent), WALLS, [peak], peak.draw(rng, 2000), rng)
    y = WALLS.enclosed(draws.x)
    assert draws.diagnostics["effective_size"] >= 1000
    np.testing.assert_allclose(
        np.quantile(y[:, :2], [0.05, 0.5, 0.95], axis=0).T, [[0.05, 0.5, 0.95]] * 2, atol=0.04
    )
    assert (y[:, 2] - height(y)).std() == pytest.approx(THICKNESS, rel=0.08)
    assert draws.log_mass.value == pytest.approx(0, abs=4 * draws.log_mass.error + 0.02)


@quiet_numerics()
def test_the_proposal_is_a_density_and_its_map_has_an_inverse():
    rng = np.random.default_rng(0)
    x = rng.beta(2, 2, (2000, 3)) ** [1, 2, 1]
    proposal = Autoregression.linear(x, WALLS.walled, rng).refitted(x[:1000], x[1000:], rng)
    normals = rng.standard_normal((200, 3))
    points, log_density = proposal.points(normals)
    for got, wanted in zip(proposal.normals(points), (normals, log_density), strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-5)
    assert np.exp(proposal.log_density(stats.qmc.Sobol(3, seed=0).random(2**14))).mean() == pytest.approx(
        1, abs=0.02
    )


def test_a_crowd_that_still_spreads_is_noticed():
    rng = np.random.default_rng(0)
    assert crowd._drifts([rng.normal(0, width, (1024, 3)) for width in (1, 1, 1.4)])
    assert not crowd._drifts([rng.normal(0, 1, (1024, 3)) for _ in range(3)])
