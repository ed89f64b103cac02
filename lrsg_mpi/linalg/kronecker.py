"""The operator `U -> sum_l K_l U G_l^T` on low-rank arguments."""

import math
from collections.abc import Iterator
from copy import copy
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Backend
from lrsg_mpi.kernels import loops
from lrsg_mpi.linalg.bases import triangular_factor
from lrsg_mpi.linalg.blocks import allocate, pieces
from lrsg_mpi.linalg.chaos_rows import ChaosRows, row_pieces
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.sparse import Pattern
from lrsg_mpi.linalg.system import KroneckerSystem


class KroneckerOperator:
    """A system on its backend. Methods that take spatial blocks are collective."""

    def __init__(self, system: KroneckerSystem, backend: Backend) -> None:
        self.system = system
        self.backend = backend
        self.group = backend.group
        self.rows, self.n_xi, self.terms = system.rows, system.n_xi, len(system.stochastic)
        self.offsets = self.group.offsets(self.rows)
        self.all_rows = int(self.offsets[-1])
        self.pattern = Pattern.distribute(system.indptr, system.indices, self.offsets, backend)
        self.halo = self.pattern.halo
        self._take_rhs(system)

    def in_basis(self, system: KroneckerSystem) -> "KroneckerOperator":
        """The operator of another system on the same pattern, which shares this one's halo."""
        other = copy(self)
        for name in (
            "chaos_rows",
            "stochastic_rows",
            *(["_present"] * (system.values is not self.system.values)),
        ):
            vars(other).pop(name, None)
        other.system, other.n_xi, other.terms = system, system.n_xi, len(system.stochastic)
        other._take_rhs(system)
        return other

    def _take_rhs(self, system: KroneckerSystem) -> None:
        self.rhs = LowRank(system.rhs_y, system.rhs_z)
        triangle = triangular_factor(system.rhs_z)
        with np.errstate(over="ignore"):  # the driver refuses such sizes
            self.rhs_norm = math.sqrt(self.group.total(np.square(system.rhs_y @ triangle.T).sum()))

    @cached_property
    def chaos_rows(self) -> ChaosRows:
        return ChaosRows(self.pattern, self.system.values, self.system.stochastic)

    def stochastic_sum(self, weights: Array) -> sp.csr_matrix:
        """`sum_l weights[l] G_l`."""
        return sum(weight * matrix for weight, matrix in zip(weights, self.system.stochastic, strict=True))

    def couplings(self, z: Array, test: Array) -> Array:
        """The matrices `C_l = (G_l z)^T test`, for which `A(y z^T) test = sum_l K_l y C_l`."""
        result = np.empty((self.terms, z.shape[1], test.shape[1]))
        for term, (support, rows) in enumerate(self.stochastic_rows):
            result[term] = (rows @ z).T @ test[support]
        return result

    @cached_property
    def stochastic_rows(self) -> list[tuple[Array, sp.csr_matrix]]:
        """For each G_l, which rows are not empty, and those rows."""
        supports = [np.flatnonzero(np.diff(matrix.indptr)) for matrix in self.system.stochastic]
        return [
            (support, matrix[support])
            for support, matrix in zip(supports, self.system.stochastic, strict=True)
        ]

    def with_ghosts(self, y: Array) -> Array:
        """y with fresh ghost rows: y itself if every process left room for them, else a copy."""
        if self.group.any(len(y) != self.halo.extent or not y.flags.c_contiguous):
            own, y = y[: self.rows], allocate(self.halo.extent, y.shape[1], y.dtype)
            y[: self.rows] = own
        self.halo.exchange(y)
        return y

    def _stacked(self, y: Array, dtype: DTypeLike) -> Iterator[tuple[slice, Array]]:
        """Rows of `[K_0 y, K_1 y, ...]`, a piece at a time."""
        y = self.with_ghosts(y)
        width = self.terms * y.shape[1]
        buffer = None
        for piece in pieces(self.rows, width * np.dtype(dtype).itemsize):
            count = piece.stop - piece.start
            if buffer is None:
                buffer = allocate(count * self.terms, y.shape[1], dtype)
            indptr = self.pattern.indptr[piece.start : piece.stop + 1]
            loops.stack_products(indptr, self.pattern.indices, self.system.values, y, buffer)
            yield piece, buffer[: count * self.terms].reshape(count, width)

    @cached_property
    def _present(self) -> Array | None:
        """Which terms are not zero in each row; None unless that saves work, as it does for inclusions."""
        values = self.system.values
        if np.count_nonzero(values[::101]) >= 0.7 * values[::101].size:
            return None
        return np.logical_or.reduceat(values != 0, self.system.indptr[:-1])

    def coupled(self, y: Array, couplings: Array, dtype: DTypeLike) -> Iterator[tuple[slice, Array]]:
        """Rows of `sum_l K_l y C_l`, a piece at a time, with the dense products in `dtype`."""
        couplings, rank = couplings.astype(dtype), y.shape[1]
        for piece, products in self._stacked(y, dtype):
            if self._present is None:
                yield piece, products @ couplings.reshape(self.terms * rank, couplings.shape[2])
                continue
            total = np.zeros((len(products), couplings.shape[2]), dtype=dtype)
            for term in np.flatnonzero(self._present[piece].any(axis=0)):
                rows = np.flatnonzero(self._present[piece, term])
                some = slice(None) if 2 * len(rows) > len(products) else rows
                total[some] += products[some, term * rank : (term + 1) * rank] @ couplings[term]
            yield piece, total

    def add_coupled(self, out: Array, y: Array, couplings: Array) -> None:
        """`out += sum_l K_l y C_l`. The dense products take out's precision."""
        for piece, rows in self.coupled(y, couplings, out.dtype):
            out[piece] += rows

    def coupled_rows(self, rows: Array, y: Array, couplings: Array) -> Array:
        """Some local rows of `sum_l K_l y C_l`, with the dense products in single precision."""
        y, pattern = self.with_ghosts(y), self.pattern
        stacked = couplings.reshape(self.terms * y.shape[1], -1).astype(np.float32)
        out = np.empty((len(rows), stacked.shape[1]), dtype=np.float32)
        for piece in pieces(len(rows), 4 * len(stacked)):
            starts, ends = (pattern.indptr[rows[piece] + shift].astype(np.int64) for shift in (0, 1))
            indptr = np.append(0, np.cumsum(ends - starts))
            entries = np.arange(indptr[-1]) + np.repeat(starts - indptr[:-1], ends - starts)
            products = allocate(len(starts) * self.terms, y.shape[1], np.float32)
            values = self.system.values[entries]
            loops.stack_products(indptr.astype(np.uint32), pattern.indices[entries], values, y, products)
            out[piece] = products.reshape(len(starts), -1) @ stacked
        return out

    def project(self, test: Array, y: Array) -> Array:
        """The matrices `test^T K_l y`, on all processes. The dense products take test's precision."""
        total = np.zeros((test.shape[1], self.terms * y.shape[1]))
        for piece, products in self._stacked(y, test.dtype):
            total += test[piece].T @ products
        return self.group.sum(total).reshape(test.shape[1], self.terms, y.shape[1]).transpose(1, 0, 2)

    def relative_residual(self, solution: LowRank) -> float:
        """`||F - A(y z^T)||_F / ||F||_F` in the full chaos space, exactly. y may have spare columns."""
        images = self.chaos_rows.of_factors(self.with_ghosts(solution.y), solution.z)
        # Right-hand sides touch few chaos modes.
        touched = np.flatnonzero(self.rhs.z.any(axis=1))
        rhs_z = self.rhs.z[touched].T
        squares = 0.0
        for piece, rows in zip(row_pieces(self.rows, self.n_xi), images, strict=True):
            rows[:, touched] -= self.rhs.y[piece] @ rhs_z
            squares += float(np.vdot(rows, rows))
        return math.sqrt(self.group.total(squares)) / (self.rhs_norm or 1.0)
