"""What every kind of problem provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.linalg.system import KroneckerSystem
from lrsg_mpi.options import Options
from lrsg_mpi.stochastic.chaos import Chaos


@dataclass
class Record:
    """All that rebuilds a problem without its files or callables, as stored in a result file."""

    kind: str  # a key of `problems.registry.KINDS`
    description: dict[str, Any]  # fit for JSON
    arrays: dict[str, Array] = field(default_factory=dict)  # numeric
    points: Array | None = None  # (n_x, dim) in the user's order; None for a bare system
    cells: dict[str, Array] = field(default_factory=dict)  # by meshio's cell type, in its node order


@dataclass
class Discretisation:
    """One process's part of a discrete problem. Every node is a row or a fixed node of exactly one process.

    With a chaos, term 0 of the system is the mean and term l belongs to variable l, in standardised units:
    the deterministic problem at xi is `(K_0 + sum_l xi_l K_l) u = rhs_y rhs_z^T psi(xi)`.
    """

    system: KroneckerSystem
    chaos: Chaos | None  # None where the user gave the G_l
    n_x: int  # all nodes, on all processes
    row_nodes: Array  # the user's number of the node of each local row
    fixed_nodes: Array = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    fixed_values: Array = field(default_factory=lambda: np.empty(0))
    # Weights of the local row nodes, then of the local fixed nodes. All processes have the same names.
    quantities: dict[str, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # for the summary; the same on all processes
    warnings: list[str] = field(default_factory=list)  # likewise
    variance_captured: float | None = None  # by the random field's expansion

    @property
    def nodes(self) -> Array:
        return np.concatenate([self.row_nodes, self.fixed_nodes])


@dataclass(frozen=True)
class CoarseGrid:
    level: int
    reason: str


class Problem(ABC):
    """A problem is cheap to create; every process of a solve creates the same one."""

    options = Options()  # what `solve` uses unless told otherwise, such as a problem file's [solver]

    @property
    @abstractmethod
    def title(self) -> str:
        """One line that tells a reader which problem this is."""

    @abstractmethod
    def discretise(self, group: Group) -> Discretisation:
        """Collective. Calls `problems.sizing.require_room` before it allocates anything large."""

    @abstractmethod
    def record(self, group: Group) -> Record:
        """Collective, after `discretise`. Only rank 0's arrays, points and cells are used.

        The record does not depend on the number of processes: checkpoints are matched by its digest.
        """

    @classmethod
    @abstractmethod
    def from_record(cls, record: Record) -> "Problem":
        """The problem whose discretisation equals the recorded one's."""

    def coarse_grid(self, level: int | None, *, strict: bool = False) -> CoarseGrid | None:
        """The level of the problem's own grids for the coarse stage, or None to take one from the AMG.

        `strict` asks for a margin, as the basis from this grid will not be enriched.
        """
        return None

    def coarse_system(self, grid: CoarseGrid, fine: Discretisation) -> KroneckerSystem:
        """The whole system on `grid`. Only rank 0 calls it."""
        raise TypeError(f"{type(self).__name__} has no grids of its own")
