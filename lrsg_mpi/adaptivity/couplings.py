"""The stochastic side of a problem between two index sets, applied to small dense blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.problems.discretisation import Discretisation
from lrsg_mpi.stochastic.chaos import Chaos
from lrsg_mpi.stochastic.factors import Factor, Univariate
from lrsg_mpi.stochastic.index_sets import unit_keys

_FEW_VARIABLES = 3  # the Galerkin matrix of an exponential in more is too dense to form
_VALUES_AT_A_TIME = 4_000_000

Entries = tuple[Array, Array, Array, Array]  # term, row, column and value


@dataclass(frozen=True)
class Couplings:
    """Most rows of most G_l are empty. The others are stacked, term by term, in one matrix."""

    stack: sp.csr_matrix
    rows: Array  # of each row of the stack, in its own G_l
    starts: Array  # of each term in the stack
    loads: Array  # the chaos coefficients of the loads' factors
    unformed: Sequence[int] = ()  # the terms whose G_l are dense, and not in the stack
    multiply: Callable[[Sequence[int], Array], Array] | None = None  # by some of them, as `Chaos.multiply`

    @classmethod
    def between(cls, problem: Discretisation, test: Chaos | None, trial: Chaos | None) -> "Couplings":
        if test is None or trial is None:
            assert problem.given is not None
            matrices, loads = problem.given.stochastic, problem.given.rhs_z
            entries = [_entries_of(term, matrix) for term, matrix in enumerate(matrices)]
            return cls(*_stacked(entries, len(matrices), len(loads), len(loads)), loads)
        entries, unformed = [], []
        germs = np.full(len(test.variables), -1)  # the term that is each variable's germ
        for term, factor in enumerate(problem.factors):
            if (variable := _germ_of(factor)) is not None and germs[variable] < 0:
                germs[variable] = term
            elif any(len(split.variables) > _FEW_VARIABLES for split in factor.splits):
                unformed.append(term)
            else:
                entries.append(_entries_of(term, test.galerkin(factor, trial)))
        weights = np.array([factor.products[0][0] for factor in problem.factors])
        entries += [
            (at, rows, columns, weights[at] * values)
            for at, rows, columns, values in _germs(test, trial, germs)
        ]
        stacked = _stacked(entries, len(problem.factors), test.size, trial.size)

        def multiply(terms: Sequence[int], parts: Array) -> Array:
            return test.multiply([problem.factors[term] for term in terms], parts, trial)

        return cls(*stacked, test.coefficients(problem.loads.factors), unformed, multiply)

    @property
    def size(self) -> int:
        return len(self.loads)

    def beyond(self, size: int) -> "Couplings":
        """One that is right only past the first `size` test polynomials, and cheaper."""
        kept = np.flatnonzero(self.rows >= size)
        return replace(
            self, stack=self.stack[kept], rows=self.rows[kept], starts=np.searchsorted(kept, self.starts)
        )

    def _terms(self) -> Iterator[slice]:
        return (slice(*ends) for ends in pairwise(self.starts.tolist()))

    def apply(self, x: Array, spatial: Array) -> Array:
        """`sum_l G_l x spatial[l]^T`."""
        stacked, count = self.stack @ x, len(self.rows)
        products = np.empty((count, spatial.shape[1]))
        for part, small in zip(self._terms(), spatial, strict=True):
            np.matmul(stacked[part], small.T, out=products[part])
        out = sp.csc_matrix((np.ones(count), self.rows, np.arange(count + 1)), (self.size, count)) @ products
        if self.unformed and self.multiply:
            dense = spatial[list(self.unformed)]
            step = max(1, _VALUES_AT_A_TIME // (len(x) * len(dense)))
            for start in range(0, spatial.shape[1], step):
                columns = slice(start, start + step)
                out[:, columns] += self.multiply(self.unformed, np.tensordot(x, dense[:, columns], (1, 2)))
        return out

    def sandwiched(self, z: Array, omega: Array) -> Array:
        """`(G_l z)^T omega` for each l."""
        stacked = self.stack @ z
        found = np.array([stacked[part].T @ omega[self.rows[part]] for part in self._terms()])
        for term in self.unformed:
            assert self.multiply is not None
            found[term] = self.multiply([term], z[:, None]).T @ omega
        return found


def _germ_of(factor: Factor) -> int | None:
    """The variable of whose germ the factor is a multiple."""
    (_, product), *others = factor.products
    return product[0][0] if not others and [part for _, part in product] == [Univariate(power=1)] else None


def _germs(test: Chaos, trial: Chaos, terms: Array) -> Iterator[Entries]:
    """The matrices of all germs at once, from the three-term recurrences. One by one they take too long."""
    if not (terms >= 0).any():
        return
    degree = int(max(test.indices.max(), trial.indices.max(), 1))
    laws = [variable.distribution for variable in test.variables]
    recurrences = {law: law.recurrence(degree) for law in set(laws)}
    diagonals, neighbours = (np.array([recurrences[law][part] for law in laws]) for part in (0, 1))
    steps = unit_keys(len(laws))
    for higher, lower, order in ((test, trial, 1), (trial, test, -1)):
        own, variables = np.divmod(np.flatnonzero((higher.indices != 0) & (terms >= 0)), len(laws))
        degrees = higher.indices[own, variables]
        parents = lower.tables.find(higher.keys[own] - steps[variables])
        rows, columns = (own, parents)[::order]
        found = parents >= 0
        yield terms[variables][found], rows[found], columns[found], neighbours[variables, degrees - 1][found]
        if order == 1 and diagonals.any():  # skewed laws; a germ's mean is 0, so degree 0 has no entry
            same = trial.tables.find(test.keys[own])
            found = same >= 0
            yield terms[variables][found], own[found], same[found], diagonals[variables, degrees][found]


def _entries_of(term: int, matrix: sp.csr_matrix) -> Entries:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return np.full(len(rows), term), rows, matrix.indices, matrix.data


def _stacked(
    entries: Sequence[Entries], terms: int, rows: int, columns: int
) -> tuple[sp.csr_matrix, Array, Array]:
    term, row, column, value = (np.concatenate(parts) for parts in zip(*entries, strict=True))
    used, place = np.unique(term * rows + row, return_inverse=True)
    stack = sp.csr_matrix((value, (place, column)), (len(used), columns))
    return stack, used % rows, np.searchsorted(used, rows * np.arange(terms + 1))
