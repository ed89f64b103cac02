"""The restarted low-rank projection method: Algorithms 2 and 3 of Lee and Elman."""

import math
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.memory import require_memory
from lrsg_mpi.errors import InputError
from lrsg_mpi.linalg.blocks import allocate
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.tensor import Tensor, inner_products, plus, projections, residual_tensor
from lrsg_mpi.solvers.task import Outcome, Task
from lrsg_mpi.solvers.truncation import CoarseBasisTruncation, SvdTruncation, Truncation
from lrsg_mpi.status import Status

_STALLED = 0.9  # a cycle that leaves more of the residual than this has stalled


def solve_lrp(task: Task, start: LowRank) -> Outcome:
    """Algorithm 3: truncation onto the coarse stage's basis, unless the user brings another."""
    return _restarted_projection(task, start, task.truncation or CoarseBasisTruncation())


def solve_lrp_svd(task: Task, start: LowRank) -> Outcome:
    """Algorithm 2 with the truncation by singular values, at first to the rank of Z_c."""
    return _restarted_projection(task, start, task.truncation or SvdTruncation(start.rank))


@dataclass
class _Iterate:
    """The solution u, and `M u`: the unknown of `A M^-1 (M u) = f`, which is what Algorithm 2 truncates.

    A truncation multiplies from the right and M from the left, so the same Z truncates both. That spares
    computing u from `M u` by a V-cycle, whose rounding would show in the residual.
    """

    u: LowRank
    m_u: LowRank
    residual: float


def _restarted_projection(task: Task, start: LowRank, truncation: Truncation) -> Outcome:
    """Algorithm 2: restart until `||f - A u||_F <= tol ||f||_F`."""
    operator, u = task.operator, task.operator.stored(start)
    m_u = allocate(operator.rows, u.rank)
    task.mean.matrix.multiply(u.y, m_u)  # a checkpoint has only u, so the mean matrix stands in for M
    now = _Iterate(u, LowRank(m_u, task.mean.scale * u.z), operator.relative_residual(u))
    while now.residual > task.tol and not task.out_of_iterations:
        before, now = now, _cycle(task, now, truncation)
        task.step(now.u, now.residual)
        if now.residual <= task.tol or now.residual < _STALLED * before.residual:
            continue
        if isinstance(truncation, SvdTruncation) and truncation.rank < task.max_rank:
            truncation.rank = min(truncation.rank + max(4, truncation.rank // 4), task.max_rank)
            continue
        best = now if now.residual < before.residual else before
        return _conclude_stalled(task, operator.stored(best.u), best.residual, truncation)
    return task.conclude(now.u, now.residual, Status.MAX_ITERATIONS)


def _conclude_stalled(task: Task, u: LowRank, residual: float, truncation: Truncation) -> Outcome:
    if u.rank == task.max_rank < task.operator.n_xi:
        return task.conclude(u, residual, Status.MAX_RANK)
    basis = "fixed coarse basis" if isinstance(truncation, CoarseBasisTruncation) else "truncation"
    cause = f"the floor of the {basis} of rank {u.rank}. Use the method multilevel, which enriches the basis"
    return task.conclude(u, residual, Status.STAGNATED, cause if u.rank < task.operator.n_xi else "")


def _cycle(task: Task, now: _Iterate, truncation: Truncation) -> _Iterate:
    """Lines 7 to 16 of Algorithm 2, for the operator `A M^-1`. It keeps each `x_j = M^-1 v_j`."""
    operator, group, m, u = task.operator, task.operator.group, task.restart, now.u
    _require_room(task, u.rank, truncation)

    def truncate(tensor: Tensor) -> LowRank:
        z = _checked_basis(group.broadcast(truncation.basis(tensor, u.z)), operator.n_xi)
        return LowRank(tensor.times(z), z)

    def precondition(v: LowRank) -> LowRank:
        y = allocate(operator.halo.extent, v.rank)
        task.mean.precondition(v.y, y)
        return LowRank(y, v.z)

    def dot(a: LowRank, b: LowRank) -> float:
        return group.total(np.vdot(a.y, b.y if np.array_equal(a.z, b.z) else b.y @ (b.z.T @ a.z)))

    def solve(gram: Array, rhs: Array) -> Array:
        return group.decide(lambda: [np.linalg.lstsq(gram, rhs, rcond=1e-14)[0]])[0]

    def combination(first: LowRank, weights: Array, others: list[LowRank]) -> Tensor:
        return Tensor(operator, [first, *(x.scaled(a) for x, a in zip(others, weights, strict=True))])

    r = residual_tensor(operator, u)
    v_next = truncate(r)  # line 7
    basis: list[LowRank] = []
    x: list[LowRank] = []
    gram = np.zeros((m, m))
    for j in range(m):
        length = math.sqrt(dot(v_next, v_next))
        if not 0 < length < math.inf:
            break
        v_next.y /= length  # lines 8 and 13
        basis.append(v_next)
        x.append(precondition(v_next))
        if j + 1 == m:
            break
        w = Tensor(operator, images=[x[j]])  # line 10
        if isinstance(truncation, CoarseBasisTruncation):  # it is linear, so truncating early only saves work
            w = Tensor(operator, [truncate(w)])
        gram[j, : j + 1] = gram[: j + 1, j] = [dot(v, v_next) for v in basis]
        alpha = solve(gram[: j + 1, : j + 1], projections(w, basis))  # line 11
        v_next = truncate(plus(w, [v.scaled(-a) for v, a in zip(basis, alpha, strict=True)]))  # line 12
    if not x:
        return now
    products = inner_products([*(Tensor(operator, images=[x_j]) for x_j in x), r], group)
    beta = solve(products[:-1, :-1], products[:-1, -1])  # line 15
    m_u = truncate(combination(now.m_u, beta, basis))  # line 16
    u = operator.stored(LowRank(combination(u, beta, x).times(m_u.z), m_u.z))
    return _Iterate(u, m_u, operator.relative_residual(u))


def _require_room(task: Task, rank: int, truncation: Truncation) -> None:
    operator, m = task.operator, task.restart
    needed = 8.0 * operator.halo.extent * rank * (2 * m + 6)
    if isinstance(truncation, SvdTruncation):  # the QR's rows and triangles
        width = min(operator.n_xi, (operator.terms + m) * rank)
        needed += 24.0 * width * (min(operator.rows, 8 * width) + operator.n_xi)
    remedy = "Lower restart, or use multilevel."
    require_memory(operator.group, needed, f"{task.options.method} at rank {rank}", remedy)


def _checked_basis(z: Array, n_xi: int) -> Array:
    if (
        z.ndim != 2
        or z.shape[0] != n_xi
        or not z.size
        or not np.allclose(z.T @ z, np.eye(z.shape[1]), atol=1e-9)
    ):
        raise InputError(
            f"A truncation must return {n_xi} rows of orthonormal columns, but gave shape {z.shape}."
        )
    return z
