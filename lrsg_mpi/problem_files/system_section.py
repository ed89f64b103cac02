"""The sections of a problem file that give a system of matrices: see docs/matrices.md."""

from typing import Any

from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.problem_files.paths import Source
from lrsg_mpi.problem_files.toml_tables import Table
from lrsg_mpi.problem_files.variables import variables_of
from lrsg_mpi.problems.pde_parts import Derived, Maximum, Minimum, PointValue
from lrsg_mpi.systems.matrices import MatrixProblem
from lrsg_mpi.systems.system_quantities import DotProduct, RowValue, SystemQuantity

_KEYS = ("K", "f", "G", "g", "K-factors", "f-factors", "mesh", "components", "free")
_QUANTITIES = ("row", "vector", "point", "maximum", "minimum", "expression")


def system_problem(top: Table, source: Source, degree: int | None) -> MatrixProblem:
    """The problem of a file that has a [system]. Collective."""
    for section in ("mesh", "equation", "diffusion", "boundary"):
        if section in top:
            remedy = 'Name its file as mesh = "..." under [system].' if section == "mesh" else "Remove one."
            raise InputError(f"[system] gives the whole problem, so {section} would have no effect. {remedy}")
    system = top.table("system", _KEYS)
    system.require("K", "f")
    values = system.values
    if isinstance(values.get("g"), list) and isinstance(values.get("G"), str):
        # Only the letter case tells these two keys apart, but their values do too.
        values["G"], values["g"] = values["g"], values["G"]
    paths: dict[str, Any] = {}
    for key in (key for key in ("K", "f", "G", "g", "mesh", "free") if key in system):
        if key in ("K", "f", "G") and isinstance(values[key], list):
            paths[key] = [source.locate(system.key(key), name) for name in values[key]]
        else:
            paths[key] = source.locate(system.key(key), values[key])
    if degree is not None and "G" in paths:
        raise InputError(
            "system.G fixes the chaos basis, so a degree would have no effect. Remove the degree."
        )
    tables = top.tables("quantity", ("name", "unit", "component", *_QUANTITIES))
    quantities, variables = [_quantity(table, source) for table in tables], variables_of(top)
    title = top.text("title") if "title" in top else source.file.name if variables else None
    components = system.numbers("components")
    with blame("system"):
        problem = MatrixProblem(
            **paths,
            degree=degree,
            variables=variables,
            K_factors=values.get("K-factors"),
            f_factors=values.get("f-factors"),
            components=components,
            quantities=quantities,
            title=title,
        )
    problem.origin = str(source.file)
    return problem


def _quantity(table: Table, source: Source) -> SystemQuantity:
    kind, name, unit = table.one_of(*_QUANTITIES), table.text("name"), table.text("unit", "")
    component = table.values.get("component")
    if component is not None and kind in ("row", "vector", "expression"):
        raise InputError(
            f"{table.key('component')} belongs to a point or an extreme, not to {kind}. Remove it."
        )
    component = component if isinstance(component, str) else table.numbers("component")
    if kind == "row":
        return RowValue(name, table.numbers("row"), unit=unit)
    if kind == "vector":
        return DotProduct(name, source.locate(table.key(kind), table.values[kind]), unit=unit)
    if kind == "point":
        return PointValue(name, table.numbers("point"), component=component, unit=unit)
    if kind == "expression":
        return Derived(name, table.text(kind), unit=unit)
    part = str(table.values[kind]) if type(table.values[kind]) is int else table.text(kind)
    return (Maximum if kind == "maximum" else Minimum)(name, part, component=component, unit=unit)
