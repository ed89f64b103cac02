"""Replace the truncation of the low-rank projection method by a randomised range finder."""

import numpy as np
from numpy.typing import NDArray

import lrsg_mpi


class RandomisedTruncation(lrsg_mpi.Truncation):
    """Approximates the leading right singular vectors of T by those of `T^T T Omega`."""

    def __init__(self, rank: int) -> None:
        self.rank = rank

    def basis(self, tensor: lrsg_mpi.Tensor, current: NDArray) -> NDArray:
        # Every process needs the same Omega, hence the fixed seed.
        random = np.random.default_rng(0).standard_normal((tensor.shape[1], 12))
        omega = np.linalg.qr(np.hstack([current, random]))[0]
        directions = tensor.transpose_times(tensor.times(omega))
        return np.linalg.svd(directions, full_matrices=False)[0][:, : self.rank]


solution = lrsg_mpi.solve(lrsg_mpi.Diffusion(level=6), method="lrp", truncation=RandomisedTruncation(28))
print(solution.status, solution.residual, solution.rank)
