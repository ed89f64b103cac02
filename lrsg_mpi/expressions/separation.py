"""Writes an expression in space and in random variables as a sum of (function of space) x (factor)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from lrsg_mpi.errors import InputError
from lrsg_mpi.expressions.grammar import quoted
from lrsg_mpi.expressions.one_variable import LOGARITHM_BASES, Formula, factor_of
from lrsg_mpi.expressions.operations import Call
from lrsg_mpi.expressions.parser import Expression
from lrsg_mpi.expressions.product_sums import (
    MAX_PRODUCTS,
    SPACE,
    UNIT,
    Sum,
    added,
    as_addends,
    as_product,
    atom_sum,
    by_subject,
    multiplied,
    product_of,
    require_few,
    scaled,
    subject,
    weighted_sum,
)
from lrsg_mpi.stochastic.chaos import Variable
from lrsg_mpi.stochastic.factors import ONE, Factor

_HIGHEST_POWER = 20  # of a sum that is multiplied out; higher ones lose their digits by cancellation
_MOST_EXPANDED = 64  # products of one monomial; past it, each variable's polynomial stays whole
_TYPICAL_GERMS = np.array([0.0, 0.0137, -0.31, 0.43])


def separate(expression: Expression, variables: Sequence[Variable]) -> list[tuple[Expression, Factor]]:
    """Pairs of a function of space and a factor, whose products add up to the expression.

    The factors are normalised and distinct, and number the variables as `variables` does. The pair with
    the factor 1, if there is one, comes first. There is at least one pair.
    """
    if not expression.names:
        return [(expression, ONE)]
    try:
        with np.errstate(all="ignore"):
            return _Separator(variables).pairs(expression)
    except InputError as error:
        raise InputError(f"The expression {quoted(expression.text)} cannot be used: {error}") from None


@dataclass(frozen=True)
class _Part:
    expression: Expression
    subjects: frozenset[str]
    expanded: Sum | None = None  # None for an atom

    @property
    def terms(self) -> Sum:
        return atom_sum(self.expression) if self.expanded is None else self.expanded


class _Separator:
    def __init__(self, variables: Sequence[Variable]) -> None:
        self.numbers = {variable.name: number for number, variable in enumerate(variables)}
        self.laws = {variable.name: variable.distribution for variable in variables}
        self.factors: dict[tuple[Expression, bool], Factor] = {}

    def pairs(self, expression: Expression) -> list[tuple[Expression, Factor]]:
        by_space: dict[Expression | None, list[Factor]] = {}
        for monomial, weight in self._expand(expression).items():
            atoms = by_subject(monomial)
            space = atoms.pop(SPACE, None)
            by_space.setdefault(space, []).append(self._factor(atoms) * weight)
        require_few(sum(len(f.products) for group in by_space.values() for f in group), 4 * MAX_PRODUCTS)
        by_factor: dict[Factor, list[tuple[float, Expression | None]]] = {ONE: []}
        for space, group in by_space.items():
            total = Factor.sum(product for factor in group for product in factor.products)
            if not all(math.isfinite(weight) for weight, _ in total.products):
                raise InputError("it is not a finite number. Keep values defined and below 1e308.")
            scale, factor = total.normalised()
            by_factor.setdefault(factor, []).append((scale, space))
        pairs = [(weighted_sum(spaces), factor) for factor, spaces in by_factor.items()]
        return [pair for pair in pairs if pair[0].constant != 0] or pairs[:1]

    def _factor(self, atoms: dict[str, Expression]) -> Factor:
        factors = [self._atom_factor(atom, whole=False) for atom in atoms.values()]
        if math.prod(len(factor.products) for factor in factors) > _MOST_EXPANDED:
            factors = [self._atom_factor(atom, whole=True) for atom in atoms.values()]
        return math.prod(factors, start=ONE)

    def _atom_factor(self, atom: Expression, *, whole: bool) -> Factor:
        if (atom, whole) not in self.factors:
            name = subject(atom)
            self.factors[atom, whole] = factor_of(atom, self.numbers[name], self.laws[name], whole=whole)
        return self.factors[atom, whole]

    def _expand(self, expression: Expression) -> Sum:
        stack: list[_Part] = []
        for part in expression.parts():
            step = part.steps[-1]
            if not isinstance(step, Call):
                stack.append(_Part(part, frozenset([subject(part)] if isinstance(step, str) else [])))
                continue
            operands = stack[-step.arity :]
            subjects = frozenset().union(*(operand.subjects for operand in operands))
            terms = None
            # A number in front of a variable becomes a weight, so that `2*k*x` and `k*x` are alike.
            is_multiple = step.name == "*" and SPACE not in subjects and not all(o.subjects for o in operands)
            if len(subjects) > 1 or is_multiple:
                terms = self._applied(step.name, operands)
                if terms is None:
                    raise InputError(
                        f"its part {quoted(part.text)} does not separate into a sum of products of a "
                        "function of space and functions of single variables. Rewrite it, as with a few "
                        "terms of its series."
                    )
            stack[-step.arity :] = [_Part(part, subjects, terms)]
        return stack[0].terms

    def _applied(self, name: str, operands: list[_Part]) -> Sum | None:
        first, last = operands[0].terms, operands[-1].terms
        match name:
            case "+":
                return added(*(operand.terms for operand in operands))
            case "-":
                return added(first if operands[1:] else {}, scaled(last, -1))
            case "*":
                return multiplied(first, last)
            case "/":
                return None if (inverse := self._power(last, -1)) is None else multiplied(first, inverse)
            case "sqrt":
                return self._power(first, 0.5)
            case "**" | "pow":
                if (exponent := operands[1].expression.constant) is not None:
                    return self._power(first, exponent)
                if (base := operands[0].expression.constant) is not None and base > 0:
                    return self._exponential(scaled(last, math.log(base)))
            case "exp":
                return self._exponential(first)
            case "expm1" if (power := self._exponential(first)) is not None:
                return added(power, {UNIT: -1.0})
            case "sin" | "cos":
                return _wave(name, first)
            case "abs" | "sign" | "cbrt" if product := as_product(first):
                atoms = [Expression.combined(name, atom) for atom in by_subject(product[1]).values()]
                return scaled(product_of(atoms), float(Call(name, 1)(product[0])))
            case "where" if len(operands[0].subjects) <= 1:
                return _choice(operands[0].expression, operands[1].terms, last)
            case _ if name in LOGARITHM_BASES and (positive := self._positive_atoms(first)):
                logarithms = [atom_sum(Expression.combined(name, atom)) for atom in positive[1]]
                return added({UNIT: float(Call(name, 1)(positive[0]))}, *logarithms)
        return None

    def _typical(self, atom: Expression) -> float:
        """A value other than 0 that a variable's atom takes near its median, if there is one."""
        values = Formula(atom, self.laws[subject(atom)])(_TYPICAL_GERMS)
        return float(next((value for value in values if value and np.isfinite(value)), 0.0))

    def _positive_atoms(self, terms: Sum) -> tuple[float, list[Expression]] | None:
        """A product's weight and atoms, with the signs moved so that all are positive if the product is."""
        if (product := as_product(terms)) is None:
            return None
        weight, atoms = product[0], by_subject(product[1])
        for name, atom in atoms.items():
            if name != SPACE and self._typical(atom) < 0:
                weight, atoms[name] = -weight, Expression.combined("*", -1, atom)
        if weight < 0 and SPACE in atoms:
            weight, atoms[SPACE] = -weight, Expression.combined("*", -1, atoms[SPACE])
        return weight, list(atoms.values())

    def _power(self, base: Sum, exponent: float) -> Sum | None:
        if exponent % 1:
            if (positive := self._positive_atoms(base)) is None:
                return None
            powers = product_of(Expression.combined("**", atom, exponent) for atom in positive[1])
            return scaled(powers, float(np.power(positive[0], exponent)))
        if product := as_product(base):
            monomial = frozenset((atom, power * int(exponent)) for atom, power in product[1] if exponent)
            return {monomial: float(np.power(product[0], exponent))}
        if exponent < 0:
            return None
        require_few(math.comb(int(min(exponent, MAX_PRODUCTS)) + len(base) - 1, len(base) - 1))
        if exponent > _HIGHEST_POWER:
            raise InputError(f"it raises a sum to a power over the limit of {_HIGHEST_POWER}. Simplify it.")
        return reduce(multiplied, [base] * int(exponent), {UNIT: 1.0})

    def _exponential(self, exponent: Sum) -> Sum | None:
        if (addends := as_addends(exponent)) is None:
            return None
        space = addends.pop(SPACE)
        # Each variable's typical value moves to the space's part: exp(a - b) is finite where exp(a) is not.
        shifts = [self._typical(atom) for atom in addends.values()]
        rest = weighted_sum([(1, space), (sum(shifts), None)])
        centred = [Expression.combined("-", *pair) for pair in zip(addends.values(), shifts, strict=True)]
        return reduce(multiplied, [_function_of("exp", atom) for atom in (rest, *centred)])


