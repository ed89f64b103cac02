"""Direct solves with a small sparse matrix and many right-hand sides, on one process."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError

_NARROW_BAND_WORK = 3e8  # rows times bandwidth squared


def factorise(matrix: sp.csr_matrix) -> Callable[[Array], Array]:
    entries = matrix.tocoo()
    band = max(int(np.abs(entries.row - entries.col).max(initial=0)), 32)
    # On a narrow band, a few small GEMMs take less time than importing SuperLU does.
    if matrix.shape[0] * band**2 <= _NARROW_BAND_WORK:
        with suppress(np.linalg.LinAlgError):
            return _block_tridiagonal(entries, band)
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1).solve
    except RuntimeError:
        raise InputError("The mean matrix is singular. Check the boundary conditions.") from None


def _block_tridiagonal(entries: sp.coo_matrix, size: int) -> Callable[[Array], Array]:
    rows = entries.shape[0]
    count = -(-rows // size)
    blocks = np.zeros((3, count, size, size))
    (block_row, i), (block_column, j) = np.divmod(entries.row, size), np.divmod(entries.col, size)
    blocks[block_column - block_row + 1, block_row, i, j] = entries.data
    lower, inverses, upper = blocks
    padding = np.arange(rows - (count - 1) * size, size)
    inverses[-1, padding, padding] = 1
    for k in range(count):
        inverses[k] = np.linalg.inv(inverses[k] - lower[k] @ upper[k - 1])
        upper[k] = inverses[k] @ upper[k]

    def solve(b: Array) -> Array:
        x = np.pad(b, ((0, len(padding)), (0, 0))).reshape(count, size, -1)
        for k in range(count):
            x[k] = inverses[k] @ (x[k] - lower[k] @ x[k - 1])
        for k in range(count - 2, -1, -1):
            x[k] -= upper[k] @ x[k + 1]
        return x.reshape(count * size, -1)[:rows]

    return solve
