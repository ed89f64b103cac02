"""How a solver reports its progress."""

from collections.abc import Callable

from lrsg_mpi.linalg.lowrank import LowRank


class Monitor:
    """Keeps the history. Solvers call `step` on all processes, at points from which they can resume."""

    def __init__(self, progress: Callable[[str, float | None], None] | None = None) -> None:
        self.history: list[tuple[int, int, float]] = []  # iteration, rank, residual
        self.progress = progress
        self.on_step: Callable[[LowRank], None] | None = None

    @property
    def iterations(self) -> int:
        return self.history[-1][0] if self.history else 0

    def say(self, text: str, fraction: float | None = None) -> None:
        if self.progress is not None:
            self.progress(text, fraction)
