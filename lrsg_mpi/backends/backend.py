"""What the solvers need from a backend: halos and AMG levels."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group

COARSEST_ROWS = 200  # AMG stops coarsening here, where a dense inverse is cheaper than more messages


class Halo:
    """A block's own rows are followed by copies of other processes' rows. This base class has none."""

    def __init__(self, rows: int, ghosts: int = 0) -> None:
        self.rows = rows
        self.extent = rows + ghosts
        self.factor: Array | None = None  # the last one created

    def exchange(self, block: Array) -> None:
        """Refresh the ghost rows of a C-ordered block, with one message to each neighbour. Collective."""

    def create_factor(self, columns: int) -> Array:
        """Zeroed storage for Y, in place of the one created before. Collective."""
        self.factor = np.zeros((self.extent, columns))
        return self.factor


@dataclass
class Level:
    """One AMG level. Matrices hold this process's rows, with global column numbers."""

    matrix: sp.csr_matrix
    prolongator: sp.csr_matrix | None = None  # from the next coarser level
    restrictor: sp.csr_matrix | None = None  # its transpose


@dataclass(frozen=True)
class Coarsening:
    """A first coarse level that the problem knows better than AMG does. The matrices are as in `Level`."""

    prolongator: sp.csr_matrix
    restrictor: sp.csr_matrix


@dataclass(frozen=True)
class NearNull:
    """The vectors that the matrix nearly annuls, on one process's rows. A node's rows are on one process."""

    block_size: int
    slots: Array  # of each row, ascending: block_size * (its node's local number) + its component
    modes: Array  # (rows, modes)


class Backend(ABC):
    """All methods are collective. Leaving the context frees what the backend created."""

    name: str
    group: Group
    preconditioner_is_chosen = False  # by the user, so it must not be replaced

    @abstractmethod
    def halo(self, ghosts: Array, offsets: Array) -> Halo:
        """For rows split at `offsets`, the halo that fetches the ascending global rows `ghosts`."""

    @abstractmethod
    def levels(
        self,
        matrix: sp.csr_matrix,
        symmetric: bool,
        *,
        anisotropic: bool = False,
        near_null: NearNull | None = None,
    ) -> list[Level]:
        """AMG levels for `matrix`, finest first. `anisotropic` coarsens along strong connections only."""

    @abstractmethod
    def coarsen(self, matrices: Iterable[sp.csr_matrix], levels: Sequence[Level]) -> list[sp.csr_matrix]:
        """`P^T K P` on the last of `levels`, for each K on the first."""

    def column_solver(
        self, matrix: sp.csr_matrix, symmetric: bool, near_null: NearNull | None = None
    ) -> Callable[[Array], Array] | None:
        """The user's own preconditioner for one column, or None where the block V-cycle is to be used."""
        return None

    @abstractmethod
    def last_resort(
        self, matrix: sp.csr_matrix, symmetric: bool
    ) -> tuple[str, Callable[[Array], Array]] | None:
        """A preconditioner for when AMG fails: its name, and its action on a column. None if none fits."""

    def is_planar(self, matrix: sp.csr_matrix) -> bool:
        """Whether its stencils are as small as in 2D."""
        return self.group.total(matrix.nnz) <= 10 * matrix.shape[1]

    def can_factor(self, matrix: sp.csr_matrix) -> bool:
        """Whether a sparse LU on one process would take no more than minutes."""
        return matrix.shape[1] <= (1_100_000 if self.is_planar(matrix) else 50_000)

    @abstractmethod
    def warnings(self) -> list[str]:
        """After a solve: the user's PETSc options that had no effect."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        return None
