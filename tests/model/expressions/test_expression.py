import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from ift.errors import InputError
from ift.model.document import Entry
from ift.model.expressions.algebra import divided
from ift.model.expressions.evaluate import ALIASES, ARITY, evaluator, functions
from ift.model.namespace import Namespace

quick = settings(max_examples=200, derandomize=True, deadline=None, database=None)


def tree(text, *declared):
    names = Namespace(None)
    names.declare("parameter", dict.fromkeys(declared, Entry(None, "test")))
    return names.expression(Entry(text, "test"))


def value(text, **scope):
    return float(evaluator(tree(text, *scope), np)(scope))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 * x^2 + 1", 19),
        ("-x^2", -9),
        ("2^x^2", 512),
        ("x**-1 * 6", 2),
        ("1e5 / 1E+4 + .5 + 007", 17.5),
        ("(x > 1) + (x > 2) - (x > 5)", 2),
        ("where(1 < x < 2, 10, 20)", 20),
        ("where(x > 1 & x < 4, 10, 20)", 10),
        ("x < 1 or x == 3", 1),
        ("max(1, x, 2) + min(x, 0)", 3),
        ("7 % x", 1),
        ("cos(pi * x)", -1),
        ("2 × x − x²", -3),
    ],
)
def test_values(text, expected):
    assert value(text, x=3.0) == pytest.approx(expected)


@pytest.mark.parametrize(
    "name", ["lambda", "on", "β", "I", "E", "gamma", "None", "and", "if", "_0", "exp", "pi"]
)
def test_any_identifier_is_a_name(name):
    assert value(f"{name} * exp(0) + 2 * {name}", **{name: 2.0}) == 6


def test_micro_sign_and_mu_are_one_name():
    assert tree("\u00b5", "\u03bc") == "\u03bc"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').getcwd()", "not allowed"),
        ("x.real", "not allowed"),
        ("x[0]", "not allowed"),
        ("eval(x)", "unknown function"),
        ("x if x else 1", r"where\(condition"),
        ("2x", "missing before 'x'"),
        ("x(1 - x)", "not a function"),
        ("exp(x", "parentheses"),
        ("0,5 * x", "comma"),
        ("sqrt(x, 2)", "takes 1 argument"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("9**9**9", "too large"),
        ("x / 0", "divides by zero"),
        ("(" * 500 + "x" + ")" * 500, "deep"),
        ("-" * 5000 + "x", "deep"),
        ("x" + "+x" * 4000, "deep"),
        ("x + " * 5000, "characters"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        tree(text, "x")


def test_the_deepest_expression_allowed_can_be_differentiated():
    function = evaluator(tree("x" + " + x" * 199, "x"), jnp)
    assert jax.jit(jax.grad(lambda x: function({"x": x})))(1.0) == 200


def test_numpy_and_jax_agree_on_every_function():
    def everything(xp, x):
        table = functions(xp)
        return {n: table[n](*[x + (n == "arccosh"), 0.7, 0.9][: count or 3]) for n, count in ARITY.items()}

    in_numpy, in_jax = everything(np, 0.4), jax.jit(lambda x: everything(jnp, x))(0.4)
    assert in_numpy == pytest.approx({name: float(x) for name, x in in_jax.items()})
    assert in_numpy["logistic"] == special.expit(0.4)
    assert set(ALIASES.values()) <= set(ARITY)


def test_gradient_ignores_the_branch_not_taken():
    function = evaluator(tree("where(x > 0, sqrt(x), 2 * x)", "x"), jnp)
    slope = jax.jit(jax.vmap(jax.grad(lambda x: function({"x": x}))))
    np.testing.assert_allclose(slope(np.array([-1.0, 0.0, 4.0])), [2, 2, 0.25])


def test_a_square_has_its_curvature_at_zero():
    function = evaluator(tree("x^2", "x"), jnp)
    assert jax.jit(jax.hessian(lambda x: function({"x": x})))(0.0) == 2


OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul}
arithmetic = st.recursive(
    st.sampled_from([("x", 1.5), ("y", -0.25), ("2", 2.0), ("1e-1", 0.1)]),
    lambda inner: (
        st.builds(
            lambda a, sign, b: (f"({a[0]} {sign} {b[0]})", OPERATIONS[sign](a[1], b[1])),
            inner,
            st.sampled_from(list(OPERATIONS)),
            inner,
        )
        | inner.map(lambda a: (f"-{a[0]}", -a[1]))
        | inner.map(lambda a: (f"({a[0]} / y)", a[1] / -0.25))
        | inner.map(lambda a: (f"sin({a[0]})", math.sin(a[1])))
    ),
    max_leaves=10,
)


@quick
@given(arithmetic)
def test_agrees_with_python_and_survives_cancelling(case):
    text, expected = case
    assert value(text, x=1.5, y=-0.25) == pytest.approx(expected, abs=1e-9)
    over_x = evaluator(divided(tree(text, "x", "y"), "x"), np)({"x": 1.5, "y": -0.25})
    assert over_x == pytest.approx(expected / 1.5, abs=1e-9)


@quick
@given(st.lists(st.sampled_from([*"x1.e(),+-*/^<>=&|% ", "**", "exp", "and", "min"]) | st.text(max_size=1)))
def test_any_text_is_read_or_refused(pieces):
    try:
        node = tree("".join(pieces), "x")
    except InputError as error:
        assert str(error).startswith("test: ")
    else:
        with np.errstate(all="ignore"):
            assert np.shape(evaluator(node, np)({"x": 0.5, "<time>": 0.0})) == ()
