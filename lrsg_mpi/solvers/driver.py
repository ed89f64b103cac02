"""From a Kronecker system to its factors: checks, coarse stage, preconditioner, method."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.linalg.bases import with_orthonormal_z
from lrsg_mpi.linalg.krylov import NotDefinite
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.system import KroneckerSystem
from lrsg_mpi.linalg.vcycle import VCycle
from lrsg_mpi.solvers.coarse import algebraic_system, coarse_basis
from lrsg_mpi.solvers.definiteness import check_diagonal, check_suspect
from lrsg_mpi.solvers.deterministic import solve_with_mean
from lrsg_mpi.solvers.full import require_full_room, solve_full
from lrsg_mpi.solvers.lrp import solve_lrp
from lrsg_mpi.solvers.multilevel import solve_multilevel
from lrsg_mpi.solvers.pgd import solve_pgd
from lrsg_mpi.solvers.task import Outcome, Task
from lrsg_mpi.status import Status

METHODS: dict[str, Callable[[Task, LowRank], Outcome]] = {
    "multilevel": solve_multilevel,
    "lrp": solve_lrp,
    "lrp-svd": solve_lrp,
    "pgd": solve_pgd,
    "full": solve_full,
}
# The share of the tolerance that Z_c must reach on the coarse grid. `lrp` cannot mend a basis later.
COARSE_MARGINS = {"multilevel": 0.5, "lrp": 0.05, "lrp-svd": 0.5}

_NOT_DEFINITE = (
    "The Galerkin system is not positive definite: the random part of the coefficient is too large "
    "for its mean. Lower sigma (or the variables' ranges), the number of terms or the degree; "
    "with your own matrices, check their signs and scales."
)


def run(task: Task, start: LowRank | None, coarse_system: Callable[[], KroneckerSystem] | None) -> Outcome:
    """Solve, from a checkpoint's `start` if there is one. Without `coarse_system`, the AMG supplies it."""
    operator = task.operator
    if not math.isfinite(operator.rhs_norm):
        raise InputError("The right-hand side is too large for double precision. Rescale the problem.")
    if task.options.method == "full":
        require_full_room(task)
    try:
        with task.monitor.phase("preconditioner"):
            suspect = check_diagonal(operator)
            if not operator.rhs_norm:
                zero = LowRank(np.zeros((operator.rows, 1)), np.eye(operator.n_xi, 1))
                task.step(zero, 0.0, 0)
                return Outcome(
                    zero, 1, 0.0, Status.CONVERGED, "The right-hand side is zero, and so is the solution."
                )
            task.mean.cycle()
            if suspect is not None:
                check_suspect(task.mean, suspect)
            floor = _rounding_floor(task) if task.tol < 1e-9 else 0.0
        if task.tol >= floor:
            return _run_method(task, start, coarse_system)
        attainable = replace(task.options, tol=min(max(1e-10, 100 * floor), 0.1))
        outcome = _run_method(replace(task, options=attainable), start, coarse_system)
    except NotDefinite:
        raise InputError(_NOT_DEFINITE) from None
    if outcome.residual <= task.tol:
        return outcome
    reason = (
        f"The tolerance {task.tol:g} is below what rounding allows here, about {floor:.0e}, so the solve "
        f"stopped at the residual {outcome.residual:.3g}. Use a tolerance of {30 * floor:.0e} or more."
    )
    return replace(outcome, status=Status.STAGNATED, reason=reason)


def _run_method(
    task: Task, start: LowRank | None, coarse_system: Callable[[], KroneckerSystem] | None
) -> Outcome:
    operator = task.operator
    if start is not None and start.rank:
        start = with_orthonormal_z(start, operator.group)
    else:
        z = np.empty((operator.n_xi, 0))
        if task.options.method in COARSE_MARGINS:
            with task.monitor.phase("coarse"):
                z = _coarse_stage(task, coarse_system)
        start = LowRank(np.zeros((operator.rows, z.shape[1])), z)
        task.step(start, 1.0, 0)
    with task.monitor.phase("solve"):
        return METHODS[task.options.method](task, start)


def _coarse_stage(task: Task, coarse_system: Callable[[], KroneckerSystem] | None) -> Array:
    group = task.operator.group
    algebraic = algebraic_system(task.mean) if coarse_system is None else None
    cycle = task.mean.cycle()
    if not group.is_root and isinstance(cycle, VCycle):
        cycle.prepare()  # needs no messages, so it can be done while rank 0 is busy

    # The two grids' bases differ more, relative to the tolerance, the tighter it is.
    margin = COARSE_MARGINS[task.options.method] * min(max((task.tol / 1e-5) ** 0.4, 0.4), 1.0)

    def find() -> list[Array]:
        system = coarse_system() if coarse_system is not None else algebraic
        assert system is not None
        try:
            return [coarse_basis(system, margin * task.tol, task.max_rank)]
        except NotDefinite:
            raise InputError(_NOT_DEFINITE) from None

    return group.decide(find)[0]


def _rounding_floor(task: Task) -> float:
    """About the residual of the exact solution once it is rounded to double precision."""
    operator, mean = task.operator, task.mean
    group, rhs = operator.group, operator.rhs
    # The right-hand side's heaviest chaos mode stands for all of it.
    squares = ((rhs.z @ group.sum(rhs.y.T @ rhs.y)) * rhs.z).sum(axis=1)
    u, _ = solve_with_mean(mean, mean.weights, rhs.y @ rhs.z[int(group.broadcast(squares.argmax()))], 1e-2)
    diagonal = mean.scale * mean.matrix.data[operator.pattern.indices == operator.pattern.row_of_entries()]
    return 0.2 * math.ulp(1.0) * math.sqrt(group.total(np.square(diagonal * u).sum())) / operator.rhs_norm
