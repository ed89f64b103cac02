"""The state of the mesh's loop, and what keeps it from run to run."""

from dataclasses import dataclass, field

from lrsg_mpi.adaptivity.answer import Answer, find_answer
from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.mesh_adaptivity.readings import Estimate


@dataclass(frozen=True)
class History:
    """All that leads from the user's mesh to the current one."""

    marks: list[Array] = field(default_factory=list)  # on rank 0: the cells that each pass refined
    estimates: dict[str, Estimate] = field(default_factory=dict)  # on the mesh before, by target
    accuracy: float | None = None  # that the solve on the current mesh is asked for


class Keeper:
    """Solves on one mesh. This base class keeps nothing; a checkpoint's does. All here is collective."""

    def history(self) -> History:
        """That of an earlier run."""
        return History()

    def answer(self, bench: Workbench, start: LowRank | None, history: History) -> Answer:
        """Solve from `start`, or at the first call from what an earlier run left."""
        return find_answer(bench, start)

    def pause(self) -> None:
        """Raise `Interrupted` if the run is to stop. The last answer has been kept."""
