"""`sample_exact`: a problem's true quantities, from one deterministic solve for each row of parameters."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Backend
from lrsg_mpi.backends.failure import fail_together
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.selection import group_of, select_backend
from lrsg_mpi.backends.threads import limited_threads
from lrsg_mpi.checks import whole_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.options import Options
from lrsg_mpi.problems.discretisation import Discretisation, LinearOutput, Output, Separated
from lrsg_mpi.progress import Progress, reporting
from lrsg_mpi.results.estimates import Estimate
from lrsg_mpi.results.json_summary import strict_json
from lrsg_mpi.results.parameters import germs, parameter_rows, require_chaos
from lrsg_mpi.results.result import Place, locate
from lrsg_mpi.results.scramblings import interleaved_rows, scrambled_moments
from lrsg_mpi.text import PathLike
from lrsg_mpi.verification.exact_solves import ExactSolver
from lrsg_mpi.verification.realisations import Realisations
from lrsg_mpi.verification.stored_problem import StoredProblem

SAMPLES = 256
_MOST_VALUES = 10**8  # of the drawn parameters, which every process holds
_WHOLE_PROBLEM = (
    5e6  # nodes times (variables + 30) up to which each process takes whole samples: 1 GB at most
)


@dataclass(frozen=True)
class ExactSamples:
    """What `sample_exact` found. The same on every process.

    Attributes:
        variables: the names of the columns of `parameters`.
        parameters: (rows, variables) in the user's units.
        values: (rows,) for each quantity, by name. NaN where the problem could not be solved.
        mean, std: for each quantity, a named tuple of the `value`, its standard `error`, and the 95% interval
            from `low` to `high`. Given rows need not be a sample of anything, so they get only the value.
        units: each quantity's label, or the empty string.
        warnings: a sentence for each reason why rows have no value. The statistics leave those rows out.
    """

    variables: tuple[str, ...]
    parameters: Array
    values: dict[str, Array]
    mean: dict[str, Estimate]
    std: dict[str, Estimate]
    units: dict[str, str]
    warnings: tuple[str, ...]

    def as_dict(self) -> dict[str, Any]:
        """What `lrsg sample --exact --json` prints: the statistics without the rows."""
        quantities = {
            name: {"mean": self.mean[name]._asdict(), "std": self.std[name]._asdict(), "unit": unit}
            for name, unit in self.units.items()
        }
        return strict_json(
            {"samples": len(self.parameters), "quantities": quantities, "warnings": self.warnings}
        )


def _chosen_places(stored: StoredProblem, places: Sequence[Any], group: Group) -> list[str | Place]:
    contents = stored.contents
    if isinstance(places, str) or not isinstance(places, Sequence | np.ndarray):
        raise InputError(f"quantities must be a list of names, points and nodes, not {places!r}.")
    if not len(places) and not contents.quantities:
        raise InputError("The problem has no quantities. Name points or nodes in `quantities`.")
    for place in places:
        if isinstance(place, str) and place not in contents.quantities:
            raise InputError(f"There is no quantity {place!r}. Choose from {list(contents.quantities)}.")
    others = [place for place in places if not isinstance(place, str)]
    located = iter(locate(others, contents.n_x, lambda: contents.record, group))
    return [place if isinstance(place, str) else next(located) for place in places] or [*contents.quantities]


def _output_at(place: Place, nodes: Array) -> LinearOutput:
    weights = np.zeros(len(nodes))
    for node, weight in zip(place.nodes, place.weights, strict=True):
        weights[nodes == node] += weight
    return LinearOutput(Separated.certain(weights))


def _solved_batches(
    problem: Discretisation, places: Mapping[str, Output], rows: Array, backend: Backend
) -> Iterator[Array]:
    """For each batch of rows: whether each is solved, each output, and how far rounding may have moved it."""
    solver = ExactSolver.for_true(problem, backend)
    names = [variable.name for variable in problem.variables]
    for _, batch in solver.batches(rows):
        xi, variables = germs(problem.variables, batch), dict(zip(names, batch.T, strict=True))
        cases = Realisations.true(problem, xi)
        u, noise = solver.solve(cases)
        values, moved = (cases.values(x, xi, variables, backend.group, places) for x in (u, u + noise))
        yield np.vstack([backend.group.sum(np.isnan(u).any(axis=0)) == 0, values, moved - values]).T


def _solve_rows(
    stored: StoredProblem, places: list[Place], rows: Array, group: Group
) -> tuple[Array, dict[str, tuple[Array, Array]]]:
    """Which rows were solved, and each output's values with their noise.

    Whole samples take no communication, so the processes share the nodes only of a large problem.
    """
    apart = stored.contents.n_x * (rows.shape[1] + 30) <= _WHOLE_PROBLEM
    mine = rows[group.share(len(rows))] if apart else rows
    solvers = Group() if apart else group
    with ExitStack() as stack:
        stack.enter_context(limited_threads(group))
        if apart:
            stack.enter_context(group.together())
        problem = stored.discretise(solvers)
        backend = stack.enter_context(select_backend(solvers, Options()))
        stack.enter_context(fail_together(solvers))  # before the backend's clean-up, which is collective
        outputs = {place.name: _output_at(place, problem.nodes) for place in places}
        parts = list(_solved_batches(problem, outputs, mine, backend))
    names = list({**problem.outputs, **outputs})
    table = np.vstack([np.empty((0, 1 + 2 * len(names))), *parts])
    if apart:
        shares = group.gather(table)
        table = group.broadcast(np.vstack(shares) if group.is_root else None)
    values, noise = np.split(table.T[1:], 2)
    return table[:, 0] > 0, dict(zip(names, zip(values, noise, strict=True), strict=True))


def _doubts(solved: Array, values: Mapping[str, Array]) -> Iterator[str]:
    if not solved.all():
        yield (
            f"The problem could not be solved at {np.sum(~solved):,} of {len(solved):,} rows, first at row "
            f"{solved.argmin() + 1}, most likely because the coefficient is not positive there. The "
            "statistics leave those rows out. Narrow the variables' distributions."
        )
    for name, column in values.items():
        if undefined := np.sum(solved & ~np.isfinite(column)):
            yield (
                f"{name} is not finite at {undefined:,} rows, which its statistics leave out. "
                "Correct its expression."
            )


def _plain_moments(values: Array) -> tuple[Estimate, Estimate]:
    finite = values[np.isfinite(values)]
    mean, std = (float(finite.mean()), float(finite.std())) if len(finite) else (math.nan, math.nan)
    return Estimate(mean, *[math.nan] * 3), Estimate(std, *[math.nan] * 3)


def sample_on(
    group: Group,
    stored: StoredProblem,
    given: Array | None,
    samples: int | None,
    seed: int,
    places: Sequence[Any],
    progress: Progress | bool | None,
) -> ExactSamples:
    """`sample_exact` on a group. `given` rows are already checked, and the same on all processes."""
    chaos = require_chaos(stored.contents.chaos, "Sampling")
    chosen = _chosen_places(stored, places, group)
    rows = given
    if rows is None:
        most = _MOST_VALUES // max(len(chaos.variables), 10)
        count = whole_number("The number of samples", SAMPLES if samples is None else samples, 1, most)
        seed = whole_number("The seed", seed, 0)
        (rows,) = group.decide(lambda: [interleaved_rows(chaos.variables, count, seed)])
    with reporting(group.is_root and progress, "assembling"):
        solved, found = _solve_rows(stored, [p for p in chosen if isinstance(p, Place)], rows, group)
    names = [place if isinstance(place, str) else place.name for place in chosen]
    values, known = {name: found[name][0] for name in names}, stored.contents.quantities
    moments = {
        name: scrambled_moments(*found[name]) if given is None else _plain_moments(values[name])
        for name in names
    }
    return ExactSamples(
        variables=tuple(variable.name for variable in chaos.variables),
        parameters=rows,
        values=values,
        mean={name: mean for name, (mean, _) in moments.items()},
        std={name: std for name, (_, std) in moments.items()},
        units={name: known[name].unit if name in known else "" for name in names},
        warnings=tuple(_doubts(solved, values)),
    )


def sample_exact(
    path: PathLike,
    samples: int | None = None,
    *,
    parameters: Any = None,
    quantities: Sequence[Any] = (),
    seed: int = 0,
    comm: Any = None,
    progress: Progress | bool | None = None,
) -> ExactSamples:
    """Solve the deterministic problem of a result file at rows of parameters, without the surrogate.

    The file need not be converged. A `RuntimeWarning` says if some rows could not be solved.

    Args:
        path: the result file. Only rank 0 needs to see it.
        samples: the number of rows to draw as scrambled Sobol points, 256 by default. Powers of two are best.
        parameters: rows to solve at instead, as `Solution.evaluate` takes them.
        quantities: names of quantities, points, and numbers of nodes. By default the problem's own.
        seed: of the scrambling.
        comm: an mpi4py communicator, all of whose processes call this and share the work.
        progress: as for `solve`.

    Example:
        exact = sample_exact("out.h5", 512, quantities=[(0.5, 0.5)])
        print(exact.mean["u(0.5, 0.5)"], exact.std["u(0.5, 0.5)"].value)
    """
    if samples is not None and parameters is not None:
        raise InputError("`samples` draws parameters and `parameters` gives them. Give only one.")
    group = group_of(comm)
    with fail_together(group):
        stored = StoredProblem.read(path, group, "sample_exact")
        chaos, given = require_chaos(stored.contents.chaos, "Sampling"), None
        if parameters is not None:
            (given,) = group.decide(lambda: [np.atleast_2d(parameter_rows(chaos, parameters, exact=True))])
        found = sample_on(group, stored, given, samples, seed, quantities, progress)
    for warning in found.warnings:
        warnings.warn(warning, RuntimeWarning, stacklevel=2)
    return found
