"""Finding what a stochastic basis lacks."""

import numpy as np
from numpy.typing import DTypeLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.linalg.bases import complement, random_complement
from lrsg_mpi.linalg.tensor import Tensor


def dominant_directions(
    residual: Tensor, basis: Array, count: int, seed: int, group: Group, dtype: DTypeLike = np.float64
) -> Array:
    """`count` orthonormal columns outside `basis` along which the residual R is large: `R^T (R Omega)`."""
    (omega,) = group.decide(lambda: [random_complement(basis, count, seed)])
    if basis.shape[1] + omega.shape[1] == len(basis):
        return omega
    sketch = residual.times(omega, dtype)
    size = group.max(np.abs(sketch).max(initial=0))
    if not size:
        return omega
    sketch /= size
    directions = residual.transpose_times(sketch)
    return group.decide(lambda: [complement(basis, directions)])[0]
