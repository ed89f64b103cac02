"""Rows of `y z^T`, formed as the stencils first need them, in a ring that moves with the matrix's band."""

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels.chaos_loops import CHUNK, measure_reuse, place_rows
from lrsg_mpi.kernels.dense_loops import panel_products
from lrsg_mpi.linalg.blocks import allocate, in_panels
from lrsg_mpi.linalg.sparse import Pattern

_WINDOW_BYTES = 2**28  # a band that needs more has some of its rows formed again
# A row that is formed again ages the others, so a ring that is too small stays so. It is made to hold the
# oldest row needed, unless that is this many times as old as most, as across a periodic boundary.
_OUTLIER = 4


class Window:
    """`block[chunk * capacity + slot]` holds one chunk of lanes of the row in that slot.

    Chunk by chunk, both writing and reading it run through memory in order.
    """

    def __init__(self, pattern: Pattern, slices: list[slice], y: Array, z: Array) -> None:
        self._pattern, self._y, self._panels = pattern, y, in_panels(z.T)
        bounds = pattern.indptr[[0, *(piece.stop for piece in slices)]]
        needed, ages = np.empty((2, len(slices)), dtype=np.int64)
        measure_reuse(bounds, pattern.indices, np.full((len(y), 2), -1), needed, ages)
        self._most = int(needed.max())
        band = int(min(ages.max(), _OUTLIER * np.sort(ages)[len(ages) // 2]))
        self.capacity = self._most + min(band, _WINDOW_BYTES // (8 * CHUNK * len(self._panels)))
        self.block = allocate(len(self._panels) * self.capacity, CHUNK)
        self.slots = np.empty(len(pattern.indices), dtype=np.uint32)  # of each entry's row
        # For each row: when it entered, on a clock that counts the rows formed, and its slot.
        self._entered = np.full((len(y), 2), -2 * self.capacity, dtype=np.int64)
        self._missing = np.empty((2, self._most), dtype=np.uint32)
        self._clock = 0

    def move_to(self, piece: slice) -> None:
        """Form the rows that the stencils of `piece` lack, and fill in their entries' `slots`."""
        entries = slice(self._pattern.indptr[piece.start], self._pattern.indptr[piece.stop])
        needed, slots = self._pattern.indices[entries], self.slots[entries]
        count = int(place_rows(needed, self._entered, self._clock, self.capacity, self._missing, slots))
        rows, places = self._missing[:, :count]
        panel_products(self._y, rows, self._panels, self.block, places, self.capacity, False)
        self._clock += count
