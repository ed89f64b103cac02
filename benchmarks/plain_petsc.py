"""The diffusion benchmark as a PETSc user would solve it: `mpirun -n 2 python benchmarks/plain_petsc.py`.

PETSc's CG runs on the full-rank solution, with one default GAMG V-cycle on the mean matrix per chaos
column. The Kronecker sum is never assembled, and no product is taken that a G_l would discard. Only the
matrices come from lrsg_mpi. Prints one JSON object.
"""

import argparse
import json
import time
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from lrsg_mpi import Diffusion
from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.memory import peak_memory
from lrsg_mpi.backends.selection import group_of
from lrsg_mpi.backends.threads import limited_threads
from lrsg_mpi.linalg.system import KroneckerSystem


class Galerkin:
    """A shell matrix and preconditioner for vectors in which each process stores column after column."""

    def __init__(self, system: KroneckerSystem) -> None:
        self.shape = (system.n_xi, system.rows)
        size = (system.rows, PETSc.DECIDE)
        pattern = [part.astype(PETSc.IntType) for part in (system.indptr, system.indices)]
        self.spatial = [
            PETSc.Mat().createAIJ((size, size), csr=(*pattern, values.copy()))
            for values in system.values.at().T
        ]
        self.stochastic = [matrix.tocsc() for matrix in system.stochastic]
        self.work = self.spatial[0].createVecLeft()
        self.sources, self.targets = ([self.view() for _ in range(system.n_xi)] for _ in range(2))
        self.gamg = PETSc.PC().create()
        self.gamg.setOperators(self.spatial[0])
        self.gamg.setType("gamg")
        self.gamg.setFromOptions()

    def view(self) -> Any:
        return PETSc.Vec().createWithArray(self.work.array, size=self.work.getSizes())

    def columns(self, whole: Any) -> Array:
        return whole.array_r.reshape(self.shape)

    def _point_views(self, x: Any, y: Any) -> None:
        for views, columns in ((self.sources, self.columns(x)), (self.targets, y.array.reshape(self.shape))):
            for view, column in zip(views, columns, strict=True):
                view.placeArray(column)

    def _release_views(self) -> None:
        for view in self.sources + self.targets:
            view.resetArray()

    def mult(self, _: Any, x: Any, y: Any) -> None:
        self._point_views(x, y)
        for source, target in zip(self.sources, self.targets, strict=True):
            self.spatial[0].mult(source, target)  # G_0 is the identity
        for left, right in zip(self.spatial[1:], self.stochastic[1:], strict=True):
            for column in np.flatnonzero(np.diff(right.indptr)):
                left.mult(self.sources[column], self.work)
                for entry in range(*right.indptr[column : column + 2]):
                    self.targets[right.indices[entry]].axpy(right.data[entry], self.work)
        self._release_views()

    def apply(self, _: Any, x: Any, y: Any) -> None:
        self._point_views(x, y)
        for source, target in zip(self.sources, self.targets, strict=True):
            self.gamg.apply(source, target)
        self._release_views()


def run(problem: Diffusion, tol: float) -> dict[str, Any]:
    group = group_of(MPI.COMM_WORLD)
    start = time.perf_counter()
    part = problem.discretise(group)
    system = part.system(part.chaos(problem.starting_degree()))
    galerkin, n_x = Galerkin(system), part.n_x
    size = (np.prod(galerkin.shape), PETSc.DECIDE)
    b = PETSc.Vec().createWithArray(system.rhs_z @ system.rhs_y.T, size=size)
    del part, system
    x, operator = b.duplicate(), PETSc.Mat().createPython((b.getSizes(),) * 2, galerkin)
    operator.setUp()
    cg = PETSc.KSP().create()
    cg.setOperators(operator)
    cg.setType("cg")
    cg.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    cg.setTolerances(rtol=tol, max_it=200)
    cg.getPC().setType("python")
    cg.getPC().setPythonContext(galerkin)
    galerkin.gamg.setUp()
    cg.setUp()
    MPI.COMM_WORLD.Barrier()
    ready = time.perf_counter()
    cg.solve(b, x)
    seconds = {"setup": group.max(ready - start), "iteration": group.max(time.perf_counter() - ready)}
    iterations, memory = cg.getIterationNumber(), peak_memory(group)
    cg.destroy()  # makes room for the check
    excess = b.duplicate()
    operator.mult(x, excess)
    excess.axpy(-1, b)
    residual = excess.norm() / b.norm()
    random_part = galerkin.columns(x)[1:]
    return {
        "converged": residual <= tol,
        "residual": residual,
        "iterations": iterations,
        "processes": group.size,
        "n_x": n_x,
        "n_xi": galerkin.shape[0],
        "max_variance": group.max(np.einsum("si,si->i", random_part, random_part).max(initial=0)),
        "seconds": seconds,
        "peak_memory_bytes": memory,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--level", type=int, default=7)
    parser.add_argument("--corr-length", type=float, default=4)
    parser.add_argument("--terms", type=int, default=5)
    parser.add_argument("--degree", type=int, default=3)
    parser.add_argument("--tol", type=float, default=1e-5)
    arguments = vars(parser.parse_args())
    tol = arguments.pop("tol")
    with limited_threads():
        result = run(Diffusion(**arguments), tol)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main()
