"""Sums of products of atoms. An atom is an expression in space alone, or in one variable alone."""

from collections.abc import Iterable
from functools import reduce

from lrsg_mpi.errors import InputError
from lrsg_mpi.expressions.parser import Expression

MAX_PRODUCTS = 1000
SPACE = ""  # stands for the coordinates, among the names of variables
_MOST_PAIRS = 20 * MAX_PRODUCTS  # in one multiplication, before like products merge

Monomial = frozenset[tuple[Expression, int]]  # atoms with their exponents
Sum = dict[Monomial, float]  # with their weights
UNIT: Monomial = frozenset()


def subject(atom: Expression) -> str:
    return atom.names[0] if atom.names else SPACE


def atom_sum(atom: Expression) -> Sum:
    return {frozenset([(atom, 1)]): 1.0} if atom.constant is None else collected([(UNIT, atom.constant)])


def require_few(count: int, limit: int = MAX_PRODUCTS) -> None:
    if count > limit:
        raise InputError(f"it multiplies out to more than the limit of {MAX_PRODUCTS:,} terms. Simplify it.")


def collected(terms: Iterable[tuple[Monomial, float]]) -> Sum:
    total: Sum = {}
    for monomial, weight in terms:
        total[monomial] = total.get(monomial, 0.0) + weight
    require_few(len(total))
    return {monomial: weight for monomial, weight in total.items() if weight}


def added(*sums: Sum) -> Sum:
    return collected(term for terms in sums for term in terms.items())


def scaled(terms: Sum, scale: float) -> Sum:
    return collected((monomial, scale * weight) for monomial, weight in terms.items())


def multiplied(first: Sum, second: Sum) -> Sum:
    require_few(len(first) * len(second), _MOST_PAIRS)
    return collected((_times(p, q), a * b) for p, a in first.items() for q, b in second.items())


def product_of(atoms: Iterable[Expression]) -> Sum:
    return reduce(multiplied, map(atom_sum, atoms), {UNIT: 1.0})


def _times(first: Monomial, second: Monomial) -> Monomial:
    exponents = dict(first)
    for atom, exponent in second:
        exponents[atom] = exponents.get(atom, 0) + exponent
    return frozenset(pair for pair in exponents.items() if pair[1])


def by_subject(monomial: Monomial) -> dict[str, Expression]:
    """One atom for space and for each variable in it, in an order that all processes share."""
    atoms: dict[str, Expression] = {}
    for atom, exponent in sorted(monomial, key=lambda pair: (subject(pair[0]), pair[1] < 0, pair[0].text)):
        name = subject(atom)
        power = atom if abs(exponent) == 1 else Expression.combined("**", atom, abs(exponent))
        if exponent < 0:
            atoms[name] = Expression.combined("/", atoms.get(name, 1.0), power)
        else:
            atoms[name] = Expression.combined("*", atoms[name], power) if name in atoms else power
    return atoms


def weighted_sum(terms: Iterable[tuple[float, Expression | None]]) -> Expression:
    """`sum weight * atom`, where None is 1."""
    constant, parts = 0.0, []
    for weight, atom in terms:
        if atom is None or atom.constant is not None:
            constant += weight * (1.0 if atom is None else float(atom()))
        else:
            parts.append(atom if weight == 1 else Expression.combined("*", weight, atom))
    if constant or not parts:
        parts.append(Expression.combined("", constant))
    while len(parts) > 1:  # in pairs, so that the text's brackets stay shallow
        pairs = [parts[start : start + 2] for start in range(0, len(parts), 2)]
        parts = [Expression.combined("+", *pair) if pair[1:] else pair[0] for pair in pairs]
    return parts[0]


def as_product(terms: Sum) -> tuple[float, Monomial] | None:
    """The sum as one product, if taking out common atoms makes it one: `h + h*x` is `h * (1 + x)`."""
    for name in sorted({subject(atom) for monomial in terms for atom, _ in monomial}):
        groups: dict[Monomial, Sum] = {}
        for monomial, weight in terms.items():
            own = frozenset(pair for pair in monomial if subject(pair[0]) == name)
            groups.setdefault(monomial - own, {})[own] = weight
        terms = {}
        for rest, group in groups.items():
            if len(group) > 1:
                group = atom_sum(weighted_sum((w, by_subject(own).get(name)) for own, w in group.items()))
            terms |= multiplied({rest: 1.0}, group)
    if len(terms) > 1:
        return None
    monomial, weight = next(iter(terms.items()), (UNIT, 0.0))
    return weight, monomial


def as_addends(terms: Sum) -> dict[str, Expression] | None:
    """The sum as one atom for space, which takes the constant, plus one for each variable."""
    groups: dict[str, list[tuple[float, Expression | None]]] = {SPACE: []}
    for monomial, weight in terms.items():
        atoms = by_subject(monomial)
        if len(atoms) > 1:
            return None
        name = next(iter(atoms), SPACE)
        groups.setdefault(name, []).append((weight, atoms.get(name)))
    return {name: weighted_sum(group) for name, group in groups.items()}
