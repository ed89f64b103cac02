"""Problem files: see docs/problem-files.md."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

from lrsg_mpi.backends.selection import group_of
from lrsg_mpi.checks import whole_number
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.options import Options
from lrsg_mpi.problem_files.paths import Source
from lrsg_mpi.problem_files.toml_tables import Table, read_toml
from lrsg_mpi.problems.problem import Problem
from lrsg_mpi.stochastic.index_sets import MAX_DEGREE

_PDE_SECTIONS = ("mesh", "equation", "diffusion", "boundary", "quantity", "variables")


def read_problem(path: str | os.PathLike[str], *, degree: int | None = None, comm: Any = None) -> Problem:
    """The problem in a TOML file, with the options of its [solver]. Its mesh is read when it is solved.

    Args:
        path: The problem file.
        degree: Replaces that of its [chaos].
        comm: An mpi4py communicator. All its processes then call this, and only rank 0 needs the files.

    Example:
        `solve(read_problem("examples/heat.toml"))`
    """
    group = group_of(comm)
    source = Source(Path(group.from_root(lambda: os.fspath(path))), group)
    document = read_toml(source.file, group)
    with blame(source.file):
        top = Table("", document, (*_PDE_SECTIONS, "system", "chaos", "solver", "title"))
        chaos = top.table("chaos", ("degree",))
        chosen = {} if degree is None else {"degree": degree}
        if "degree" in chaos:
            chosen = {"degree": whole_number("chaos.degree", chaos.numbers("degree"), 0, MAX_DEGREE)} | chosen
        if "system" in top:
            problem = _system(top, source, chosen)
        else:
            from lrsg_mpi.problem_files.pde_sections import pde_problem  # a system needs none of it

            problem = pde_problem(top, source, chosen.get("degree"))
        problem.options = _options(top)
    return problem


def _options(top: Table) -> Options:
    defaults = {field.name.replace("_", "-"): field.default for field in fields(Options)}
    solver = top.table("solver", defaults)
    values: dict[str, Any] = {}
    for key in solver.values:
        by_type = {bool: solver.boolean, str: solver.text if key == "petsc-options" else solver.keyword}
        values[key.replace("-", "_")] = by_type.get(type(defaults[key]), solver.numbers)(key)
    with blame("solver"):
        return Options(**values)


def _system(top: Table, source: Source, degree: dict[str, Any]) -> Problem:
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
            paths[key] = [source.locate(system.key(key), name) for name in listed]
        else:
            paths[key] = source.locate(system.key(key), names)
    if degree and "G" in paths:
        raise InputError(
            "system.G fixes the chaos basis, so a degree would have no effect. Remove the degree."
        )
    with blame("system"):
        return MatrixProblem(**paths, **degree)
