import numpy as np

from ift.inference.checks.tuning import CHECKS
from ift.inference.search.streaks import pull_correlation


def test_a_streak_counts_unless_it_is_far_below_the_stated_noise():
    wave, weight, experiment = np.sin(np.arange(60) / 4)[:, None], np.ones((60, 1)), np.zeros(60, int)
    assert pull_correlation(wave, weight, experiment) > 0.9
    assert pull_correlation(0.6 * wave, weight, experiment) > CHECKS.correlation
    assert pull_correlation(0.1 * wave, weight, experiment) < 0.05
