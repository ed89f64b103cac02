"""Look-ups in one index set. An index uses few of the variables, so all of them are sparse."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels.jit import kernel
from lrsg_mpi.kernels.lanes import LANES, fma, load, store, zeros
from lrsg_mpi.stochastic.index_sets import closure, unit_keys

_SKIPPED_BITS = 24  # of a key, whose lowest one follows the total degree
_KEPT_SERIES = 2  # an outflow's and the operator's
_VALUES_AT_A_TIME = 50_000  # few enough to stay in the cache


@dataclass(frozen=True)
class Divisors:
    """Every way to write index `nu` as `mu + rest`, as the pattern of a CSR matrix (nu, mu)."""

    indptr: Array
    lower: Array  # the row of mu
    rest: Array  # the row of nu - mu
    weights: Array  # the root of the binomial coefficient of nu and mu

    def raising(self, series: Array) -> sp.csr_matrix:
        """`exp(rates . raising operators)` in Hermite polynomials, given its column 0."""
        size = len(self.indptr) - 1
        return sp.csr_matrix((self.weights * series[self.rest], self.lower, self.indptr), shape=(size, size))

    def apply(self, series: Array, x: Array, *, transposed: bool) -> Array:
        """`raising` or its transpose times x (size, n). `series` has one column, or one for each of x."""
        series, x, out = np.ascontiguousarray(series), np.ascontiguousarray(x), np.zeros(x.shape)
        _raise(self.indptr, self.lower, self.rest, self.weights, series, x, int(transposed), out)
        return out


@kernel
def _raise(
    indptr: Array,
    lower: Array,
    rest: Array,
    weights: Array,
    series: Array,
    x: Array,
    transposed: int,
    out: Array,
) -> None:
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            source, target = (row, int(lower[entry])) if transposed else (int(lower[entry]), row)
            for column in range(0, x.shape[1], LANES):
                part, total = load(x, source, column), load(out, target, column)
                if series.shape[1] == 1:
                    total = fma(weights[entry] * series[rest[entry], 0], part, total)
                else:
                    total = fma(load(series, rest[entry], column), fma(weights[entry], part, zeros(x)), total)
                store(out, target, column, total)


@kernel
def _fill_hash_table(keys: Array, table: Array) -> None:
    """The keys are random already, so their middle bits address a hash table."""
    mask = len(table) - 1
    for row in range(len(keys)):
        slot = (keys[row] >> _SKIPPED_BITS) & mask
        while table[slot] >= 0:
            slot = (slot + 1) & mask
        table[slot] = row


@kernel
def _look_up(keys: Array, table: Array, wanted: Array, rows: Array) -> None:
    mask = len(table) - 1
    for number in range(len(wanted)):
        slot = (wanted[number] >> _SKIPPED_BITS) & mask
        while table[slot] >= 0 and keys[table[slot]] != wanted[number]:
            slot = (slot + 1) & mask
        rows[number] = table[slot]


class IndexTables:
    def __init__(self, indices: Array) -> None:
        self.indices = indices
        self.size, variables = indices.shape
        self._rows, self._columns = np.divmod(np.flatnonzero(indices != 0), max(variables, 1))
        self._degrees = indices[self._rows, self._columns].astype(np.intp)
        self._steps = unit_keys(variables)
        self.keys = np.zeros(self.size, dtype=np.int64)
        np.add.at(self.keys, self._rows, self._degrees * self._steps[self._columns])
        self._series: dict[bytes, Array] = {}

    @cached_property
    def _hash_table(self) -> Array:
        table = np.full(4 << self.size.bit_length(), -1)
        _fill_hash_table(self.keys, table)
        return table

    def find(self, keys: Array) -> Array:
        """The row with each key, or -1."""
        rows = np.empty(len(keys), dtype=np.int64)
        _look_up(self.keys, self._hash_table, np.array(keys, dtype=np.int64), rows)
        return rows

    @cached_property
    def _rows_by_variable(self) -> list[Array]:
        ends = np.cumsum(np.bincount(self._columns, minlength=len(self._steps)))
        return np.split(self._rows[np.argsort(self._columns, kind="stable")], ends[:-1])

    def using(self, variables: list[int]) -> tuple[Array, Array, Array]:
        """The rows that use any of these variables, their degrees in them, and their keys without them."""
        lists = [self._rows_by_variable[variable] for variable in variables]
        rows = lists[0] if len(lists) == 1 else np.unique(np.concatenate([self._rows[:0], *lists]))
        degrees = self.indices[rows[:, None], variables] if variables else self.indices[:0, :0]
        return rows, degrees, self.keys[rows] - degrees @ self._steps[variables]

    @cached_property
    def _slots(self) -> tuple[Array, Array]:
        """The variables that each row uses and their degrees, padded with 0: (most in a row, size)."""
        slot = np.arange(len(self._rows)) - np.searchsorted(self._rows, self._rows)
        variables, degrees = np.zeros((2, slot.max(initial=-1) + 1, self.size), dtype=np.intp)
        variables[slot, self._rows], degrees[slot, self._rows] = self._columns, self._degrees
        return variables, degrees

    def exponential_series(self, rates: Array) -> Array:
        """`prod_m rates[m]**k_m / sqrt(k_m!)` for each index k, and each column of `rates`."""
        variables, degrees = self._slots
        base = degrees.max(initial=0) + 1
        used = np.bincount((variables * base + degrees).ravel()) > 0
        places = (np.cumsum(used) - 1)[variables * base + degrees]
        variable, degree = np.divmod(np.flatnonzero(used), base)
        roots = np.array([math.exp(math.lgamma(k + 1) / 2) for k in range(base)])
        table = rates[variable] ** degree[:, None] / roots[degree, None]
        series = np.ones((self.size, rates.shape[1]))
        step = max(1, _VALUES_AT_A_TIME // max(rates.shape[1], 1))
        for start in range(0, self.size, step):
            rows = slice(start, start + step)
            for slot in places[:, rows]:
                series[rows] *= table[slot]
        return series

    def kept_series(self, rates: Array) -> Array:
        """`exponential_series`, for rates that will be asked for again. The caller must not change it."""
        if (key := rates.tobytes()) not in self._series:
            self._series = dict(list(self._series.items())[1 - _KEPT_SERIES :])
            self._series[key] = self.exponential_series(rates)
        return self._series[key]

    def powers(self, variable: int) -> tuple[Array, Array]:
        """The rows that use no other variable, and their degrees in this one."""
        rows = self._rows_by_variable[variable]
        degrees = self.indices[rows, variable]
        alone, constant = self.keys[rows] == degrees * self._steps[variable], self.constant
        return np.append(constant, rows[alone]), np.append(0 * constant, degrees[alone])

    @cached_property
    def constant(self) -> Array:
        """The row of the constant, if there is one."""
        return np.flatnonzero(self.keys == 0)

    @cached_property
    def closed(self) -> "IndexTables":
        """Those of the smallest downward-closed set that starts with this one."""
        parents = self.keys[self._rows] - self._steps[self._columns]
        return self if (self.find(parents) >= 0).all() else IndexTables(closure(self.indices))

    @cached_property
    def divisors(self) -> Divisors:
        """For a downward-closed set."""
        rows, lower, weights = np.arange(self.size), np.zeros(self.size, dtype=np.int64), np.ones(self.size)
        span = range(self._degrees.max(initial=0) + 1)
        binomials = np.array([[float(math.comb(n, k)) for k in span] for n in span])
        for variables, degrees in zip(*self._slots, strict=True):
            counts = degrees[rows] + 1
            taken = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
            rows, lower, weights = (np.repeat(values, counts) for values in (rows, lower, weights))
            lower += taken * self._steps[variables[rows]]
            weights *= binomials[degrees[rows], taken]
        indptr = np.searchsorted(rows, np.arange(self.size + 1)).astype(np.int32)
        places = self.find(lower).astype(np.int32)
        # A row's divisors are in an order that their complements reverse.
        mirrored = indptr[rows] + (indptr[rows + 1] - 1 - np.arange(len(rows)))
        return Divisors(indptr, places, places[mirrored], np.sqrt(weights))
