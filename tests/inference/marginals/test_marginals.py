import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import least_squares

from ift.inference.hooks import silent
from ift.inference.marginals.choice import marginal_for
from ift.inference.marginals.drawing import draws_of
from ift.inference.marginals.grouped_peaks import grouped_peaks
from ift.inference.marginals.solved import SolvedMarginal
from ift.inference.marginals.solved_peaks import shoot, solved_peaks
from ift.inference.marginals.standardised import Standardised
from ift.inference.numerics.arrow import Arrow
from ift.inference.numerics.environment import quiet_numerics
from ift.inference.search.solutions import solutions_on
from ift.model.builtin import builtin_model
from ift.settings.beta import BetaSchedule
from tests.inference.problems import AWKWARD, SPRING, searched, simulated, spring_smoother

SMOOTH = SPRING | {"simulate": SPRING["simulate"] | {"process_beta": None}}


def test_the_solvers_mode_is_that_of_nonlinear_least_squares():
    problem = simulated(SMOOTH)[0]
    run, found = problem.experiments[0], searched(problem)
    marginal, (peak,) = solved_peaks(found, 10**6)

    def residuals(u):
        drift = np.array([[0, 1], [-np.exp(u[0]), -np.exp(u[1] - 1)]])
        x = np.array([expm(drift * t)[0] @ (2 * u[2:]) for t in run.times])
        return np.append((x - run.measured[:, 0]) / 0.1, u)

    expected = least_squares(residuals, peak.centre)
    precision = expected.jac.T @ expected.jac
    crude = Arrow(0.01 * np.eye(2), np.zeros((1, 2, 2)), 0.01 * np.eye(2)[None])
    shot = shoot(marginal, found.mesh, peak.centre + 5 / np.sqrt(np.diag(precision)), crude)[0]
    gap, axes = shot.centre - expected.x, shot.covariance.colour(np.eye(4))
    assert gap @ precision @ gap < 0.25
    np.testing.assert_allclose(axes @ precision @ axes.T, np.eye(4), atol=0.1)


def test_a_mode_that_rounding_has_spoiled_still_goes_to_the_solver():
    """At a huge β the spline's place, curvature and energy are all off, differently on each processor."""
    found, rng = searched(simulated(SMOOTH)[0]), np.random.default_rng(0)
    schedule, (ladder, mode) = BetaSchedule("fixed", math.inf), found.best(False)
    sound = marginal_for(found, schedule, True, 0, rng)[1][0]
    spoiled = replace(
        mode, u=mode.u + 4 * sound.covariance.widths(), blocks=300 * np.eye(4)[None], energy=mode.energy + 50
    )
    marginal, (peak,) = marginal_for(replace(found, finishers=((ladder, spoiled),)), schedule, True, 0, rng)
    assert isinstance(marginal, SolvedMarginal)
    assert peak.overlaps(sound)
    np.testing.assert_allclose(peak.covariance.widths(), sound.covariance.widths(), rtol=0.1)


@pytest.mark.parametrize("beta", [50.0, math.inf])
def test_scoring_changes_nothing(beta):
    found, rng = searched(simulated(SMOOTH)[0], beta), np.random.default_rng(0)
    marginal, peaks = marginal_for(found, BetaSchedule("fixed", beta), True, 0, rng)
    x = peaks[0].draw(rng, 20)
    before = marginal.score(x)
    marginal.near(peaks[0].draw(rng, 3)).score(peaks[0].draw(rng, 70))
    for first, second in zip(before, marginal.score(x), strict=True):
        np.testing.assert_array_equal(first, second)
    with pytest.raises(ValueError, match="read-only"):
        found.rivals()[0].u[0, 0] = 0.0


def differences(function, x, sizes):
    steps = np.diag(sizes)
    return np.array([(function(point + steps) - function(point - steps)) / (2 * sizes) for point in x])


