"""Row-major blocks of columns: storage, and walking through their rows in cache-sized pieces."""

import ctypes
import mmap
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels.dense_loops import panel_products
from lrsg_mpi.kernels.lanes import pair_lanes

_CACHE_LINE = 64
_PIECE_BYTES = 2**19
_HUGE_PAGE = 2**21


def allocate(rows: int, columns: int, dtype: DTypeLike = np.float64) -> Array:
    """A zeroed block that starts on a cache line, so that no vector load straddles two."""
    size = rows * columns * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, dtype=np.uint8)
    ask_for_huge_pages(memory)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(rows, columns)


def ask_for_huge_pages(memory: Array) -> None:
    """NumPy before 2.2 does not for zeroed arrays, and their page faults then take a tenth of a solve."""
    if memory.nbytes >= 2 * _HUGE_PAGE and hasattr(mmap, "MADV_HUGEPAGE"):
        skipped = -memory.ctypes.data % mmap.PAGESIZE
        start, length = (
            ctypes.c_void_p(memory.ctypes.data + skipped),
            ctypes.c_size_t(memory.nbytes - skipped),
        )
        ctypes.CDLL(None).madvise(start, length, mmap.MADV_HUGEPAGE)


def pieces(rows: int, row_bytes: int, least: int = 256) -> Iterator[slice]:
    """Slices that fit the cache, yet are tall enough for an efficient GEMM."""
    step = max(least, _PIECE_BYTES // max(row_bytes, 1))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def in_panels(matrix: Array) -> Array:
    """`matrix` as `panel_products` reads it: `pair_lanes` columns at a time, padded with zeros."""
    (rows, columns), lanes = matrix.shape, pair_lanes(matrix.itemsize)
    whole, chunks = columns // lanes, -(-columns // lanes)
    panels = allocate(chunks * rows, lanes, matrix.dtype).reshape(chunks, rows, lanes)
    panels[:whole] = matrix[:, : whole * lanes].reshape(rows, whole, lanes).transpose(1, 0, 2)
    panels[whole:, :, : columns % lanes] = matrix[:, whole * lanes :]
    return panels


def write_product(out: Array, left: Array, right: Array, *, add: bool = False) -> None:
    """`out = left @ right`, or `+=`, in right's precision. left may have spare rows and columns."""
    if out.flags.c_contiguous and left.flags.c_contiguous:
        rows, panels = np.arange(len(out), dtype=np.uint32), in_panels(right)
        if left.dtype == right.dtype or len(panels) == 1:
            panel_products(left, rows, panels, out, rows, 0, add)
            return
        for piece in pieces(len(out), left.shape[1] * right.itemsize):  # else each panel would convert again
            some = rows[: piece.stop - piece.start]
            panel_products(left[piece].astype(right.dtype), some, panels, out[piece], some, 0, add)
        return
    for piece in pieces(len(out), right.shape[1] * right.itemsize):
        product = left[piece, : len(right)].astype(right.dtype, copy=False) @ right
        out[piece] = out[piece] + product if add else product


def add_product(out: Array, left: Array, right: Array) -> None:
    """`out += left @ right`, without a temporary of out's size."""
    write_product(out, left, right, add=True)


def multiply_in_place(block: Array, square: Array) -> None:
    """`block = block @ square`, without a temporary of the block's size."""
    for piece in pieces(len(block), block.shape[1] * block.itemsize):
        block[piece] = block[piece] @ square


class Workspace:
    """Numbered blocks that are reused from call to call: fresh memory costs a page fault per page."""

    def __init__(self, extent: int, dtype: DTypeLike) -> None:
        self.extent = extent
        self.dtype = np.dtype(dtype)
        self._memory: dict[int, Array] = {}

    def block(self, number: int, columns: int) -> Array:
        """Block `number`, with whatever its last user left in it."""
        size = self.extent * columns
        if number not in self._memory or self._memory[number].size < size:
            self._memory.pop(number, None)
            self._memory[number] = allocate(self.extent, columns, self.dtype).reshape(-1)
        return self._memory[number][:size].reshape(self.extent, columns)
