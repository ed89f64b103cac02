"""The default method: iterate on Y for the coarse stage's basis, and enrich it where the fine grid asks."""

import math

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.memory import require_memory
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.tensor import residual_tensor
from lrsg_mpi.solvers.correction import Corrector
from lrsg_mpi.solvers.enrichment import dominant_directions
from lrsg_mpi.solvers.full import full_fits, solve_full
from lrsg_mpi.solvers.projected import SKETCH, ProjectedProblem
from lrsg_mpi.solvers.task import Outcome, Task
from lrsg_mpi.status import Status

# Shares of the tolerance, which add in squares. What they leave is spent on the final compression.
_INSIDE = 0.35
_OUTSIDE = 0.8
# Lifted Dirichlet data inflates ||F||. Going further keeps results within the tolerance of each other.
_INSIDE_WHEN_LIFTED = 0.04
_SLOW = 0.35  # plain corrections that contract worse than this are worth a Krylov method's memory
_SINGLE = 3e-7  # a single-precision residual is good to this share of its largest value
_PATIENCE = 60
_SPARSE_COLUMN_COST = 1000  # of a row and iteration of `full`, in multiply-adds of a GEMM


def solve_multilevel(task: Task, start: LowRank) -> Outcome:
    """Iterate until `||f - A u||_F <= tol ||f||_F` in the full chaos space."""
    return _Multilevel(task, start).run()


