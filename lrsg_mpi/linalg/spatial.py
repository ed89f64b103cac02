"""The spatial matrices K_l, and what is known of them whatever the chaos basis."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels import loops
from lrsg_mpi.kernels.lanes import LANES, pair_lanes
from lrsg_mpi.kernels.stack_loops import grow_patches, stack_products, sum_products
from lrsg_mpi.linalg.blocks import allocate, pieces
from lrsg_mpi.linalg.row_sample import RowSample
from lrsg_mpi.linalg.sparse import Pattern
from lrsg_mpi.linalg.term_values import TermValues
from lrsg_mpi.linalg.window import Window

PATCH_ROWS = 512  # smaller patches need fewer terms, but each pays for combining the terms' small matrices
_MOSTLY_FILLED = 0.7  # with a larger share of values that are not zero, looking for the zeros does not pay
_ROUNDING = 1e-13  # a row's sum below this share of its largest entry is zero


class SpatialTerms:
    """One process's rows of all K_l: their `values` on one `pattern`."""

    def __init__(self, pattern: Pattern, values: TermValues) -> None:
        self.pattern, self.values = pattern, values
        self.terms = values.terms

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        """`indptr`, `indices`, `values` and `places`, as the kernels take them."""
        return self.pattern.indptr, self.pattern.indices, self.values.table, self.values.places

    def sampled(self, sample: RowSample) -> "SpatialTerms":
        """The sample's rows, scaled. They act on the same blocks as all rows do."""
        pattern = self.pattern
        starts, ends = (pattern.indptr[sample.rows + shift].astype(np.int64) for shift in (0, 1))
        indptr = np.append(0, np.cumsum(ends - starts))
        entries = np.arange(indptr[-1]) + np.repeat(starts - indptr[:-1], ends - starts)
        values = self.values.at(entries)
        values *= np.repeat(sample.scales, ends - starts)[:, None]
        return SpatialTerms(
            Pattern(indptr.astype(np.uint32), pattern.indices[entries], pattern.halo), TermValues.of(values)
        )

    def stack(self, rows: Array, terms: Array, y: Array, buffer: Array) -> Array:
        """These rows of `[K_l y for l in terms]`, in the one row of `buffer`, which has LANES to spare."""
        stack_products(*self.arrays, rows, terms, y, buffer)
        return buffer[0, : len(rows) * len(terms) * y.shape[1]].reshape(len(rows), len(terms) * y.shape[1])

    def stacked(self, y: Array, dtype: DTypeLike, terms: Array) -> Iterator[tuple[slice, Array]]:
        """Rows of `[K_l y for l in terms]`, a piece at a time. y has its ghosts; the block is reused."""
        width, terms = len(terms) * y.shape[1], terms.astype(np.uint32)
        buffer = None
        for piece in pieces(self.pattern.rows, width * np.dtype(dtype).itemsize):
            buffer = allocate(1, piece.stop * width + LANES, dtype) if buffer is None else buffer
            yield piece, self.stack(np.arange(piece.start, piece.stop, dtype=np.uint32), terms, y, buffer)

    def coupled(self, y: Array, couplings: Array) -> Iterator[tuple[slice, Array]]:
        """Rows of `sum_l K_l y C_l`, a piece at a time, with the dense products in the C_l's precision."""
        rank, width = couplings.shape[1:]
        terms = np.union1d(0, np.flatnonzero(couplings.any(axis=(1, 2))))  # a small basis leaves most out
        couplings = couplings[terms] if len(terms) < self.terms else couplings
        present = self._present if len(terms) > 1 else None
        for piece, products in self.stacked(y, couplings.dtype, terms):
            if present is None:
                yield piece, np.dot(products, couplings.reshape(len(terms) * rank, width))
                continue
            total = np.zeros((len(products), width), dtype=couplings.dtype)
            for term in np.flatnonzero(present[piece].any(axis=0)[terms]):
                rows = np.flatnonzero(present[piece, terms[term]])
                some = slice(None) if 2 * len(rows) > len(products) else rows
                total[some] += products[some, term * rank : (term + 1) * rank] @ couplings[term]
            yield piece, total

    def coupled_narrow(self, y: Array, couplings: Array) -> Iterator[tuple[slice, Array]]:
        """The same as `sum_l K_l (y C_l)`, in double precision: it is cheaper for few columns."""
        (_, rank, width), pattern = couplings.shape, self.pattern
        padded = np.pad(couplings, ((0, 0), (0, 0), (0, -width % pair_lanes(8)))).astype(np.float64)
        slices = list(pieces(pattern.rows, 8 * self.terms * padded.shape[2], least=96))
        if not slices:
            return
        window = Window(pattern, slices, y, padded.transpose(0, 2, 1).reshape(-1, rank))
        buffer = allocate(slices[0].stop, padded.shape[2])
        for piece in slices:
            window.move_to(piece)
            indptr, out = pattern.indptr[piece.start : piece.stop + 1], buffer[: piece.stop - piece.start]
            out.fill(0)
            sum_products(indptr, window.slots, *self.arrays[2:], window.block, window.capacity, out)
            yield piece, out[:, :width].astype(couplings.dtype)

    @cached_property
    def patches(self) -> list[Array]:
        """The local rows, in ascending groups of at most PATCH_ROWS neighbours."""
        pattern, taken = self.pattern, np.zeros(self.pattern.rows, np.uint8)
        order, ends = (
            np.empty(pattern.rows, np.uint32),
            np.empty(4 * pattern.rows // PATCH_ROWS + 1, np.int64),
        )
        count = int(grow_patches(pattern.indptr, pattern.indices, PATCH_ROWS, taken, order, ends))
        return [np.sort(patch) for patch in np.split(order, ends[:count])[:-1]]

    @cached_property
    def sizes(self) -> Array:
        """About the largest entry of each K_l, from a sample. It is zero for one that the sample misses."""
        return np.abs(self.values.table[::101]).max(axis=0, initial=0)

    @cached_property
    def filled_share(self) -> float:
        """About the share of the values that are not zero. It is small for inclusions."""
        some = self.values.table[::101]
        return np.count_nonzero(some) / some.size if some.size else 1.0

    @cached_property
    def _present(self) -> Array | None:
        """Which terms are not zero in each row; None unless that saves work."""
        if self.filled_share >= _MOSTLY_FILLED:
            return None
        return np.logical_or.reduceat((self.values.table != 0)[self.values.places], self.pattern.indptr[:-1])

    @cached_property
    def row_sums(self) -> tuple[Array, Array]:
        """The rows in which some K_l does not take a constant to zero, and the sums of those rows."""
        indptr, found, sums = self.pattern.indptr, [np.empty(0, dtype=np.intp)], [np.empty((0, self.terms))]
        for piece in pieces(self.pattern.rows, 16 * self.terms):
            total, largest = np.empty((2, piece.stop - piece.start, self.terms))
            loops.sum_rows(indptr[piece.start : piece.stop + 1], *self.arrays[2:], total, largest)
            rows = np.flatnonzero(np.abs(total).max(axis=1) > _ROUNDING * largest.max(axis=1))
            found.append(piece.start + rows)
            sums.append(total[rows])
        return np.concatenate(found), np.vstack(sums)
