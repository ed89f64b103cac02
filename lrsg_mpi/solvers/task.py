"""What a method is given, and what it returns."""

import math
from dataclasses import dataclass, field

from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.methods import METHODS, Method
from lrsg_mpi.options import Options
from lrsg_mpi.solvers.compression import compress
from lrsg_mpi.solvers.monitor import CONCLUDING, Monitor
from lrsg_mpi.solvers.truncation import Truncation
from lrsg_mpi.status import Status

# Lifted Dirichlet data inflates ||F||, and the tolerance alone would let the cut take much of the spread.
_SPREAD_LOSS = 2e-3
_ROUNDING = "the limit that rounding sets. Use a larger tolerance"
_PRECONDITIONER = (
    "a point where it no longer falls: the preconditioner fails on this problem, or it is singular. "
    "Try the PETSc options '-pc_type lu' or '-pc_type hypre'"
)


@dataclass
class Outcome:
    """How a solve in one basis ended."""

    working: LowRank  # before the compression, with orthonormal z; what a later solve can resume from
    rank: int  # the leading columns that make the result
    residual: float  # exact, of those columns
    status: Status
    reason: str

    @property
    def converged(self) -> bool:
        """Whether the true residual is within the tolerance."""
        return self.status is Status.CONVERGED


@dataclass
class Task:
    """A system with its preconditioner, options and monitor: all that a method needs."""

    operator: KroneckerOperator
    mean: MeanProblem
    options: Options
    monitor: Monitor
    truncation: Truncation | None = None
    reserved_columns: int = 0  # of max-rank, for the Dirichlet data
    notes: list[str] = field(default_factory=list)  # for the summary
    is_tol_asked: bool = True  # else the adaptive loop chose it, and notes on it are of no interest

    @property
    def method(self) -> Method:
        """The entry of the options' method in the table of methods."""
        return METHODS[self.options.method]

    @property
    def tol(self) -> float:
        """The bound on the true relative residual."""
        return self.options.tol

    @property
    def max_rank(self) -> int:
        """The most columns that the solver may use, without those reserved."""
        limit, n_xi = self.options.max_rank, self.operator.n_xi
        return n_xi if limit is None or limit >= n_xi else max(limit - self.reserved_columns, 1)

    @property
    def max_iterations(self) -> int:
        """The user's limit, or else the method's."""
        return self.options.max_iterations or self.method.max_iterations

    @property
    def out_of_iterations(self) -> bool:
        """Whether the monitor has counted that many."""
        return self.monitor.iterations >= self.max_iterations

    @property
    def restart(self) -> int:
        """The Krylov vectors kept in one cycle."""
        return self.options.restart or (8 if self.operator.system.symmetric else 10)

    def step(self, solution: LowRank, residual: float, iterations: int = 1) -> None:
        """Report the state after `iterations` more iterations; a checkpoint may be saved. Collective."""
        self.monitor.step(solution, residual, self.tol, iterations)

    def within_tolerance(self, residual: float) -> str:
        """The reason to give for a converged solve."""
        return f"The true residual, {residual:.3g}, is within the tolerance {self.tol:g}."

    def conclude(self, solution: LowRank, estimate: float, otherwise: Status, cause: str = "") -> Outcome:
        """Compress `solution` in place and judge it by its exact residual: the only way to `CONVERGED`."""
        self.monitor.say(CONCLUDING)
        loss = _SPREAD_LOSS if self.reserved_columns and not self.method.published else 1.0
        rank, residual = compress(self.mean, solution, estimate, self.tol, self.max_rank, loss)
        if residual <= self.tol:
            return Outcome(solution, rank, residual, Status.CONVERGED, self.within_tolerance(residual))
        if not math.isfinite(residual):
            reason = (
                "The iteration broke down. Check that the system is not singular, or try the method full."
            )
            return Outcome(solution, rank, residual, Status.STAGNATED, reason)
        if rank < solution.rank:
            otherwise = Status.MAX_RANK
        cause = {
            Status.MAX_ITERATIONS: f"the limit of {self.max_iterations} iterations. Raise max-iterations",
            Status.MAX_RANK: f"the rank limit of {self.options.max_rank}. Raise max-rank",
        }.get(otherwise, cause or (_ROUNDING if residual < 1e-7 else _PRECONDITIONER))
        reason = f"The residual is {residual:.3g}, above the tolerance {self.tol:g}, at {cause}."
        return Outcome(solution, rank, residual, otherwise, reason)
