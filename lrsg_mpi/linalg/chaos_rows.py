"""Rows of `sum_l K_l U G_l^T` in the full chaos space, a few at a time, using the sparsity of the G_l."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels.chaos_loops import chaos_products, place_rows
from lrsg_mpi.kernels.lanes import LANES
from lrsg_mpi.kernels.loops import TERM_GROUP
from lrsg_mpi.linalg.blocks import allocate
from lrsg_mpi.linalg.sparse import Pattern

_PIECE_BYTES = 2**20
_WINDOW_BYTES = 2**26


def row_pieces(rows: int, n_xi: int) -> list[slice]:
    """The slices in which rows of length n_xi are produced."""
    step = min(max(_PIECE_BYTES // (8 * n_xi * LANES), 1) * LANES, 1024)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


class ChaosRows:
    """The G_l as tables for `chaos_products`.

    A task takes one column of U through four entries of the G_l in that column. Its link names the column
    within its chunk of lanes, the four terms and the four columns of the result. Spare ones weigh zero.
    """

    def __init__(self, pattern: Pattern, values: Array, stochastic: Sequence[sp.csr_matrix]) -> None:
        self._pattern, self._values = pattern, values
        self._n_xi = stochastic[0].shape[0]
        parts = [matrix.tocoo() for matrix in stochastic]
        order = np.argsort(np.concatenate([part.col for part in parts]), kind="stable")
        term = np.repeat(np.arange(len(parts)), [part.nnz for part in parts])[order]
        target, source, weight = (
            np.concatenate([getattr(part, name) for part in parts])[order] for name in ("row", "col", "data")
        )
        member = (np.arange(len(source)) - np.searchsorted(source, source)) % TERM_GROUP
        task, columns = np.cumsum(member == 0) - 1, source[member == 0]
        chunks = -(-self._n_xi // LANES)
        links, weights = (
            np.zeros((len(columns), 1 + 2 * TERM_GROUP), np.int32),
            np.zeros((len(columns), TERM_GROUP)),
        )
        links[:, 0], links[:, 1 + TERM_GROUP :] = columns % LANES, chunks * LANES
        links[task, 1 + member], links[task, 1 + TERM_GROUP + member], weights[task, member] = (
            term,
            target,
            weight,
        )
        self._tables = (
            np.searchsorted(columns, LANES * np.arange(chunks + 1)).astype(np.uint32),
            links,
            weights,
        )
        depth = int(np.diff(pattern.indptr).max(initial=1))
        sizes = (depth * len(parts), depth * LANES, chunks * LANES + 1)
        self._work = np.zeros((depth, LANES), np.int64), *(allocate(size, LANES) for size in sizes)

    def _products(self, indptr: Array, slots: Array, u: Array, chunk_rows: int, out: Array) -> None:
        chaos_products(indptr, slots, self._values, u, chunk_rows, *self._tables, *self._work, out)

    def apply(self, u: Array, out: Array) -> None:
        """The operator on a full block. Collective."""
        self._pattern.halo.exchange(u)
        self._products(self._pattern.indptr, self._pattern.indices, u, 0, out)

    def of_factors(self, y: Array, z: Array) -> Iterator[Array]:
        """The operator on `y z^T`, in the slices of `row_pieces`. y has its ghost rows; blocks are reused.

        Rows of `y z^T` are formed as the stencils first need them, in a window that moves with the band.
        """
        indptr, indices = self._pattern.indptr, self._pattern.indices
        slices = row_pieces(self._pattern.rows, self._n_xi)
        if not slices:
            return
        width = -(-self._n_xi // LANES) * LANES
        zt = np.zeros((z.shape[1], width))
        zt[:, : self._n_xi] = z.T
        # Chunk by chunk, so that writing and reading the window both run through memory in order.
        zt = np.ascontiguousarray(zt.reshape(z.shape[1], width // LANES, LANES).transpose(1, 0, 2))
        most = min(max(int(indptr[piece.stop] - indptr[piece.start]) for piece in slices), len(y))
        middle = indices[indptr[slices[len(slices) // 2].start] : indptr[slices[len(slices) // 2].stop]]
        band = int(np.ptp(middle[middle < self._pattern.rows]))
        capacity = 2 * most + min(band, _WINDOW_BYTES // (8 * width))
        window = allocate(capacity, width).reshape(-1, capacity, LANES)
        out = allocate(slices[0].stop, self._n_xi)
        # When each row entered the window, on a clock that counts the window's places.
        entered = np.full(len(y), -2 * capacity, dtype=np.int64)
        missing, slots = np.empty(most, dtype=np.int64), np.empty(len(indices), dtype=np.uint32)
        clock = 0
        for piece in slices:
            if clock % capacity + most > capacity:
                clock += -clock % capacity
            entries = slice(indptr[piece.start], indptr[piece.stop])
            count = place_rows(indices[entries], entered, clock, most, capacity, missing, slots[entries])
            count = int(count)
            np.matmul(y[missing[:count], : z.shape[1]], zt, out=window[:, clock % capacity :][:, :count])
            clock += count
            rows = out[: piece.stop - piece.start]
            self._products(
                indptr[piece.start : piece.stop + 1], slots, window.reshape(-1, LANES), capacity, rows
            )
            yield rows
