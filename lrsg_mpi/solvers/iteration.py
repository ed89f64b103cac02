"""One iteration of `multilevel`, on Y alone: steps 1 to 3 in docs/method.md."""

import math
from dataclasses import dataclass

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.memory import require_memory
from lrsg_mpi.linalg.blocks import add_product
from lrsg_mpi.linalg.direct import dense_inverse
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.solvers.acceleration import Acceleration
from lrsg_mpi.solvers.correction import Corrector
from lrsg_mpi.solvers.projected import SINGLE, SKETCH, ProjectedProblem
from lrsg_mpi.solvers.task import Task

_FASTEST = 0.04  # the contraction to expect at best: a better mean solve would cost V-cycles for nothing
_SLOW = 0.35  # plain corrections that contract worse than this are worth a Krylov method's memory
_LOOSEST = 0.25  # the share of the residual that the mean solve may leave at most
_GCR_MEMORY = 4  # directions, unless `restart` is given: more converge faster, and each takes 1.5 times Y
_ROWS_PER_COLUMN = 32  # sampled for the residual's directions, which need only be roughly right
_REFRESH = 1e-4  # the fall after which the updated residual is computed anew, if rounding could show
# The error that a coupling may leave in the residual, as a share of the goal: in a few steps, and in many.
_SLACK, _SLACK_OF_MANY = 0.15, 0.04
_ROUGHEST = 1e-2  # accuracy of a coupling: a rougher one would slow the contraction
_PATIENCE = 60  # iterations in which the residual must fall by a tenth


@dataclass(frozen=True)
class Goal:
    """The norms, inside Z's span and outside it, under which the residual is small enough."""

    inside: float
    outside: float

    def is_met(self, inside: float, outside: float) -> bool:
        """Whether both relative norms are small enough."""
        return inside <= self.inside and outside <= self.outside


class Iteration:
    """Improves the Y of its `problem`, and learns from each step how well to solve the mean problem."""

    def __init__(self, task: Task, start: LowRank, smallest: float) -> None:
        """`smallest` is about the least relative residual to resolve; 0 asks for exact products.

        The start is copied, unless its y is the halo's factor.
        """
        self._is_exact = not smallest
        self._task, self._corrector = task, Corrector(task.mean)
        self._acceleration: Acceleration | None = None
        self.contraction = 1.25 * _FASTEST  # of the last step that tried its best
        self._require_room(start.rank)
        is_stored = start.y is task.operator.halo.factor and start.y.shape[1] == start.rank
        self.problem = ProjectedProblem(
            task.operator, start if is_stored else task.operator.stored(start), smallest
        )
        self._take_basis()

    @property
    def is_accelerated(self) -> bool:
        """Whether plain corrections proved slow, so that a Krylov method took over."""
        return self._acceleration is not None

    @property
    def has_stalled(self) -> bool:
        """Whether more steps with this Z would not lower the residual."""
        return self._idle > _PATIENCE or self._false_falls > 1 or not math.isfinite(self.problem.inside)

    def extend(self, more: Array, smallest: float) -> None:
        """Go on with more columns in Z."""
        self._require_room(self.problem.rank + more.shape[1])
        if self._acceleration:
            self._acceleration.forget()
        self.problem.extend(more, smallest)
        self._take_basis()

    def _take_basis(self) -> None:
        z, factor = self.problem.solution.z, self._task.mean.stochastic_factor
        (self._h_inverse,) = self._task.operator.group.decide(lambda: [dense_inverse((factor @ z).T @ z)])
        self._best, self._idle = math.inf, 0
        self._false_falls = 0  # residuals that, computed anew, had not fallen as the updated one claimed

    def step(self, goal: Goal, enough: float) -> None:
        """Correct Y once, aiming no lower than `enough` inside. Once `goal` is met, no step may follow."""
        problem, before = self.problem, self.problem.inside
        # Solving the mean problem much better than the coupling contracts would be wasted.
        error = max(min(0.5 * self.contraction, _LOOSEST) * before, 0.5 * enough)
        self._correct(error, goal)
        if error < _SLOW * before:
            self.contraction = max(problem.inside / before, _FASTEST)
        if not self._acceleration and problem.inside > max(_SLOW * before, 1.5 * error):
            memory = 1 if self._task.operator.system.symmetric else self._task.options.restart or _GCR_MEMORY
            self._acceleration = Acceleration(problem, memory)
            self._require_room(problem.rank)
            self._corrector.check_precision_next()
        self._shed_rounding(goal, enough)
        self._best, self._idle = (before, 0) if before < 0.9 * self._best else (self._best, self._idle + 1)
        self._task.step(problem.solution, problem.estimate)

    def _correct(self, error: float, goal: Goal) -> None:
        problem, operator, rank = self.problem, self._task.operator, self.problem.rank
        sample = problem.sample(_ROWS_PER_COLUMN * rank)
        rows = sample.of(problem.residual)[:, :rank]
        d, directions = self._corrector.correct(problem.residual, operator.group.sum(rows.T @ rows), error)
        weights = operator.group.broadcast(directions.T @ self._h_inverse / self._task.mean.scale)
        slack = 0.0 if self._is_exact else _SLACK_OF_MANY if self._acceleration else _SLACK
        accuracy = min(slack * goal.inside / problem.inside, _ROUGHEST) if problem.inside else 0.0
        if self._acceleration:
            self._acceleration.step(d, weights, accuracy)
            problem.measure()
            return
        add_product(problem.solution.y[: operator.rows], d, weights * operator.rhs_norm)
        correction = LowRank(d, problem.solution.z @ weights.T)
        # The last coupling is the dearest, and would only confirm what the exact residual shows next.
        could_be_last = error < goal.inside and problem.outside <= goal.outside
        if could_be_last and operator.group.total(len(sample.rows)) < operator.all_rows / 2:
            norms = problem.predict(correction, sample)
            if goal.is_met(*norms):
                problem.inside, problem.outside = norms
                return
        problem.subtract_image(correction, problem.residual, accuracy)
        problem.measure()

    def _shed_rounding(self, goal: Goal, enough: float) -> None:
        """The updated residual carries the rounding of its peak. Recompute it before that could mislead."""
        problem = self.problem
        peak = problem.peak = max(problem.peak, problem.inside)
        if SINGLE * peak > goal.inside and problem.inside < max(_REFRESH * peak, enough):
            problem.recompute(0.0)
            self._false_falls += problem.inside > 0.1 * peak
            if self._acceleration:
                self._acceleration.forget()

    def _require_room(self, rank: int) -> None:
        operator = self._task.operator
        directions = self._acceleration.memory + 1 if self._acceleration else 0
        per_row = 16 * rank + 600 + 12 * (rank + SKETCH) * directions
        small = 28 * rank * (operator.terms * rank + 2 * operator.n_xi)
        needed = operator.halo.extent * per_row + operator.system.values.nbytes + small
        remedy = "Use more nodes, a larger tolerance or a max-rank."
        require_memory(operator.group, needed, f"A solution of rank {rank}", remedy)
