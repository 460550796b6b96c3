import numpy as np

from ift.runs.statistics import spread


def test_it_agrees_with_numpy_across_blocks_and_missing_draws():
    rng = np.random.default_rng(0)
    draws = 1e9 + rng.normal(size=(500, 300, 2))
    draws[rng.random(draws.shape) < 0.1] = np.nan
    before = draws.copy()
    found = spread(draws)
    np.testing.assert_array_equal(draws, before)
    np.testing.assert_allclose(found[2:], np.nanquantile(draws, [0.05, 0.5, 0.95], axis=0), rtol=1e-15)
    np.testing.assert_allclose(found.mean, np.nanmean(draws, axis=0), rtol=1e-14)
    np.testing.assert_allclose(found.sd, np.nanstd(draws, axis=0, ddof=1), rtol=1e-6)


def test_infinite_and_absent_draws():
    found = spread(np.array([[np.inf, np.nan]] * 3))
    np.testing.assert_array_equal(found.q50, [np.inf, np.nan])
    assert np.isnan(found.sd).all()
