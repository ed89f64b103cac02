"""Whether a 3D cantilever takes as many iterations at any size.

    mpirun -n 2 python benchmarks/cantilever.py 20000 200000

Steel in SI units, ten times as long as it is thick, under its own weight, on linear tetrahedra. Its Young's
modulus has ten cosine modes along its length. Each process assembles its own rows as PETSc Mats.
"""

import argparse
import resource
import time

import numpy as np
import scipy.sparse as sp
import skfem
from mpi4py import MPI
from petsc4py import PETSc
from skfem.models.elasticity import lame_parameters, linear_elasticity

from lrsg_mpi import MatrixProblem, RowValue, solve

LENGTH, YOUNG, WEIGHT, MODES = 10, 2.1e11, 7.7e4, 10


def cantilever(unknowns: int, comm: MPI.Comm) -> MatrixProblem:
    """All layers of cells are alike, so one is assembled, and each matrix is a weighted sum of its copies."""
    across = max(round((unknowns / 3 / LENGTH) ** (1 / 3)) - 1, 1)
    side = np.linspace(0, 1, across + 1)
    size = 3 * len(side) ** 2  # the rows of one plane of nodes
    planes = max(round(unknowns / size), 3)
    step = LENGTH / (planes - 1)
    layer = skfem.MeshTet.init_tensor(side, side, np.array([0, step]))
    basis = skfem.Basis(layer, skfem.ElementVector(skfem.ElementTetP1()))
    order = np.argsort(basis.doflocs[2], kind="stable")
    stiffness = linear_elasticity(*lame_parameters(YOUNG, 0.3)).assemble(basis)[order][:, order]
    load = skfem.LinearForm(lambda v, _: -WEIGHT * v[0]).assemble(basis)[order].reshape(2, size)
    own = np.array_split(np.arange(planes), comm.size)[comm.rank]
    ends = [sp.eye(planes - 1, planes, shift, format="csr") for shift in (0, 1)]
    blocks = [slice(0, size), slice(size, None)]
    moves = sp.diags(np.minimum(np.arange(planes), 1.0), format="csr")  # plane 0 is clamped

    def matrix(weights: np.ndarray, diagonal: float) -> PETSc.Mat:
        rows = diagonal * sp.kron((sp.identity(planes) - moves).tocsr()[own], sp.identity(size), "csr")
        for i, j in np.ndindex(2, 2):
            along = (moves @ ends[i].T @ sp.diags(weights) @ ends[j] @ moves).tocsr()[own]
            rows = rows + sp.kron(along, stiffness[blocks[i], blocks[j]], "csr")
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return PETSc.Mat().createAIJ(((rows.shape[0], None),) * 2, csr=csr, comm=comm)

    middles = (np.arange(planes - 1) + 0.5) / (planes - 1)
    modes = [0.15 / mode * np.cos(mode * np.pi * middles) for mode in range(1, MODES + 1)]
    matrices = [matrix(np.ones(planes - 1), 1), *(matrix(mode, 0) for mode in modes)]
    f = matrices[0].createVecLeft()
    f.setArray(sum(np.outer(moves @ ends[i].T @ np.ones(planes - 1), load[i]) for i in (0, 1))[own].ravel())
    points = basis.doflocs.T[order][:size:3] + np.arange(planes)[:, None, None] * [0, 0, step]
    tip = RowValue("tip", planes * size - 3, unit="m")
    return MatrixProblem(matrices, f, mesh=points.reshape(-1, 3), components=3, quantities=[tip])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("unknowns", type=int, nargs="+")
    parser.add_argument("--accuracy", type=float)
    parser.add_argument("--max-rank", type=int, help="under 286, it keeps the method full from taking over")
    args, comm = parser.parse_args(), MPI.COMM_WORLD
    for unknowns in args.unknowns:
        problem, started = cantilever(unknowns, comm), time.process_time()
        solution = solve(problem, comm=comm, accuracy=args.accuracy, max_rank=args.max_rank)
        seconds, summary = comm.allreduce(time.process_time() - started), solution.as_dict()
        memory = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
        tip = solution.quantities["tip"]
        if comm.rank == 0:
            print(
                f"{solution.n_x:,} unknowns: {solution.status.value} in {solution.iterations} iterations, "
                f"rank {solution.rank}, residual {solution.residual:.1e}, tip {tip.mean():.4e} +- "
                f"{tip.std():.3e} m, {summary['seconds']['total']:.1f} s, {seconds:.1f} CPU s, "
                f"{memory / 2**20:.1f} GiB"
            )
            print(*summary["notes"], *summary["warnings"], sep="\n", flush=True)


if __name__ == "__main__":
    main()
