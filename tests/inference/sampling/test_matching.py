import numpy as np

from ift.inference.sampling.matching import Scored, matched, matching_seconds
from ift.inference.sampling.transport import Transport


def thin_ridge(x):
    return -(x[:, 0] ** 2 + x[:, 1] ** 2 + ((x[:, 2] - 0.3 * x[:, 0] ** 2 - 0.2 * x[:, 1]) / 0.05) ** 2) / 2


def draws(rng, count, across=1.0):
    x = rng.standard_normal((count, 3)) * [1.2, 0.8, across]
    x[:, 2] = 0.3 * x[:, 0] ** 2 + 0.2 * x[:, 1] + 0.05 * x[:, 2]
    return x


def scatter(transport, x):
    z, log_jacobian = transport.forward(x)
    return np.std(thin_ridge(x) + (z**2).sum(axis=1) / 2 - log_jacobian)


def test_log_densities_place_a_ridge_that_a_few_draws_cannot():
    rng = np.random.default_rng(0)
    few, tried, fresh = draws(rng, 30), draws(rng, 400, across=3), draws(rng, 2000)
    start = Transport.fitted(few, np.ones(len(few)), np.cov(few.T), np.eye(3))
    transport = matched([start], Scored(tried, thin_ridge(tried) + 1.5))
    assert scatter(transport, fresh) < 0.3 < scatter(start, fresh) / 2


def test_too_few_points_within_reach_are_not_matched():
    x = draws(np.random.default_rng(0), 400)
    assert matching_seconds(Scored(x, np.zeros(400))) < 1
    assert matching_seconds(Scored(x, np.where(np.arange(400) < 20, 0, -100.0))) == np.inf
