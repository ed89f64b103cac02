"""A matrix kept as two factors."""

from dataclasses import dataclass

from lrsg_mpi.arrays import Array


@dataclass
class LowRank:
    """`y z^T`. y holds this process's rows, possibly followed by ghost rows; z is the same on all."""

    y: Array
    z: Array

    @property
    def rank(self) -> int:
        """The columns of z. y may have more, which are spare."""
        return self.z.shape[1]

    def scaled(self, factor: float) -> "LowRank":
        """`factor` times this matrix. It shares y."""
        return LowRank(self.y, factor * self.z)