@pytest.mark.parametrize("beta", [20.0, "learned", math.inf])
@quiet_numerics()
def test_gradients_match_finite_differences(beta):
    """With doses, a log state, counts and a hierarchy, in plain coordinates and in standardised ones."""
    learned, rng = beta == "learned", np.random.default_rng(0)
    found = searched(simulated(AWKWARD)[0], math.inf if learned else beta)
    marginal, peaks = marginal_for(
        found, BetaSchedule(beta) if learned else BetaSchedule("fixed", beta), True, 0, rng
    )
    marginal = marginal.tightened().tightened() if beta == math.inf else replace(marginal, trusted_step=0.0)
    standardised, (top, *_) = grouped_peaks(marginal, peaks, silent)
    for target, peak in ((marginal, peaks[0]), (standardised, top)):
        x, widths = (peak.centre + peak.draw(rng, 3)) / 2, peak.covariance.widths()
        expected = differences(lambda x, target=target: target.score(x).total, x, 0.02 * widths)
        assert np.abs(expected * widths).max() > 0.5
        np.testing.assert_allclose(target.gradient(x) * widths, expected * widths, rtol=0.02, atol=0.02)


@quiet_numerics()
def test_the_gradient_at_finite_beta_is_the_kalman_filters():
    problem, rng = simulated(SPRING)[0], np.random.default_rng(0)
    marginal, (peak,) = marginal_for(searched(problem, 50.0), BetaSchedule("fixed", 50.0), True, 0, rng)
    marginal = replace(
        marginal,
        start_prior=marginal.start_prior._replace(
            free=np.ones(2, bool),
            centre=np.zeros((1, 2)),
            slope=np.zeros((1, 2)),
            curvature=np.full((1, 2), 0.25),
        ),
    )
    x = peak.draw(rng, 3)

    def exact(points):
        filters = (
            spring_smoother(problem.experiments[0], np.exp(u[0]), np.exp(u[1] - 1), 50)[0] for u in points
        )
        return np.fromiter(filters, float) - (points**2).sum(axis=1) / 2

    expected = differences(exact, x[:, :2], np.full(2, 1e-4))
    np.testing.assert_allclose(marginal.gradient(x)[:, :2], expected, rtol=0.02, atol=0.05)


@quiet_numerics()
def test_a_hierarchy_stays_standard_normal_as_beta_and_the_noise_move():
    """The model is linear, so each experiment's own unknown is exactly Gaussian given the rest."""
    source = {
        "experiment": "run",
        "parameters": {
            "mu": "normal(0, 2)",
            "sigma": "half_normal(1)",
            "rate": {"prior": "normal(mu, 1)", "per_experiment": True},
        },
        "states": {"x": {"initial": 0}},
        "equations": {"x": "rate"},
        "observations": {"y": "normal(x, sigma)"},
        "simulate": {"parameters": {"mu": 1, "sigma": 0.2}, "experiments": 6, "times": {"step": 0.5}, "T": 4},
    }
    rng = np.random.default_rng(0)
    marginal, peaks = marginal_for(searched(simulated(source)[0]), BetaSchedule("learned"), True, 0, rng)
    target = Standardised.at(marginal, peaks[0], over_beta=True)
    lowest = min(part.centre[2] for part in peaks[0].slices)
    for beta, noise in [(lowest, -3.0), (lowest + 0.2, 0.0), (1.5, 2.0)]:
        y = np.zeros((3, target.layout.size))
        y[:, :3] = peaks[0].centre[0], peaks[0].centre[1] + noise * peaks[0].covariance.widths()[1], beta
        y[:, 3:] = np.array([[0], [1], [-1]])
        terms = target.score(y).terms[:, 1:]
        np.testing.assert_allclose(terms[1:] - terms[0], -0.5, atol=0.1)


@quiet_numerics()
def test_far_draws_of_an_oscillator_are_not_given_up():
    """Along its ridge, the path that one anchor predicts is far from the one that each draw needs."""
    problem, rng = simulated(builtin_model("hes1"))[0], np.random.default_rng(0)
    solved, peaks = marginal_for(searched(problem), BetaSchedule("fixed", math.inf), True, 0, rng)
    drawn = draws_of(solved, peaks, 200, rng, silent).x
    marginal = marginal_for(searched(problem, 1e6), BetaSchedule("fixed", 1e6), True, 0, rng)[0]
    x = np.stack(
        [marginal.coordinates.pack(one, np.zeros(0)) for one in solved.coordinates.unconstrained(drawn)]
    )
    own = solutions_on(
        marginal.mesh,
        *solved.coordinates.constrain(drawn)[:2],
        tolerated=1.0,
        tolerance=1e-6,
        most_steps=5000,
    )
    gaps = marginal.solve(x, own)[0].total - marginal.score(x).total
    assert np.mean(~(gaps < 1)) < 0.005
