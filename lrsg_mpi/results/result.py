"""All that a solve found, as the package's own modules see it. `Solution` shows it to users."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.components import component_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.problems.problem import Record
from lrsg_mpi.results import statistics
from lrsg_mpi.results.error_model import ValueErrors
from lrsg_mpi.results.error_shape import ErrorShape
from lrsg_mpi.results.parameters import require_chaos
from lrsg_mpi.results.quantity import Quantity, Traits, is_expanded_in
from lrsg_mpi.results.summary import Summary
from lrsg_mpi.results.surrogate import Surrogate
from lrsg_mpi.status import Status
from lrsg_mpi.stochastic.chaos import Chaos


@dataclass(frozen=True)
class NodalRows:
    """This process's nodes, and their rows."""

    nodes: Array
    y: Array
    errors: Array | None  # (nodes, 3): the fields of `ValueErrors`


@dataclass(frozen=True)
class Place:
    """The value `weights @ u[nodes]`."""

    name: str
    nodes: Array
    weights: Array


@dataclass(frozen=True)
class ComponentAt:
    """A place in a field with several components."""

    point: Any
    component: int | str


@dataclass(eq=False)
class Result:
    """Fields follow `ordered.nodes`. Creating it is collective."""

    rows: NodalRows  # in any order
    z: Array
    n_x: int
    group: Group
    chaos: Chaos | None
    terms: int | None  # the number of variables, or of random terms where there is no chaos
    summary: Summary
    quantities: dict[str, Quantity]
    error_shape: ErrorShape | None
    record_source: Record | Callable[[], Record]

    def __post_init__(self) -> None:
        if self.group.size > 1:
            _ = self.largest  # now, so that `if rank == 0: print(as_dict())` does not hang

    def __getstate__(self) -> dict[str, Any]:
        """With the record in place of the problem, whose Python functions may not pickle."""
        if self.group.size > 1:
            raise InputError("A solution on several processes cannot be pickled. Save it, and load the file.")
        return vars(self) | {"record_source": self.record}

    @property
    def converged(self) -> bool:
        return self.summary.status == Status.CONVERGED

    @property
    def variable_names(self) -> list[str]:
        return [variable.name for variable in self.chaos.variables] if self.chaos else []

    @property
    def field_variables(self) -> list[str]:
        """A random field's modes are the first variables, and are called xi1, xi2 ..."""
        numbered = enumerate(self.variable_names if self.summary.variance_captured is not None else [], 1)
        return [name for _, name in takewhile(lambda pair: pair[1] == f"xi{pair[0]}", numbered)]

    @cached_property
    def record(self) -> Record:
        """Collective at first."""
        return self.record_source() if callable(self.record_source) else self.record_source

    def mesh_points(self) -> Array:
        return _points_of(self.record)

    @cached_property
    def largest(self) -> list[float]:
        """The largest mean, variance and negated mean of all nodes."""
        mean, variance = statistics.moments(self.rows.y, self.z)
        return [self.group.max(x.max(initial=-math.inf)) for x in (mean, variance, -mean)]

    @cached_property
    def ordered(self) -> NodalRows:
        """By ascending node. Put off until a field is wanted: summaries and files can do without the copy."""
        rows = self.rows
        if np.any(rows.nodes[1:] < rows.nodes[:-1]):
            order = np.argsort(rows.nodes, kind="stable")
            errors = None if rows.errors is None else rows.errors[order]
            self.rows = NodalRows(rows.nodes[order], rows.y[order], errors)
        return self.rows

    def mean(self) -> Array:
        return self.ordered.y @ self.z[0]

    @cached_property
    def variance(self) -> Array:
        return statistics.moments(self.ordered.y, self.z)[1]

    def std(self) -> Array:
        return np.sqrt(self.variance)

    def covariance(self, quantity: Quantity) -> Array:
        if not is_expanded_in(quantity, self.chaos) or len(quantity.coefficients) != len(self.z):
            raise InputError("A covariance needs a quantity of the same solution.")
        return self.ordered.y @ (quantity.coefficients @ statistics.fluctuation(self.z))

    @cached_property
    def sobol(self) -> tuple[Array, Array]:
        """First-order and total indices, each nodes x variables."""
        indices, y = require_chaos(self.chaos, "A Sobol index").indices, self.ordered.y
        fields = statistics.sobol_indices(y, self.z, indices, self.variance, accuracy=self.summary.residual)
        for field in fields:
            field.flags.writeable = False
        return fields

    def realisations(self, rows: Array) -> Array:
        """(rows, nodes), at rows of parameters that are already checked."""
        surrogate = Surrogate(require_chaos(self.chaos, "A realisation"))
        return surrogate.project(self.z, rows) @ self.ordered.y.T

    def at(self, places: Sequence[Any]) -> list[Quantity]:
        """The value at each place: a point's coordinates, or a node's number. Collective."""
        located = locate(places, self.n_x, lambda: self.record, self.group)
        rows, rank = self.ordered, self.z.shape[1]
        sums = np.zeros((len(located), rank + 3))
        for place, row in zip(located, sums, strict=True):
            found = np.searchsorted(rows.nodes, place.nodes)
            own = np.searchsorted(rows.nodes, place.nodes, side="right") > found
            found, weights = found[own], place.weights[own]
            row[:rank] = weights @ rows.y[found]
            if rows.errors is not None:
                row[rank:] = np.abs(weights) @ rows.errors[found]
        quantities = []
        for place, row in zip(located, self.group.sum(sums), strict=True):
            errors = None if rows.errors is None else ValueErrors(*row[rank:].tolist())
            traits = Traits(errors=errors, shape=self.error_shape)
            quantities.append(Quantity(place.name, self.z @ row[:rank], self.chaos, traits))
        return quantities


