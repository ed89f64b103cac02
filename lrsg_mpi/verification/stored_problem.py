"""The problem in a result file, rebuilt on all processes. Only rank 0 needs to see the file."""

import os
from dataclasses import dataclass

from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError
from lrsg_mpi.problems.discretisation import Discretisation
from lrsg_mpi.problems.problem import Problem
from lrsg_mpi.storage import hdf, result_file
from lrsg_mpi.text import PathLike
from lrsg_mpi.verification.registry import rebuild


@dataclass(frozen=True)
class StoredProblem:
    path: PathLike
    contents: result_file.Contents
    problem: Problem

    @classmethod
    def read(cls, path: PathLike, group: Group, caller: str) -> "StoredProblem":
        """Collective."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"{caller} takes the path of a result file. Save the solution first.")
        kind, version = result_file.KIND, result_file.FORMAT_VERSION
        spread = [result_file.Y, result_file.NODAL_ERRORS]
        with hdf.reading_together(path, kind, version, group, spread=spread) as file:
            contents = result_file.read_contents(file)
            return cls(path, contents, rebuild(contents.record))

    def discretise(self, group: Group) -> Discretisation:
        """Collective. Refuses a file whose solution does not belong to its problem."""
        problem, contents = self.problem.discretise(group), self.contents
        n_xi = len(problem.given.rhs_z) if problem.given else None
        same = contents.n_x == problem.n_x and (
            contents.chaos.variables == problem.variables and n_xi is None
            if contents.chaos
            else len(contents.z) == n_xi
        )
        if not same:
            raise InputError(
                f"{os.fspath(self.path)} is damaged: its mesh or chaos basis is not that of its problem. "
                "Solve again."
            )
        return problem
