"""`solve`: from a problem to its Solution."""

import math
import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from copy import copy
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from lrsg_mpi.backends.failure import fail_together
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.launcher import launched_processes
from lrsg_mpi.backends.memory import peak_memory
from lrsg_mpi.backends.selection import group_of, select_backend
from lrsg_mpi.backends.threads import limited_threads
from lrsg_mpi.errors import InputError
from lrsg_mpi.kernels.kernel_cache import announcing_compilation
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.options import Options
from lrsg_mpi.problems.discretisation import Discretisation
from lrsg_mpi.problems.problem import CoarseGrid, Problem
from lrsg_mpi.problems.sizing import require_room_for_basis
from lrsg_mpi.results.summary import Step, Summary
from lrsg_mpi.solution import Solution
from lrsg_mpi.solvers import driver
from lrsg_mpi.solvers.monitor import Monitor
from lrsg_mpi.solvers.scales import random_share
from lrsg_mpi.solvers.task import Outcome, Task
from lrsg_mpi.solvers.truncation import Truncation
from lrsg_mpi.stochastic.chaos import Chaos
from lrsg_mpi.storage.signals import catching_signals

_RESOLVED = 0.02  # the residual's largest harmless share of what drives the fluctuations
_COMPILING = "compiling kernels for this processor; later runs load them from the cache"


def solve(
    problem: Problem,
    options: Options | None = None,
    *,
    comm: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float | None = None,
    truncation: Truncation | None = None,
    progress: Callable[[str, float | None], None] | None = None,
    **overrides: Any,
) -> Solution:
    """Solve until the true residual meets `||F - A(U)||_F <= tol ||F||_F`, or a limit is hit.

    Check the result's `converged`: a limit raises no exception. Bad input raises `InputError`.

    comm: an mpi4py communicator, all of whose processes call `solve`. None is this process alone.
    checkpoint: a file to save progress in, and to resume from if it exists.
    truncation: replaces the truncation of the methods `lrp` and `lrp-svd`.
    progress: called on rank 0 with a line of text and, where known, the share of the iteration done.
    overrides: fields of `Options`, which replace those of `options` or else the problem's own.
    """
    started = time.perf_counter()
    options = _checked_options(problem, options, overrides, truncation)
    if checkpoint_interval is not None and checkpoint is None:
        raise InputError("checkpoint-interval needs a checkpoint file. Give one, or leave the interval out.")
    group = group_of(comm)
    monitor = Monitor(progress if group.is_root else None)
    with ExitStack() as stack:
        stack.enter_context(fail_together(group))
        if checkpoint is not None:
            stack.enter_context(catching_signals())
        backend = stack.enter_context(select_backend(group, options))
        stack.enter_context(fail_together(group))  # before the backend's clean-up, which is collective
        stack.enter_context(limited_threads(group))
        stack.enter_context(announcing_compilation(partial(monitor.say, _COMPILING)))
        grid = _coarse_grid(problem, options)
        with monitor.phase("assembly"):
            parts = problem.discretise(group)
            if parts.given is None:
                require_room_for_basis(group, len(parts.variables), problem.starting_degree())
            chaos = parts.chaos(problem.starting_degree())
            operator = KroneckerOperator(parts.system(chaos), backend)
            lifted = group.any(parts.dirichlet.columns.any())
            task = Task(operator, MeanProblem(operator), options, monitor, truncation, int(lifted))
        coarse_system = (lambda: problem.coarse_discretisation(grid).system(chaos)) if grid else None
        if checkpoint is None:
            outcome = driver.run(task, None, coarse_system)
        else:
            from lrsg_mpi.storage.checkpoint import Checkpoint

            record = problem.record(group)
            keeper = Checkpoint(
                checkpoint, group, record, parts.row_nodes, parts.n_x, options, interval=checkpoint_interval
            )
            start = keeper.load(monitor)
            with keeper.watching(monitor):
                outcome = driver.run(task, start, coarse_system)
            keeper.save(monitor, outcome.working)
        notes = parts.notes + _notes(task, outcome, grid)
        warnings = parts.warnings + backend.warnings() + _warnings(options, grid, comm)
        warnings += _unresolved_spread(operator, parts, outcome)
        energy = _energy(operator, outcome) if parts.symmetric and not lifted else None
        del task, operator, coarse_system
        factors = _with_boundary(parts, chaos, outcome, group, lifted)
        history = [*monitor.history[:-1], (monitor.iterations, factors.rank, outcome.residual)]
        summary = Summary(
            title=problem.title,
            status=outcome.status,
            reason=outcome.reason,
            residual=outcome.residual,
            iterations=monitor.iterations,
            history=tuple(Step(*step) for step in history),
            options=options.as_dict(),
            backend=backend.name,
            processes=group.size,
            working_rank=outcome.working.rank,
            energy=energy,
            variance_captured=parts.truncation.variance_captured if parts.truncation else None,
            coarse_level=grid.level if grid else None,
            seconds=group.allgather(monitor.seconds | {"total": time.perf_counter() - started})[0],
            peak_memory_bytes=peak_memory(group),
            notes=tuple(notes),
            warnings=tuple(warnings),
        )
        return Solution(
            y=factors.y,
            z=factors.z,
            nodes=parts.nodes,
            n_x=parts.n_x,
            group=group,
            chaos=chaos,
            terms=parts.values.shape[1] - 1,
            outputs=parts.outputs,
            summary=summary,
            record=partial(copy(problem).record, group),  # as it is now, should it be solved again
        )


