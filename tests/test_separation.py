"""Expressions with variables: their separated form must have the values of the expression itself."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lrsg_mpi import InputError
from lrsg_mpi.expressions.parser import Expression, check_name
from lrsg_mpi.expressions.separation import separate
from lrsg_mpi.stochastic.chaos import Chaos, Variable
from lrsg_mpi.stochastic.distributions import Beta, Lognormal, Normal, TruncatedNormal, Uniform
from lrsg_mpi.stochastic.factor_bounds import bounds
from lrsg_mpi.stochastic.factors import ONE

LAWS = {
    "k": Uniform(0.1, 2),
    "h": Beta(2, 3, 5, 25),
    "air": Normal(293, 3),
    "a": Normal(0, 1),
    "b": Normal(1, 0.2),
    "E": Lognormal(mean=3e10, std=6e9),
    "t": TruncatedNormal(-3, 1, -5, -1),
    "u": Uniform(0, 1),
} | {f"v{i}": Uniform(1, 2) for i in range(30)}
VARIABLES = [Variable(*pair) for pair in LAWS.items()]


def separated(text):
    return separate(Expression(text, LAWS), VARIABLES)


def check_values(text):
    generator = np.random.default_rng(0)
    x, y = 2 * generator.random((2, 40))
    values = {name: law.quantile(generator.random(40)) for name, law in LAWS.items()}
    xi = np.column_stack([law.germ(values[name]) for name, law in LAWS.items()])
    pairs = separated(text)
    parts = np.array([Expression(space.text)(x, y) * factor(xi) for space, factor in pairs])
    exact = Expression(text, LAWS)(x, y, values=values)
    assert np.isfinite(exact).all()
    np.testing.assert_allclose(parts.sum(axis=0), exact, rtol=1e-10, atol=1e-11 * np.abs(parts).max() + 1e-13)
    return pairs


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("k * (1 + x)", 1),
        ("k*x + 2*k*y - k/3", 1),
        ("1 / k", 1),
        ("h * air", 1),
        ("exp(a + 0.5 * b)", 1),
        ("10**(a + b - x)", 1),
        ("exp(4*air - 1172*b/b + a)", 1),
        ("sqrt(k * h)", 1),
        ("sqrt(t * (x - 3) * k)", 1),
        ("(a + b*x)**2", 3),
        ("log(k*h)", 1),
        ("log10(-t * E / (1 + x))", 2),
        ("k / (h * (1 + x))", 1),
        ("k / (2*h + h*x)", 1),
        ("where(x < 1, k, h)", 2),
        ("where(x > 1, k * sqrt(x - 1), 3)", 2),
        ("where(a > 0, x * sqrt(a), k)", 2),
        ("sin(2*pi*x + a)", 2),
        ("abs(a * (x - 1)) + max(k, 1) * y", 2),
        ("e**0.3 / E^2", 1),
        ("k*x - x*k", 1),
        ("exp(-5000 / air) * log(u) * u**-0.25", 1),
        ("*".join(f"v{i}" for i in range(30)), 1),
        ("+".join(f"v{i} * cos({i} * x)" for i in range(30)), 30),
    ],
    ids=lambda value: str(value)[:30],
)
def test_separated_values_and_the_number_of_terms(text, count):
    assert len(check_values(text)) == count


def _combined(children):
    binary = st.builds("({} {} {})".format, children, st.sampled_from("+-**/"), children)
    forms = ["exp({}/9)", "({})**2", "-{}", "sqrt(abs({}))", "cos({})", "log(1 + ({})**2)"]
    choice = st.builds("where({} < 1, {}, {})".format, st.sampled_from("xk"), children, children)
    return st.one_of(binary, binary, choice, st.builds(str.format, st.sampled_from(forms), children))


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(st.recursive(st.sampled_from(["x", "y", "k", "t", "v0", "1.5"]), _combined, max_leaves=6))
def test_any_expression_separates_rightly_or_is_refused(text):
    try:
        whole = Expression(text, LAWS)(0.3, 0.7, values=dict.fromkeys(LAWS, np.float64(1.1)))
        separated(text)
    except InputError as error:
        assert str(error).startswith("The expression")
    else:
        if np.isfinite(whole):
            check_values(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 + sin(k * x)", r"part 'sin\(k \* x\)' does not separate"),
        ("2 / (k + h) + 1", r"part '2 / \(k \+ h\)' does not"),
        ("x**k", "does not separate"),
        ("x * (x < k)", "part 'x < k'"),
        ("x / u", "no finite variance.* near u = 0"),
        ("1 / sqrt(u)", "no finite variance"),
        ("1 / (k - 0.777)**2", "near k = 0.777"),
        ("1 / b", "no finite variance.* near b = 0.*truncated-normal"),
        ("tan(k)", "near k = 1.57"),
        ("log(b)", "not a finite number"),
        ("sqrt(a * k)", "not a finite number"),
        ("sqrt(t * k)", "not a finite number"),
        ("exp(a**2 / 3)", "no finite variance"),
        ("exp(E / 1e10)", "not a finite number"),
        ("k * x / (h - h)", "not a finite number"),
        ("sin(1e9 * k)", "too fast"),
        ("(k + h*x + a*y + b)**1000000000", "limit of 1,000 terms"),
        ("*".join(f"(v{i} + x)" for i in range(30)), "limit of 1,000 terms"),
    ],
    ids=lambda text: text[:24],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        separated(text)


def test_linear_parts_stay_sparse_and_jumps_are_known():
    chaos = Chaos.of_degree(VARIABLES[:1], 6)
    (certain, one), (space, factor) = separated("y + (3*k - 1) / 2 * (x < 1)")
    assert one == ONE and space.can_jump and not certain.can_jump
    assert chaos.galerkin(factor.centred(list(LAWS.values()))).nnz == 12
    assert not separated("x * (k > 1)")[0][0].can_jump


@pytest.mark.parametrize(
    ("text", "low", "high"),
    [
        ("k * h", 0.5, 50),
        ("1 / k - u", -0.5, 10),
        ("k * t * (u - 0.25) + (v0 - 1.5)**2", -7.5, 2.75),
        ("air", -np.inf, np.inf),
        ("exp(a + b) * k", 0, np.inf),
        ("E / 1e10", 0, np.inf),
        ("2 + sin(a)", 1, 3),
    ],
)
def test_bounds(text, low, high):
    [(space, factor)] = separated(text)
    found = bounds(factor * space.constant, list(LAWS.values()))
    assert found == pytest.approx((low, high), abs=3e-3)


def test_names():
    values = {"k": 1.0, "K": 2.0, "E": 5.0, "λ_1": 7.0, "ताप": 11.0, "de\u0301bit": 13.0, "max": 17.0}
    expression = Expression("k + 10*K + e + 1E2 + Λ_1 * ताप + DÉBIT + max(max, PI)", values)
    assert expression(values=values) == 1 + 20 + 5 + 100 + 77 + 13 + 17
    assert set(expression.names) == set(values) and not expression.uses_space
    assert Expression("2 * x", ["x"], in_space=False)(values={"x": 4.0}) == 8
    with pytest.raises(InputError, match="unknown name 'y'"):
        Expression("y", ["k"], in_space=False)
    with pytest.raises(InputError, match="could be ab or AB"):
        Expression("Ab", ["ab", "AB"])
    for name in ("E", "λ_1", "ताप"):
        check_name(name)
    for name in ("X", "pi", "Exp", "and", "2a", "a-b", "", 3):
        with pytest.raises(InputError, match="cannot name"):
            check_name(name)
