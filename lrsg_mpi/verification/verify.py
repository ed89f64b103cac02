"""A check of a result file that trusts nothing in it but the problem."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Backend
from lrsg_mpi.backends.failure import fail_together
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.selection import group_of, select_backend
from lrsg_mpi.checks import whole_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.system import KroneckerSystem
from lrsg_mpi.options import Options
from lrsg_mpi.problems.discretisation import Discretisation, LinearOutput
from lrsg_mpi.progress import Progress, reporter, reporting
from lrsg_mpi.results import statistics
from lrsg_mpi.results.json_summary import strict_json
from lrsg_mpi.results.outputs import quantities_of
from lrsg_mpi.results.quantity import Quantity, traits_of
from lrsg_mpi.results.summary import Summary
from lrsg_mpi.status import Status
from lrsg_mpi.storage import hdf
from lrsg_mpi.storage.result_file import FORMAT_VERSION, KIND, Contents, Y, altered_factors
from lrsg_mpi.text import PathLike
from lrsg_mpi.verification.advice import Advice, advise
from lrsg_mpi.verification.spot_checks import SpotCheck, spot_checks
from lrsg_mpi.verification.stored_problem import StoredProblem

if TYPE_CHECKING:
    from lrsg_mpi.mesh_adaptivity.one_mesh import MeshErrors

MAX_SOLVES = 10_000
_SAME = 1e-9  # relative difference that still counts as rounding


@dataclass(frozen=True)
class Verification:
    """What `verify` found. The same on every process. Errors are relative to the standard deviation."""

    residual: float  # recomputed
    stored_residual: float
    tol: float | None
    faults: tuple[str, ...]  # why the file is not what the solver wrote, or is not converged
    samples: tuple[SpotCheck, ...]
    change: str | None  # "degree" if the chaos basis limits the accuracy, "tol" if the solver does
    advice: str
    settings: dict[str, Any]  # that the advice names
    mesh_errors: "MeshErrors | None" = None  # against the PDE's own solution
    mesh_note: str = ""  # why they are None

    @property
    def passed(self) -> bool:
        """Whether the file is intact and converged. That leaves open whether `error` is small enough."""
        return not self.faults

    @property
    def error(self) -> float | None:
        """The surrogate's largest error, in the field or a quantity, over the samples that were solved."""
        return _largest(sample.error for sample in self.samples)

    @property
    def field_error(self) -> float | None:
        """The largest nodal error among those, over the largest standard deviation."""
        return _largest(sample.field for sample in self.samples)

    @property
    def quantity_errors(self) -> dict[str, float | None]:
        """Each quantity's largest error among those, over its standard deviation."""
        names = self.samples[0].quantities if self.samples else ()
        return {name: _largest(sample.quantities[name] for sample in self.samples) for name in names}

    def as_dict(self) -> dict[str, Any]:
        """What `lrsg verify --json` prints."""
        errors = {
            "error": self.error,
            "field_error": self.field_error,
            "quantity_errors": self.quantity_errors,
        }
        return strict_json({"passed": self.passed, **errors, **asdict(self)})


def _largest(errors: Iterable[float]) -> float | None:
    return max(filter(math.isfinite, errors), default=None)


def _rounding_floor(system: KroneckerSystem, y: Array, z: Array, group: Group) -> float:
    """The relative residual that rounding the entries of the solution could cause."""
    rows = np.repeat(np.arange(system.rows), np.diff(system.indptr))
    weights = np.bincount(rows, np.abs(system.values.term(0)), system.rows) * abs(system.stochastic[0]).max()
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
    found = quantities_of(problem.outputs, LowRank(y, contents.z), contents.chaos, group)
    for name, output in problem.outputs.items():
        ours, theirs = found[name], contents.quantities[name]
        slack = _SAME * float(np.linalg.norm(ours.coefficients))
        if isinstance(output, LinearOutput):
            miss = float(np.linalg.norm(ours.coefficients - theirs.coefficients))
            slack += _SAME * group.total(np.abs(output.weights.columns).sum(axis=1) @ size)
        elif math.isnan(ours.mean()):
            continue
        else:
            miss = math.hypot(ours.mean() - theirs.mean(), ours.std() - theirs.std())
            slack += _sampling_noise(ours)
        if group.any(not miss <= slack):
            faults.append(f"The stored quantity {name!r} differs from the factors' by {miss:.2e}.")
    return faults


def _sampling_noise(quantity: Quantity) -> float:
    """Another version of SciPy may scramble its points otherwise."""
    sampling = traits_of(quantity).sampling
    return 3 * (sampling.moments.mean_error + sampling.moments.std_error) if sampling else 0.0


def _checksum_faults(path: PathLike, z: Array) -> list[str]:
    with hdf.reading(path, KIND, FORMAT_VERSION) as file:
        return [f"{name} was altered: it fails its checksum." for name in altered_factors(file, file[Y], z)]


def _residual_faults(operator: KroneckerOperator, free: LowRank, summary: Summary) -> tuple[float, list[str]]:
    residual = operator.relative_residual(free)
    slack = 1e-3 * max(summary.residual, summary.options["tol"] or 0.0)
    slack += _rounding_floor(operator.system, free.y, free.z, operator.group)
    if abs(residual - summary.residual) <= slack:
        return residual, []
    return residual, [f"The residual is {residual:.3e}, not the {summary.residual:.3e} on file."]


