"""Problem files: see docs/problem-files.md."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

from lrsg_mpi.backends.selection import group_of
from lrsg_mpi.checks import whole_number
from lrsg_mpi.errors import blame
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
            from lrsg_mpi.problem_files.system_section import system_problem

            problem: Problem = system_problem(top, source, chosen.get("degree"))
        else:
            from lrsg_mpi.problem_files.pde_sections import pde_problem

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
