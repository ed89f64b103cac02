"""The compiled product of a tall block and a small matrix.

BLAS would need copies to gather the rows, widen them to double precision, and lay out or add the result.
At these shapes the copies take as long as the product.
"""

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels.jit import kernel
from lrsg_mpi.kernels.lanes import fma, load_like, pair_lanes, pair_zeros, store

_SINGLE, _DOUBLE = pair_lanes(4), pair_lanes(8)
_TILE = 6  # rows: their sums take twelve vector registers
BATCH = 96  # rows that share one read of the small matrix, and stay in the cache meanwhile


@kernel
def panel_products(
    left: Array, rows: Array, panels: Array, out: Array, places: Array, chunk_rows: int, add: bool
) -> None:
    """`out[places] = left[rows] @ right`, or `+=`, where `panels` is `blocks.in_panels(right)`.

    If `chunk_rows` is not zero, out is one chunk of lanes wide, and each chunk has that many rows of it.
    """
    if panels.shape[2] != (_SINGLE if panels.itemsize == 4 else _DOUBLE):
        return  # never so, but the compiler may then drop the checks for the end of a row
    last = len(rows) - 1
    for batch in range(0, len(rows), BATCH):
        for chunk in range(len(panels)):
            panel, part = panels[chunk], out[chunk * chunk_rows :]
            column = 0 if chunk_rows else chunk * panels.shape[2]
            for i in range(batch, min(batch + BATCH, len(rows)), _TILE):
                a0, a1, a2 = left[rows[i]], left[rows[min(i + 1, last)]], left[rows[min(i + 2, last)]]
                a3, a4 = left[rows[min(i + 3, last)]], left[rows[min(i + 4, last)]]
                a5 = left[rows[min(i + 5, last)]]
                s0 = s1 = s2 = s3 = s4 = s5 = pair_zeros(panels)
                for k in range(np.uintp(len(panel))):
                    lanes = load_like(s0, panel, k, 0)
                    s0, s1, s2 = fma(a0[k], lanes, s0), fma(a1[k], lanes, s1), fma(a2[k], lanes, s2)
                    s3, s4, s5 = fma(a3[k], lanes, s3), fma(a4[k], lanes, s4), fma(a5[k], lanes, s5)
                for j in range(_TILE):
                    if i + j <= last:
                        low = s0 if j == 0 else s1 if j == 1 else s2
                        total = low if j < 3 else s3 if j == 3 else s4 if j == 4 else s5
                        if add:
                            total = fma(1.0, load_like(total, part, places[i + j], column), total)
                        store(part, places[i + j], column, total)
