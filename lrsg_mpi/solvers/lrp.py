"""The restarted low-rank projection method: Algorithms 2 and 3 of Lee and Elman."""

import math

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


def solve_lrp(task: Task, u: LowRank) -> Outcome:
    """Restart until `||f - A u||_F <= tol ||f||_F`, with the method's truncation or the user's."""
    truncation = task.truncation
    if truncation is None:
        truncation = SvdTruncation(u.rank) if task.options.method == "lrp-svd" else CoarseBasisTruncation()
    residual = task.operator.relative_residual(u)
    while residual > task.tol and not task.out_of_iterations:
        previous, before = u, residual
        u = _cycle(task, u, truncation)
        residual = task.operator.relative_residual(u)
        task.step(u, residual)
        if residual <= task.tol or residual < _STALLED * before:
            continue
        if isinstance(truncation, SvdTruncation) and truncation.rank < task.max_rank:
            truncation.rank = min(truncation.rank + max(4, truncation.rank // 4), task.max_rank)
            continue
        if not residual < before:
            u, residual = previous, before
        if u.rank == task.max_rank < task.operator.n_xi:
            return task.conclude(u, residual, Status.MAX_RANK)
        basis = "fixed coarse basis" if isinstance(truncation, CoarseBasisTruncation) else "truncation"
        cause = (
            f"the floor of the {basis} of rank {u.rank}. Use the method multilevel, which enriches the basis"
        )
        return task.conclude(u, residual, Status.STAGNATED, cause if u.rank < task.operator.n_xi else "")
    return task.conclude(u, residual, Status.MAX_ITERATIONS)


def _cycle(task: Task, u: LowRank, truncation: Truncation) -> LowRank:
    """Lines 7 to 16 of Algorithm 2, for the operator `A M^-1`.

    Keeping `x_j = M^-1 v_j` updates u itself rather than `M u`, which is the same for a fixed basis.
    """
    operator, group, m = task.operator, task.operator.group, task.restart
    needed = 8.0 * operator.halo.extent * u.rank * (2 * m + 4)
    if isinstance(truncation, SvdTruncation):  # the QR's rows and triangles
        width = min(operator.n_xi, (operator.terms + m) * u.rank)
        needed += 24.0 * width * (min(operator.rows, 8 * width) + operator.n_xi)
    require_memory(
        group, needed, f"{task.options.method} at rank {u.rank}", "Lower restart, or use multilevel."
    )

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

    r = residual_tensor(operator, u)
    v_next = truncate(r)
    basis: list[LowRank] = []
    x: list[LowRank] = []
    gram = np.zeros((m, m))
    for j in range(m):
        length = math.sqrt(dot(v_next, v_next))
        if not 0 < length < math.inf:
            break
        v_next.y /= length
        basis.append(v_next)
        x.append(precondition(v_next))
        if j + 1 == m:
            break
        w = Tensor(operator, images=[x[j]])
        if isinstance(truncation, CoarseBasisTruncation):
            w = Tensor(
                operator, [truncate(w)]
            )  # the same result, as this truncation is linear, for less work
        gram[j, : j + 1] = gram[: j + 1, j] = [dot(v, v_next) for v in basis]
        alpha = solve(gram[: j + 1, : j + 1], projections(w, basis))
        v_next = truncate(plus(w, [v.scaled(-a) for v, a in zip(basis, alpha, strict=True)]))
    if not x:
        return u
    products = inner_products([*(Tensor(operator, images=[x_j]) for x_j in x), r], group)
    beta = solve(products[:-1, :-1], products[:-1, -1])
    return truncate(Tensor(operator, [u, *(x_j.scaled(b) for x_j, b in zip(x, beta, strict=True))]))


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
