"""The samplers on densities whose answers are known, with no ODE in the way."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from ift.inference.hooks import silent
from ift.inference.numerics.arrow import Arrow
from ift.inference.sampling import Draws, Gaussian, Scores, importance
from ift.inference.sampling.choice import sample
from ift.inference.sampling.importance import importance_sample, normalised, pareto_k
from ift.inference.sampling.mcmc import Moves, mcmc_sample
from ift.inference.sampling.proposal import Proposal
from ift.inference.sampling.tuning import SAMPLING


class CurvedFunnel:
    """x0 and x1 are standard normal; x2 lies on a parabola in x0, with a width set by x1."""

    batch, affordable = 128, 1e4
    coordinates = SimpleNamespace(size=3, shared=3, groups=1, parents=())

    def standard(self, x):
        return np.column_stack([x[:, :2], (x[:, 2] - x[:, 0] ** 2) / (0.1 * np.exp(x[:, 1] / 2))])

    def score(self, x):
        terms = np.column_stack([-(self.standard(x) ** 2).sum(axis=1) / 2, -x[:, 1] / 2])
        return Scores(terms, x[:, None, :1].copy())

    def near(self, centres):
        return self


def first_guess():
    peak = Gaussian(np.zeros(3), Arrow(np.diag([1, 1, 0.1]), np.zeros((1, 0, 3)), np.zeros((1, 0, 0))), 0.0)
    return peak, Proposal.around([peak], 3)


def assert_standard_normal(x):
    expected = stats.norm.ppf([[0.05], [0.5], [0.95]])
    assert np.abs(np.quantile(x, [0.05, 0.5, 0.95], axis=0) - expected).max() < 0.2


def test_importance_sampling_follows_a_curved_funnel():
    draws = importance_sample(CurvedFunnel(), first_guess()[1], 1000, np.random.default_rng(0), silent)
    assert isinstance(draws, Draws)
    assert draws.diagnostics["effective_size"] >= 1000
    assert_standard_normal(CurvedFunnel().standard(draws.x))


def test_a_peak_too_light_to_get_a_draw_does_no_harm():
    density, peak = CurvedFunnel(), first_guess()[0]
    light = peak._replace(centre=peak.centre + 20, log_mass=-11.0)
    draws = sample(density, [peak, light], 1000, np.random.default_rng(0), silent)
    assert_standard_normal(density.standard(draws.x))


def test_markov_chains_follow_a_curved_funnel():
    rng, (peak, proposal) = np.random.default_rng(0), first_guess()
    draws = mcmc_sample(
        CurvedFunnel(), Moves(peak.draw(rng, 500), proposal, np.zeros((1, 0, 3))), 1000, rng, silent
    )
    assert draws.diagnostics["r_hat"] <= 1.05
    np.testing.assert_array_equal(draws.latent[:, 0, 0], draws.x[:, 0])
    assert_standard_normal(CurvedFunnel().standard(draws.x))


def test_a_ridge_is_handed_to_the_chains_with_a_fitted_proposal(monkeypatch):
    monkeypatch.setattr(importance, "SAMPLING", replace(SAMPLING, ridged=1))
    rng = np.random.default_rng(0)
    attempt = importance_sample(CurvedFunnel(), first_guess()[1], 1000, rng, silent, hand_over=True)
    moves = Moves(attempt.x, attempt.proposal, np.zeros((1, 0, 3)))
    draws = mcmc_sample(CurvedFunnel(), moves, 5000, rng, silent, more=2)
    assert draws.diagnostics["effective_size"] >= 10_000
    assert_standard_normal(CurvedFunnel().standard(draws.x))


def test_a_costly_density_that_is_full_of_holes_is_not_passed_to_the_chains():
    class Riddled(CurvedFunnel):
        affordable = 1e3

        def score(self, x):
            noise = np.random.default_rng(len(x)).standard_normal((len(x), 1))
            terms, latent = super().score(x)
            return Scores(np.where(noise < -0.5, np.nan, terms + 2 * noise), latent)

    draws = importance_sample(Riddled(), first_guess()[1], 1000, np.random.default_rng(0), silent)
    assert draws.diagnostics["failed_share"] == pytest.approx(stats.norm.cdf(-0.5), abs=0.1)
    assert draws.diagnostics["effective_size"] < 1000


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(1)
    x = rng.standard_normal((3000, 3))
    x[:, 2] = x[:, 0] ** 2 + 0.3 * np.exp(x[:, 1] / 3) * x[:, 2]
    return first_guess()[1].refitted(x, np.ones(len(x)), len(x), rng)


def test_a_proposal_draws_from_the_density_that_it_reports(fitted):
    x = fitted.draw(np.random.default_rng(2), 100_000)
    other = stats.norm.logpdf(x[:, :2], 0, 0.7).sum(axis=1) + stats.norm.logpdf(x[:, 2], x[:, 0] ** 2, 0.25)
    assert np.exp(other - fitted.log_density(x)).mean() == pytest.approx(1, abs=0.02)


def test_metropolis_steps_keep_their_target(fitted):
    rng = np.random.default_rng(3)
    x = fitted.draw(rng, 5000)
    for _ in range(10):
        new, correction = fitted.step(x, np.full(len(x), 0.5), rng)
        accepted = np.log(rng.random(len(x))) < fitted.log_density(new) - fitted.log_density(x) + correction
        x[accepted] = new[accepted]
    assert accepted.mean() > 0.7
    assert stats.ks_2samp(fitted.log_density(x), fitted.log_density(fitted.draw(rng, 5000))).pvalue > 1e-3


@pytest.mark.parametrize("shape", [-0.3, 0.3, 0.9])
def test_k_hat_matches_arviz(shape):
    from arviz_stats.base import array_stats

    log_weights = np.log(stats.genpareto.rvs(shape, size=4000, random_state=4))
    assert pareto_k(normalised(log_weights)) == pytest.approx(array_stats.psislw(-log_weights)[1], abs=0.02)
