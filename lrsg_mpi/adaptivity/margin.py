"""The margin of an index set: the polynomials that one product with a factor of the problem can reach."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.problems.discretisation import Discretisation, LinearOutput
from lrsg_mpi.stochastic.chaos import Chaos
from lrsg_mpi.stochastic.factors import Product, moments
from lrsg_mpi.stochastic.index_sets import closure, keys_of

# The candidates that are weighed. The rest of a margin is allowed for by its share of the expected weight.
_CANDIDATES_PER_POLYNOMIAL, _FEWEST_CANDIDATES, _MOST_CANDIDATES = 12, 2500, 12_000
_LEAST_COVERAGE = 0.05
_MOST_PAIRS = 1_500_000  # of a polynomial and a shift that are looked at
_DEEPEST_SHIFT = 12
_SHIFTS_PER_FUNCTION = 3
_WIDEST_PRODUCT = 12  # one of more variables is the exponential of a field, which unit shifts serve


@dataclass(frozen=True)
class Margin:
    chaos: Chaos  # the set, followed by its margin
    expected: Array  # each candidate's expected size
    coverage: float  # the share of the whole margin's expected squares that these candidates hold


def shifts_of(problem: Discretisation) -> Array:
    """One degree in each variable, and the largest polynomials of factors such as `k**2` or `a * b`."""
    factors = [*problem.factors, *problem.loads.factors, *problem.dirichlet.factors]
    for output in problem.outputs.values():
        factors += output.weights.factors if isinstance(output, LinearOutput) else []
    products = [p for factor in factors for _, p in factor.products if 0 < len(p) <= _WIDEST_PRODUCT]
    found = [shift for product in dict.fromkeys(products) for shift in _largest_polynomials(product, problem)]
    shifts = np.vstack([np.eye(len(problem.variables), dtype=np.int16), *found])
    shifts = shifts[np.sort(np.unique(keys_of(shifts), return_index=True)[1])]
    return shifts[shifts.any(axis=1)]


def _largest_polynomials(product: Product, problem: Discretisation) -> Iterator[Array]:
    leading = {}
    for variable, function in product:
        sizes = np.abs(moments(problem.variables[variable].distribution, function, _DEEPEST_SHIFT)[0])
        order = np.argsort(-sizes, kind="stable")[:_SHIFTS_PER_FUNCTION]
        leading[variable] = order[sizes[order] >= 1e-9 * sizes.max()]
    largest = np.zeros(len(problem.variables), dtype=np.int16)
    largest[list(leading)] = [degrees[0] for degrees in leading.values()]
    for variable, degrees in leading.items():
        for degree in degrees:
            shift = largest.copy()
            shift[variable] = degree
            yield shift


def margin_of(chaos: Chaos, shifts: Array, sizes: Array, strengths: Array) -> Margin:
    """A candidate is expected to weigh its parent's size times the strength of the shift's variables."""
    parents = np.argsort(-np.append(np.inf, sizes[1:]), kind="stable")[: _MOST_PAIRS // len(shifts)]
    keys = (chaos.keys[parents, None] + keys_of(shifts)).ravel()
    outside = np.flatnonzero(chaos.tables.find(keys) < 0)
    _, first, member = np.unique(keys[outside], return_index=True, return_inverse=True)
    parent, shift = np.divmod(outside, len(shifts))
    pulls = np.where(shifts > 0, strengths, 0).max(axis=1)
    expected = np.square(np.bincount(member, sizes[parents][parent] * pulls[shift]))
    # The constant's size holds any offset, so its few children are taken without being counted.
    is_first_order = parent[first] == 0
    expected[is_first_order] = 0
    count = min(max(_CANDIDATES_PER_POLYNOMIAL * chaos.size, _FEWEST_CANDIDATES), _MOST_CANDIDATES)
    chosen = np.argsort(-np.where(is_first_order, np.inf, expected), kind="stable")[:count]
    coverage = expected[chosen].sum() / expected.sum() if expected.any() else 1.0
    first = first[chosen]
    candidates = chaos.indices[parents[parent[first]]] + shifts[shift[first]]
    indices = closure(np.concatenate([chaos.indices, candidates.astype(chaos.indices.dtype)]))
    added = np.pad(np.sqrt(expected[chosen]), (0, len(indices) - chaos.size - len(chosen)))
    return Margin(Chaos(chaos.variables, indices), added, max(float(coverage), _LEAST_COVERAGE))
