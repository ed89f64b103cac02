"""What every kind of problem provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.options import Options
from lrsg_mpi.problems.discretisation import Discretisation
from lrsg_mpi.problems.fingerprints import fingerprint_of

DEFAULT_DEGREE = 3


@dataclass
class Record:
    """All that rebuilds a problem without its files or callables, as stored in a result file."""

    kind: str  # a key of `verification.registry.KINDS`
    description: dict[str, Any]  # fit for JSON
    arrays: dict[str, Array] = field(default_factory=dict)  # numeric
    points: Array | None = None  # (n_x, dim) in the user's order; None for a bare system
    cells: dict[str, Array] = field(default_factory=dict)  # by meshio's cell type, in its node order

    @property
    def components(self) -> int:
        """The unknowns of each point. Row `point * components + component` of the solution is one of them."""
        return int(self.description.get("components", 1))


@dataclass(frozen=True)
class CoarseGrid:
    level: int
    reason: str


class Problem(ABC):
    """A problem is cheap to create; every process of a solve creates the same one."""

    options = Options()  # what `solve` uses unless told otherwise, such as a problem file's [solver]
    fixed_degree: int | None = None  # the total degree, if the user gave one
    degree_is_part_of_it = False  # as in a benchmark: only `accuracy` may change the default degree
    default_accuracy: float | None = None  # asked for in the user's stead, where a total degree is useless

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

        The record does not depend on the number of processes.
        """

    def fingerprint(self, group: Group) -> dict[str, Any]:
        """A small identity by what the user wrote, fit for JSON and the same on all processes. Collective.

        Compare two with `problems.fingerprints.fingerprints_match`, which tolerates rounding.
        """
        record = self.record(group)
        arrays = record.arrays | record.cells | ({} if record.points is None else {"points": record.points})
        return group.from_root(lambda: fingerprint_of([record.kind, record.description], arrays))

    @classmethod
    @abstractmethod
    def from_record(cls, record: Record) -> "Problem":
        """The problem whose discretisation equals the recorded one's."""

    def starting_degree(self) -> int:
        """The total degree of the first basis, where no accuracy is asked for."""
        return DEFAULT_DEGREE if self.fixed_degree is None else self.fixed_degree

    def for_accuracy(self, accuracy: float | None) -> "Problem":
        """This problem, with any terms that are only approximate made good enough for `accuracy`."""
        return self

    def with_modes(self, count: int) -> "Problem":
        """This problem with about `count` modes of its random field: more for ties, fewer at the limit."""
        raise TypeError(f"{type(self).__name__} has no random field to lengthen")

    def left_out(self, group: Group, kept: Discretisation) -> Discretisation | None:
        """The problem whose only variables stand for the modes that `kept` leaves out. Collective.

        It has the rows, the pattern and the outputs of `kept`, whose variables stand at the germ 0. Each
        of its few variables multiplies a sum of such modes with random signs. None if there are none.
        """
        return None

    def coarse_grid(
        self, level: int | None, *, strict: bool = False, enriched: bool = False
    ) -> CoarseGrid | None:
        """The level of the problem's own grids for the coarse stage, or None to take one from the AMG.

        `strict` asks for a margin, as the basis from this grid will not be enriched. `enriched` says
        that the method can mend the basis later, so that the grid must above all be cheap.
        """
        return None

    def coarse_discretisation(self, grid: CoarseGrid) -> Discretisation:
        """The whole problem on `grid`. Only rank 0 calls it."""
        raise TypeError(f"{type(self).__name__} has no grids of its own")
