"""Convection, diffusion and reaction with random coefficients, on a user's mesh."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.checks import finite_number, whole_number
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.fem.elements import ELEMENTS, MOST_GAUSS_POINTS
from lrsg_mpi.fem.geometry import cell_rule
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.names import folded
from lrsg_mpi.problems.boundary_data import Condition, boundary_arrays
from lrsg_mpi.problems.discretisation import Discretisation
from lrsg_mpi.problems.field_values import EVERYWHERE, Field
from lrsg_mpi.problems.mesh import Mesh, cell_counts, grid_of
from lrsg_mpi.problems.pde_parts import Dirichlet, FieldValue, Flux, Integral, PointValue, Term
from lrsg_mpi.problems.pde_system import EXPANSION, discretise_record, require_room_for_mesh
from lrsg_mpi.problems.problem import Problem, Record
from lrsg_mpi.problems.weak_form import MANY_CELLS
from lrsg_mpi.stochastic.distributions import Distribution
from lrsg_mpi.stochastic.index_sets import MAX_DEGREE
from lrsg_mpi.stochastic.random_field import RandomField

MOST_TERMS = 1000
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


class PDEProblem(Problem):
    """`-div(a grad u) + wind . grad u + reaction u = source + source_terms`, `a = diffusion + field + terms`.

    `boundary` maps the mesh's boundary names, or "all", to conditions; the rest has zero flux. `quadrature`
    is the number of Gauss points per axis. Python functions are called on rank 0 only.
    """

    origin = ""  # the problem file, for messages

    def __init__(
        self,
        mesh: Mesh,
        *,
        diffusion: FieldValue = 1.0,
        field: RandomField | None = None,
        terms: Sequence[Term] = (),
        source: FieldValue = 0.0,
        source_terms: Sequence[Term] = (),
        wind: Sequence[FieldValue] | None = None,
        reaction: FieldValue = 0.0,
        boundary: Mapping[str, Dirichlet | Flux] | None = None,
        quantities: Sequence[PointValue | Integral] = (),
        degree: int | None = None,
        quadrature: int = 2,
        title: str | None = None,
    ) -> None:
        _require("mesh", mesh, Mesh)
        if field is not None:
            _require("field", field, RandomField)
        self._mesh, self._field = mesh, field
        self.fixed_degree = None if degree is None else whole_number("degree", degree, 0, MAX_DEGREE)
        self._gauss_points = whole_number("quadrature", quadrature, 2, MOST_GAUSS_POINTS)
        self._title = f"A PDE on {mesh}" if title is None else str(title)
        self._fields = {
            "diffusion": Field.of("diffusion.mean", diffusion),
            "source": Field.of("equation.source", source),
            "reaction": Field.of("equation.reaction", reaction),
        }
        self._wind = _checked_wind(wind)
        self._terms = {
            "terms": _checked_terms("diffusion.term", terms),
            "source_terms": _checked_terms("equation.source_term", source_terms),
        }
        self._conditions = _checked_conditions({} if boundary is None else boundary)
        self._quantities = _checked_quantities(quantities)
        self._check_variable_names(field.terms or 0 if field else 0)
        self._record = Record("pde", {})

    @property
    def title(self) -> str:
        return self._title

    def discretise(self, group: Group) -> Discretisation:
        with blame(self.origin):
            self._sample(group)
            return discretise_record(group, self.record(group))

    def record(self, group: Group) -> Record:
        if not group.allgather(bool(self._record.description))[0]:
            with blame(self.origin):
                self._sample(group)
        description = group.allgather(self._record.description if group.is_root else None)[0]
        return self._record if group.is_root else Record("pde", description)

    @classmethod
    def from_record(cls, record: Record) -> Problem:
        return _RecordedProblem(record)

    def _sample(self, group: Group) -> None:
        """Evaluate, on rank 0, all that depends on files or on Python functions."""
        counts = None
        with group.together(), blame("mesh"):
            if group.is_root:
                counts = cell_counts(self._mesh)
        variables = sum(map(len, self._terms.values())) + (self._field.terms or 1 if self._field else 0)
        require_room_for_mesh(group, group.allgather(counts)[0], variables)
        with group.together():
            if group.is_root:
                with blame("mesh"):
                    grid = grid_of(self._mesh)
                self._record = self._record_on(grid)

    def _record_on(self, grid: Grid) -> Record:
        warnings, notes = list(grid.warnings), []
        arrays = boundary_arrays(grid, self._conditions, self._gauss_points, warnings)
        if unused := np.count_nonzero(~grid.used):
            notes.append(
                f"{unused:,} nodes belong to no cell; they hold a constant that is no part of the solution."
            )

        def store(field: Field) -> dict[str, Any]:
            return field.store(grid, self._gauss_points, arrays)

        description: dict[str, Any] = {name: store(field) for name, field in self._fields.items()}
        for kind, terms in self._terms.items():
            description[kind] = [
                {"name": name, "shape": store(shape), "law": law.describe()} for name, shape, law in terms
            ]
        description |= {
            "title": self._title,
            "cells": [[name, len(block)] for name, block in grid.cells.items()],
            "banded": grid.banded,
            "quadrature": self._gauss_points,
            "degree": self.starting_degree(),
            "wind": [store(component) for component in self._wind_in(grid.dim)],
            "boundary": [condition.describe() for condition in self._conditions],
            "quantities": [
                {"name": name, "weight": store(what)}
                if isinstance(what, Field)
                else {"name": name, "point": what}
                for name, what in self._quantities.items()
            ],
            "field": self._field and self._field.describe(),
            "notes": notes,
            "warnings": warnings,
        }
        return Record("pde", description, arrays | self._expansion_on(grid), grid.points, grid.cells)

    def _wind_in(self, dim: int) -> list[Field]:
        if self._wind and (len(self._wind) < dim or not all(extra.is_zero for extra in self._wind[dim:])):
            raise InputError(
                f"equation.wind has {len(self._wind)} components, but the mesh is {dim}D. Give {dim}."
            )
        return [] if all(component.is_zero for component in self._wind) else self._wind[:dim]

    def _expansion_on(self, grid: Grid) -> dict[str, Array]:
        if self._field is None:
            return {}
        gauss_points = 2 if grid.cell_count < MANY_CELLS else 1
        rules = [
            cell_rule(grid.points, block, ELEMENTS[name], gauss_points) for name, block in grid.cells.items()
        ]
        places, weights = (np.concatenate(parts) for parts in zip(*rules, strict=True))
        used = grid.points[grid.used]
        with blame("diffusion.field"):
            expansion = self._field.expand(
                Group(), places, weights, np.array([used.min(axis=0), used.max(axis=0)])
            )
        self._check_variable_names(expansion.terms)
        return {EXPANSION + name: array for name, array in expansion.to_arrays().items()}

    def _check_variable_names(self, modes: int) -> None:
        taken = {f"xi{mode + 1}" for mode in range(modes)}
        for name in (name for terms in self._terms.values() for name, _, _ in terms):
            if folded(name) in taken:
                raise InputError(
                    f"Two random variables have the name {name!r}. Give each term its own; the random "
                    "field's modes are xi1, xi2, ..."
                )
            taken.add(folded(name))


class _RecordedProblem(Problem):
    def __init__(self, record: Record) -> None:
        self._record, self.fixed_degree = record, record.description["degree"]

    @property
    def title(self) -> str:
        return str(self._record.description["title"])

    def discretise(self, group: Group) -> Discretisation:
        return discretise_record(group, self._record)

    def record(self, group: Group) -> Record:
        return self._record

    @classmethod
    def from_record(cls, record: Record) -> Problem:
        return cls(record)


def _require(key: str, value: object, *kinds: type) -> None:
    if not isinstance(value, kinds):
        raise InputError(f"{key} must be a {' or '.join(kind.__name__ for kind in kinds)}, not {value!r}.")


def _named(key: str, items: Any, *kinds: type) -> list[Any]:
    _require(key, items, list, tuple)
    if len(items) > MOST_TERMS:
        raise InputError(f"{key} has {len(items):,} entries, and the limit is {MOST_TERMS:,}. Use fewer.")
    for item in items:
        _require(f"Each {key}", item, *kinds)
        if not (isinstance(item.name, str) and item.name.strip() and not _CONTROL.search(item.name)):
            raise InputError(f"{key}.name must be one line of text, not {item.name!r}.")
    return list(items)


def _checked_terms(key: str, terms: Sequence[Term]) -> list[tuple[str, Field, Distribution]]:
    for term in _named(key, terms, Term):
        _require(f"{key}[{term.name}].distribution", term.distribution, Distribution)
    return [(t.name, Field.of(f"{key}[{t.name}].shape", t.shape), t.distribution) for t in terms]


def _checked_wind(wind: Any) -> list[Field]:
    if wind is None:
        return []
    if not (isinstance(wind, list | tuple) or np.ndim(wind)) or len(wind) not in (2, 3):
        raise InputError(f'equation.wind must have one value for each axis, such as [1, "x"], not {wind!r}.')
    return [Field.of(f"equation.wind[{axis}]", value) for axis, value in zip("xyz", wind, strict=False)]


def _checked_conditions(boundary: Mapping[str, Dirichlet | Flux]) -> list[Condition]:
    _require("boundary", boundary, Mapping)
    conditions = []
    for name, given in boundary.items():
        _require(f"boundary.{name}", given, Dirichlet, Flux)
        is_flux = isinstance(given, Flux)
        value = Field.of(f"boundary.{name}.{'flux' if is_flux else 'dirichlet'}", given.value)
        conditions.append(Condition(str(name), is_flux, value))
    if sum(condition.is_default for condition in conditions) > 1:
        raise InputError(f"boundary.{EVERYWHERE} is given twice. Keep one of them.")
    return conditions


def _checked_quantities(quantities: Sequence[PointValue | Integral]) -> dict[str, Field | list[float]]:
    checked: dict[str, Field | list[float]] = {}
    for quantity in _named("quantity", quantities, PointValue, Integral):
        key = f"quantity[{quantity.name}]"
        if quantity.name in checked:
            raise InputError(f"Two quantities have the name {quantity.name!r}. Give each its own.")
        if isinstance(quantity, Integral):
            checked[quantity.name] = Field.of(f"{key}.weight", quantity.weight)
        else:
            point = quantity.point.tolist() if isinstance(quantity.point, np.ndarray) else quantity.point
            _require(f"{key}.point", point, list, tuple)
            checked[quantity.name] = [finite_number(f"{key}.point", coordinate) for coordinate in point]
    return checked