def _mesh_errors(stored: StoredProblem, backend: Backend) -> "tuple[MeshErrors | None, str]":
    """Or else why there are none."""
    contents = stored.contents
    if contents.record.kind == "system" or contents.chaos is None:
        return None, "Matrices cannot be assembled on a finer mesh."
    from lrsg_mpi.mesh_adaptivity.one_mesh import mesh_errors  # matrices never pay for the mesh libraries

    def solution_at(nodes: Array) -> LowRank:
        return LowRank(hdf.read_rows(stored.path, Y, nodes, backend.group), contents.z)

    reporter().say("solving on the halved mesh", 0.5)
    try:
        return mesh_errors(stored.problem, contents.chaos, solution_at, backend), ""
    except InputError as failure:  # of memory, or of data that only a finer mesh meets
        return None, str(failure)


def _decisive(errors: "MeshErrors") -> float:
    """The mesh serves the quantities, if there are any."""
    return max(errors.quantities.values(), default=errors.field)


def verify_on(
    group: Group,
    path: PathLike,
    samples: int,
    seed: int,
    *,
    mesh: bool = True,
    progress: Progress | bool | None = None,
) -> Verification:
    """`verify` on a group of processes."""
    with fail_together(group), reporting(group.is_root and progress, "recomputing the residual"):
        return _verified(group, path, samples, seed, mesh)


def _verified(group: Group, path: PathLike, samples: int, seed: int, mesh: bool) -> Verification:
    samples = group.from_root(lambda: whole_number("The number of samples", samples, 0, MAX_SOLVES))
    seed = group.from_root(lambda: whole_number("The seed", seed, 0))
    stored = StoredProblem.read(path, group, "verify")
    contents, summary, chaos = stored.contents, stored.contents.summary, stored.contents.chaos
    faults = group.from_root(lambda: _checksum_faults(path, contents.z))
    problem = stored.discretise(group)
    y, z = hdf.read_rows(path, Y, problem.nodes, group), contents.z

    residual, tol = math.inf, summary.options["tol"]
    checks: tuple[SpotCheck, ...] = ()
    # The stored PETSc options stay unused: they suit another machine, and can name files to write.
    with select_backend(group, Options()) as backend, fail_together(group):
        operator = KroneckerOperator(problem.system(chaos), backend)
        if group.any(not (np.abs(y).max(initial=0) < 1e150 and np.abs(z).max() < 1e150)):
            faults.append("The factors hold values that are not finite, or absurdly large.")
        else:
            residual, misses = _residual_faults(operator, LowRank(y[: problem.rows], z), summary)
            faults += misses + _data_faults(contents, problem, y, group)
        if not faults and samples and chaos is not None:
            checks = tuple(
                spot_checks(problem, chaos, operator, LowRank(y, z), contents.quantities, samples, seed)
            )
        del operator, problem, y
        of_mesh = _mesh_errors(stored, backend) if group.any(mesh) and not faults else (None, "")

    if faults:
        advice = Advice("Do not use this file. Copy it again, or solve again.")
    elif tol is not None and summary.residual > tol:
        faults.append(f"NOT CONVERGED: the residual {residual:.2e} is above the tolerance {tol:g}.")
        advice = Advice(f"Solve again until it converges. {summary.reason}")
    elif summary.status != Status.CONVERGED:
        faults.append(f"NOT CONVERGED: the solve ended with the status {summary.status.value}.")
        advice = Advice(summary.reason)
    else:
        mesh_error = _decisive(of_mesh[0]) if of_mesh[0] else 0.0
        advice = advise(
            checks, chaos, summary, mesh=mesh_error, has_fixed_degree=stored.problem.fixed_degree is not None
        )
    verdict = advice.change, advice.text, advice.settings
    return Verification(residual, summary.residual, tol, tuple(faults), checks, *verdict, *of_mesh)


def verify(
    path: PathLike,
    *,
    samples: int = 5,
    seed: int = 0,
    mesh: bool = True,
    comm: Any = None,
    progress: Progress | bool | None = None,
) -> Verification:
    """Rebuild the problem in a result file, recompute the residual, and test the surrogate.

    Args:
        path: the result file. Only rank 0 needs to see it.
        samples: the number of random rows of parameters at which the deterministic problem is solved.
        seed: of those rows, as in `Solution.sample_parameters`.
        mesh: whether to estimate the mesh's error, by a solve with every edge halved.
        comm: an mpi4py communicator, all of whose processes call this and share the work.
        progress: as for `solve`.

    Returns:
        An object with `passed` and `faults` for the file, the surrogate's `error`, `field_error` and
        `quantity_errors` relative to the standard deviation, and `advice` with the `settings` that it names.
        Its `mesh_errors` has the mesh's error in `energy`, in the `field` and in the `quantities`.

    Example:
        check = verify("out.h5", samples=20)
        print(check.passed, check.error, check.advice)
    """
    return verify_on(group_of(comm), path, samples, seed, mesh=mesh, progress=progress)
