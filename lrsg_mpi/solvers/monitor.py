"""How a solver reports its progress."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lrsg_mpi.linalg.lowrank import LowRank

PHASES = {
    "assembly": "assembling",
    "preconditioner": "building the preconditioner",
    "coarse": "coarse stage",
    "solve": "solving on the fine grid",
    "estimate": "estimating the errors",
}
CONCLUDING = "compressing, and computing the exact residual"
_LONGEST_SILENCE = 1.0  # seconds


class Monitor:
    """Keeps the history. Solvers call `step` on all processes, at points from which they can resume."""

    def __init__(self, progress: Callable[[str, float | None], None] | None = None) -> None:
        self.history: list[tuple[int, int, float]] = []  # iteration, rank, residual
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self.progress = progress
        self.on_step: Callable[[LowRank], None] | None = None
        self._text, self._fraction, self._said = "", 0.0, time.monotonic()

    @property
    def iterations(self) -> int:
        """The count so far, over all solves."""
        return self.history[-1][0] if self.history else 0

    def say(self, text: str, fraction: float | None = None) -> None:
        """Show a line of progress, and the `fraction` done if it is known. Not collective."""
        self._text, self._said = text, time.monotonic()
        self._fraction = self._fraction if fraction is None else fraction
        if self.progress is not None:
            self.progress(text, fraction)

    def pulse(self, share: float) -> None:
        """After a silence, repeat the last text with the `share` of the current pass. Not collective."""
        if self.progress is not None and time.monotonic() - self._said > _LONGEST_SILENCE:
            self._said = time.monotonic()
            self.progress(f"{self._text}; {share:.0%} of a pass", self._fraction)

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
