"""Problem files: see docs/problem-files.md."""

import os
import unicodedata
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lrsg_mpi.checks import whole_number
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.names import suggestion
from lrsg_mpi.options import Options
from lrsg_mpi.problem_files.toml_tables import Table, read_toml
from lrsg_mpi.problems.pde_parts import Dirichlet, Flux, Integral, PointValue, Term
from lrsg_mpi.problems.problem import Problem
from lrsg_mpi.stochastic.distributions import from_description
from lrsg_mpi.stochastic.index_sets import MAX_DEGREE

if TYPE_CHECKING:
    from lrsg_mpi.problems.mesh import Mesh
    from lrsg_mpi.stochastic.random_field import RandomField

_PDE_SECTIONS = ("mesh", "equation", "diffusion", "boundary", "quantity")
_MESH_KEYS = ("box", "cells", "cell-type", "file", "refine", "quadrature")
_FIELD_KEYS = ("covariance", "sigma", "length", "terms", "variance", "smoothness")
_LAW_KEYS = ("range", "alpha", "beta", "mean", "std")


def read_problem(path: str | os.PathLike[str], *, degree: int | None = None) -> Problem:
    """The problem in a TOML file, with the options of its [solver]. `degree` replaces that of its [chaos].

    Meshes and matrices are read when the problem is solved, so every process may call this.
    """
    file = Path(path)
    document = read_toml(file)
    with blame(file):
        top = Table("", document, (*_PDE_SECTIONS, "system", "chaos", "solver", "title"))
        chaos = top.table("chaos", ("degree",))
        chosen = {} if degree is None else {"degree": degree}
        if "degree" in chaos:
            chosen = {"degree": whole_number("chaos.degree", chaos.numbers("degree"), 0, MAX_DEGREE)} | chosen
        problem = _system(top, file, chosen) if "system" in top else _pde(top, file, chosen)
        problem.options = _options(top)
    return problem


def _options(top: Table) -> Options:
    solver = top.table("solver", [field.name.replace("_", "-") for field in fields(Options)])
    readers = {"method": solver.keyword, "backend": solver.keyword, "petsc-options": solver.text}
    values: dict[str, Any] = {
        key.replace("-", "_"): readers.get(key, solver.numbers)(key) for key in solver.values
    }
    with blame("solver"):
        return Options(**values)


def _existing(file: Path, key: str, name: object) -> Path:
    """The path that `name` means, relative to the problem file, though it was typed on another system."""
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"{key} must be a file's name in quotes, not {name!r}.")
    portable = name.replace("\\", "/")
    for spelling in (name, portable, *(unicodedata.normalize(form, portable) for form in ("NFC", "NFD"))):
        if os.path.isfile(file.parent / spelling):
            return file.parent / spelling
    wanted = file.parent / portable
    nearby = (
        os.listdir(wanted.parent)
        if os.path.isdir(wanted.parent) and os.access(wanted.parent, os.R_OK)
        else []
    )
    hint = suggestion(wanted.name, [other for other in nearby if other != file.name])
    raise InputError(
        f"{key}: there is no file {str(wanted)!r}.{hint} Give its path from the problem file's folder."
    )


def _system(top: Table, file: Path, degree: dict[str, Any]) -> Problem:
    from lrsg_mpi.systems.matrices import MatrixProblem

    for section in (*_PDE_SECTIONS, "title"):
        if section in top:
            raise InputError(
                f"[system] gives the whole problem, so {section} would have no effect. Remove one."
            )
    system = top.table("system", ("K", "f", "G", "g"))
    system.require("K", "f")
    paths: dict[str, Any] = {}
    if isinstance(system.values.get("g"), list) and isinstance(system.values.get("G"), str):
        # Only the letter case tells these two keys apart, but their values do too.
        system.values["G"], system.values["g"] = system.values["g"], system.values["G"]
    for key, names in system.values.items():
        if key in ("K", "G"):
            listed = names if isinstance(names, list) else [names]
            paths[key] = [_existing(file, system.key(key), name) for name in listed]
        else:
            paths[key] = _existing(file, system.key(key), names)
    if degree and "G" in paths:
        raise InputError(
            "system.G fixes the chaos basis, so a degree would have no effect. Remove the degree."
        )
    with blame("system"):
        return MatrixProblem(**paths, **degree)


