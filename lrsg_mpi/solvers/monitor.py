"""How a solver reports its progress."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.progress import Progress, Reporter

PHASES = {
    "assembly": "assembling",
    "preconditioner": "building the preconditioner",
    "coarse": "coarse stage",
    "solve": "solving on the fine grid",
    "estimate": "estimating the errors",
}
CONCLUDING = "compressing, and computing the exact residual"


class Monitor(Reporter):
    """Keeps the history. Solvers call `step` on all processes, at points from which they can resume."""

    def __init__(self, show: Progress | None = None) -> None:
        super().__init__(show)
        self.history: list[tuple[int, int, float]] = []  # iteration, rank, residual
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self.on_step: Callable[[LowRank], None] | None = None

    @property
    def iterations(self) -> int:
        """The count so far, over all solves."""
        return self.history[-1][0] if self.history else 0

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Announce one of the `PHASES`, and add its duration to `seconds`, less that of inner ones."""
        self.say(PHASES[name])
        uncounted = time.perf_counter() - sum(self.seconds.values())
        try:
            yield
        finally:
            self.seconds[name] += time.perf_counter() - sum(self.seconds.values()) - uncounted

    def step(self, solution: LowRank, residual: float, tol: float, iterations: int = 1) -> None:
        """Note the state after `iterations` more iterations."""
        count = self.iterations + iterations
        self.history.append((count, solution.rank, residual))
        done = math.log(min(max(residual, tol), 1.0)) / math.log(tol) if math.isfinite(residual) else 0.0
        self.say(f"iteration {count}: residual {residual:.2e}, rank {solution.rank}", done)
        if self.on_step is not None:
            self.on_step(solution)
