"""Rows of `sum_l K_l U G_l^T` in the full chaos space, a few at a time, using the sparsity of the G_l."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels.chaos_loops import CHUNK, chaos_products
from lrsg_mpi.kernels.dense_loops import BATCH
from lrsg_mpi.kernels.stack_loops import TERM_GROUP
from lrsg_mpi.linalg.blocks import allocate
from lrsg_mpi.linalg.sparse import Pattern
from lrsg_mpi.linalg.term_values import TermValues
from lrsg_mpi.linalg.window import Window

_PIECE_BYTES = 2**20
_LARGEST_PIECE_BYTES = 2**26  # up to here a piece is a whole batch of the GEMM, although it leaves the cache


def row_pieces(rows: int, n_xi: int) -> list[slice]:
    """The slices in which rows of length n_xi are produced."""
    batches = min(max(_PIECE_BYTES // (8 * n_xi * BATCH), 1), 10)
    step = min(batches * BATCH, max(_LARGEST_PIECE_BYTES // (8 * n_xi * CHUNK), 1) * CHUNK)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


class ChaosRows:
    """The G_l as tables for `chaos_products`.

    A task takes one column of U through four entries of the G_l in that column. Its link names the column
    within its chunk of lanes, the four terms and the four columns of the result. Spare ones weigh zero.
    """

    def __init__(self, pattern: Pattern, values: TermValues, stochastic: Sequence[sp.csr_matrix]) -> None:
        self._pattern, self._values = pattern, (values.table, values.places)
        self._n_xi = stochastic[0].shape[0]
        parts = [matrix.tocoo() for matrix in stochastic]
        order = np.argsort(np.concatenate([part.col for part in parts]), kind="stable")
        term = np.repeat(np.arange(len(parts)), [part.nnz for part in parts])[order]
        target, source, weight = (
            np.concatenate([getattr(part, name) for part in parts])[order] for name in ("row", "col", "data")
        )
        member = (np.arange(len(source)) - np.searchsorted(source, source)) % TERM_GROUP
        task, columns = np.cumsum(member == 0) - 1, source[member == 0]
        chunks = -(-self._n_xi // CHUNK)
        links, weights = (
            np.zeros((len(columns), 1 + 2 * TERM_GROUP), np.int32),
            np.zeros((len(columns), TERM_GROUP)),
        )
        links[:, 0], links[:, 1 + TERM_GROUP :] = columns % CHUNK, chunks * CHUNK
        links[task, 1 + member], links[task, 1 + TERM_GROUP + member], weights[task, member] = (
            term,
            target,
            weight,
        )
        self._tables = (
            np.searchsorted(columns, CHUNK * np.arange(chunks + 1)).astype(np.uint32),
            links,
            weights,
        )
        depth = int(np.diff(pattern.indptr).max(initial=1))
        sizes = (depth * (len(parts) + CHUNK), depth * CHUNK, chunks * CHUNK + 1)
        self._work = np.zeros((depth, CHUNK), np.int64), *(allocate(size, CHUNK) for size in sizes)

    def _products(
        self, indptr: Array, slots: Array, u: Array, chunk_rows: int, out: Array, kept: int
    ) -> None:
        chaos_products(indptr, slots, *self._values, u, chunk_rows, *self._tables, *self._work, out, kept)

    def apply(self, u: Array, out: Array, rows: slice) -> None:
        """These `rows` of the operator on a whole block, whose ghost rows are fresh."""
        indptr = self._pattern.indptr[rows.start : rows.stop + 1]
        self._products(indptr, self._pattern.indices, u, 0, out[rows], self._n_xi)

    def of_factors(self, y: Array, z: Array, dtype: DTypeLike, kept: int) -> Iterator[Array]:
        """The operator on `y z^T`, in the slices of `row_pieces`. y has its ghost rows; blocks are reused.

        Any columns past the first `kept` give way to one that holds their norm.
        """
        slices = row_pieces(self._pattern.rows, self._n_xi)
        if not slices:
            return
        window = Window(self._pattern, slices, y, z)
        out = allocate(slices[0].stop, min(kept + 1, self._n_xi), dtype)
        for piece in slices:
            window.move_to(piece)
            indptr, rows = self._pattern.indptr[piece.start : piece.stop + 1], out[: piece.stop - piece.start]
            self._products(indptr, window.slots, window.block, window.capacity, rows, kept)
            yield rows