def _checked_options(
    problem: Problem, options: Options | None, overrides: dict[str, Any], truncation: Truncation | None
) -> Options:
    if not isinstance(problem, Problem):
        raise InputError(
            f"solve takes a problem, such as Diffusion() or read_problem(path), not {problem!r}."
        )
    if options is not None and not isinstance(options, Options):
        raise InputError(f"options must be an Options, not {type(options).__name__}.")
    known = [field.name for field in fields(Options)]
    for name in overrides.keys() - known:
        raise InputError(f"solve has no option {name!r}. Its options are {', '.join(known)}.")
    options = replace(options or problem.options, **overrides)
    if truncation is not None and not options.method.startswith("lrp"):
        raise InputError(f"The method {options.method} has no truncation to replace. Use method='lrp'.")
    return options


def _coarse_grid(problem: Problem, options: Options) -> CoarseGrid | None:
    if options.method not in driver.COARSE_MARGINS:
        return None
    return problem.coarse_grid(options.coarse_level, strict=options.method == "lrp" and options.tol < 1e-5)


def _notes(task: Task, outcome: Outcome, grid: CoarseGrid | None) -> list[str]:
    operator, notes = task.operator, []
    if grid:
        notes.append(f"Coarse stage on level {grid.level}, {grid.reason}.")
    elif task.options.method in driver.COARSE_MARGINS:
        notes.append("Coarse stage on a level of the AMG hierarchy.")
    if task.mean.fallback:
        notes.append(f"The default AMG failed on this problem; the preconditioner was {task.mean.fallback}.")
    elif operator.rhs_norm and task.mean.by_columns:
        notes.append("PETSc applied the preconditioner column by column, as its options require.")
    notes += task.notes
    if operator.n_xi > 20 and outcome.rank > 0.5 * min(operator.n_xi, operator.all_rows):
        notes.append(
            f"The rank is high: {outcome.rank} of at most {min(operator.n_xi, operator.all_rows)}. "
            "The low-rank form saves little at this tolerance."
        )
    return notes


def _warnings(options: Options, grid: CoarseGrid | None, comm: Any) -> list[str]:
    warnings = []
    if options.coarse_level is not None and grid is None:
        warnings.append(
            "coarse-level has no effect: it applies to the coarse stage of the built-in benchmarks."
        )
    if comm is None and launched_processes() > 1:
        warnings.append("Each launched process solved alone. Pass comm=MPI.COMM_WORLD to share one solve.")
    return warnings


def _unresolved_spread(operator: KroneckerOperator, parts: Discretisation, outcome: Outcome) -> list[str]:
    # A higher rank holds terms of second order, so those of first order are resolved.
    if parts.given or not outcome.converged or outcome.rank > operator.terms + 1:
        return []
    share = random_share(operator, LowRank(outcome.working.y, outcome.working.z[:, : outcome.rank]))
    if share < 1e-14 or outcome.residual < _RESOLVED * share:
        return []
    return [
        f"The random part of this problem is only {share:.0e} of its right-hand side, so at the residual "
        f"{outcome.residual:.0e} the spread may be inaccurate. Use a tolerance of {1e-3 * share:.0e} or less."
    ]


def _energy(operator: KroneckerOperator, outcome: Outcome) -> float | None:
    """`sqrt(<F, U>)`, which is the energy norm for a symmetric problem with zero Dirichlet data."""
    y, z = outcome.working.y[: operator.rows, : outcome.rank], outcome.working.z[:, : outcome.rank]
    product = operator.group.total(np.sum((operator.rhs.y.T @ y) * (operator.rhs.z.T @ z)))
    return math.sqrt(product) if product >= 0 else None


def _with_boundary(
    parts: Discretisation, chaos: Chaos | None, outcome: Outcome, group: Group, lifted: bool
) -> LowRank:
    """The result's columns on all nodes. Dirichlet data adds columns, unless z spans it."""
    rows, rank, data = parts.rows, outcome.rank, parts.boundary_values(chaos)
    z = outcome.working.z[:, :rank]
    weights = data.z.T @ z
    if lifted and group.max(np.abs(z @ weights.T - data.z).max()) > 1e-14:
        z, weights = np.hstack([z, data.z]), np.eye(rank + data.rank)[rank:]
    y = np.zeros((len(parts.nodes), z.shape[1]))
    y[:rows, :rank] = outcome.working.y[:rows, :rank]
    y[rows:] = data.y @ weights
    return LowRank(y, np.ascontiguousarray(z))
