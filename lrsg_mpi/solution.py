"""What `solve` and `load` return: the factors, how they were found, and the statistics that follow."""

import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.problems.discretisation import Output
from lrsg_mpi.problems.problem import Record
from lrsg_mpi.results import statistics
from lrsg_mpi.results.error_model import ErrorModel
from lrsg_mpi.results.error_shape import ErrorShape
from lrsg_mpi.results.json_summary import json_summary
from lrsg_mpi.results.outputs import DEFAULT_AIM, quantities_of, with_sampling_misses
from lrsg_mpi.results.parameters import draw, group_mask, parameter_rows, require_chaos
from lrsg_mpi.results.quantity import Quantity
from lrsg_mpi.results.result import ComponentAt, NodalRows, Result
from lrsg_mpi.results.solve_facts import SolveFacts
from lrsg_mpi.results.summary import Summary
from lrsg_mpi.stochastic.chaos import Chaos
from lrsg_mpi.text import PathLike

if TYPE_CHECKING:
    from lrsg_mpi.results.model_fields import ModelFields
    from lrsg_mpi.verification.flux_errors import CheckedFlux


class Solution(SolveFacts):
    """The random field `u(node, xi) = sum_s (y z^T)[node, s] psi_s(xi)`. `solve` and `load` create it.

    A field is an array with one entry for each of `nodes`, in the units of u. On one process these are all
    nodes, in the user's order. On several they are this process's share, and all processes must call what
    is marked collective. A solution on one process can be pickled, as for a worker process.

    Attributes:
        z: (n_xi, rank) the stochastic factor, with a row for each polynomial of `index_set`.
        n_x: the number of nodes, on all processes.
        quantities: the problem's own, as a `Quantity` by name.

    Example:
        solution = solve(Diffusion(level=5))
        print(solution.std().max(), solution.at((0.5, 0.5)).quantile(0.95).value)
    """

    def __init__(
        self,
        *,
        y: Array,
        z: Array,
        nodes: Array,
        n_x: int,
        group: Group,
        chaos: Chaos | None,
        outputs: Mapping[str, Output],
        summary: Summary,
        record: Record | Callable[[], Record],
        terms: int | None = None,
        error_model: ErrorModel | None = None,
        block_size: int = 1,
    ) -> None:
        """Not for users. Collective. `terms` is needed only without a chaos."""
        accuracy, started = summary.accuracy or DEFAULT_AIM, time.perf_counter()
        quantities = quantities_of(outputs, LowRank(y, z), chaos, group, error_model, accuracy)
        if any(quantity.sampled for quantity in quantities.values()):
            spent = group.max(time.perf_counter() - started)
            added = {"sampling": spent, "total": summary.seconds["total"] + spent}
            summary = replace(summary, seconds=summary.seconds | added)
        result = Result(
            rows=NodalRows(np.asarray(nodes, dtype=np.int64), y, error_model.nodal if error_model else None),
            z=z,
            n_x=int(n_x),
            group=group,
            chaos=chaos,
            terms=terms if chaos is None else len(chaos.variables),
            summary=with_sampling_misses(summary, quantities),
            quantities=quantities,
            error_shape=ErrorShape.of(error_model),
            record_source=record,
        )
        self._show(result, block_size)

    def _show(self, result: Result, block_size: int) -> None:
        self._result, self._block_size = result, block_size
        self.z, self.n_x, self.quantities = result.z, result.n_x, result.quantities
        self._last_flux: tuple[int | None, CheckedFlux] | None = None  # by its number of solves

    def __repr__(self) -> str:
        return (
            f"Solution({self._result.summary.title!r}, {self.status.value}, "
            f"residual={self.residual:.2e}, rank={self.rank})"
        )

    def points(self) -> Array:
        """(nodes, dim) The coordinates of `nodes`; each component of a vector has its row. Collective."""
        record, group = self._result.record, self._result.group
        wanted = group.gather(self.nodes // record.components)
        with group.together():
            points = self._result.mesh_points() if group.is_root else np.empty(0)
        return group.scatter(lambda process: points[wanted[process]])

    def mean(self) -> Array:
        """(nodes,) The expected value of u."""
        return self._result.mean()

    def variance(self) -> Array:
        """(nodes,) The variance of u, in the square of its unit."""
        return self._result.variance.copy()

    def std(self) -> Array:
        """(nodes,) The standard deviation of u."""
        return self._result.std()

    def covariance(self, other: Quantity | ArrayLike) -> Array:
        """(nodes,) The covariance of u with `other`: a `Quantity`, or (collective) one point or node."""
        return self._result.covariance(other if isinstance(other, Quantity) else self._result.at([other])[0])

    def sobol_first(self) -> Array:
        """(nodes, variables) The share of the variance that each causes alone; 0 where there is none."""
        return self._result.sobol[0]

    def sobol_total(self) -> Array:
        """(nodes, variables) The share of the variance that each has a part in; 0 where there is none."""
        return self._result.sobol[1]

    def sobol_group(self, names: Iterable[str]) -> tuple[Array, Array]:
        """The shares of the variance that the variables `names` cause among themselves, and have a part in.

        Example:
            alone, total = solution.sobol_group(solution.field_variables)  # each (nodes,)
        """
        chaos = require_chaos(self._result.chaos, "A Sobol index")
        group = group_mask(chaos, names)
        return statistics.group_shares(self.y, self.z, chaos.indices, group, self._result.variance)

    def at(self, place: ArrayLike, *, component: int | str | None = None) -> Any:
        """The `Quantity` that is u at a point, given by coordinates, or at a node, given by its number.

        A list of points, or an array (points, dim), gives a list of quantities. A point of a vector field
        needs a `component`: its number from 0, or "x", "y" or "z". Collective.

        Example:
            left, right = solution.at([(0.25, 0.5), (0.75, 0.5)])
        """
        given: Any = place
        is_list = isinstance(given, list | tuple) or np.ndim(given) > 0
        is_list = is_list and all(isinstance(point, list | tuple | np.ndarray) for point in given)
        places = list(given) if is_list else [place]
        found = self._result.at(places if component is None else [ComponentAt(p, component) for p in places])
        return found if is_list else found[0]

    def sample_parameters(self, count: int, *, seed: int = 0) -> Array:
        """(count, variables) Independent draws from their distributions; the same for the same `seed`."""
        return np.concatenate(list(draw(require_chaos(self._result.chaos, "Sampling"), count, seed)))

    def evaluate(self, parameters: Any) -> Array:
        """The field at each row of parameters (rows, nodes), or at one row (nodes,).

        `parameters` are in the user's units: an array with a column for each of `variables`, or a mapping
        from their names to numbers or columns. Values outside a variable's range raise a `RuntimeWarning`.
        """
        rows = parameter_rows(require_chaos(self._result.chaos, "Evaluating the solution"), parameters)
        fields = self._result.realisations(np.atleast_2d(rows))
        return fields if rows.ndim == 2 else fields[0]

    @cached_property
    def _model_fields(self) -> "ModelFields":
        from lrsg_mpi.results.model_fields import ModelFields  # most uses need no finite elements

        return ModelFields(self._result)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_model_fields"}

    def _flux(self, solves: int | None) -> "CheckedFlux":
        from lrsg_mpi.verification.flux_errors import checked_flux

        if self._last_flux is None or self._last_flux[0] != solves:
            self._last_flux = solves, checked_flux(self._model_fields, solves)
        return self._last_flux[1]

    def flux_mean(self, *, solves: int | None = None) -> Array:
        """(nodes, dim) The expected value of the flux `-a grad u`. Collective.

        It comes from the surrogate, or else from so many deterministic `solves`. `accuracy` does not cover
        it: a `RuntimeWarning` says if `flux_error` is over 10% of the standard deviation.
        """
        return self._flux(solves).warn(2).mean.copy()

    def flux_std(self, *, solves: int | None = None) -> Array:
        """(nodes, dim) The standard deviation of each component of the flux; see `flux_mean`. Collective."""
        return self._flux(solves).warn(2).std.copy()

    def flux_error(self, *, solves: int | None = None) -> Array:
        """(nodes, dim) The estimated error of `flux_mean` and `flux_std`, on this mesh. Collective."""
        return self._flux(solves).error.copy()

    def evaluate_flux(self, parameters: Any) -> Array:
        """The flux (rows, nodes, dim) at the `parameters` of `evaluate`; (nodes, dim) at one row.

        Each row takes a deterministic solve. Collective.
        """
        from lrsg_mpi.verification.flux_errors import exact_fluxes

        rows = parameter_rows(
            require_chaos(self._result.chaos, "Evaluating the flux"), parameters, exact=True
        )
        fields = exact_fluxes(self._model_fields, np.atleast_2d(rows))
        return fields if rows.ndim == 2 else fields[0]

    def evaluate_coefficient(self, parameters: Any) -> Array:
        """The coefficient `a` (rows, nodes) at the `parameters` of `evaluate`; (nodes,) at one row.

        A tensor has two more axes, (dim, dim). Where `a` can jump, a node has the mean of the cells around
        it. Collective.
        """
        chaos = require_chaos(self._result.chaos, "Evaluating the coefficient")
        rows = parameter_rows(chaos, parameters, exact=True)
        fields = self._model_fields.coefficients(np.atleast_2d(rows))
        return fields if rows.ndim == 2 else fields[0]

    def field_modes(self) -> Array:
        """(nodes, modes) The random field's KL modes, each times the root of its eigenvalue. Collective.

        The field is `field_modes() @ xi`, where xi holds the `field_variables`, scaled to mean 0 and
        variance 1. It is added to the coefficient, or if it is lognormal its exponential multiplies that.
        """
        return self._model_fields.modes()

    def field_eigenvalues(self) -> Array:
        """(modes,) The eigenvalues of the random field's covariance, falling. Collective.

        Each is the integral of the square of its column of `field_modes()`. With those of the modes left
        out, they add up to `sigma**2` times the domain's volume.
        """
        return self._model_fields.eigenvalues()

    def to_petsc(self, field: ArrayLike, out: Any = None) -> Any:
        """A field (nodes,) as a PETSc Vec, or several (count, nodes) as a list of them. Collective.

        A Vec is in the order of the user's rows. If the problem came as PETSc Mats, it has their layout. The
        Vec `out`, of any layout, is filled in place of a new one, and its ghosts are updated.

        Example:
            mean, columns_of_y = solution.to_petsc(solution.mean()), solution.to_petsc(solution.y.T)
        """
        from lrsg_mpi.backends.petsc_vectors import vectors_of

        return vectors_of(field, self.nodes, self._result.group, self._block_size, out)

    def as_dict(self) -> dict[str, Any]:
        """The summary that `lrsg solve --json` prints, in plain Python types."""
        return json_summary(self._result)

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the result file `path`. An existing one is replaced only with `force`. Collective."""
        from lrsg_mpi.storage.result_file import write_result

        write_result(self._result, path, force)

    def export(
        self,
        path: PathLike,
        *,
        fields: Mapping[str, ArrayLike] | None = None,
        modes: int | None = None,
        flux: bool = False,
        solves: int | None = None,
        force: bool = False,
    ) -> None:
        """Write the statistics and the random field's modes for ParaView, from one process.

        Args:
            path: ends in `.vtu` or `.xdmf`.
            fields: more arrays to write, by name: each (nodes,), (nodes, dim) or (nodes, dim, dim).
            modes: how many of the field's modes get their shape and their Sobol indices written. By default
                twelve get the shape, and all the indices.
            flux: whether to write the flux with its estimated error, which takes the longest.
            solves: write it, from so many deterministic solves; see `flux_mean`.
            force: whether to replace an existing file.
        """
        from lrsg_mpi.output.export import export
        from lrsg_mpi.output.export_fields import Choice

        wanted = (lambda: self._flux(solves).warn(6)) if flux or solves is not None else None
        export(self._result, path, fields or {}, Choice(modes, wanted), force=force)


def load(path: PathLike) -> Solution:
    """The solution in the result file `path`, whole, on this process. It needs neither MPI nor PETSc.

    Raises `InputError` for a missing, damaged or newer file, and a `RuntimeWarning` for one that is not
    converged or was altered.

    Example:
        peak = load("out.h5").quantities["peak"]
    """
    from lrsg_mpi.storage.result_file import read_result

    result, doubts = read_result(path)
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    solution = Solution.__new__(Solution)
    solution._show(result, result.record.components)
    return solution
