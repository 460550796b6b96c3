import numpy as np
import pytest

from ift.basis.bspline import bspline_design
from ift.basis.dense import dense_design
from ift.basis.pinning import pinned_design
from ift.settings.basis import Basis

BASES = [Basis("bspline", 12), Basis("bspline", 9, degree=5), Basis("fourier", 11), Basis("rbf", 15)]
NO_CORNERS = np.zeros(0)
S = np.linspace(0.003, 0.997, 200)


@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_slopes_match_finite_differences(basis):
    above, below = (pinned_design(basis, S + step, NO_CORNERS)[0] for step in (1e-6, -1e-6))
    np.testing.assert_allclose(pinned_design(basis, S, NO_CORNERS)[1], (above - below) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_only_the_initial_state_counts_at_the_start(basis):
    values, _ = pinned_design(basis, np.zeros(1), NO_CORNERS)
    np.testing.assert_allclose(values[0], np.eye(basis.size)[0], atol=1e-14)


@pytest.mark.parametrize("basis", BASES[2:], ids=repr)
def test_pinning_only_solves_for_the_first_coefficient(basis):
    coefficients = np.random.default_rng(0).normal(size=basis.size)
    start = dense_design(basis, np.zeros(1))[0][0] @ coefficients
    pinned = pinned_design(basis, S, NO_CORNERS)[0] @ np.append(start, coefficients[1:])
    np.testing.assert_allclose(pinned, dense_design(basis, S)[0] @ coefficients, atol=1e-12)


def test_dense_bases_are_the_papers_by_default():
    fourier, rbf = (dense_design(Basis(name), S)[0] for name in ("fourier", "rbf"))
    assert (fourier.shape[1], rbf.shape[1]) == (41, 100)
    expected = np.column_stack([np.ones_like(S), np.cos(np.pi * S), np.sin(20 * np.pi * S)])
    np.testing.assert_allclose(fourier[:, [0, 1, 40]], expected, atol=1e-12)
    np.testing.assert_allclose(rbf[:, 33], np.exp(-((S - 1 / 3) ** 2) / (2 * 0.02**2)), atol=1e-12)


@pytest.mark.parametrize("size", [10, 11, 30])
def test_splines_draw_a_corner_exactly(size):
    values, _ = bspline_design(S, size, 3, np.array([0.3, 0.35]))
    bent = np.abs(S - 0.3) - np.abs(S - 0.35) * S
    assert values.shape[1] == size
    np.testing.assert_allclose(values @ np.linalg.lstsq(values, bent)[0], bent, atol=1e-10)