def _pde(top: Table, file: Path, degree: dict[str, Any]) -> Problem:
    from lrsg_mpi.problems.pde import PDEProblem

    if "mesh" not in top:
        raise InputError("It has no [mesh] and no [system]. Add one of them.")
    mesh = top.table("mesh", _MESH_KEYS)
    equation = top.table("equation", ("source", "wind", "reaction", "source_term"))
    diffusion = top.table("diffusion", ("mean", "field", "term"))
    wind = equation.values.get("wind")
    problem = PDEProblem(
        _mesh(mesh, file),
        diffusion=_field_value(diffusion, "mean", 1.0),
        field=_random_field(diffusion.table("field", _FIELD_KEYS)) if "field" in diffusion else None,
        terms=_terms(diffusion, "term", "term"),
        source=_field_value(equation, "source", 0.0),
        source_terms=_terms(equation, "source_term", "source"),
        wind=[_not_a_list("equation.wind", part) for part in wind] if isinstance(wind, list) else wind,
        reaction=_field_value(equation, "reaction", 0.0),
        boundary=_boundary(top.values.get("boundary", {})),
        quantities=[_quantity(table) for table in top.tables("quantity", ("name", "point", "weight"))],
        quadrature=mesh.numbers("quadrature", 2),
        title=top.text("title", file.name),
        **degree,
    )
    problem.origin = str(file)
    return problem


def _mesh(table: Table, file: Path) -> "Mesh":
    from lrsg_mpi.problems.mesh import Mesh

    if table.one_of("box", "file") == "file":
        for key in ("cells", "cell-type"):
            if key in table:
                raise InputError(
                    f"{table.key(key)} belongs to a box, not to a file. Remove it, or use refine."
                )
        path = _existing(file, "mesh.file", table.values["file"])
        with blame("mesh.file"):
            mesh = Mesh.read(path)
    else:
        table.require("cells")
        box, cells = table.numbers("box"), table.numbers("cells")
        cell_type = table.keyword("cell-type") if "cell-type" in table else None
        with blame("mesh"):
            mesh = Mesh.box(box, cells, cell_type=cell_type)
    times = table.numbers("refine", 0)
    with blame("mesh"):
        return mesh.refined(times)


def _not_a_list(key: str, value: Any) -> Any:
    if isinstance(value, list):
        raise InputError(f"{key} must be a number, an expression in quotes or a table by region, not a list.")
    return value


def _field_value(table: Table, key: str, default: float | None = None) -> Any:
    if default is None:
        table.require(key)
    return _not_a_list(table.key(key), table.values.get(key, default))


def _random_field(table: Table) -> "RandomField":
    from lrsg_mpi.stochastic.random_field import RandomField

    table.require("covariance", "sigma", "length")
    values = {key: table.numbers(key) for key in table.values if key != "covariance"}
    covariance = table.text("covariance")
    with blame(table.name):
        return RandomField(covariance, **values)


def _terms(parent: Table, key: str, unnamed: str) -> list[Term]:
    terms = []
    for number, table in enumerate(
        parent.tables(key, ("name", "shape", "distribution", *_LAW_KEYS)), start=1
    ):
        law = {name: table.numbers(name) for name in _LAW_KEYS if name in table}
        law["distribution"] = table.text("distribution", "uniform")
        with blame(table.name):
            distribution = from_description(law)
        terms.append(
            Term(table.text("name", f"{unnamed}{number}"), _field_value(table, "shape"), distribution)
        )
    return terms


def _boundary(parts: Any) -> dict[str, Dirichlet | Flux]:
    if not isinstance(parts, dict) or not all(isinstance(part, dict) for part in parts.values()):
        raise InputError(
            "boundary must name its parts: write [boundary.all] or [boundary.left], then dirichlet or flux."
        )
    conditions: dict[str, Dirichlet | Flux] = {}
    for name, values in parts.items():
        table = Table(f"boundary.{name}", values, ("dirichlet", "flux"))
        kind = table.one_of("dirichlet", "flux")
        conditions[name] = (Flux if kind == "flux" else Dirichlet)(_field_value(table, kind))
    return conditions


def _quantity(table: Table) -> PointValue | Integral:
    if table.one_of("point", "weight") == "point":
        return PointValue(table.text("name"), table.numbers("point"))
    return Integral(table.text("name"), _field_value(table, "weight"))
