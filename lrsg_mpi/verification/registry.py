"""Which class rebuilds each kind of recorded problem."""

from importlib import import_module

from lrsg_mpi.errors import InputError
from lrsg_mpi.problems.problem import Problem, Record

# By name, so that a benchmark never pays for importing the mesh libraries.
KINDS = {
    "diffusion": ("problems.benchmarks", "Diffusion"),
    "convection-diffusion": ("problems.benchmarks", "ConvectionDiffusion"),
    "pde": ("problems.pde", "PDEProblem"),
    "system": ("systems.matrices", "MatrixProblem"),
}


def rebuild(record: Record) -> Problem:
    if record.kind not in KINDS:
        raise InputError(f"The stored problem is of the unknown kind {record.kind!r}. Upgrade lrsg-mpi.")
    module, name = KINDS[record.kind]
    return getattr(import_module(f"lrsg_mpi.{module}"), name).from_record(record)
