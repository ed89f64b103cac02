"""Direct solves with small matrices, on one process."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError


def factorise(matrix: sp.csr_matrix) -> Callable[[Array], Array]:
    """The solve with a sparse matrix, for a block of right-hand sides."""
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1).solve
    except RuntimeError:
        raise InputError("The mean matrix is singular. Check the boundary conditions.") from None


def dense_inverse(matrix: Array) -> Array:
    """The inverse, or the pseudo-inverse of a singular matrix."""
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrix)
