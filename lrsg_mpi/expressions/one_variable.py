"""An expression in one variable as a factor: in closed form where it has one, or else for quadrature."""

import math
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.expressions.grammar import quoted
from lrsg_mpi.expressions.operations import Call
from lrsg_mpi.expressions.parser import Expression
from lrsg_mpi.stochastic.distributions import Distribution
from lrsg_mpi.stochastic.factors import ONE, Factor, Univariate
from lrsg_mpi.stochastic.panel_rule import panel_rule

LOGARITHM_BASES = {"log": math.e, "ln": math.e, "log2": 2.0, "log10": 10.0}
_MOST_PRODUCTS = 12  # of a closed form; a longer one can lose digits by cancellation
_LARGEST_EXPONENT = 300.0  # its exponential can still be squared
_LARGEST_RATE = 15.0  # of an exponential whose square has a mean that fits in a float, for a normal germ


@dataclass(frozen=True)
class Formula:
    """An expression in one variable, as a function of that variable's germ."""

    expression: Expression
    law: Distribution

    @property
    def text(self) -> str:
        return self.expression.text

    def __call__(self, xi: Array) -> Array:
        values = np.clip(self.law.value(xi), *self.law.support)
        return np.asarray(self.expression(values={self.expression.names[0]: values}), dtype=np.float64)


def factor_of(expression: Expression, number: int, law: Distribution, *, whole: bool = False) -> Factor:
    """The expression in variable `number`, if its variance is finite. `whole` asks for a single product."""
    closed = _closed_form(expression, Factor.value(number, law), number)
    if closed is not None and not (whole and len(closed.products) > 1):
        return closed
    function = Univariate(functions=(Formula(expression, law),))
    rule = panel_rule(law, function)
    if rule.fault:
        name, value = expression.names[0], float(law.value(np.array(rule.place)))
        value = 0.0 if abs(value) < 1e-9 * law.deviation else value
        remedy = "Narrow its range."
        if law.support[0] == -math.inf:
            remedy = "A normal variable takes every value: make it lognormal or truncated-normal."
        raise InputError(
            f"its part {quoted(expression.text)} {rule.fault} near {name} = {value:.7g}. {remedy}"
        )
    return Factor.of([(number, function)])


def _closed_form(expression: Expression, variable: Factor, number: int) -> Factor | None:
    """A short sum of `xi**power * exp(rate * xi)`. Polynomials keep the Galerkin matrices sparse."""
    stack: list[Factor] = []
    for step in expression.steps:
        if not isinstance(step, Call):
            stack.append(variable if isinstance(step, str) else Factor.constant(step))
            continue
        try:
            result = _applied(step.name, stack[-step.arity :], number)
        except OverflowError:
            return None
        if result is None or len(result.products) > _MOST_PRODUCTS or not _is_moderate(result):
            return None
        stack[-step.arity :] = [result]
    return stack[0]


def _is_moderate(factor: Factor) -> bool:
    return all(
        abs(weight) < 1e150 and all(abs(function.rate) <= _LARGEST_RATE for _, function in product)
        for weight, product in factor.products
    )


def _applied(name: str, operands: list[Factor], number: int) -> Factor | None:
    match name, operands:
        case "+", _:
            return sum(operands[1:], operands[0])
        case "-", [operand]:
            return operand * -1.0
        case "-", [first, second]:
            return first + second * -1.0
        case "*", [first, second]:
            return first * second
        case "/", [first, second]:
            return (inverse := _power(second, -1.0, number)) and first * inverse
        case "sqrt", [base]:
            return _power(base, 0.5, number)
        case "**" | "pow", [base, exponent] if not exponent.variables:
            return _power(base, exponent.products[0][0], number)
        case "**" | "pow", [base, exponent]:
            return (logarithm := _logarithm(base, number)) and _exponential(logarithm * exponent, number)
        case "exp", [exponent]:
            return _exponential(exponent, number)
        case _, [operand] if name in LOGARITHM_BASES:
            return (logarithm := _logarithm(operand, number)) and logarithm * (
                1 / math.log(LOGARITHM_BASES[name])
            )
    return None


def _weight_and_rate(factor: Factor) -> tuple[float, float] | None:
    """Of a factor that is `weight * exp(rate * xi)`, with a weight other than 0."""
    split, *rest = factor.splits
    return None if rest or split.others or not split.weight else (split.weight, float(split.rates.sum()))


def _power(base: Factor, exponent: float, number: int) -> Factor | None:
    if (single := _weight_and_rate(base)) and (single[0] > 0 or exponent % 1 == 0):
        return Factor.of([(number, Univariate(rate=single[1] * exponent))]) * single[0] ** exponent
    if exponent % 1 == 0 and 0 <= exponent < _MOST_PRODUCTS:
        return math.prod([base] * int(exponent), start=ONE)
    return None


def _logarithm(operand: Factor, number: int) -> Factor | None:
    if (single := _weight_and_rate(operand)) and single[0] > 0:
        return Factor.constant(math.log(single[0])) + Factor.germ(number) * single[1]
    return None


def _exponential(exponent: Factor, number: int) -> Factor | None:
    weights = {product: weight for weight, product in exponent.products}
    constant, rate = weights.pop((), 0.0), weights.pop(((number, Univariate(power=1)),), 0.0)
    if weights or abs(constant) > _LARGEST_EXPONENT:
        return None
    return Factor.of([(number, Univariate(rate=rate))]) * math.exp(constant)
