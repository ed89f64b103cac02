"""The unit of the speed figures: `mpirun -n N python benchmarks/unit.py LEVEL | PROBLEM.toml`.

One deterministic Poisson solve, on the benchmarks' grid or with a problem's mean matrix, by PETSc's CG with
default GAMG, to a true residual of 1e-5. The set-up is not counted, and the best of five solves is printed.
"""

import json
import sys
import time

import numpy as np
from petsc4py import PETSc


def laplacian(side: int) -> PETSc.Mat:
    """The nine-point stencil of Q1 elements."""
    first, end = PETSc.Vec().createMPI(side**2).getOwnershipRange()
    j, i = np.divmod(np.arange(first, end)[:, None], side)
    dj, di = np.divmod(np.arange(9), 3)
    j, i = j + dj - 1, i + di - 1
    inside = (j >= 0) & (j < side) & (i >= 0) & (i < side)
    stencil = np.broadcast_to(np.where(np.arange(9) == 4, 8 / 3, -1 / 3), inside.shape)
    indptr = np.append(0, np.cumsum(inside.sum(axis=1)))
    csr = indptr.astype(PETSc.IntType), (j * side + i)[inside].astype(PETSc.IntType), stencil[inside]
    sizes = (end - first, side**2)
    return PETSc.Mat().createAIJ((sizes, sizes), csr=csr)


def mean_matrix(path: str) -> PETSc.Mat:
    """In the product's own numbering and partition."""
    from lrsg_mpi import read_problem
    from lrsg_mpi.backends.selection import group_of

    comm = PETSc.COMM_WORLD.tompi4py()
    part = read_problem(path, comm=comm).discretise(group_of(comm))
    csr = part.indptr.astype(PETSc.IntType), part.indices.astype(PETSc.IntType), part.values.term(0)
    return PETSc.Mat().createAIJ(((part.rows, None), (part.rows, None)), csr=csr)


def main() -> None:
    case = sys.argv[1]
    matrix = laplacian(2 ** int(case) - 1) if case.isdigit() else mean_matrix(case)
    load = matrix.createVecLeft()
    load.set(1.0)
    solver = PETSc.KSP().create()
    solver.setOperators(matrix)
    solver.setType(PETSc.KSP.Type.CG)
    solver.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    solver.setTolerances(rtol=1e-5)
    solver.getPC().setType(PETSc.PC.Type.GAMG)
    solver.setUp()
    u, best = load.duplicate(), np.inf
    for _ in range(5):
        started = time.perf_counter()
        solver.solve(load, u)
        best = min(best, time.perf_counter() - started)
    if solver.getConvergedReason() <= 0:
        raise SystemExit("the deterministic solve did not converge")
    version = ".".join(map(str, PETSc.Sys.getVersion()))
    PETSc.Sys.Print(
        json.dumps({"seconds": best, "iterations": solver.getIterationNumber(), "petsc": version})
    )


if __name__ == "__main__":
    main()
