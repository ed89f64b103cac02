"""A polynomial chaos basis on any downward-closed index set, and its Galerkin matrices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.distributions import Distribution
from lrsg_mpi.stochastic.factors import Factor, Product, Univariate, moments
from lrsg_mpi.stochastic.index_sets import equal_pairs, keys_of, total_degree_indices
from lrsg_mpi.stochastic.index_tables import IndexTables

_FEW_VARIABLES = 3  # an exponential in more normal germs is a product of two sparse matrices


@dataclass(frozen=True)
class Variable:
    """A random variable: its name, and its law in the user's units."""

    name: str
    distribution: Distribution


@dataclass(frozen=True, eq=False)
class Chaos:
    """Products of orthonormal polynomials; row s of `indices` holds the degrees of product s.

    Row 0 is the constant.
    """

    variables: tuple[Variable, ...]
    indices: Array

    @classmethod
    def of_degree(cls, variables: Sequence[Variable], degree: int) -> "Chaos":
        return cls(tuple(variables), total_degree_indices(len(variables), degree))

    @property
    def size(self) -> int:
        return len(self.indices)

    @property
    def degree(self) -> int:
        return int(self.indices.sum(axis=1).max())

    @cached_property
    def tables(self) -> IndexTables:
        return IndexTables(self.indices)

    @property
    def keys(self) -> Array:
        return self.tables.keys

    @cached_property
    def _is_normal(self) -> Array:
        return np.array([variable.distribution.has_normal_germ for variable in self.variables], dtype=bool)

    def galerkin(self, factor: Factor, trial: "Chaos | None" = None) -> sp.csr_matrix:
        """`E[factor psi_s phi_t]`, where phi is the basis `trial` in the same variables, or this one.

        It is dense in each variable in which the factor is no polynomial; see `multiply`.
        """
        trial = trial or self
        narrow, wide = self._sorted(factor)
        matrix = self._matrix(narrow, self.tables, trial.tables)
        test, source = (self.tables.closed, trial.tables.closed) if wide else (self.tables, trial.tables)
        for weight, rates, others in wide:
            left, right = (_raising(tables, rates) for tables in (test, source))
            inner = self._matrix([(weight, others)], test, source)
            part = (left[: self.size] @ inner) @ right[: trial.size].T
            # Sorting the rows of a nearly full matrix takes longer than filling a dense one.
            is_full = 4 * part.nnz > self.size * trial.size
            matrix = matrix + (_compressed(part.toarray()) if is_full else part.sorted_indices())
        return matrix

    def is_dense(self, factor: Factor) -> bool:
        """Whether the factor has an exponential in many normal germs, which couples all polynomials."""
        return any(np.count_nonzero(self._is_normal[s.variables]) > _FEW_VARIABLES for s in factor.splits)

    def multiply(
        self, factors: Sequence[Factor], parts: Array, trial: "Chaos | None" = None, *, undoing: bool = False
    ) -> Array:
        """`sum_j galerkin(factors[j], trial) @ parts[:, j]`, for `parts` of (trial size, factors, ...).

        For exponentials in many normal germs, the dense matrices are never formed. If `undoing`, each of
        those is the inverse of its reciprocal's matrix instead, and so undoes a product with that exactly.
        """
        trial = trial or self
        total = np.zeros((self.size, *parts.shape[2:]))
        narrow: dict[Product, Array] = {}  # the weights of the factors that have each product
        wide: dict[Product, list[tuple[int, float, Array]]] = {}
        for column, factor in enumerate(factors):
            few, many = self._sorted(factor)
            for weight, product in few:
                narrow.setdefault(product, np.zeros(len(factors)))[column] += weight
            for weight, rates, others in many:
                wide.setdefault(others, []).append((column, weight, rates))
        for product, weights in narrow.items():
            (used,) = np.nonzero(weights)
            part = (
                parts[:, used[0]] * weights[used[0]]
                if len(used) == 1
                else np.moveaxis(parts, 1, -1) @ weights
            )
            is_identity = not product and trial is self
            total += part if is_identity else self._matrix([(1.0, product)], self.tables, trial.tables) @ part
        for others, exponentials in wide.items():
            flat = parts.reshape(*parts.shape[:2], -1)
            found = self._exponentials_times(exponentials, others, flat, trial, undoing)
            total += found[: self.size].reshape(total.shape)
        return total

    def _exponentials_times(
        self,
        exponentials: Sequence[tuple[int, float, Array]],
        others: Product,
        parts: Array,
        trial: "Chaos",
        undoing: bool,
    ) -> Array:
        """The sum of `weight * L @ galerkin(others) @ L^T @ parts[:, column]`; see `_raising`."""
        columns, weights, rates = (np.array(part) for part in zip(*exponentials, strict=True))
        if undoing:  # the inverse of L is the L of the opposite rates
            weights = weights * np.exp(-np.square(rates).sum(axis=1))
        test, source = self.tables.closed, trial.tables.closed
        inner = self._matrix([(1.0, others)], test, source) if others or source is not test else None
        left, right = test.kept_series(rates.T), source.kept_series(rates.T)

        def times(chosen: slice, x: Array) -> Array:
            x = np.pad(x, ((0, source.size - trial.size), (0, 0))) if source.size > trial.size else x
            x = source.divisors.apply(right[:, chosen], x, transposed=not undoing)
            return test.divisors.apply(left[:, chosen], x if inner is None else inner @ x, transposed=undoing)

        if parts.shape[2] == 1:  # the factors fill the vector lanes
            return times(slice(None), parts[:, columns, 0]) @ weights
        total = np.zeros((test.size, parts.shape[2]))
        for place, (column, weight) in enumerate(zip(columns, weights, strict=True)):
            total += times(slice(place, place + 1), weight * parts[:, column])
        return total

    def coefficients(self, factors: Sequence[Factor]) -> Array:
        """`E[factor psi_s]`: (size, factors)."""
        groups = [self._sorted(factor) for factor in factors]
        wide = [(column, *product) for column, (_, products) in enumerate(groups) for product in products]
        coefficients = np.zeros((self.size, len(factors)))
        for others in dict.fromkeys(product[-1] for product in wide):
            columns, weights, rates, _ = zip(*(p for p in wide if p[-1] == others), strict=True)
            # A rate of 1 leaves 1 / sqrt(k!) where the other functions' own coefficients belong.
            table, scales = np.array(rates).T, np.ones(self.size)
            for variable, function in others:
                degrees = self.indices[:, variable]
                roots = np.sqrt(np.cumprod(np.maximum(np.arange(degrees.max() + 1.0), 1)))
                table[variable] = 1
                scales *= (self._moments(variable, function, degrees.max())[0] * roots)[degrees]
            series = self.tables.exponential_series(table)
            series *= weights
            if others:
                series *= scales[:, None]
            for places, first, end in _runs(columns):
                coefficients[:, places] += series[:, first:end]
        constant = IndexTables(np.zeros((1, len(self.variables)), dtype=self.indices.dtype))
        for column, (narrow, _) in enumerate(groups):
            for weight, product in narrow:
                if len(product) > 1:
                    _, rows, entries = self._entries(product, constant, self.tables)
                elif product:
                    rows, degrees = self.tables.powers(product[0][0])
                    entries = self._moments(*product[0], degrees.max(initial=0))[0, degrees]
                else:
                    rows, entries = self.tables.constant, np.ones(1)
                coefficients[rows, column] += weight * entries
        return coefficients

    def _sorted(
        self, factor: Factor
    ) -> tuple[list[tuple[float, Product]], list[tuple[float, Array, Product]]]:
        """The products in few variables, and those with an exponential in many normal germs, split."""
        narrow, wide = [], []
        for product, split in zip(factor.products, factor.splits, strict=True):
            if np.count_nonzero(self._is_normal[split.variables]) > _FEW_VARIABLES:
                wide.append(split.mean_and_rates(self._is_normal))
            else:
                narrow.append(product)
        return narrow, wide

    def _moments(self, variable: int, function: Univariate, degree: int) -> Array:
        return moments(self.variables[variable].distribution, function, int(degree))

    def _matrix(
        self, products: Sequence[tuple[float, Product]], test: IndexTables, trial: IndexTables
    ) -> sp.csr_matrix:
        if not products:
            return sp.csr_matrix((test.size, trial.size))
        rows, columns, entries = zip(*(self._entries(p, test, trial) for _, p in products), strict=True)
        values = np.concatenate([weight * part for (weight, _), part in zip(products, entries, strict=True)])
        matrix = sp.csr_matrix(
            (values, (np.concatenate(rows), np.concatenate(columns))), (test.size, trial.size)
        )
        matrix.eliminate_zeros()
        return matrix

    def _entries(self, product: Product, test: IndexTables, trial: IndexTables) -> tuple[Array, Array, Array]:
        """Rows, columns and values. Two polynomials meet only if they agree in all other variables."""
        used = [variable for variable, _ in product]
        (rows, row_degrees, row_keys), (columns, column_degrees, column_keys) = (
            test.using(used),
            trial.using(used),
        )
        highest = np.maximum(row_degrees.max(axis=0, initial=0), column_degrees.max(axis=0, initial=0))
        tables = [self._moments(*part, degree) for part, degree in zip(product, highest, strict=True)]
        # Both use these variables, or one of them does, or neither does. Only the last kind can be many.
        first, second = equal_pairs(row_keys, column_keys)
        pairs = [
            (rows[first], columns[second]),
            (rows, trial.find(row_keys)),
            (test.find(column_keys), columns),
        ]
        if all(table[0, 0] for table in tables):
            plain = np.delete(np.arange(test.size), rows)
            pairs.append((plain, plain if trial is test else trial.find(test.keys[plain])))
        rows, columns = np.concatenate(pairs, axis=1)
        found = (rows >= 0) & (columns >= 0)
        rows, columns, entries = rows[found], columns[found], np.ones(np.count_nonzero(found))
        for variable, table in zip(used, tables, strict=True):
            entries *= table[test.indices[rows, variable], trial.indices[columns, variable]]
        return rows, columns, entries

    def carried(self, z: Array, source: "Chaos") -> Array:
        """Coefficients `z` of another basis in this one, without the polynomials that this one lacks.

        Variables are matched by name.
        """
        columns = {variable.name: column for column, variable in enumerate(self.variables)}
        indices = np.zeros((source.size, len(columns)), dtype=np.int16)
        lost = np.zeros(source.size, dtype=bool)
        for variable, degrees in zip(source.variables, source.indices.T, strict=True):
            if variable.name in columns:
                indices[:, columns[variable.name]] = degrees
            else:
                lost |= degrees > 0
        places = np.where(lost, -1, self.tables.find(keys_of(indices)))
        carried = np.zeros((self.size, *z.shape[1:]))
        carried[places[places >= 0]] = z[places >= 0]
        return carried


def _raising(tables: IndexTables, rates: Array) -> sp.csr_matrix:
    """L of `exp(rates . xi) = mean L L^T`, which holds exactly on a downward-closed set."""
    return tables.divisors.raising(tables.exponential_series(rates[:, None])[:, 0])


def _compressed(dense: Array) -> sp.csr_matrix:
    rows, columns = dense.shape
    places = np.tile(np.arange(columns, dtype=np.int32), rows)
    return sp.csr_matrix((dense.ravel(), places, columns * np.arange(rows + 1)), dense.shape)


def _runs(numbers: Sequence[int]) -> Iterator[tuple[slice, int, int]]:
    """Each run of consecutive numbers as a slice, with the places where it starts and ends."""
    breaks = [0, *(np.flatnonzero(np.diff(numbers) != 1) + 1).tolist(), len(numbers)]
    return ((slice(numbers[first], numbers[end - 1] + 1), first, end) for first, end in pairwise(breaks))
