"""`solve`: from a problem to its Solution."""

import os
import time
from contextlib import ExitStack
from copy import copy
from dataclasses import fields, replace
from functools import partial
from typing import Any

from lrsg_mpi.adaptivity.answer import Answer
from lrsg_mpi.adaptivity.goal import DEFAULT_AIM
from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.backends.failure import fail_together
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.launcher import launched_processes
from lrsg_mpi.backends.memory import peak_memory
from lrsg_mpi.backends.selection import group_of, select_backend
from lrsg_mpi.backends.threads import limited_threads
from lrsg_mpi.errors import InputError
from lrsg_mpi.mesh_adaptivity.history import History, Keeper
from lrsg_mpi.methods import METHODS
from lrsg_mpi.options import Options
from lrsg_mpi.problems.discretisation import LinearOutput
from lrsg_mpi.problems.problem import Problem
from lrsg_mpi.progress import Progress, showing_progress
from lrsg_mpi.results.summary import Step, Summary
from lrsg_mpi.solution import Solution
from lrsg_mpi.solvers.monitor import Monitor
from lrsg_mpi.solvers.truncation import Truncation
from lrsg_mpi.status import Status
from lrsg_mpi.storage.signals import catching_signals


def solve(
    problem: Problem,
    options: Options | None = None,
    *,
    comm: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float | None = None,
    truncation: Truncation | None = None,
    progress: Progress | bool | None = None,
    **overrides: Any,
) -> Solution:
    """Solve a problem with random inputs, and estimate the errors of its statistics.

    With `accuracy`, the solver chooses the basis, the rank and a field's modes. Without it, it solves to
    `||F - A(U)||_F <= tol ||F||_F`, and goes on by itself where the estimated error is over 1%.

    Args:
        problem: a benchmark, a `PDEProblem`, a `MatrixProblem`, or what `read_problem` returns.
        options: how to solve; by default the problem's own.
        comm: an mpi4py communicator, all of whose processes call `solve`. None is this process alone.
        checkpoint: a file to save progress in, and to resume from if it exists.
        checkpoint_interval: the seconds between saves; by default a minute or more.
        truncation: replaces the truncation of the methods `lrp` and `lrp-svd`.
        progress: True for the command's display on stderr, or a function that rank 0 calls with a line of
            text and, where known, the share done.
        **overrides: fields of `Options`, such as `accuracy=1e-3`.

    Returns:
        The solution. Check its `converged`: a limit raises no exception.

    Raises:
        InputError: for bad input, on all processes.
        Interrupted: if a signal stopped the solve after it had saved a checkpoint.

    Example:
        >>> solution = solve(Diffusion(level=6, sigma=0.1), accuracy=1e-3)
        >>> solution.converged, solution.at((0.5, 0.5)).std()
    """
    started = time.perf_counter()
    options = _checked_options(problem, options, overrides, truncation)
    problem = problem.for_accuracy(options.accuracy)
    if checkpoint_interval is not None and checkpoint is None:
        raise InputError("checkpoint-interval needs a checkpoint file. Give one, or leave the interval out.")
    group = group_of(comm)
    with ExitStack() as stack:
        stack.enter_context(fail_together(group))
        options, checkpoint, checkpoint_interval = _as_on_root(
            group, options, checkpoint, checkpoint_interval
        )
        remedy = "Build the same one on all, or use read_problem(path, comm=comm)."
        group.require_same([problem.title, problem.starting_degree()], "the problem", remedy)
        monitor = Monitor(stack.enter_context(showing_progress(group.is_root and progress)))
        if checkpoint is not None:
            stack.enter_context(catching_signals())
        backend = stack.enter_context(select_backend(group, options))
        stack.enter_context(fail_together(group))  # before the backend's clean-up, which is collective
        stack.enter_context(limited_threads(group))
        stack.enter_context(monitor.listening())

        keeper = Keeper()
        if checkpoint is not None:
            from lrsg_mpi.storage.checkpoint import CheckpointKeeper

            keeper = CheckpointKeeper(checkpoint, group, checkpoint_interval)

        def make_bench(problem: Problem, accuracy: float | None) -> Workbench:
            return Workbench(problem, replace(options, accuracy=accuracy), backend, monitor, truncation)

        if options.adapt_mesh:
            from lrsg_mpi.mesh_adaptivity.loop import adapt_mesh  # matrices never pay for the mesh libraries

            bench, answer = adapt_mesh(problem, options, group, make_bench, keeper)
        else:
            bench = make_bench(problem, options.accuracy)
            answer = keeper.answer(bench, None, History())
            if bench.parts.realise and answer.verdict.status == Status.CONVERGED:
                from lrsg_mpi.verification.form_gap import form_warnings

                with monitor.phase("estimate"):
                    bench.parts.warnings += form_warnings(bench.parts, bench.goal.accuracy, backend)

        if not all(isinstance(output, LinearOutput) for output in bench.parts.outputs.values()):
            monitor.say("sampling the quantities that are not linear")
        return Solution(
            y=answer.factors.y,
            z=answer.factors.z,
            nodes=bench.parts.nodes,
            n_x=bench.parts.n_x,
            group=group,
            chaos=bench.chaos,
            terms=bench.operator.terms - 1,
            outputs=bench.parts.outputs,
            block_size=bench.parts.near_null.block_size if bench.parts.near_null else 1,
            summary=_summary(bench, answer, options, comm, started),
            error_model=answer.error_model,
            record=partial(copy(bench.problem).record, group),  # as it is now, should it be solved again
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
    if truncation is not None and not METHODS[options.method].takes_truncation:
        raise InputError(f"The method {options.method} has no truncation to replace. Use method='lrp'.")
    if not options.adapt_mesh:
        return options
    if METHODS[options.method].published:
        raise InputError(
            f"The method {options.method} stops at tol, so it cannot adapt the mesh. Use multilevel."
        )
    return replace(options, accuracy=options.accuracy or DEFAULT_AIM)


def _as_on_root(
    group: Group, options: Options, checkpoint: str | os.PathLike[str] | None, interval: float | None
) -> tuple[Options, str | None, float | None]:
    """Hosts may differ in what they read from their environment or their disk."""
    values = {name: value for name, value in options.as_dict().items() if name != "tol" or options.has_tol}
    path = None if checkpoint is None else os.fspath(checkpoint)
    values, path, interval = group.from_root(lambda: (values, path, interval))
    return Options(**values), path, interval


def _summary(bench: Workbench, answer: Answer, options: Options, comm: Any, started: float) -> Summary:
    group, monitor, truncation = bench.group, bench.monitor, bench.parts.truncation
    backend = bench.operator.backend
    history = [*monitor.history[:-1], (monitor.iterations, answer.factors.rank, answer.residual)]
    warnings = [*bench.parts.warnings, *backend.warnings(), *answer.verdict.warnings]
    if bench.options.coarse_level is not None and bench.grid is None:
        warnings.append("coarse-level has no effect: this solve had no coarse stage on a grid of its own.")
    if options.max_nodes is not None and not options.adapt_mesh:
        warnings.append("max-nodes has no effect without adapt-mesh.")
    if comm is None and launched_processes() > 1:
        warnings.append("Each launched process solved alone. Pass comm=MPI.COMM_WORLD to share one solve.")
    return Summary(
        title=bench.problem.title,
        status=answer.verdict.status,
        reason=answer.verdict.reason,
        residual=answer.residual,
        iterations=monitor.iterations,
        history=tuple(Step(*step) for step in history),
        options=options.as_dict() | {"tol": bench.goal.bound and float(bench.goal.bound)},
        backend=backend.name,
        processes=group.size,
        working_rank=answer.working_rank,
        energy=answer.energy,
        variance_captured=truncation.variance_captured if truncation else None,
        coarse_level=bench.grid.level if bench.grid else None,
        seconds=group.allgather(monitor.seconds | {"total": time.perf_counter() - started})[0],
        peak_memory_bytes=peak_memory(group),
        notes=(*bench.parts.notes, *answer.notes),
        warnings=tuple(warnings),
        accuracy=options.accuracy or bench.goal.accuracy,
        error_measure="energy" if options.adapt_mesh and not bench.parts.outputs else "statistics",
        errors=answer.errors,
    )
