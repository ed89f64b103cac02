"""Truncation operators of the low-rank projection method."""

from abc import ABC, abstractmethod

from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.tensor import Tensor


class Truncation(ABC):
    """Chooses the stochastic basis Z of the truncation `T -> (T Z) Z^T`."""

    @abstractmethod
    def basis(self, tensor: Tensor, current: Array) -> Array:
        """An n_xi by k matrix with orthonormal columns. Called on all processes; rank 0's answer is used.

        `current` is the iterate's basis: at first the coarse stage's Z_c.
        """


class CoarseBasisTruncation(Truncation):
    """The paper's multilevel rank reduction: always Z_c."""

    def basis(self, tensor: Tensor, current: Array) -> Array:
        return current


class SvdTruncation(Truncation):
    """The best approximation of a given rank."""

    def __init__(self, rank: int) -> None:
        self.rank = rank

    def basis(self, tensor: Tensor, current: Array) -> Array:
        return tensor.singular_directions()[1][:, : self.rank]