class _Multilevel:
    def __init__(self, task: Task, start: LowRank) -> None:
        self._task, self._operator = task, task.operator
        self._corrector = Corrector(task.mean)
        self._goal = task.tol  # lowered if the exact residual shows that the estimate was too kind
        self._inside = _INSIDE_WHEN_LIFTED if task.reserved_columns else _INSIDE
        self._contraction = 0.05
        self._accelerate = False
        self._careful = True
        self._peak = 1.0  # the largest residual since it was last computed from Y
        self._false_starts = 0  # recomputed residuals that had not fallen as the updated one claimed
        self._project(start, start.z[:, :0])

    def run(self) -> Outcome:
        task = self._task
        best, idle, checks = math.inf, 0, 0
        while True:
            inside, outside, goal = self._problem.inside, self._problem.outside, self._goal
            lacking = outside > _OUTSIDE * goal
            if task.out_of_iterations:
                return self._conclude(Status.MAX_ITERATIONS)
            if idle > _PATIENCE or self._false_starts > 1 or not math.isfinite(inside):
                return self._conclude(Status.STAGNATED)
            if lacking and self._problem.solution.rank >= task.max_rank and inside <= 0.2 * outside:
                return self._conclude(Status.MAX_RANK)
            if lacking and self._problem.solution.rank < task.max_rank and inside <= outside:
                count = self._lacking_columns()
                if self._full_is_cheaper(self._problem.solution.rank + count):
                    return self._finish_in_full_rank()
                self._enrich(count)
                best, idle = math.inf, 0
            elif not lacking and inside <= self._inside * goal:
                outcome, checks = self._conclude(Status.STAGNATED), checks + 1
                if outcome.status is not Status.STAGNATED or checks == 3:
                    return outcome
                self._goal *= 0.7
                self._project(outcome.working, outcome.working.z[:, :0], precise=True)
            elif self._full_is_cheaper(self._problem.solution.rank):
                return self._finish_in_full_rank()
            else:
                self._iterate(max(self._inside * goal, 0.2 * outside))
                best, idle = (inside, 0) if inside < 0.9 * best else (best, idle + 1)

    def _conclude(self, otherwise: Status) -> Outcome:
        solution, estimate = self._problem.solution, self._problem.estimate
        del self._problem  # its blocks would add to the peak
        return self._task.conclude(solution, estimate, otherwise)

    def _iterate(self, enough: float) -> None:
        problem = self._problem
        before = problem.inside
        # Solving the mean problem much better than the coupling contracts would be wasted.
        error = max(min(0.5 * self._contraction, 0.25) * before, 0.5 * enough)
        problem.step(
            error,
            (self._inside * self._goal, _OUTSIDE * self._goal),
            accelerate=self._accelerate,
            careful=self._careful,
        )
        if error < _SLOW * before:
            self._contraction = max(problem.inside / before, 0.04)
        self._careful = not self._accelerate and problem.inside > max(_SLOW * before, 1.5 * error)
        if self._careful:
            self._accelerate = True
            self._require_room(problem.solution.rank)
        self._peak = max(self._peak, problem.inside)
        if _SINGLE * self._peak > self._inside * self._goal and problem.inside < max(
            1e-4 * self._peak, enough
        ):
            problem.recompute(np.float64)
            self._false_starts += problem.inside > 0.1 * self._peak
            self._peak = problem.inside
        self._task.step(problem.solution, problem.estimate)

    def _lacking_columns(self) -> int:
        rank = self._problem.solution.rank
        # Ranks grow by about three quarters for each digit.
        wanted = rank * min((self._problem.outside / (0.5 * self._goal)) ** 0.3 - 1, 1.0)
        return min(max(16, round(wanted)), self._task.max_rank - rank)

    def _full_is_cheaper(self, rank: int) -> bool:
        """Whether the rank is so high that factors save no memory, and dense couplings no time."""
        n_xi, terms = self._operator.n_xi, self._operator.terms
        dense = 2 * rank > n_xi and (terms + 6) * rank**2 > _SPARSE_COLUMN_COST * n_xi
        return self._accelerate and dense and self._task.max_rank == n_xi and full_fits(self._task)

    def _finish_in_full_rank(self) -> Outcome:
        solution = self._problem.solution
        del self._problem, self._corrector
        self._task.notes.append("The method full finished the solve, as the working rank was high.")
        return solve_full(self._task, solution)

    def _enrich(self, count: int) -> None:
        solution, outside = self._problem.solution, self._problem.outside
        del self._problem
        self._task.monitor.say(f"enriching the stochastic basis to rank {solution.rank + count}")
        self._require_room(solution.rank + count)
        dtype = np.float32 if outside > 1e-6 and 1e-10 < self._operator.rhs_norm < 1e10 else np.float64
        residual = residual_tensor(self._operator, solution)
        self._project(
            solution,
            dominant_directions(residual, solution.z, count, solution.rank, self._operator.group, dtype),
        )

    def _project(self, solution: LowRank, more: Array, *, precise: bool = False) -> None:
        """Set up the projected problem for the solution's basis and `more` columns."""
        operator, rank = self._operator, solution.rank + more.shape[1]
        self._require_room(rank)
        y = operator.halo.create_factor(rank)
        zero = not operator.group.any(solution.y[: operator.rows].any())
        if not zero:
            y[: operator.rows, : solution.rank] = solution.y[: operator.rows]
        solution.y, solution.z = y, np.hstack([solution.z, more])
        self._problem = ProjectedProblem(self._task.mean, self._corrector, solution, self._memory)
        precise = precise or 0.1 * self._goal < _SINGLE or not 1e-10 < operator.rhs_norm < 1e10
        self._problem.recompute(None if zero else np.float64 if precise else np.float32)
        self._peak, self._false_starts = self._problem.inside, 0

    @property
    def _memory(self) -> int:
        return 1 if self._operator.system.symmetric else self._task.options.restart or 4

    def _require_room(self, rank: int) -> None:
        operator = self._operator
        per_row = 16 * rank + 600 + (12 * (rank + SKETCH) * (self._memory + 1) if self._accelerate else 0)
        needed = (
            operator.halo.extent * per_row
            + operator.system.values.nbytes
            + 28 * rank * (operator.terms * rank + 2 * operator.n_xi)
        )
        remedy = "Use more nodes, a larger tolerance or a max-rank."
        require_memory(operator.group, needed, f"A solution of rank {rank}", remedy)
