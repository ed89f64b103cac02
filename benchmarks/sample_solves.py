"""A sampler's solves, and their cost: `mpirun -n 2 python benchmarks/sample_solves.py CASE LEVEL`.

Each process takes whole samples, which needs no messages. The field is summed by axis, the matrix is one
sparse product, and CG starts from the solution at the centre. Prints the times of several solvers as JSON.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from cases import write_on_square
from scipy.linalg import solveh_banded

from lrsg_mpi import read_problem
from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.problems.model_problem import ModelProblem
from lrsg_mpi.stochastic.modes import Modes

LEVELS = range(2, 10)
_HIGHEST_BANDED, _LOWEST_ITERATIVE = 6, 6
_SECONDS, _FEWEST_SAMPLES = 0.3, 4  # of each timing
_LEAST_CORRECTION = 1e-5  # of the spread, down to which CG is followed


@cache
def modes_of(case: str) -> Modes:
    with tempfile.TemporaryDirectory() as folder:
        problem = read_problem(write_on_square(Path(folder), case, 4))
    assert isinstance(problem, ModelProblem)
    problem.discretise(Group())
    assert problem.expansion is not None
    return problem.expansion.modes


class Sampler:
    """One of the cases on the square, in the symmetric form with bilinear elements."""

    def __init__(self, case: str, level: int, gauss_points: int = 1) -> None:
        """The coefficient is taken at `gauss_points` places along each axis of a cell."""
        self.modes, self.is_flow, self.side = modes_of(case), case == "flow-cell", 2**level + 1
        self.case, cells = case, self.side - 1
        places = (1 + np.polynomial.legendre.leggauss(gauss_points)[0]) / 2
        coordinates = ((np.arange(cells)[:, None] + places) / cells).ravel()
        self._tables = [axis.table(2 * coordinates - 1, False) for axis in self.modes.axes]
        # Along one axis: (places, test function, trial function). One place keeps the exact integrals.
        shapes = np.column_stack([1 - places, places])
        mass = np.einsum("qa,qb->qab", shapes, shapes) / 2 if gauss_points > 1 else (1 + np.eye(2))[None] / 6
        stiffness = np.broadcast_to((2 * np.eye(2) - 1) / gauss_points, mass.shape)
        local = np.einsum("pab,qcd->pqacbd", mass, stiffness) + np.einsum("pab,qcd->pqacbd", stiffness, mass)

        j, i = np.divmod(np.arange(self.side**2), self.side)
        self.is_free = (i % cells > 0) & (self.is_flow | (j % cells > 0))
        self._data, self.rows = 1.0 * (self.is_flow & (i == 0)), int(self.is_free.sum())
        numbers = np.where(self.is_free, np.cumsum(self.is_free) - 1, -1).astype(np.int32)
        y, p, x, q, a, c, b, d = np.ix_(*map(np.arange, (cells, gauss_points) * 2 + (2,) * 4))
        test, trial = (y + a) * self.side + x + c, (y + b) * self.side + x + d
        place = (y * gauss_points + p) * len(coordinates) + x * gauss_points + q
        row, column, slot, lifted, place, value = (
            part.ravel()
            for part in np.broadcast_arrays(
                numbers[test], numbers[trial], 3 * (b - a) + d - c + 4, self._data[trial], place,
                local[p, q, a, c, b, d],
            )
        )  # fmt: skip
        inner, edge = (row >= 0) & (column >= 0), (row >= 0) & (lifted > 0)
        slots = 9 * row[inner].astype(np.int64) + slot[inner]
        stencils = np.full(9 * self.rows, -1, dtype=np.int32)
        stencils[slots] = column[inner]
        entries = np.cumsum(stencils >= 0)
        self.indptr, self.indices = np.append(0, entries[8::9]).astype(np.int32), stencils[stencils >= 0]
        self._to_entries = sp.csr_matrix((value[inner], (entries[slots] - 1, place[inner])))
        shape = self.rows, len(coordinates) ** 2
        self._to_load = sp.csr_matrix((-value[edge], (row[edge], place[edge])), shape)
        self._beside = np.flatnonzero(i[self.is_free] == 1)
        self._source = 0.0 if self.is_flow else cells**-2.0

    def draw(self, uniform: Array) -> Array:
        """Germs from numbers in (0, 1)."""
        from scipy.special import ndtri

        return ndtri(uniform) if self.is_flow else np.sqrt(3) * (2 * uniform - 1)

    def system(self, germs: Array) -> tuple[Array, Array]:
        """The matrix's entries, and the load."""
        (along_x, along_y), weights = self._tables, self.modes.weights
        products = np.zeros((len(along_x), len(along_y)))
        products[tuple(self.modes.indices.T)] = weights * germs if weights.ndim == 1 else weights @ germs
        field = (along_y.T @ products.T @ along_x).ravel()
        coefficient = np.exp(field) if self.is_flow else 1 + field
        return self._to_entries @ coefficient, self._to_load @ coefficient + self._source

    @cached_property
    def _band(self) -> tuple[Array, Array, Array]:
        offsets = np.repeat(np.arange(self.rows), np.diff(self.indptr)) - self.indices
        lower = np.flatnonzero(offsets >= 0)
        return lower, offsets[lower], self.indices[lower]

    def solve(self, germs: Array) -> Array:
        """By a banded Cholesky factorisation: u at all nodes, and last the outflow or 0."""
        (entries, load), (lower, offsets, columns) = self.system(germs), self._band
        band = np.zeros((offsets.max() + 1, self.rows), order="F")
        band[offsets, columns] = entries[lower]
        free = solveh_banded(band, load, lower=True, overwrite_ab=True, check_finite=False)
        values = np.append(self._data, load[self._beside] @ (1 - free[self._beside]) if self.is_flow else 0)
        values[:-1][self.is_free] = free
        return values