def _function_of(name: str, atom: Expression) -> Sum:
    if atom.constant is None:
        return atom_sum(Expression.combined(name, atom))
    return {UNIT: float(Call(name, 1)(atom.constant))}


def _wave(name: str, phase: Sum) -> Sum | None:
    """The sine or the cosine of a sum, by the addition theorems."""
    if (addends := as_addends(phase)) is None:
        return None
    sine: Sum = {}
    cosine: Sum = {UNIT: 1.0}
    for atom in addends.values():
        sin, cos = _function_of("sin", atom), _function_of("cos", atom)
        sine, cosine = (
            added(multiplied(sine, cos), multiplied(cosine, sin)),
            added(multiplied(cosine, cos), scaled(multiplied(sine, sin), -1)),
        )
    return sine if name == "sin" else cosine


def _choice(condition: Expression, chosen: Sum, other: Sum) -> Sum:
    """The condition goes into each product's own atom, which need not be defined where it is not chosen."""
    if condition.constant is not None:
        return chosen if condition.constant else other
    name, sums = subject(condition), []
    for terms, holds in ((chosen, True), (other, False)):
        for monomial, weight in terms.items():
            own = frozenset(pair for pair in monomial if subject(pair[0]) == name)
            atom: Expression | float = by_subject(own).get(name, 1.0)
            masked = Expression.combined("where", condition, *((atom, 0.0) if holds else (0.0, atom)))
            sums.append(multiplied({monomial - own: weight}, atom_sum(masked)))
    return added(*sums)
