"""Proper generalised decomposition: new pairs by alternating solves, then the update problem.

The deterministic, stochastic and update problems are those of section 4.3 of Lee and Elman.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import DTypeLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.memory import require_memory
from lrsg_mpi.linalg.bases import complement, spatial_complement, with_orthonormal_z
from lrsg_mpi.linalg.blocks import Workspace, allocate
from lrsg_mpi.linalg.direct import dense_inverse
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.krylov import Action, Krylov
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.linalg.tensor import Tensor, residual_tensor
from lrsg_mpi.progress import pulse
from lrsg_mpi.solvers.task import Outcome, Task
from lrsg_mpi.status import Status

PAIRS_PER_UPDATE = 5  # the paper's ranks go in steps of five
_ALTERNATIONS = 2  # more make each pair better, which the update problem does more cheaply
_MOST_STEPS = 200  # of one Krylov solve
_PATIENCE = 10  # rounds in which the residual must fall by a hundredth
_BLOCK_ACCURACY = 0.02  # of the deterministic solve for a block, which need only span the right functions
_WORTH_SINGLE = 64  # the rank from which the update problem's time is in its GEMMs
_SINGLE_REACH = 1e6  # the reduction times the condition number that single precision is trusted with
_SKETCH = 16  # random columns that estimate a residual's norm


class Pgd:
    """The approximation `y z^T`, with orthonormal y after each update."""

    def __init__(self, mean: MeanProblem, start: LowRank) -> None:
        self._mean, self._operator, self._group = mean, mean.operator, mean.operator.group
        self._seeds = itertools.count(start.rank)
        self.solution = self._operator.stored(start)
        self._orthonormal = 0  # the leading columns of y that are
        self.steps = 0  # of the last update problem's Krylov solve, on rank 0

    def add_pair(self, accuracy: float) -> None:
        """Add one pair by alternating solves, each of which reduces its residual by `accuracy`."""
        residual = residual_tensor(self._operator, self.solution)
        z = self._dominant_directions(residual, 1)
        y = self._deterministic(z, residual.times(z), accuracy)
        for _ in range(_ALTERNATIONS):
            y = spatial_complement(y[:, :0], y, self._group)
            if not y.shape[1]:
                return
            rhs = residual.transpose_times(y)
            z = self._stochastic(y, rhs, np.zeros_like(rhs), accuracy * float(np.linalg.norm(rhs)))
            z = self._orthonormalised(z)
            y = self._deterministic(z, residual.times(z), accuracy)
        self._append(y, z)

    def add_pairs(self, count: int, tol: float, residual: float) -> None:
        """Add pairs one after the other, as accurately as is of use on the way from `residual` to `tol`."""
        for _ in range(count):
            self.add_pair(min(max(0.1 * tol / residual, 1e-4), 1e-2))

    def add_block(self, count: int, dtype: DTypeLike) -> None:
        """Add `count` pairs at once and without alternating, so that the work is a few GEMMs in `dtype`."""
        residual = residual_tensor(self._operator, self.solution)
        z = self._dominant_directions(residual, count, dtype)
        rhs = residual.times(z, dtype).astype(np.float64, copy=False)
        self._append(self._deterministic(z, rhs, _BLOCK_ACCURACY), z)

    def _append(self, y: Array, z: Array) -> None:
        old = self.solution
        self.solution = self._operator.stored(LowRank(old.y, np.hstack([old.z, z])))
        self.solution.y[: len(y), old.rank :] = y

    def _random_columns(self, count: int) -> Array:
        return np.random.default_rng(next(self._seeds)).standard_normal((self._operator.n_xi, count))

    def _orthonormalised(self, z: Array) -> Array:
        return self._group.decide(lambda: [complement(z[:, :0], z)])[0]

    def _dominant_directions(self, residual: Tensor, count: int, dtype: DTypeLike = np.float64) -> Array:
        """Orthonormal columns along which the residual R is large: `R^T (R Omega)`."""
        sketch = residual.times(self._random_columns(min(count, self._operator.n_xi)), dtype)
        sketch /= self._group.max(np.abs(sketch).max(initial=0)) or 1.0
        return self._orthonormalised(residual.transpose_times(sketch))

    def exact_residual(self) -> float:
        """The true relative residual."""
        return self._operator.relative_residual(self.solution)

    def estimated_residual(self) -> float:
        """The relative residual from a few random columns; the true one in a small basis."""
        operator = self._operator
        if operator.n_xi <= 4 * _SKETCH:
            return self.exact_residual()
        sketch = residual_tensor(operator, self.solution).times(self._random_columns(_SKETCH))
        return math.sqrt(self._group.total(np.vdot(sketch, sketch)) / _SKETCH) / operator.rhs_norm

    def update(self, target: float) -> None:
        """The update problem: given all the y, solve for all the z, to the relative residual `target`."""
        operator, kept = self._operator, self._orthonormal
        old, new = self.solution.y[: operator.rows, :kept], self.solution.y[: operator.rows, kept:]
        y = np.hstack([old, spatial_complement(old, new, self._group)])
        z = self.solution.z[:, kept:] @ self._group.sum(new.T @ y)
        z[:, :kept] += self.solution.z[:, :kept]
        rhs = operator.rhs.z @ self._group.sum(operator.rhs.y.T @ y)
        z = self._stochastic(y, rhs, z, target * operator.rhs_norm)
        if y.shape[1] > operator.n_xi:  # more pairs than the rank can be
            (span,) = self._group.decide(lambda: [np.linalg.qr(z.T)[0]])
            y, z = y @ span, self._group.broadcast(z @ span)
        self.solution, self._orthonormal = operator.stored(LowRank(y, z)), y.shape[1]

    def _deterministic(self, z: Array, rhs: Array, accuracy: float) -> Array:
        """Given orthonormal z, solve `sum_l K_l y (z^T G_l^T z) = rhs`."""
        operator = self._operator
        couplings = operator.couplings(z, z)

        def apply(y: Array, out: Array) -> None:
            out[:] = 0
            operator.add_coupled(out, y, couplings)

        work = Workspace(operator.halo.extent, np.float64)
        y = allocate(operator.rows, z.shape[1])
        target = accuracy * np.sqrt(self._group.total(np.vdot(rhs, rhs)))
        solver = Krylov(
            apply, self._mean.precondition, operator.system.symmetric, self._group, operator.rows, work
        )
        solver.improve(y, rhs, target, _MOST_STEPS)
        return y

    def _stochastic(self, y: Array, rhs: Array, z: Array, target: float) -> Array:
        """Given orthonormal y, improve z towards `sum_l G_l z (y^T K_l^T y) = rhs`."""
        operator = self._operator
        reduced = np.ascontiguousarray(operator.project(y, y).transpose(0, 2, 1))

        def solve() -> list[Array]:
            mean = np.tensordot(self._mean.weights, reduced, 1)
            inverse, residual = dense_inverse(mean), np.empty_like(z)
            _reduced_action(operator, reduced, np.float64)(z, residual)
            np.subtract(rhs, residual, out=residual)
            size, scale = float(np.linalg.norm(residual)) or 1.0, float(np.abs(mean).max(initial=0)) or 1.0
            # Single precision is twice as fast, and serves for a correction that need not be accurate.
            condition = scale * np.abs(inverse).max(initial=0)
            is_rough = y.shape[1] >= _WORTH_SINGLE and condition * size < _SINGLE_REACH * target
            dtype = np.float32 if is_rough else np.float64
            inverse, change = (scale * inverse).astype(dtype), np.zeros(z.shape, dtype)

            def precondition(b: Array, x: Array) -> None:
                np.matmul(b, inverse, out=x)

            apply, work = _reduced_action(operator, reduced / scale, dtype), Workspace(operator.n_xi, dtype)
            solver = Krylov(apply, precondition, operator.system.symmetric, Group(), operator.n_xi, work)
            norms: list[float] = []
            solver.improve(change, (residual / size).astype(dtype), target / size, _MOST_STEPS, norms.append)
            self.steps = len(norms)
            return [z + np.multiply(change, size / scale, dtype=np.float64)]

        z = np.ascontiguousarray(z)
        return self._group.decide(solve)[0]


def _reduced_action(operator: KroneckerOperator, reduced: Array, dtype: DTypeLike) -> Action:
    """`x -> sum_l G_l x reduced[l]`, in `dtype`."""
    terms = []
    for (support, rows), matrix in zip(operator.stochastic_rows, reduced, strict=True):
        if dtype != np.float64:  # the two may be in any units, but their product is near 1
            size = np.abs(rows.data).max(initial=0) or 1.0
            rows, matrix = (rows / size).astype(dtype), (size * matrix).astype(dtype)
        terms.append((support, rows, matrix))

    def apply(x: Array, out: Array) -> None:
        out[:] = 0
        for support, rows, matrix in terms:
            out[support] += (rows @ x) @ matrix
        pulse(1.0)

    return apply


def _require_room(mean: MeanProblem, rank: int) -> None:
    """For this update and for the pairs after it, which can double the rank."""
    operator = mean.operator
    needed = 64.0 * rank * (operator.halo.extent + 2 * operator.n_xi + operator.terms * rank)
    remedy = "Use a larger tolerance, a max-rank or a coarser grid for PGD."
    require_memory(operator.group, needed + operator.system.values.nbytes, f"PGD at rank {rank}", remedy)


def rounds(
    pgd: Pgd, mean: MeanProblem, tol: float, grow: Callable[[float], None], measure: Callable[[], float]
) -> Iterator[float]:
    """Call `grow(residual)` and update; yield each `measure()` until it reaches `tol` or stops falling."""
    residual = measure() if pgd.solution.rank else 1.0
    best, idle = residual, 0
    while residual > tol and idle < _PATIENCE:
        grow(residual)
        _require_room(mean, pgd.solution.rank)
        pgd.update(max(0.05 * tol, 1e-3 * residual))
        residual = measure()
        yield residual
        best, idle = (residual, 0) if residual < 0.99 * best else (best, idle + 1)


def solve_pgd(task: Task, start: LowRank) -> Outcome:
    """PGD on the fine grid, until `||f - A u||_F <= tol ||f||_F`. An iteration is one pair."""
    operator, pgd, count = task.operator, Pgd(task.mean, start), 0
    limited = task.max_rank < operator.n_xi

    def grow(residual: float) -> None:
        nonlocal count
        count = min(PAIRS_PER_UPDATE, task.max_iterations - task.monitor.iterations)
        count = min(count, task.max_rank - pgd.solution.rank) if limited else count
        pgd.add_pairs(count, task.tol, residual)

    residual, status = 0.0, Status.STAGNATED
    for residual in rounds(pgd, task.mean, task.tol, grow, pgd.exact_residual):
        task.step(pgd.solution, residual, max(count, 0))
        if task.out_of_iterations or (limited and pgd.solution.rank >= task.max_rank):
            status = Status.MAX_ITERATIONS if task.out_of_iterations else Status.MAX_RANK
            break
    solution = operator.stored(with_orthonormal_z(pgd.solution, operator.group))
    cause = "a point where more pairs do not lower it. Try multilevel"
    return task.conclude(solution, residual, status, cause if solution.rank < operator.n_xi else "")