@dataclass
class Timing:
    """Seconds on one process. `corrections` are CG's before each step, relative to the solution's spread."""

    solver: str
    setup: float
    sample: float  # all but the steps
    step: float = 0.0
    corrections: tuple[float, ...] = (0.0,)

    def seconds(self, tolerance: float) -> float:
        """Of a sample. Steps count in fractions, since samples differ."""
        logs = -np.log(np.minimum.accumulate(np.maximum(self.corrections, 1e-300)))
        return self.sample + self.step * float(np.interp(-np.log(tolerance), logs, np.arange(len(logs))))


def _samples(sampler: Sampler, wait: Callable[[], None]) -> Iterator[Array]:
    random, count = np.random.default_rng(0), 0
    wait()
    started = time.perf_counter()
    while (count := count + 1) <= _FEWEST_SAMPLES or time.perf_counter() < started + _SECONDS:
        yield sampler.draw(random.random(len(sampler.modes)))


def _banded(sampler: Sampler, wait: Callable[[], None]) -> Timing:
    seconds, sums = [], np.zeros((2, sampler.side**2 + 1))
    for germs in _samples(sampler, wait):
        started = time.perf_counter()
        values = sampler.solve(germs)
        sums += [values, values**2]
        seconds.append(time.perf_counter() - started)
    return Timing("banded Cholesky", 0.0, float(np.median(seconds)))


def _iterative(sampler: Sampler, solver: str, wait: Callable[[], None]) -> Timing:
    """CG with a preconditioner that is built at the centre. `updated AMG` keeps only its interpolation.

    For the others, a lognormal sample is first scaled to the centre's diagonal.
    """
    from petsc4py import PETSc

    started, alone = time.perf_counter(), PETSc.COMM_SELF
    pattern = sampler.indptr.astype(PETSc.IntType), sampler.indices.astype(PETSc.IntType)
    stored, load = sampler.system(np.zeros(len(sampler.modes)))
    matrix = PETSc.Mat().createAIJWithArrays(sampler.rows, (*pattern, stored), comm=alone)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    PETSc.Options()["pc_gamg_reuse_interpolation"] = True
    krylov = PETSc.KSP().create(alone)
    krylov.setOperators(matrix)
    krylov.setType("cg")
    krylov.getPC().setType("cholesky" if solver == "reused Cholesky" else "gamg")
    if solver == "reused Cholesky":
        krylov.getPC().setFactorOrdering("nd")
    krylov.setFromOptions()
    krylov.setTolerances(rtol=1e-8, max_it=200)
    u, right = matrix.createVecs()
    right.array[:] = load
    krylov.solve(right, u)
    centre, setup = u.array.copy(), time.perf_counter() - started
    krylov.getPC().setReusePreconditioner(solver != "updated AMG")
    krylov.setInitialGuessNonzero(True)
    diagonal, is_scaled = matrix.getDiagonal(), sampler.is_flow and solver != "updated AMG"

    # The preconditioned residual is about the error. A coarse grid tells the size that it is compared with.
    coarse, random = Sampler(sampler.case, 4), np.random.default_rng(1)
    pilot = [coarse.solve(coarse.draw(random.random(len(coarse.modes))))[:-1] for _ in range(100)]
    spread = np.std(pilot, axis=0).max() * np.sqrt(sampler.rows)
    krylov.setTolerances(rtol=0, atol=_LEAST_CORRECTION * spread)
    marks: list[tuple[float, float]] = []
    krylov.setMonitor(lambda _, __, norm: marks.append((time.perf_counter(), norm / spread)))
    fixed, steps, histories, sums = [], [], [], np.zeros((2, sampler.rows))
    for germs in _samples(sampler, wait):
        marks.clear()
        started = time.perf_counter()
        stored[:], right.array[:] = sampler.system(germs)
        u.array[:] = centre
        matrix.assemble()
        if is_scaled:
            scales = diagonal / matrix.getDiagonal()
            scales.sqrtabs()
            matrix.diagonalScale(scales, scales)
            right.pointwiseMult(right, scales)
            u.pointwiseDivide(u, scales)
        krylov.solve(right, u)
        if is_scaled:
            u.pointwiseMult(u, scales)
        sums += [u.array, u.array**2]
        times, history = np.transpose(marks)
        fixed.append(time.perf_counter() - started - np.ptp(times))
        steps += np.diff(times).tolist()
        histories.append(np.log(history))
    # The logarithms fall about linearly, so shorter histories go on at their own rate.
    longest = max(map(len, histories))
    whole = [np.append(h, h[-1] + np.diff(h).mean() * np.arange(1, longest - len(h) + 1)) for h in histories]
    corrections = tuple(np.exp(np.mean(whole, axis=0)).tolist())
    return Timing(solver, setup, float(np.median(fixed)), float(np.median(steps)), corrections)


def main() -> None:
    from mpi4py import MPI

    case, finest, wait = sys.argv[1], int(sys.argv[2]), MPI.COMM_WORLD.Barrier
    found: dict[int, Any] = {}
    for level in range(LEVELS[0], finest + 1):
        sampler = Sampler(case, level)
        solvers = ["reused Cholesky", "reused AMG", *["updated AMG"] * sampler.is_flow]
        timings = [_banded(sampler, wait)] if level <= _HIGHEST_BANDED else []
        timings += [_iterative(sampler, solver, wait) for solver in solvers if level >= _LOWEST_ITERATIVE]
        found[level] = [asdict(timing) for timing in timings]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps({"levels": found}))


if __name__ == "__main__":
    main()
