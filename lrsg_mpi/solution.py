"""What a solve returns: the factors, how they were found, and the statistics that follow from them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.problems.discretisation import Output
from lrsg_mpi.problems.problem import Record
from lrsg_mpi.results import statistics
from lrsg_mpi.results.error_model import ErrorModel
from lrsg_mpi.results.outputs import quantities_of
from lrsg_mpi.results.quantity import Quantity
from lrsg_mpi.results.summary import Step, Summary
from lrsg_mpi.results.surrogate import Surrogate, draw, parameter_rows, require_chaos
from lrsg_mpi.status import Status
from lrsg_mpi.stochastic.chaos import Chaos
from lrsg_mpi.stochastic.distributions import Distribution
from lrsg_mpi.text import PathLike


def strict_json(value: Any) -> Any:
    """`value` in plain Python types, with None for numbers that JSON cannot hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Solution:
    """The random field `u(node, xi) = sum_s (y z^T)[node, s] psi_s(xi)`. `solve` and `load` create it.

    A field has one entry for each of `nodes`. On one process these are all nodes, in the user's order. On
    several they are this process's share, and all processes must call what is marked collective.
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
        record: Callable[[], Record],
        terms: int | None = None,
        error_model: ErrorModel | None = None,
    ) -> None:
        """Collective. `terms` is needed only without a chaos."""
        self.z = z
        self.n_x = int(n_x)
        self._y, self._nodes = y, np.asarray(nodes, dtype=np.int64)
        self._group, self._chaos, self._summary, self._build_record = group, chaos, summary, record
        self._terms = terms if chaos is None else len(chaos.variables)
        self._error_model = error_model
        self.quantities = quantities_of(outputs, LowRank(y, z), chaos, group)
        if group.size > 1:
            _ = self._largest  # now, so that `if rank == 0: print(as_dict())` does not hang

    @cached_property
    def _largest(self) -> list[float]:
        return [self._group.max(x.max(initial=-math.inf)) for x in statistics.moments(self._y, self.z)]

    def __repr__(self) -> str:
        return (
            f"Solution({self._summary.title!r}, {self.status.value}, "
            f"residual={self.residual:.2e}, rank={self.rank})"
        )

    @property
    def status(self) -> Status:
        return self._summary.status

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def reason(self) -> str:
        """Why the solver stopped."""
        return self._summary.reason

    @property
    def residual(self) -> float:
        """The true relative residual of these factors."""
        return self._summary.residual

    @property
    def iterations(self) -> int:
        return self._summary.iterations

    @property
    def history(self) -> tuple[Step, ...]:
        return self._summary.history

    @property
    def rank(self) -> int:
        return self.z.shape[1]

    @property
    def variables(self) -> dict[str, Distribution]:
        """By name, in the order of parameter columns and Sobol indices."""
        return {v.name: v.distribution for v in self._chaos.variables} if self._chaos else {}

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        # Put off until a field is wanted: the summary and the result file can do without the copy.
        if np.any(self._nodes[1:] < self._nodes[:-1]):
            order = np.argsort(self._nodes, kind="stable")
            self._y, self._nodes = self._y[order], self._nodes[order]
        return self._y, self._nodes

    @property
    def y(self) -> Array:
        """The spatial factor, with a row for each of `nodes`."""
        return self._sorted[0]

    @property
    def nodes(self) -> Array:
        """The user's numbers of this process's nodes, ascending."""
        return self._sorted[1]

    @cached_property
    def _record(self) -> Record:
        return self._build_record()

    def _mesh_points(self) -> Array:
        if self._record.points is None:
            raise InputError("A system given as matrices has no mesh. Name a row by its number, not a point.")
        return self._record.points

    def points(self) -> Array:
        """The coordinates of `nodes`. Collective."""
        _ = self._record
        wanted = self._group.gather(self.nodes)
        with self._group.together():
            points = self._mesh_points() if self._group.is_root else np.empty(0)
        return self._group.scatter(lambda process: points[wanted[process]])

    def mean(self) -> Array:
        return self.y @ self.z[0]

    @cached_property
    def _variance(self) -> Array:
        return statistics.moments(self.y, self.z)[1]

    def variance(self) -> Array:
        return self._variance.copy()

    def std(self) -> Array:
        return np.sqrt(self._variance)

    def covariance(self, other: Quantity | ArrayLike) -> Array:
        """Between each node and a quantity, or a place as `at` takes it. Collective for a place."""
        quantity = other if isinstance(other, Quantity) else self.at(other)
        if quantity._chaos is not self._chaos or len(quantity.coefficients) != len(self.z):
            raise InputError("A covariance needs a quantity of the same solution.")
        return self.y @ (quantity.coefficients @ statistics.fluctuation(self.z))

    @cached_property
    def _sobol(self) -> tuple[Array, Array]:
        indices = require_chaos(self._chaos, "A Sobol index").indices
        fields = statistics.sobol_indices(self.y, self.z, indices, self._variance, accuracy=self.residual)
        for field in fields:
            field.flags.writeable = False
        return fields

    def sobol_first(self) -> Array:
        """Nodes x variables: the share of the variance that each causes alone; 0 where there is none."""
        return self._sobol[0]

    def sobol_total(self) -> Array:
        """Nodes x variables: the share of the variance that each has a part in; 0 where there is none."""
        return self._sobol[1]

    def at(self, place: ArrayLike) -> Quantity:
        """The value at a point, given by its coordinates, or at a node, given by its number. Collective."""
        if isinstance(place, int | np.integer) and not isinstance(place, bool):
            if not 0 <= place < self.n_x:
                raise InputError(f"There is no node {place}. Give a number from 0 to {self.n_x - 1}.")
            name, nodes, weights = f"u[{place}]", np.array([place]), np.ones(1)
        else:
            record = self._record
            point, nodes, weights = self._group.decide(lambda: _locate(self._mesh_points(), record, place))
            name = f"u({', '.join(f'{x:.12g}' for x in point)})"
        row = np.zeros(self.rank)
        for node, weight in zip(nodes, weights, strict=True):
            row += weight * self._y[self._nodes == node].sum(axis=0)
        return Quantity(name, self.z @ self._group.sum(row), self._chaos)

    def sample_parameters(self, count: int, *, seed: int = 0) -> Array:
        """`count` x variables: independent draws from their distributions, the same on every process."""
        return np.concatenate(list(draw(require_chaos(self._chaos, "Sampling"), count, seed)))

    def evaluate(self, parameters: Any) -> Array:
        """The field at each row of parameters (rows x nodes), or at one row (nodes).

        Parameters are in the user's units: an array with a column for each of `variables`, or a mapping from
        their names to numbers or columns. Values outside a variable's range raise a `RuntimeWarning`.
        """
        chaos = require_chaos(self._chaos, "Evaluating the solution")
        rows = parameter_rows(chaos, parameters)
        fields = Surrogate(chaos).project(self.z, np.atleast_2d(rows)) @ self.y.T
        return fields if rows.ndim == 2 else fields[0]

    def as_dict(self) -> dict[str, Any]:
        """The summary that `lrsg solve --json` prints."""
        summary = asdict(self._summary)
        options = summary["options"]
        return strict_json(
            {
                "title": summary["title"],
                "converged": self.converged,
                **summary,
                "status": self.status.value,
                "tol": options.get("tol"),
                "method": options.get("method"),
                "rank": self.rank,
                "n_x": self.n_x,
                "n_xi": len(self.z),
                "terms": self._terms,
                "degree": self._chaos.degree if self._chaos else None,
                "variables": list(self.variables),
                "storage_ratio": self.rank * (self.n_x + len(self.z)) / (self.n_x * len(self.z)),
                "max_mean": self._largest[0],
                "max_variance": self._largest[1],
                "quantities": {name: describe(quantity) for name, quantity in self.quantities.items()},
            }
        )

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the result file. An existing one is replaced only with `force`. Collective."""
        from lrsg_mpi.storage.result_file import save

        save(self, path, force)

    def export(
        self, path: PathLike, *, fields: Mapping[str, ArrayLike] | None = None, force: bool = False
    ) -> None:
        """Write the mean, standard deviation, Sobol indices and `fields` to a `.vtu` or `.xdmf` file."""
        from lrsg_mpi.output.export import export

        export(self, path, fields or {}, force=force)


def describe(quantity: Quantity) -> dict[str, Any]:
    """A quantity's entry in the summary."""
    known = quantity._chaos is not None
    return {
        "mean": quantity.mean(),
        "std": quantity.std(),
        "sobol_first": quantity.sobol_first().tolist() if known else None,
        "sobol_total": quantity.sobol_total().tolist() if known else None,
    }


def _locate(points: Array, record: Record, place: Any) -> tuple[Array, Array, Array]:
    from lrsg_mpi.fem.locate import point_weights

    nodes, weights = point_weights(points, record.cells, place)
    return np.asarray(place, dtype=np.float64), nodes, weights
