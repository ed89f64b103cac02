"""The expression parser, against Python's own arithmetic."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lrsg_mpi import InputError
from lrsg_mpi.expressions.parser import FUNCTIONS, MAX_DEPTH, MAX_LENGTH, Expression

X, Y, Z = 0.3, 0.7, -1.5
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def value(text):
    return float(np.ravel(Expression(text)(np.array([X]), np.array([Y]), np.array([Z])))[0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*3 - 4/8", 6.5),
        ("1 - 2 - 3", -4),
        ("8 / 4 / 2", 1),
        ("-x**2", -(X**2)),
        ("2**-1 * 4", 2),
        ("2**3**2", 512),
        ("1 + x^2", 1 + X**2),
        ("SIN(Pi * X) + 1E-1 + .5 + 007.", math.sin(math.pi * X) + 7.6),
        ("2 \u00d7 x \u2212 \u03c0\u00a0\n", 2 * X - math.pi),
        ("(x < y) + (x < y) - (x >= y)", 2),
        ("0.2 < x <= 0.3", 1),
        ("0.4 < x < 2", 0),
        ("x < 1 and not y < 1 or z == -1.5", 1),
        ("x < 1 and y != 0.7", 0),
        ("max(x, y, z) - min(x, y) + hypot(3, 4)", 5.4),
        ("where(z > 0, sqrt(z), erf(x))", math.erf(X)),
        ("atan2(y, x) + arcsin(x) + ln(e) + 7 % 4", math.atan2(Y, X) + math.asin(X) + 4),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


def test_z_is_zero_in_the_plane():
    assert Expression("x + z")(np.array([2.0]), np.array([5.0])) == [2.0]


@pytest.mark.parametrize("text", ["sqrt(z) < 1", "where(log(z), 1, 2)", "max(sqrt(z), 1)", "not sqrt(z)"])
def test_an_undefined_value_is_not_hidden(text):
    assert math.isnan(value(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "ends too early"),
        ("(x + 1", "ends too early"),
        ("x + 1)", "brackets"),
        ("2x", r"2\*x"),
        ("1,5", "decimals with a point"),
        ("sinn(x)", "Did you mean 'sin"),
        ("sin x", "Give it 1"),
        ("max(x)", "2 or more"),
        ("x < 1 & y < 1", "'and'"),
        ("x = 1", "=="),
        ("1 if x else 2", "where"),
        ("__import__('os')", "unknown name"),
        ("x.real", "character 2"),
        ("[x]", "round bracket"),
        ("9**9**9", "not finite"),
        ("x + 1/0", "not finite"),
        ("1e999", "not finite"),
        ("(" * 1000 + "x" + ")" * 1000, "nested deeper"),
        ("-" * 1000 + "x", "nested deeper"),
        ("x**" * 1000 + "x", "nested deeper"),
        ("x+" * MAX_LENGTH + "x", "the limit is"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        Expression(text)


def test_expressions_at_the_limits_work():
    terms = MAX_LENGTH // 2
    assert value("+".join("x" * terms)) == pytest.approx(terms * X)
    assert value("(" * MAX_DEPTH + "x" + ")" * MAX_DEPTH) == X


def combined(children):
    """Pairs of a text, bracketed only where precedence needs it, and (value, precedence)."""

    def bracket(child, level):
        return child[0] if child[2] >= level else f"({child[0]})"

    def binary(left, operator, right):
        level = 1 if operator in "+-" else 2
        result = {"+": left[1] + right[1], "-": left[1] - right[1], "*": left[1] * right[1]}[operator]
        return f"{bracket(left, level)} {operator} {bracket(right, level + 1)}", result, level

    return st.one_of(
        st.builds(binary, children, st.sampled_from("+-*"), children),
        children.map(lambda child: (f"-{bracket(child, 3)}", -child[1], 3)),
        children.map(lambda child: (f"abs({child[0]})", abs(child[1]), 5)),
        children.map(lambda child: (f"{bracket(child, 5)}^2", child[1] ** 2, 4)),
    )


LEAVES = st.sampled_from([("x", X, 5), ("y", Y, 5), ("z", Z, 5), ("2", 2.0, 5), ("0.125", 0.125, 5)])


@SEEDED
@given(st.recursive(LEAVES, combined, max_leaves=12))
def test_precedence_agrees_with_the_tree_that_was_printed(tree):
    assert value(tree[0]) == pytest.approx(tree[1], rel=1e-9, abs=1e-9)


WORDS = ["pi", "1e308", "**", "==", " and ", " not ", *"xy19e.,(()) +-*/^%<'\u0130\u00b2\u0663\0"]
WORDS += [f"{name}(" for name in list(FUNCTIONS)[::6]]


@SEEDED
@given(st.lists(st.sampled_from(WORDS), max_size=8).map("".join))
def test_any_text_is_a_real_function_or_is_refused_with_a_message(text):
    try:
        expression = Expression(text)
    except InputError as error:
        assert str(error).startswith("The expression")
    else:
        result = np.asarray(expression(np.array([X, 0.0]), np.array([Y, 0.0])))
        assert result.dtype == np.float64 and result.shape in ((), (2,))
