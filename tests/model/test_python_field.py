"""A Python vector field is known by what it computes, not by which object it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ift
from ift.model.reader import read_model

MODEL = {
    "parameters": {"k": "lognormal(-1, 1)"},
    "states": {"x": {"initial": "lognormal(2, 1)", "scale": 10}},
    "observations": {"y": "normal(x, 0.05)"},
}


def slope(model):
    """Of the field in x, at k = 1."""
    return float(jax.jacfwd(model.field, 1)(0.0, np.ones(1), np.ones(2), np.zeros(0))[0, 0])


def scalar(gain):
    return lambda x: float(gain[0]) * x


def array(gain):
    return lambda x: x * gain


def branch(gain):
    times = scalar(gain)
    return lambda x: jax.lax.cond(x[0] > 0, times, jnp.negative, x)


def forward_rule(gain):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, dx: (x[0], float(gain[0]) * dx[0]))
    return function


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("form", [scalar, array, branch, forward_rule])
def test_a_model_keeps_and_is_keyed_on_the_constants_it_was_read_with(form, jit):
    gain = np.ones(1)
    times = jax.jit(form(gain)) if jit else form(gain)
    source = MODEL | {"equations": lambda t, x, p: -p["k"] * times(x)}
    first, again = read_model(source), read_model(source)
    gain += 1e-12
    second = read_model(source)
    assert first == again != second and hash(first) == hash(again)
    assert (slope(first), slope(second)) == (-1, -1 - 1e-12)


def test_a_reverse_rule_is_part_of_the_key():
    def model(gain):
        function = jax.custom_vjp(lambda x: x)
        function.defvjp(lambda x: (x, None), lambda _, dy: (gain * dy,))
        return read_model(MODEL | {"equations": lambda t, x, p: -p["k"] * function(x)})

    assert model(1.0) == model(1.0) != model(2.0)


def test_doubling_a_captured_gain_halves_the_rate():
    t = np.linspace(0, 6, 13)
    table, gain = pd.DataFrame({"t": t, "y": 8 * np.exp(-0.4 * t)}), 1.0
    model = MODEL | {"equations": lambda t, x, p: -gain * p["k"] * x}
    first = ift.fit(model, table, beta=np.inf).parameters.loc["k", "q50"]
    gain = 2.0
    second = ift.fit(model, table, beta=np.inf).parameters.loc["k", "q50"]
    assert (first, second) == pytest.approx((0.4, 0.2), rel=0.01)
