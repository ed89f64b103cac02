"""Truncation operators of the low-rank projection method."""

from abc import ABC, abstractmethod

from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.tensor import Tensor


class Truncation(ABC):
    """Chooses the stochastic basis Z of the truncation `T -> (T Z) Z^T` in the methods `lrp` and `lrp-svd`.

    Subclass it, and pass an instance to `solve`. Example, the best approximation of rank 30:

        class Best(Truncation):
            def basis(self, tensor, current):
                return tensor.singular_directions()[1][:, :30]

        solve(Diffusion(level=5), method="lrp", truncation=Best())
    """

    @abstractmethod
    def basis(self, tensor: Tensor, current: Array) -> Array:
        """Z, of shape (n_xi, k) with orthonormal columns; k may differ from call to call.

        It is called on all processes, and rank 0's answer is used.

        tensor: what is truncated: the residual, a new Krylov vector, or the new iterate. All are those of
            the preconditioned system, and so in the units of the right-hand side.
        current: the iterate's basis, of shape (n_xi, rank): at first the coarse stage's Z_c.
        """


class CoarseBasisTruncation(Truncation):
    """The paper's multilevel rank reduction: always Z_c."""

    def basis(self, tensor: Tensor, current: Array) -> Array:
        """The `current` basis, whatever the tensor."""
        return current


class SvdTruncation(Truncation):
    """The best approximation of a given rank."""

    def __init__(self, rank: int) -> None:
        self.rank = rank

    def basis(self, tensor: Tensor, current: Array) -> Array:
        """The tensor's leading `rank` right singular vectors."""
        return tensor.singular_directions()[1][:, : self.rank]
