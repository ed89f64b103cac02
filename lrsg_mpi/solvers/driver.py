"""From a Kronecker system to its factors: checks, coarse stage, preconditioner, method."""

from collections.abc import Callable
from dataclasses import replace
from importlib import import_module

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError, NotDefinite
from lrsg_mpi.linalg.bases import with_orthonormal_z
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.system import KroneckerSystem
from lrsg_mpi.linalg.vcycle import VCycle
from lrsg_mpi.solvers.algebraic import algebraic_system
from lrsg_mpi.solvers.coarse import coarse_basis
from lrsg_mpi.solvers.definiteness import check_diagonal, check_suspect, refuse_an_indefinite_mean
from lrsg_mpi.solvers.full import full_may_take_over, require_full_room
from lrsg_mpi.solvers.scales import rounding_floor, share_without_offset, try_preconditioner
from lrsg_mpi.solvers.task import Outcome, Task
from lrsg_mpi.status import Status

_FEW = 32  # polynomials: with no more, low rank costs little even where it saves nothing

CoarseSystem = Callable[[], KroneckerSystem] | None  # None: the AMG supplies it


def run(task: Task, start: LowRank | None, coarse_system: CoarseSystem) -> Outcome:
    """Solve, from `start` if there is one: a checkpoint, or a solution in a smaller basis. Collective."""
    try:
        return _run(task, start, coarse_system)
    except NotDefinite:
        refuse_an_indefinite_mean(task.mean)
        raise


def prepare(task: Task) -> None:
    """Check the system's sizes and definiteness, and build its preconditioner. Collective."""
    _check_limits(task)
    with task.monitor.phase("preconditioner"):
        suspect = check_diagonal(task.operator)
        if task.operator.rhs_norm:
            task.mean.cycle()
            if suspect is not None:
                check_suspect(task.mean, suspect)


def _run(task: Task, start: LowRank | None, coarse_system: CoarseSystem) -> Outcome:
    operator = task.operator
    prepare(task)
    if not operator.rhs_norm:
        zero = LowRank(np.zeros((operator.rows, 1)), np.eye(operator.n_xi, 1))
        task.step(zero, 0.0, 0)
        return Outcome(zero, 1, 0.0, Status.CONVERGED, "The right-hand side is zero, and so is the solution.")
    with task.monitor.phase("preconditioner"):
        if task.method.published:  # the others try it themselves
            try_preconditioner(task.mean)
        share = share_without_offset(operator) if task.reserved_columns else 1.0
        floor = rounding_floor(task.mean) if share * task.tol < 1e-9 else 0.0
    aim = min(task.tol, max(share * task.tol, 100 * floor))
    if task.tol >= floor and aim == task.tol:
        return _run_method(task, start, coarse_system)
    if task.tol >= floor:
        if task.is_tol_asked:
            task.notes.append(
                f"The right-hand side is mostly a constant offset, so the solve aimed at {aim:.1e}."
            )
        outcome = _run_method(replace(task, options=replace(task.options, tol=aim)), start, coarse_system)
        if outcome.residual > task.tol:
            return outcome
        return replace(outcome, status=Status.CONVERGED, reason=task.within_tolerance(outcome.residual))
    # Short of what is attainable, which would take nearly full rank only to fail all the same.
    relaxed = replace(task.options, tol=min(max(1e-10, 100 * floor), 0.1))
    outcome = _run_method(replace(task, options=relaxed), start, coarse_system)
    if outcome.residual <= task.tol:
        return replace(outcome, reason=task.within_tolerance(outcome.residual))
    reason = (
        f"The tolerance {task.tol:g} is below what rounding allows here, about {floor:.0e}, so the solve "
        f"aimed at {relaxed.tol:.0e}. Use a tolerance of {30 * floor:.0e} or more. {outcome.reason}"
    )
    return replace(outcome, status=Status.STAGNATED if outcome.converged else outcome.status, reason=reason)


def _check_limits(task: Task) -> None:
    operator = task.operator
    factors = operator.rhs.y, operator.rhs.z
    sizes = [operator.group.max(max(factor.max(initial=0), -factor.min(initial=0))) for factor in factors]
    # Squares must stay within double precision, and the matrix within single.
    if all(sizes) and not 1e-100 < sizes[0] * sizes[1] < 1e100:
        raise InputError(
            f"The right-hand side is of size {sizes[0] * sizes[1]:.0e}. Use units that bring it nearer 1."
        )
    if not 1e-35 < task.mean.scale < 1e35:
        raise InputError(f"The matrix is of size {task.mean.scale:.0e}. Use units that bring it nearer 1.")
    if task.options.max_rank == task.reserved_columns and operator.n_xi > 1:
        raise InputError("max-rank must be at least 2, since the Dirichlet data takes one column.")
    if task.options.method == "full":
        require_full_room(task)


def _run_method(task: Task, start: LowRank | None, coarse_system: CoarseSystem) -> Outcome:
    operator, method = task.operator, task.method
    module, function = method.solver.split(".")
    solve: Callable[[Task, LowRank], Outcome] = getattr(import_module(f"{__package__}.{module}"), function)
    if start is not None and start.rank:
        start = with_orthonormal_z(LowRank(start.y[:, : start.rank], start.z), operator.group)
        with task.monitor.phase("solve"):
            outcome = solve(task, start)
        if not method.fixed_basis or outcome.status is not Status.STAGNATED:
            return outcome
        # `lrp` never enriches, and the stored basis may have been made for a looser tolerance.
        z, old = _coarse_stage(task, coarse_system), outcome.working
        if z.shape[1] <= old.rank:
            return outcome
        start = LowRank(old.y[: operator.rows] @ (old.z.T @ z), z)
    else:
        z = _coarse_stage(task, coarse_system) if method.has_coarse_stage else np.empty((operator.n_xi, 0))
        start = operator.zero(z)
        task.step(start, 1.0, 0)
    with task.monitor.phase("solve"):
        return solve(task, start)


def _coarse_stage(task: Task, coarse_system: CoarseSystem) -> Array:
    # The two grids' bases differ more, relative to the tolerance, the tighter it is.
    margin = (task.method.coarse_margin or 1.0) * min(max((task.tol / 1e-5) ** 0.4, 0.4), 1.0)

    operator = task.operator
    may_give_up = not task.method.published and operator.n_xi > _FEW and full_may_take_over(task)
    if may_give_up and operator.n_xi < 1.5 * operator.terms:  # each term brings a direction of its own
        return np.empty((operator.n_xi, 0))

    def find() -> list[Array]:
        system = coarse_system() if coarse_system is not None else algebraic
        assert system is not None
        return [coarse_basis(system, margin * task.tol, task, may_give_up)]

    with task.monitor.phase("coarse"):
        algebraic = algebraic_system(task.mean) if coarse_system is None else None
        group, cycle = operator.group, task.mean.cycle()
        if not group.is_root and isinstance(cycle, VCycle):
            # Neither needs messages, so both can be done while rank 0 is busy.
            cycle.prepare()
            import_module("scipy.linalg")
        return group.decide(find)[0]
