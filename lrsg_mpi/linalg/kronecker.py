"""The operator `U -> sum_l K_l U G_l^T` on low-rank arguments.

There are two routes to `A(y z^T)`. The dense one multiplies each `K_l y` by a small matrix, at a cost of
terms times rank for each column wanted. The sparse one forms rows of `y z^T` and applies the G_l as they
are, at a cost that grows with n_xi but not with the rank's square. Each product takes the cheaper.
"""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Backend
from lrsg_mpi.linalg.bases import triangular_factor
from lrsg_mpi.linalg.blocks import allocate, ask_for_huge_pages, pieces
from lrsg_mpi.linalg.chaos_rows import ChaosRows, row_pieces
from lrsg_mpi.linalg.costs import Costs
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.patches import coupled_on_patches, project_on_patches
from lrsg_mpi.linalg.row_sample import RowSample
from lrsg_mpi.linalg.sparse import Pattern
from lrsg_mpi.linalg.spatial import SpatialTerms
from lrsg_mpi.linalg.system import KroneckerSystem
from lrsg_mpi.progress import pulse

_QR_COST = 4  # of a multiply-add of a QR factorisation, in the unit of `Costs`

Pieces = Iterator[tuple[slice, Array]]  # local rows, and a block of them that the next piece may overwrite
Scattered = Iterator[tuple[slice | Array, Array]]  # likewise, but the rows may be a list


