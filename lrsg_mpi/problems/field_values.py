"""Functions of space in each form that users give them, and in the form that a record stores."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.checks import finite_number
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.expressions.parser import Expression
from lrsg_mpi.fem.assembly import Places
from lrsg_mpi.fem.cut_cells import average_jumps
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.locate import format_point
from lrsg_mpi.names import find_name
from lrsg_mpi.readers.mesh_arrays import real_array

EVERYWHERE = "all"
# How the names of a field's data start.
NODE_DATA, CELL_DATA, FACET_DATA = "node-data-", "cell-data-", "facet-data-"

Formula = float | Callable[..., Any]
Data = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Field:
    """A checked field value, to be `bound` to a grid before it is evaluated. `key` names it in messages.

    Its arrays are kept apart, since each process has its own part of them. `data` names one, which holds
    values by node, values (cells or facets, 1 or places), or with regions each cell's formula or -1.
    """

    key: str
    formulas: tuple[Formula, ...] = ()
    regions: tuple[str, ...] | None = None  # of each formula
    data: str = ""
    given: Array | None = None  # an array that is not bound yet

    @classmethod
    def of(cls, key: str, value: Any, names: Sequence[str] = ()) -> "Field":
        """`names` are the variables that its expressions may use."""
        if isinstance(value, Mapping):
            if not value:
                raise InputError(f"{key} is an empty table. Name a region in it, or give a number.")
            formulas = tuple(_formula(f"{key}.{name}", formula, names) for name, formula in value.items())
            field = cls(key, formulas, tuple(str(name) for name in value))
            if field.calls_python and field.has_variables:
                raise InputError(
                    f"{key} has both Python functions and variables. Write the functions as expressions, "
                    "or the random parts as Terms."
                )
            return field
        if isinstance(value, list | tuple) or np.ndim(value):
            return cls(key, given=real_array(value, key))
        return cls(key, (_formula(key, value, names),))

    @property
    def is_zero(self) -> bool:
        return bool(self.formulas) and all(formula == 0 for formula in self.formulas)

    @property
    def is_plain(self) -> bool:
        """Whether it is one number or expression, which any process can evaluate without the mesh."""
        return self.regions is None and len(self.formulas) == 1 and not self.calls_python

    @property
    def is_constant(self) -> bool:
        return self.is_plain and not callable(self.formulas[0])

    @property
    def can_jump(self) -> bool:
        return not self.is_plain or (isinstance(self.formulas[0], Expression) and self.formulas[0].can_jump)

    @property
    def has_variables(self) -> bool:
        return any(isinstance(formula, Expression) and formula.names for formula in self.formulas)

    @property
    def calls_python(self) -> bool:
        return any(callable(formula) and not isinstance(formula, Expression) for formula in self.formulas)

    def bound(self, grid: Grid, data: dict[str, Array]) -> "Field":
        """The field with its regions found, or its array placed. Both are added to `data`."""
        if self.regions is not None:
            known = {EVERYWHERE: np.arange(grid.cell_count)} | grid.regions
            members = [known[find_name(name, known, "region", self.key)] for name in self.regions]
            with blame(self.key):
                labels = innermost(members, grid.cell_count, self.regions, list(map(_plain, self.formulas)))
            return replace(self, data=_stored(CELL_DATA, labels, data))
        if self.given is None:
            return self
        nodes, cells, shape = len(grid.points), grid.cell_count, self.given.shape
        if shape == (cells, 1) or shape == (cells,) != (nodes,):
            return self.holding(CELL_DATA, self.given.reshape(cells, 1), data)
        if shape == (nodes,):
            return self.holding(NODE_DATA, self.given, data)
        raise InputError(
            f"{self.key} has the shape {shape}. Give one value a node ({nodes}) or a cell ({cells})."
        )

    def holding(self, kind: str, values: Array, data: dict[str, Array]) -> "Field":
        """The field of the same key that has these values, which are added to `data`."""
        return Field(self.key, data=_stored(kind, values, data))

    def at(self, places: Places, data: Data) -> Array:
        """Finite values that broadcast to (cells, places)."""
        if self.data.startswith(NODE_DATA):
            values = data[self.data][places.nodes] @ places.shape_values.T
        elif not self.data:
            formula = self.formulas[0]
            values = (
                self._sample(formula, places, slice(None)) if callable(formula) else np.full((1, 1), formula)
            )
        elif self.regions is None:
            rows = places.facet_numbers if self.data.startswith(FACET_DATA) else places.cell_numbers
            values = data[self.data][rows, : len(places.shape_values)]
        else:
            values = self._by_region(data[self.data][places.cell_numbers], places)
        if not np.isfinite(values).all():
            where = place_of(~np.isfinite(values), places)
            raise InputError(f"{self.key} is not finite at {where}. Give it a finite value there.")
        return values

    def _by_region(self, labels: Array, places: Places) -> Array:
        numbers = [0.0 if callable(formula) else formula for formula in self.formulas]
        values = np.array([*numbers, 0.0])[labels, None]
        if any(map(callable, self.formulas)):
            values = np.repeat(values, len(places.shape_values), axis=1)
            for label in np.unique(labels[labels >= 0]):
                if callable(formula := self.formulas[label]):
                    values[labels == label] = self._sample(formula, places, labels == label)
        return values

    def _sample(self, function: Callable[..., Any], places: Places, rows: Array | slice) -> Array:
        values = self.call(function, places.coordinates[rows])
        if places.element is None or (isinstance(function, Expression) and not function.can_jump):
            return values
        at = partial(self.call, function)
        return average_jumps(at, values, places.points, places.nodes[rows], places.element)

    def call(self, function: Callable[..., Any], coordinates: Array) -> Array:
        """One of its formulas at (cells, places, dim) coordinates."""
        axes = coordinates.reshape(-1, coordinates.shape[2]).T.copy()
        usage = f"It is called as f({', '.join('xyz'[: len(axes)])}) with arrays, and must return one alike."
        try:
            result = function(*axes)
        except (TypeError, ValueError) as error:
            raise InputError(f"The function for {self.key} failed: {error}. {usage}") from error
        values = real_array(result, f"The values of {self.key}")
        if values.shape not in ((), axes[0].shape):
            raise InputError(f"The function for {self.key} returned the shape {values.shape}. {usage}")
        return np.broadcast_to(values, axes[0].shape).reshape(coordinates.shape[:2])

    def describe(self) -> dict[str, Any]:
        """Fit for JSON. Python functions and unbound arrays are only named as such."""
        formulas = [text if isinstance(text := _plain(f), str | float) else None for f in self.formulas]
        regions = {} if self.regions is None else {"regions": list(self.regions)}
        return {"key": self.key, "formulas": formulas} | regions | ({"data": self.data} if self.data else {})

    @classmethod
    def restore(cls, description: Mapping[str, Any], names: Sequence[str] = ()) -> "Field":
        """The inverse of `describe`, for a bound field without Python functions."""
        key = description["key"]
        return cls(
            key,
            tuple(_formula(key, formula, names) for formula in description["formulas"]),
            tuple(description["regions"]) if "regions" in description else None,
            description.get("data", ""),
        )


def _stored(kind: str, values: Array, data: dict[str, Array]) -> str:
    """The name under which `data` then has `values`. Many terms share their regions' labels."""
    if values.dtype.kind == "i":
        for name, other in data.items():
            if name.startswith(kind) and other.dtype == values.dtype and np.array_equal(other, values):
                return name
    name = f"{kind}{len(data)}"
    data[name] = values
    return name


