"""PEtab's formulas, and writing trees as text."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ift.formats.petab.formulas import parse_formula
from ift.formats.trees import chained, written
from ift.model.expressions.evaluate import Formulas
from ift.model.expressions.syntax import Call, ExpressionError, parse

SCOPE = {"a": 2.0, "b": 3.0}
QUICK = settings(max_examples=200, derandomize=True, deadline=None, database=None)
JOINTS = st.sampled_from(["+", "-", "*", "/", "**", "<", "==", "&", "|", "min"])
TREES = st.recursive(
    st.sampled_from(["a", "b", 0.5, -2.0, 1e-7]),
    lambda parts: (
        st.builds(Call, JOINTS, st.tuples(parts, parts))
        | st.builds(Call, st.just("negative"), st.tuples(parts))
    ),
    max_leaves=8,
)


def value(node):
    return Formulas((), (node,)).in_numpy(SCOPE)[0]


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("-a^b^a", -512),
        ("a^-1 - b - 1", -3.5),
        ("true || false && false", 0),  # they bind alike, from the left
        ("b > a > 1", 0),
        ("!(a < b) + !0", 1),
        ("log(8, a) + ln(1) + log10(1e2)", 5),
        ("piecewise(1, a > b, 2, a == 2, 3)", 2),
        ("arcsec(a) + coth(b)", math.acos(0.5) + 1 / math.tanh(3)),
    ],
)
def test_precedence_and_functions(text, wanted):
    assert value(parse_formula(text, {name: name for name in SCOPE})) == pytest.approx(wanted)


@QUICK
@given(TREES)
def test_written_text_reads_back_to_the_same_value(tree):
    np.testing.assert_equal(value(parse(written(tree))), value(tree))


@QUICK
@given(st.lists(st.sampled_from([*"ab()+-^!,.;1e ", "&&", "<=", "log", "piecewise", "max("])).map("".join))
def test_any_text_gives_a_number_or_a_message(text):
    with contextlib.suppress(ExpressionError):
        assert isinstance(parse_formula(text, SCOPE), float)


def test_a_long_sum_stays_within_the_limit_of_depth():
    assert value(parse(written(chained("+", 0.0, ["a"] * 1000)))) == 2000