class KroneckerOperator:
    """A system on its backend. Methods that take spatial blocks are collective."""

    def __init__(self, system: KroneckerSystem, backend: Backend) -> None:
        self.backend = backend
        self.group = backend.group
        self.offsets = self.group.offsets(system.rows)
        self.all_rows = int(self.offsets[-1])
        pattern = Pattern.distribute(system.indptr, system.indices, self.offsets, backend)
        self.halo = pattern.halo
        self._take(system, SpatialTerms(pattern, system.values))
        self.rhs_norm = self._norm_of_rhs()

    def _take(self, system: KroneckerSystem, spatial: SpatialTerms) -> None:
        self.system, self.spatial, self.pattern = system, spatial, spatial.pattern
        self.rows, self.n_xi, self.terms = system.rows, system.n_xi, len(system.stochastic)
        self.rhs = LowRank(system.rhs_y, system.rhs_z)
        self.costs = Costs.of(system, self.all_rows, spatial.filled_share)
        vars(self).pop("chaos_rows", None)

    def in_basis(self, system: KroneckerSystem) -> "KroneckerOperator":
        """The operator of another system on the same pattern, which shares this one's halo."""
        other, same_terms = copy(self), system.values is self.system.values
        other._take(system, self.spatial if same_terms else SpatialTerms(self.pattern, system.values))
        vars(other).pop("stochastic_rows", None)
        other.rhs_norm = other._norm_of_rhs()
        return other

    def sampled(self, sample: RowSample) -> "KroneckerOperator":
        """The operator whose rows, and right-hand side, are the sample's. It takes the same y as this one."""
        if len(sample.rows) == self.rows:
            return self
        other, spatial = copy(self), self.spatial.sampled(sample)
        vars(other)["stochastic_rows"] = self.stochastic_rows
        indptr, indices, rhs_y = spatial.pattern.indptr, spatial.pattern.indices, sample.of(self.rhs.y)
        system = replace(self.system, indptr=indptr, indices=indices, values=spatial.values, rhs_y=rhs_y)
        other._take(system, spatial)
        other.costs = replace(other.costs, rows_formed=other.costs.stencil)
        return other

    def _norm_of_rhs(self) -> float:
        triangle, squares = triangular_factor(self.rhs.z), 0.0
        with np.errstate(over="ignore"):  # the driver refuses such sizes
            for piece in pieces(self.rows, 8 * self.rhs.rank):
                squares += float(np.square(self.rhs.y[piece] @ triangle.T).sum())
        return math.sqrt(self.group.total(squares))

    @cached_property
    def chaos_rows(self) -> ChaosRows:
        """The tables of the sparse route."""
        return ChaosRows(self.pattern, self.system.values, self.system.stochastic)

    @cached_property
    def stochastic_rows(self) -> list[tuple[Array, sp.csr_matrix]]:
        """For each G_l, which rows are not empty, and those rows."""
        supports = [np.flatnonzero(np.diff(matrix.indptr)) for matrix in self.system.stochastic]
        return [
            (support, matrix[support])
            for support, matrix in zip(supports, self.system.stochastic, strict=True)
        ]

    def stochastic_sum(self, weights: Array) -> sp.csr_matrix:
        """`sum_l weights[l] G_l`."""
        parts = self.system.stochastic
        data = np.concatenate([weight * part.data for weight, part in zip(weights, parts, strict=True)])
        rows = np.concatenate([np.repeat(np.arange(self.n_xi), np.diff(part.indptr)) for part in parts])
        columns = np.concatenate([part.indices for part in parts])
        return sp.csr_matrix((data, (rows, columns)), shape=(self.n_xi, self.n_xi))

    def with_ghosts(self, y: Array, columns: int | None = None) -> Array:
        """y's first `columns` with fresh ghost rows: y itself if every process left room, else a copy."""
        y = y if columns in (None, y.shape[1]) else y[:, :columns]
        if self.group.any(len(y) != self.halo.extent or not y.flags.c_contiguous):
            own, y = y[: self.halo.rows], allocate(self.halo.extent, y.shape[1], y.dtype)
            y[: len(own)] = own
        self.halo.exchange(y)
        return y

    def stored(self, solution: LowRank) -> LowRank:
        """A copy of `solution` whose y is in the backend's storage. Columns that y lacks are zero."""
        found, given = self.zero(solution.z), solution.y[: self.rows, : solution.rank]
        found.y[: self.rows, : given.shape[1]] = given
        return found

    def zero(self, z: Array) -> LowRank:
        """The factors of 0 for this z, with y in the backend's storage."""
        y = self.halo.create_factor(z.shape[1])
        ask_for_huge_pages(y)
        return LowRank(y, z)

    def _pulsing(self, parts: Pieces) -> Pieces:
        for piece, rows in parts:
            yield piece, rows
            pulse(piece.stop / self.rows)

    def couplings(self, z: Array, test: Array) -> Array:
        """The matrices `C_l = (G_l z)^T test`, for which `A(y z^T) test = sum_l K_l y C_l`."""
        result = np.empty((self.terms, z.shape[1], test.shape[1]), dtype=test.dtype)
        for term, (support, rows) in enumerate(self.stochastic_rows):
            result[term] = (rows @ z).astype(test.dtype, copy=False).T @ test[support]
            pulse((term + 1) / self.terms)
        return result

    def coupled(self, y: Array, couplings: Array, dtype: DTypeLike) -> Pieces:
        """Rows of `sum_l K_l y C_l`, with the dense products in `dtype`. y may have spare columns."""
        couplings, (_, rank, width) = couplings.astype(dtype, copy=False), couplings.shape
        saving = self.costs.dense(rank, width, couplings.itemsize) - self.costs.narrow(rank, width)
        is_narrow = 0 < width < rank and y.dtype == np.float64 and saving > 0
        y = self.with_ghosts(y)  # at its whole width, since the processes may take different routes
        if is_narrow:
            return self._pulsing(self.spatial.coupled_narrow(y, couplings))
        return self._pulsing(self.spatial.coupled(np.ascontiguousarray(y[:, :rank]), couplings))

    def add_coupled(self, out: Array, y: Array, couplings: Array, accuracy: float = 0.0) -> None:
        """`out += sum_l K_l y C_l`. The dense products take out's precision.

        Each row may be off by `accuracy` times the size of its terms, which can save most of the work.
        """
        if self.costs.prefers_patches(y.shape[1], out.shape[1], out.itemsize, accuracy):
            y, couplings = self.with_ghosts(y), couplings.astype(out.dtype, copy=False)
            for patch, rows in coupled_on_patches(self.spatial, y, couplings, accuracy):
                out[patch] += rows
            return
        for piece, rows in self.coupled(y, couplings, out.dtype):
            out[piece] += rows

    def project(self, test: Array, y: Array, accuracy: float = 0.0) -> Array:
        """The matrices `test^T K_l y`, on all processes. The dense products take test's precision.

        Each row of the `K_l y` may be off by `accuracy` times the size of all of them.
        """
        costs = replace(self.costs, used_terms=self.terms)  # also those that this basis leaves out
        if not costs.prefers_patches(y.shape[1], test.shape[1], test.itemsize, accuracy):
            return self.group.sum(np.ascontiguousarray(self._project_here(test, y)))
        y, weights = self.with_ghosts(y), self._term_weights()
        found = project_on_patches(self.spatial, test, y, weights, accuracy)
        return self.group.sum(np.ascontiguousarray(found))

    def _term_weights(self) -> Array:
        """The size of each G_l. A term that the basis leaves out gets the one that the mean's size gives."""
        sizes = np.array([np.abs(matrix.data).max(initial=0) for matrix in self.system.stochastic])
        own = self.spatial.sizes
        return np.where(sizes > 0, sizes, sizes[0] * own[0] / np.where(own > 0, own, 1))

    def _project_here(self, test: Array, y: Array) -> Array:
        total = np.zeros((test.shape[1], self.terms * y.shape[1]))
        stacked = self.spatial.stacked(self.with_ghosts(y), test.dtype, np.arange(self.terms))
        for piece, products in self._pulsing(stacked):
            total += test[piece].T @ products
        return total.reshape(test.shape[1], self.terms, y.shape[1]).transpose(1, 0, 2)

    def apply_to_whole(self, u: Array, out: Array) -> None:
        """`out = A(u)` for a block with all n_xi columns and room for ghost rows."""
        self.halo.exchange(u)
        for piece in row_pieces(self.rows, self.n_xi):
            self.chaos_rows.apply(u, out, piece)
            pulse(piece.stop / self.rows)

    def image(self, x: LowRank, dtype: DTypeLike = np.float64, kept: int | None = None) -> Pieces:
        """Rows of `A(x)`, as in `ChaosRows.of_factors`: computed in double, and rounded to `dtype`."""
        rows = self.chaos_rows.of_factors(self.with_ghosts(x.y), x.z, dtype, kept or self.n_xi)
        return self._pulsing(zip(row_pieces(self.rows, self.n_xi), rows, strict=True))

    def image_times(self, x: LowRank, test: Array) -> Pieces:
        """Rows of `A(x) @ test`. The dense products take test's precision."""
        if self.costs.prefers_dense(x.rank, test.shape[1], test.itemsize):
            return self.coupled(x.y, self.couplings(x.z, test), test.dtype)
        return ((piece, rows @ test) for piece, rows in self.image(x, test.dtype))

    def rough_image_times(self, x: LowRank, test: Array, accuracy: float) -> Scattered:
        """The same to an `accuracy` as in `add_coupled`, and in any order."""
        sizes = x.rank, test.shape[1], test.itemsize
        if self.costs.on_patches(*sizes, accuracy) >= self.costs.product(*sizes):
            return self.image_times(x, test)
        y, couplings = self.with_ghosts(x.y), self.couplings(x.z, test)
        return coupled_on_patches(self.spatial, y, couplings, accuracy)

    def image_transposed_times(self, x: LowRank, block: Array) -> Array:
        """`A(x)^T @ block` over this process's rows alone. The dense products take the block's precision."""
        out = np.zeros((self.n_xi, block.shape[1]))
        if not self.costs.prefers_dense(x.rank, block.shape[1], block.itemsize):
            for piece, rows in self.image(x, block.dtype):
                out += rows.T @ block[piece]
            return out
        projections = self._project_here(block, x.y).astype(block.dtype)
        for (support, matrix), projection in zip(self.stochastic_rows, projections, strict=True):
            out[support] += (matrix @ x.z).astype(block.dtype, copy=False) @ projection.T
        return out

    def relative_residual(self, solution: LowRank) -> float:
        """`||F - A(y z^T)||_F / ||F||_F` in the full chaos space, exactly. y may have spare columns."""
        rank, loads = solution.rank, self.rhs.rank
        width = min(self.n_xi, loads + self.terms * rank)
        factoring = _QR_COST * self.n_xi * width**2 / self.costs.rows if width < self.n_xi else 0
        # The same route on all processes, since their halos must have one width.
        saving = self.rows * (self.costs.sparse(rank, 0, 8) - self.costs.dense(rank, width, 8) - factoring)
        if self.group.total(saving) > 0:
            right = np.hstack([self.rhs.z, *(matrix @ solution.z for matrix in self.system.stochastic)])
            # The residual's rows lie in the span of these columns, and an orthonormal basis keeps the norm.
            right = (triangular_factor(right) if width < self.n_xi else right).T
            rhs_z, couplings = right[:loads], np.ascontiguousarray(right[loads:])
            images = self.coupled(solution.y, couplings.reshape(self.terms, rank, width), np.float64)
        else:
            touched = np.flatnonzero(self.rhs.z.any(axis=1))  # most loads touch only the first few modes
            rhs_z = self.rhs.z[: touched.max(initial=0) + 1].T
            images = self.image(solution, kept=rhs_z.shape[1])
        squares = 0.0
        for piece, rows in images:
            rows[:, : rhs_z.shape[1]] -= self.rhs.y[piece] @ rhs_z
            squares += float(np.vdot(rows, rows))
        return math.sqrt(self.group.total(squares)) / (self.rhs_norm or 1.0)