def _formula(key: str, value: Any, names: Sequence[str]) -> Formula:
    if isinstance(value, str):
        with blame(key):
            expression = Expression(value, names)
        return expression if expression.constant is None else expression.constant
    if callable(value):
        return value
    return finite_number(key, value.item() if isinstance(value, np.ndarray) and value.size == 1 else value)


def _plain(formula: Formula) -> Any:
    return formula.text if isinstance(formula, Expression) else formula


def place_of(chosen: Array, places: Places) -> str:
    """The coordinates of the first place where `chosen` is largest."""
    coordinates = places.coordinates
    first = np.broadcast_to(chosen, coordinates.shape[:2]).argmax()
    return format_point(coordinates.reshape(-1, coordinates.shape[2])[first])


def innermost(groups: Sequence[Array], size: int, names: Sequence[str], values: Sequence[Any]) -> Array:
    """The smallest group that each of `size` items is in, or -1. Groups hold no item twice.

    Groups with different values must be disjoint, or one must lie inside the other.
    """
    labels = np.full(size, -1, dtype=np.int32)
    for index in sorted(range(len(groups)), key=lambda index: -len(groups[index])):
        own = groups[index]
        for other in np.flatnonzero(np.bincount(labels[own] + 1)[1:]):
            inside = len(own) < len(groups[other]) and np.isin(own, groups[other]).all()
            if not inside and values[other] != values[index]:
                raise InputError(
                    f"{names[other]!r} and {names[index]!r} overlap, with different values, and neither lies "
                    "inside the other. Remove one of them, or separate them in the mesh."
                )
        labels[own] = index
    return labels
