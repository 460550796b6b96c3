import jax
import numpy as np
import pytest

from ift.inference.numerics.sparse import factorised, planned, solved
from ift.inference.solver.steppers import rosenbrock


@pytest.mark.parametrize("density", [0.0, 0.2, 1.0])
def test_solves_agree_with_lapack(density):
    rng = np.random.default_rng(0)
    nonzero = (rng.random((9, 9)) < density) | np.eye(9, dtype=bool)
    matrices = (rng.standard_normal((2, 9, 9)) + 6 * np.eye(9)) * nonzero
    pattern, right = planned(nonzero), rng.standard_normal((2, 9))
    got = solved(pattern, factorised(pattern, matrices[:, pattern.rows, pattern.columns].T), right.T)
    np.testing.assert_allclose(got.T, np.linalg.solve(matrices, right[..., None])[..., 0], rtol=1e-10)
    assert all(nonzero[:, pattern.colours == colour].sum(axis=1).max() == 1 for colour in pattern.colours)


def test_the_stiff_step_is_of_order_five():
    h = np.array([0.04, 0.02])
    step = jax.jit(
        lambda h: rosenbrock(lambda t, z: -2 * (1 + t)[None] * z**2, 0 * h, np.full((1, 2), 0.5), h)
    )
    errors = np.abs(step(h)[0][0] - 1 / (1 + (1 + h) ** 2))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(6, abs=0.4)
