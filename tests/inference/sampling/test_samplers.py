"""The samplers on densities whose answers are known, with no ODE in the way."""

from dataclasses import replace

import numpy as np
import pytest

from ift.errors import InferenceError
from ift.inference.hooks import Silent
from ift.inference.sampling import chains
from ift.inference.sampling.choice import sample
from ift.inference.sampling.grouped import GroupedProposal
from ift.inference.sampling.importance import Round, _Pool
from ift.inference.sampling.moves import Walkers
from ift.inference.sampling.tails import probe_tails
from ift.inference.sampling.tuning import SAMPLING
from tests.inference.sampling import targets
from tests.inference.sampling.targets import assert_standard_normal, meter_of


@pytest.fixture(autouse=True)
def overflow_is_expected():
    with np.errstate(all="ignore"):
        yield


def walkers_on(target, rng, history=None, **meter):
    history = target.peaks[0].draw(rng, 500) if history is None else history
    return Walkers(
        meter_of(target, **meter), GroupedProposal.around(target.peaks, target.layout), history, rng
    )


@pytest.mark.parametrize("name", ["curved_funnel", "bent_cauchy_ridge", "ten_decades"])
def test_hard_shapes_are_sampled(name):
    target = getattr(targets, name)()
    draws = sample(meter_of(target), target.peaks, np.random.default_rng(0))
    assert draws.diagnostics["effective_size"] >= 1000
    assert_standard_normal(target.standard(draws.x))
    np.testing.assert_array_equal(draws.latent[:, 0, 0], draws.x[:, 0])


@pytest.mark.parametrize("name", ["curved_funnel", "bent_cauchy_ridge", "ten_decades"])
def test_the_chains_alone_sample_them_too(name):
    target = getattr(targets, name)()
    draws = chains.run_chains(walkers_on(target, np.random.default_rng(0)), 1000)
    assert draws.diagnostics["r_hat"] <= 1.05
    assert_standard_normal(target.standard(draws.x))
    np.testing.assert_array_equal(draws.latent[:, 0, 0], draws.x[:, 0])


def test_earlier_draws_save_most_of_the_work():
    target, rng = targets.curved_funnel(), np.random.default_rng(0)
    first = sample(meter_of(target), target.peaks, rng)
    second = sample(meter_of(target), target.peaks, rng, earlier=first)
    assert second.diagnostics["evaluations"] < first.diagnostics["evaluations"] / 2
    assert_standard_normal(target.standard(second.x))


def test_pooled_rounds_are_weighed_against_their_mixture():
    target, rng, pool = targets.curved_funnel(), np.random.default_rng(0), _Pool()
    for shift, count in ((0.0, 50), (1.0, 20), (-2.0, 70)):
        peak = target.peaks[0]._replace(centre=target.peaks[0].centre + shift)
        proposal = GroupedProposal.around([peak], target.layout)
        x = proposal.draw(rng, count)
        pool.add(Round(proposal, x, target.score(x), proposal.log_density(x)))
    x = np.vstack([one.x for one in pool.rounds])
    density = sum(len(one.x) * np.exp(one.proposal.log_density(x)) for one in pool.rounds)
    np.testing.assert_allclose(pool.mixed, np.log(density))


def test_a_heavy_tail_is_reached_on_every_seed():
    target = targets.bent_cauchy_ridge()
    for seed in range(6):
        x = sample(meter_of(target), target.peaks, np.random.default_rng(seed)).x
        assert (target.standard(x)[:, 0] > 1.645).mean() == pytest.approx(0.05, abs=0.021)


def test_the_probe_sees_a_tail_that_the_weights_cannot():
    def efficiency(target):
        rng, proposal = np.random.default_rng(0), GroupedProposal.around(target.peaks, target.layout)
        x = proposal.draw(rng, 3000)
        weights = np.exp(target.total(x) - proposal.log_density(x))
        starts = x[rng.choice(3000, 2000, p=weights / weights.sum())]
        probe = probe_tails(
            meter_of(target), proposal, np.log(weights.mean()), target.total(starts).mean(), starts, rng
        )
        return weights.mean() ** 2 / (weights**2).mean(), probe.efficiency

    seeming, probed = efficiency(targets.bent_cauchy_ridge())
    assert probed < seeming / 5
    seeming, probed = efficiency(targets.Known(lambda x: x, np.ones(3)))
    assert probed > seeming / 1.5


