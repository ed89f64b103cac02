"""The sections of a problem file that give a PDE."""

from collections.abc import Callable
from typing import Any

from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.problem_files.paths import Source
from lrsg_mpi.problem_files.toml_tables import Table
from lrsg_mpi.problem_files.variables import LAW_KEYS, law_of, variables_of
from lrsg_mpi.problems import pde_parts as parts
from lrsg_mpi.problems.mesh import Mesh, file_mesh
from lrsg_mpi.problems.pde import PDEProblem
from lrsg_mpi.stochastic.random_field import RandomField

_MESH_KEYS = ("box", "cells", "cell-type", "file", "boundaries", "refine", "order", "quadrature")
_FIELD_KEYS = ("covariance", "sigma", "length", "terms", "variance", "smoothness", "kind", "angle")
_CONDITIONS = ("dirichlet", "flux", "convection")
_BY_NAME: dict[str, Callable[..., parts.QuantityPart]] = {
    "outflow": parts.Outflow,
    "average": parts.Average,
    "maximum": parts.Maximum,
    "minimum": parts.Minimum,
    "expression": parts.Derived,
}
_QUANTITIES = ("point", "weight", *_BY_NAME)


def pde_problem(top: Table, source: Source, degree: int | None) -> PDEProblem:
    if "mesh" not in top:
        raise InputError("It has no [mesh] and no [system]. Add one of them.")
    mesh = top.table("mesh", _MESH_KEYS)
    equation = top.table("equation", ("source", "wind", "reaction", "source_term", "point_source"))
    diffusion = top.table("diffusion", ("mean", "coefficient", "field", "term"))
    wind = equation.values.get("wind")
    problem = PDEProblem(
        _mesh(mesh, source),
        diffusion=_coefficient(diffusion.key("mean"), diffusion.values.get("mean")),
        coefficient=_coefficient(diffusion.key("coefficient"), diffusion.values.get("coefficient")),
        field=_random_field(diffusion.table("field", _FIELD_KEYS)) if "field" in diffusion else None,
        terms=_terms(diffusion, "term", "term"),
        source=_field_value(equation, "source", 0.0),
        source_terms=_terms(equation, "source_term", "source"),
        point_sources=[_point_source(table) for table in equation.tables("point_source", ("point", "rate"))],
        wind=[_not_a_list("equation.wind", part) for part in wind] if isinstance(wind, list) else wind,
        reaction=_field_value(equation, "reaction", 0.0),
        boundary=_boundary(top.values.get("boundary", {})),
        variables=variables_of(top),
        quantities=[_quantity(table) for table in top.tables("quantity", ("name", "unit", *_QUANTITIES))],
        quadrature=mesh.numbers("quadrature", 2),
        title=top.text("title", source.file.name),
        degree=degree,
    )
    problem.origin = str(source.file)
    return problem


def _mesh(table: Table, source: Source) -> Mesh:
    kind = table.one_of("box", "file")
    for key in ("cells", "cell-type") if kind == "file" else ():
        if key in table:
            raise InputError(f"{table.key(key)} belongs to a box, not to a file. Remove it, or use refine.")
    if kind == "file":
        paths = [source.locate(table.key(k), table.values[k]) for k in ("file", "boundaries") if k in table]
        with blame("mesh.file"), source.group.together():
            mesh = (Mesh.read if source.group.is_root else file_mesh)(*paths)
    else:
        if "boundaries" in table:
            raise InputError(
                "mesh.boundaries belongs to a file, not to a box. Pick parts with where instead."
            )
        table.require("cells")
        box, cells = table.numbers("box"), table.numbers("cells")
        cell_type = table.keyword("cell-type") if "cell-type" in table else None
        with blame("mesh"):
            mesh = Mesh.box(box, cells, cell_type=cell_type)
    times, order = table.numbers("refine", 0), table.numbers("order")
    with blame("mesh"):
        return mesh.refined(times) if order is None else mesh.refined(times).with_order(order)


def _coefficient(key: str, value: Any, depth: int = 0) -> Any:
    """A tensor's numbers become text, so that they cannot be taken for the values of a mesh's few cells."""
    if isinstance(value, dict):
        return {name: _coefficient(f"{key}.{name}", own, depth) for name, own in value.items()}
    if not isinstance(value, list):
        return repr(value) if depth and type(value) in (int, float) else value
    if len(value) not in (2, 3) or depth > 1:
        raise InputError(
            f"{key}: a list is a tensor, so give an entry or a row for each axis, as in [20, 20, 0.3]."
        )
    return [_coefficient(key, entry, depth + 1) for entry in value]


def _not_a_list(key: str, value: Any) -> Any:
    if isinstance(value, list):
        raise InputError(f"{key} must be a number, an expression in quotes or a table by region, not a list.")
    return value


def _field_value(table: Table, key: str, default: float | None = None) -> Any:
    if default is None:
        table.require(key)
    return _not_a_list(table.key(key), table.values.get(key, default))


def _random_field(table: Table) -> RandomField:
    table.require("covariance", "sigma", "length")
    values: dict[str, Any] = {
        key: (table.text if key in ("covariance", "kind") else table.numbers)(key) for key in table.values
    }
    with blame(table.name):
        return RandomField(**values)


def _terms(parent: Table, key: str, unnamed: str) -> list[parts.Term]:
    return [
        parts.Term(table.text("name", f"{unnamed}{number}"), _field_value(table, "shape"), law_of(table))
        for number, table in enumerate(parent.tables(key, ("name", "shape", *LAW_KEYS)), start=1)
    ]


def _point_source(table: Table) -> parts.PointSource:
    table.require("point")
    return parts.PointSource(table.numbers("point"), _field_value(table, "rate"))


def _boundary(given: Any) -> dict[str, parts.Condition]:
    if not isinstance(given, dict) or not all(isinstance(part, dict) for part in given.values()):
        raise InputError(
            "boundary must name its parts: write [boundary.all] or [boundary.left], then dirichlet, flux or "
            "convection."
        )
    keys = (*_CONDITIONS, "ambient", "where")
    return {name: _condition(Table(f"boundary.{name}", values, keys)) for name, values in given.items()}


def _condition(table: Table) -> parts.Condition:
    if list(table.values) == ["where"]:
        return parts.Boundary(table.text("where"))
    if "ambient" in table and "convection" not in table:
        raise InputError(f"{table.key('ambient')} belongs to convection. Add that, or remove it.")
    kind, where = table.one_of(*_CONDITIONS), table.text("where") if "where" in table else None
    value = _field_value(table, kind)
    if kind == "convection":
        return parts.Convection(value, _field_value(table, "ambient", 0.0), where=where)
    return (parts.Flux if kind == "flux" else parts.Dirichlet)(value, where=where)


def _quantity(table: Table) -> parts.QuantityPart:
    kind, name, unit = table.one_of(*_QUANTITIES), table.text("name"), table.text("unit", "")
    if kind == "point":
        return parts.PointValue(name, table.numbers("point"), unit=unit)
    if kind == "weight":
        return parts.Integral(name, _field_value(table, "weight"), unit=unit)
    if type(table.values[kind]) is int:  # a numbered group of the mesh
        table.values[kind] = str(table.values[kind])
    return _BY_NAME[kind](name, table.text(kind), unit=unit)
