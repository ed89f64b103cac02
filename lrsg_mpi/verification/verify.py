"""A check of a result file that trusts nothing in it but the problem."""

import math
import os
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.selection import group_of, select_backend
from lrsg_mpi.checks import whole_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.system import KroneckerSystem
from lrsg_mpi.options import Options
from lrsg_mpi.problems.discretisation import Discretisation, LinearOutput
from lrsg_mpi.results import statistics
from lrsg_mpi.results.json_summary import strict_json
from lrsg_mpi.results.outputs import quantities_of
from lrsg_mpi.status import Status
from lrsg_mpi.storage import hdf
from lrsg_mpi.storage.result_file import FORMAT_VERSION, KIND, Contents, Y, altered_factors, read_contents
from lrsg_mpi.text import PathLike
from lrsg_mpi.verification.registry import rebuild
from lrsg_mpi.verification.spot_checks import SpotCheck, advise, spot_checks

MAX_SOLVES = 10_000
_SAME = 1e-9  # relative difference that still counts as rounding


@dataclass(frozen=True)
class Verification:
    """What `verify` found. The same on every process."""

    residual: float  # recomputed
    stored_residual: float
    tol: float
    faults: tuple[str, ...]  # why the file is not what the solver wrote, or is not converged
    samples: tuple[SpotCheck, ...]
    change: str | None  # "degree" or "tol", whichever limits the accuracy
    advice: str

    @property
    def passed(self) -> bool:
        """Whether the file is intact and converged. That leaves open whether `error` is small enough."""
        return not self.faults

    @property
    def error(self) -> float | None:
        """The surrogate's largest relative error over the samples that could be solved."""
        return max((sample.error for sample in self.samples if math.isfinite(sample.error)), default=None)

    def as_dict(self) -> dict[str, Any]:
        return strict_json({"passed": self.passed, "error": self.error, **asdict(self)})


def _require_same_spaces(path: PathLike, contents: Contents, problem: Discretisation) -> None:
    n_xi = len(problem.given.rhs_z) if problem.given else None
    same = contents.n_x == problem.n_x and (
        contents.chaos.variables == problem.variables and n_xi is None
        if contents.chaos
        else len(contents.z) == n_xi
    )
    if not same:
        raise InputError(
            f"{os.fspath(path)} is damaged: its mesh or chaos basis is not that of its problem. Solve again."
        )


def _rounding_floor(system: KroneckerSystem, y: Array, z: Array, group: Group) -> float:
    """The relative residual that rounding the entries of the solution could cause."""
    rows = np.repeat(np.arange(system.rows), np.diff(system.indptr))
    weights = np.bincount(rows, np.abs(system.values[:, 0]), system.rows) * abs(system.stochastic[0]).max()
    size = group.total(float(weights**2 @ np.einsum("ij,ij,j->i", y, y, np.square(z).sum(axis=0))))
    rhs = np.sum(group.sum(system.rhs_y.T @ system.rhs_y) * (system.rhs_z.T @ system.rhs_z))
    return 1e-15 * math.sqrt(size / rhs) if rhs > 0 else 0.0


def _data_faults(contents: Contents, problem: Discretisation, y: Array, group: Group) -> list[str]:
    """The residual sees neither the Dirichlet rows nor the stored quantities."""
    faults = []
    mean, variance = statistics.moments(y, contents.z)
    size = np.sqrt(mean**2 + variance)
    fixed = slice(problem.rows, None)
    data = problem.boundary_values(contents.chaos)
    misses = statistics.moments(np.hstack([y[fixed], -data.y]), np.hstack([contents.z, data.z]))
    miss = group.max(np.sqrt(misses[0] ** 2 + misses[1]).max(initial=0))
    if not miss <= _SAME * group.max(size.max(initial=0)):
        faults.append(f"The factors miss the Dirichlet data by {miss:.2e}.")
    if contents.quantities.keys() != problem.outputs.keys():
        return [*faults, "The stored quantities are not those of the problem."]
    for name, quantity in quantities_of(
        problem.outputs, LowRank(y, contents.z), contents.chaos, group
    ).items():
        output = problem.outputs[name]
        assert isinstance(output, LinearOutput)
        weights = np.abs(output.weights.columns).sum(axis=1)
        miss = float(np.linalg.norm(quantity.coefficients - contents.quantities[name].coefficients))
        if not group.max(miss) <= _SAME * group.total(np.abs(weights) @ size):
            faults.append(f"The stored quantity {name!r} differs from the factors' by {miss:.2e}.")
    return faults


def verify_on(group: Group, path: PathLike, samples: int, seed: int) -> Verification:
    """`verify` on a group of processes."""
    if not isinstance(path, str | os.PathLike):
        raise InputError("verify takes the path of a result file. Save the solution first.")
    samples = whole_number("The number of samples", samples, 0, MAX_SOLVES)
    seed = whole_number("The seed", seed, 0)
    with group.together(), hdf.reading(path, KIND, FORMAT_VERSION) as file:
        contents = read_contents(file)
        altered = altered_factors(file, file[Y], contents.z) if group.is_root else []
        summary, tol = contents.summary, float(contents.summary.options["tol"] or 1)
        stored_problem = rebuild(contents.record)
    faults = [f"{name} was altered: it fails its checksum." for name in group.allgather(altered)[0]]
    problem = stored_problem.discretise(group)
    _require_same_spaces(path, contents, problem)
    y, z = hdf.read_rows(path, Y, problem.nodes, group), contents.z
    free = y[: problem.rows]

    residual = math.inf
    checks: tuple[SpotCheck, ...] = ()
    # The stored PETSc options stay unused: they suit another machine, and can name files to write.
    with select_backend(group, Options()) as backend:
        operator = KroneckerOperator(problem.system(contents.chaos), backend)
        if not group.max(not (np.abs(y).max(initial=0) < 1e150 and np.abs(z).max() < 1e150)):
            residual = operator.relative_residual(LowRank(free, z))
            slack = 1e-3 * max(summary.residual, tol) + _rounding_floor(operator.system, free, z, group)
            if not abs(residual - summary.residual) <= slack:
                faults.append(f"The residual is {residual:.3e}, not the {summary.residual:.3e} on file.")
            faults += _data_faults(contents, problem, y, group)
        else:
            faults.append("The factors hold values that are not finite, or absurdly large.")
        intact = not faults
        if intact and samples and contents.chaos is not None:
            checks = spot_checks(problem, contents.chaos, operator, LowRank(free, z), samples, seed)

    if not intact:
        change, advice = None, "Do not use this file. Copy it again, or solve again."
    elif summary.status != Status.CONVERGED or summary.residual > tol:
        faults.append(f"NOT CONVERGED: the residual {residual:.2e} is above the tolerance {tol:g}.")
        change, advice = None, f"Solve again until it converges. {summary.reason}"
    else:
        change, advice = advise(checks, contents.chaos, tol)
    return Verification(residual, summary.residual, tol, tuple(faults), checks, change, advice)


def verify(path: PathLike, *, samples: int = 5, seed: int = 0, comm: Any = None) -> Verification:
    """Rebuild the system in a result file, recompute the residual, and test the surrogate.

    The surrogate is compared with deterministic solves at `samples` random parameter values. With `comm`, all
    of its processes call this and share the work.
    """
    return verify_on(group_of(comm), path, samples, seed)
