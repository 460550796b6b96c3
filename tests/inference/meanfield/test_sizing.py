import numpy as np
import pytest

from ift.inference.meanfield import options
from ift.inference.meanfield.guides import UnknownsGuide
from ift.inference.meanfield.sizing import MOST_GROWN, grown
from ift.inference.search.first_fit import FirstFit
from ift.settings.basis import Basis
from tests.inference.meanfield.driven import DRIVEN, problem_of

CLOCK = np.linspace(0, 4, 700)


def size_for(path, beta):
    fit = FirstFit(np.zeros((1, 2)), np.ones(1), (CLOCK,), (path[:, None],))
    return grown(problem_of(), Basis("fourier", 41), fit, beta).size


@pytest.mark.parametrize("cycles", [2, 15, 40])
def test_the_series_grows_until_it_holds_the_paths_frequency(cycles):
    """With a period of twice the record, the frequency of n cycles is that of pair 2n."""
    needed = max(4 * cycles + 1, 41)
    assert needed <= size_for(np.sin(2 * np.pi * cycles * CLOCK / 4 + 0.3), 1e4) <= 1.3 * needed


def test_more_trust_takes_more_functions_up_to_a_limit():
    pulse = 1 / (1 + (6 * (CLOCK - 2)) ** 2)
    assert size_for(pulse, 1e-2) == 41 < size_for(pulse, 1e3) < size_for(pulse, 1e6)
    assert size_for(np.abs(CLOCK - 2), 1e9) == MOST_GROWN


def test_a_size_that_was_given_is_kept():
    assert options.size_is_open(problem_of(), Basis())
    assert not options.size_is_open(problem_of(), Basis(size=41))
    assert not options.size_is_open(problem_of(), Basis("rbf"))
    assert not options.size_is_open(problem_of(DRIVEN | {"meanfield": {"terms": 20}}), Basis())


def test_the_factor_of_a_linear_guide_is_what_draws_from_it():
    model, rng = problem_of().model, np.random.default_rng(0)
    guide = UnknownsGuide(*(rng.normal(size=shape) for shape in (4, 4, (1, 1), (3, 1, 2))))
    noise, factor = rng.normal(size=4), guide.factor(model)
    np.testing.assert_allclose(guide.draw(model, noise), guide.mean + factor @ noise)
    assert np.count_nonzero(np.tril(factor, -1)) == 3 and not np.triu(factor, 1).any()
