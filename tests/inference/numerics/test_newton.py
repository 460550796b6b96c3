import numpy as np
import pytest

from ift.inference.numerics.newton import Quadratic, minimise


def newton(energy, step, floor=np.inf):
    def model(rows, x):
        move = step(x)
        return Quadratic(
            energy(x), lambda better, _: (move, better & (np.abs(move).max(axis=1) < 1e-9)), floor
        )

    return model


def test_steps_that_overshoot_are_cut_back():
    # Beyond |x| = 1, full Newton steps on this function diverge.
    model = newton(lambda x: np.hypot(1, x[:, 0]), lambda x: -x * (1 + x**2))
    np.testing.assert_allclose(minimise(model, np.array([[0.5], [3.0], [-40.0]]), 200), 0, atol=1e-8)


@np.errstate(all="ignore")
def test_a_step_out_of_the_domain_is_cut_back_and_a_start_there_is_left():
    model = newton(lambda x: (x - np.log(x))[:, 0], lambda x: x - x**2)
    np.testing.assert_allclose(minimise(model, np.array([[5.0], [-2.0]]), 60)[:, 0], [1, -2])


@pytest.mark.parametrize(("watch", "arrives"), [(0, False), (1, True)])
def test_a_watched_step_crosses_a_narrow_curved_valley(watch, arrives):
    def step(x):
        along = 1 - x[:, 0]
        return np.column_stack([along, x[:, 0] ** 2 - x[:, 1] + 2 * x[:, 0] * along])

    model = newton(lambda x: 1e8 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (1 - x[:, 0]) ** 2, step, floor=0.0)
    assert np.allclose(minimise(model, np.array([[-1.0, 1.0]]), 10, watch), 1) == arrives
