"""Each hot kernel against this machine's own limits, on one core. Prints one JSON object."""

import json
import sys
import time
from collections.abc import Callable

import numpy as np

from lrsg_mpi import Diffusion, Options
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.selection import select_backend
from lrsg_mpi.backends.threads import limited_threads
from lrsg_mpi.kernels import loops
from lrsg_mpi.linalg.blocks import allocate
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.mean import MeanProblem

RANK, WIDTH = 80, 112


def best_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def gemm_rate(dtype: type) -> float:
    square = np.ones((1500, 1500), dtype=dtype)
    return 2 * 1500**3 / best_seconds(lambda: square @ square)


def bandwidth() -> float:
    source, target = np.ones(2**25), np.ones(2**25)
    return 3 * source.nbytes / best_seconds(lambda: np.add(source, target, out=target))


def measure(operator: KroneckerOperator) -> dict[str, object]:
    single, double, memory = gemm_rate(np.float32), gemm_rate(np.float64), bandwidth()
    rng, mean = np.random.default_rng(0), MeanProblem(operator)
    rows, terms, entries = operator.rows, operator.terms, len(operator.system.indices)
    d, residual = allocate(rows, RANK, np.float32), allocate(rows, WIDTH, np.float32)
    d[:] = rng.random(d.shape)
    couplings, solution = (
        rng.random((terms, RANK, WIDTH)),
        LowRank(d.astype(float), rng.random((operator.n_xi, RANK))),
    )
    b, x = mean.panels(16)
    b[:] = d[:, :16]
    matrix, cycle, links = (
        mean.matrix.astype(np.float32),
        mean.cycle(),
        sum(g.nnz for g in operator.system.stochastic),
    )
    # A level reads its matrix twice and each transfer once, and makes ten passes over blocks.
    cycle_bytes = sum(
        16 * (level.matrix.nnz + level.prolongator.nnz) + 10 * 64 * level.matrix.shape[0]
        for level in mean.levels
        if level.prolongator is not None
    )
    work = {
        "coupling": (
            lambda: operator.add_coupled(residual, d, couplings),
            2 * terms * RANK * (rows * WIDTH / single + entries / double),
            "GEMM rate",
        ),
        "exact residual": (
            lambda: operator.relative_residual(solution),
            2 * (rows * RANK * operator.n_xi + entries * links) / double,
            "GEMM rate",
        ),
        "V-cycle": (lambda: cycle(b, x), cycle_bytes / memory, "bandwidth"),
        "mean matrix": (lambda: matrix.multiply(b, x), (8 * entries + 2 * b.nbytes) / memory, "bandwidth"),
        "vector update": (
            lambda: loops.combine(0.5, b.ravel(), 0.5, x.ravel()),
            3 * b.nbytes / memory,
            "bandwidth",
        ),
    }
    found = {}
    for name, (run, least, limit) in work.items():
        seconds = best_seconds(run)
        found[name] = {"seconds": seconds, "limit": limit, "share": least / seconds}
    return {"single_flops": single, "double_flops": double, "bytes_per_second": memory, "kernels": found}


def main() -> None:
    problem = Diffusion(level=int(sys.argv[1]), corr_length=2, terms=15)
    with select_backend(Group(), Options(backend="petsc")) as backend, limited_threads():
        part = problem.discretise(backend.group)
        print(json.dumps(measure(KroneckerOperator(part.system(part.chaos(3)), backend))))


if __name__ == "__main__":
    main()
