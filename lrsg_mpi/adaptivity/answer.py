"""All that a solve finds: the factors, their residual, their errors, and the verdict on them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.adaptivity.finishing import compressed, with_boundary
from lrsg_mpi.adaptivity.loop import refine
from lrsg_mpi.adaptivity.rehearsal import rehearsed
from lrsg_mpi.adaptivity.rounds import leading
from lrsg_mpi.adaptivity.verdict import Verdict, judge
from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.results.error_model import ErrorModel, Errors
from lrsg_mpi.solvers.task import Outcome


@dataclass
class Answer:
    factors: LowRank  # with a row for each local node, in the bench's basis
    residual: float
    working_rank: int
    verdict: Verdict
    errors: Errors
    error_model: ErrorModel | None
    energy: float | None
    notes: list[str]


def find_answer(
    bench: Workbench, start: LowRank | None, keep: Callable[[LowRank], None] | None = None
) -> Answer:
    """`keep` is given the factors that a later solve can go on from. Collective."""
    planned = rehearsed(bench, start)
    first = planned if planned and not bench.goal.bound else bench.run(planned or start)
    del planned
    first_size = bench.operator.n_xi
    if isinstance(first, Outcome) and not first.residual < 1 and not first.converged:  # nothing to estimate
        solution, residual, working = leading(first), first.residual, first.working
        verdict, errors, model = Verdict(first.status, first.reason), Errors(), None
    else:
        ending = refine(bench, first)
        del first
        working = ending.best.outcome.working if ending.best.outcome else ending.best.solution
        result, residual = compressed(bench, ending.best)
        solution, verdict = result.solution, judge(bench, result, residual, ending.limit)
        errors, model = Errors(), None
        if bench.solver.is_trusted:
            errors, model = result.errors, result.error_model(bench.parts, bench.group)
        del ending, result
    if keep is not None:
        keep(working)
    working_rank, energy, notes = working.rank, _energy(bench, solution), _notes(bench, solution, first_size)
    del working
    factors = with_boundary(bench.parts, bench.chaos, solution, bench.group)
    return Answer(factors, residual, working_rank, verdict, errors, model, energy, notes)


def _energy(bench: Workbench, solution: LowRank) -> float | None:
    """`sqrt(<F, U>)`, which is the energy norm for a symmetric problem with zero Dirichlet data."""
    if bench.is_lifted or not bench.parts.symmetric:
        return None
    rhs, y = bench.operator.rhs, solution.y[: bench.parts.rows, : solution.rank]
    product = bench.group.total(np.sum((rhs.y.T @ y) * (rhs.z.T @ solution.z)))
    return math.sqrt(product) if product >= 0 else None


def _notes(bench: Workbench, solution: LowRank, first_size: int) -> list[str]:
    operator, mean, notes = bench.operator, bench.mean, []
    if bench.grid:
        notes.append(f"Coarse stage on level {bench.grid.level}, {bench.grid.reason}.")
    elif bench.has_coarse_stage:
        notes.append("Coarse stage on a level of the AMG hierarchy.")
    if mean.fallback:
        notes.append(f"The default AMG failed on this problem; the preconditioner was {mean.fallback}.")
    elif operator.rhs_norm and mean.by_columns:
        notes.append("PETSc applied the preconditioner column by column, as its options require.")
    notes += dict.fromkeys(bench.notes)
    if bench.goal.accuracy is None and operator.n_xi > first_size:
        notes.append(
            f"The first basis, of {first_size:,} polynomials, left too large an error, so it was enlarged."
        )
    most = min(operator.n_xi, operator.all_rows)
    if bench.goal.bound and operator.n_xi > 20 and solution.rank > 0.5 * most:
        notes.append(
            f"The rank is high: {solution.rank} of at most {most}. The low-rank form saves little at this "
            "tolerance."
        )
    return notes