@pytest.mark.parametrize("sampler", ["weights", "chains"])
def test_modes_get_their_true_weights_from_a_wrong_guess(sampler):
    target, rng = targets.TwoModes(), np.random.default_rng(0)
    if sampler == "weights":
        draws = sample(meter_of(target), target.peaks, rng)
    else:
        draws = chains.run_chains(walkers_on(target, rng), 1000)
    assert (draws.x[:, 0] > 8).mean() == pytest.approx(0.3, abs=0.045)


def test_a_peak_too_light_to_get_a_draw_does_no_harm():
    target = targets.curved_funnel()
    light = target.peaks[0]._replace(centre=np.full(3, 20.0), log_mass=-11.0)
    draws = sample(meter_of(target), [*target.peaks, light], np.random.default_rng(0))
    assert_standard_normal(target.standard(draws.x))


def test_hamiltonian_moves_keep_their_target_behind_a_fitted_map():
    target, rng = targets.curved_funnel(), np.random.default_rng(0)
    target.batch, z = 4096, rng.standard_normal((20_000, 3))
    exact = np.column_stack([z[:, :2], z[:, 0] ** 2 + 0.1 * np.exp(z[:, 1] / 2) * z[:, 2]])
    walkers = walkers_on(target, rng, exact)
    walkers.proposal = walkers.proposal.refitted(exact[:600], np.ones(600), 600, rng)
    before, rates = walkers.x.copy(), [walkers.leap(0.7) for _ in range(4)]
    assert min(rates) > 0.5 and len(walkers.proposal.leading.mixture.shares) > 1
    assert np.corrcoef(before[:, 0], walkers.x[:, 0])[0, 1] < 0.5
    assert_standard_normal(target.standard(walkers.x), within=0.11)


def test_gradients_join_in_where_walking_is_slow():
    target = targets.wave()
    draws = chains.run_chains(walkers_on(target, np.random.default_rng(0)), 1000)
    assert draws.diagnostics["effective_size"] >= 1000 and draws.diagnostics["r_hat"] <= 1.05
    assert target.gradients > 0
    assert_standard_normal(target.standard(draws.x))


def test_the_cost_is_bounded_and_a_failure_shows():
    target = targets.twisted(60)
    target.cost = 1e-3
    meter = meter_of(target)
    draws = sample(meter, target.peaks, np.random.default_rng(0))
    assert draws.diagnostics["effective_size"] < 1000
    assert meter.budget == pytest.approx(30) and meter.work < 1.3 * meter.budget


def test_dear_points_buy_more_time_only_while_there_is_hope():
    easy, hard = targets.Known(lambda x: x, np.ones(3)), targets.twisted(60)
    easy.cost = hard.cost = 0.05
    draws = sample(meter := meter_of(easy), easy.peaks, np.random.default_rng(0))
    assert meter.in_overtime and draws.diagnostics["effective_size"] >= 1000
    draws = sample(meter := meter_of(hard), hard.peaks, np.random.default_rng(0))
    assert not meter.over and draws.diagnostics["effective_size"] < 1000


@pytest.mark.parametrize("reports", [1, 3, 40])
def test_time_that_runs_out_gives_the_draws_so_far(reports, monkeypatch):
    class Brief(Silent):
        made = 0

        def __call__(self, stage, fraction):
            assert 0 <= fraction <= 1
            self.made += 1

        def expired(self):
            return self.made >= reports

    target, progress = targets.twisted(24), Brief()
    monkeypatch.setattr(chains, "SAMPLING", replace(SAMPLING, gradient_seconds=np.inf))
    draws = sample(meter_of(target, progress=progress), target.peaks, np.random.default_rng(0))
    assert progress.made <= reports + 1 and np.isfinite(draws.x).all() and len(np.unique(draws.x[:, 0])) > 20


def test_a_density_that_is_full_of_holes_is_reported_and_not_passed_to_the_chains():
    target = targets.curved_funnel()
    whole = target.total
    target.total = lambda x: np.where(x[:, 1] * 1e6 % 1 < 0.3, np.nan, whole(x) + 3 * np.sin(1e6 * x[:, 0]))
    diagnostics = sample(meter_of(target), target.peaks, np.random.default_rng(0)).diagnostics
    assert diagnostics["failed_share"] == pytest.approx(0.3, abs=0.05)
    assert diagnostics["sampler"] == "importance"


@pytest.mark.parametrize(
    ("value", "words"), [(np.nan, "could not be followed"), (-np.inf, "data are impossible")]
)
def test_a_density_that_is_nowhere_finite_names_its_cause(value, words):
    target = targets.curved_funnel()
    target.total = lambda x: np.full(len(x), value)
    with pytest.raises(InferenceError, match=words):
        sample(meter_of(target), target.peaks, np.random.default_rng(0))