def _points_of(record: Record) -> Array:
    if record.points is None:
        raise InputError("A system given as matrices has no mesh. Name a row by its number, not a point.")
    return record.points


def _is_node(place: Any) -> bool:
    return isinstance(place, int | np.integer) and not isinstance(place, bool)


def _located_points(places: Sequence[Any], record: Record, group: Group) -> Iterator[Place]:
    points = [place.point if isinstance(place, ComponentAt) else place for place in places]
    count = record.components
    if count > 1 and not all(isinstance(place, ComponentAt) for place in places):
        raise InputError(
            f"The solution has {count} components at a point. Name one, as in --point 0.5,0.5:y or "
            'at((0.5, 0.5), component="y").'
        )
    components = [component_number(getattr(place, "component", 0), count) for place in places]

    def search() -> list[Array]:
        from lrsg_mpi.fem.locate import checked_point, interpolation_matrix

        mesh = _points_of(record)
        targets = np.array([checked_point(point, mesh.shape[1]) for point in points])
        matrix, _ = interpolation_matrix(mesh, record.cells, targets)
        return [matrix.indptr, matrix.indices, matrix.data]

    starts, nodes, weights = group.decide(search)
    for point, component, start, end in zip(points, components, starts, starts[1:], strict=False):
        name = ", ".join(f"{x:.12g}" for x in np.asarray(point, dtype=np.float64))
        symbol = f"u{component}" if count > 1 else "u"
        yield Place(f"{symbol}({name})", count * nodes[start:end] + component, weights[start:end])


def locate(places: Sequence[Any], n_x: int, record: Callable[[], Record], group: Group) -> list[Place]:
    """Nodes' numbers and points' coordinates. Only points need the record, and are collective."""
    for node in filter(_is_node, places):
        if not 0 <= node < n_x:
            raise InputError(f"There is no node {node}. Give a number from 0 to {n_x - 1}.")
    points = [place for place in places if not _is_node(place)]
    located = _located_points(points, record(), group) if points else iter(())
    return [Place(f"u[{p}]", np.array([p]), np.ones(1)) if _is_node(p) else next(located) for p in places]
