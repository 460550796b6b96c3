import numpy as np
import pytest
from scipy import signal, stats

from ift.inference.sampling.convergence import convergence
from ift.inference.sampling.proposal import Proposal
from ift.inference.sampling.weights import normalised, pareto_k
from tests.inference.sampling.targets import gaussian


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(1)
    x = rng.standard_normal((3000, 3))
    x[:, 2] = x[:, 0] ** 2 + 0.3 * np.exp(x[:, 1] / 3) * x[:, 2]
    return Proposal.around([gaussian(np.zeros(3), [1, 1, 0.1])], 3).refitted(x, np.ones(len(x)), len(x), rng)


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


@pytest.mark.parametrize("memory", [0.0, 0.7, 0.97])
def test_convergence_matches_arviz(memory):
    from arviz_stats.base import array_stats

    noise = np.random.default_rng(5).standard_t(4, (300, 32, 3))
    chains, axes = signal.lfilter([1], [1, -memory], noise, axis=0)[100:], {"chain_axis": 1, "draw_axis": 0}
    sizes = [
        array_stats.ess(chains, method="bulk", **axes),
        array_stats.ess(chains, method="tail", prob=(0.05, 0.95), **axes),
    ]
    r_hat, worth = convergence(chains)
    assert r_hat == pytest.approx(array_stats.rhat(chains, **axes).max(), abs=0.005)
    assert worth == pytest.approx(np.min(sizes), rel=0.05)
