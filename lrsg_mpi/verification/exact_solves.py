"""Deterministic solves that are judged in the units of the solution.

A residual is blind to a poor conductor, and is swamped by penalty rows and by an offset. So GMRES minimises
the preconditioned residual, and starts again from the true one until a whole pass has moved the solution
by next to nothing, compared with its range over the nodes.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Backend
from lrsg_mpi.backends.selection import select_backend
from lrsg_mpi.kernels.lanes import LANES
from lrsg_mpi.linalg.blocks import Workspace, allocate
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.krylov import Action, Krylov
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.linalg.system import KroneckerSystem
from lrsg_mpi.linalg.term_values import TermValues
from lrsg_mpi.options import Options
from lrsg_mpi.problems.discretisation import Discretisation
from lrsg_mpi.progress import reporter
from lrsg_mpi.verification.realisations import Realisations, column_maxima

# Two passes gain 11 digits. That shows even a part which the preconditioner damps by a contrast of 1e8.
_REDUCTIONS = (1e-6, 1e-5, 1e-5, 1e-5, 1e-5)
_SETTLED = 1e-5  # a pass that moves the solution by less than this share of its range is the last
_NOISY = 1e-2  # if rounding alone moves it by more than this share, the solve has failed
_FLAT = 1e-5  # of the solution's size: the least that counts as its range
_ROW_ROUNDING = 1e-14  # of the sizes of a row's entries
_LIKE_THE_MEAN = 300.0  # the mean's AMG is tried while the diagonal's ratios to the mean's span less
_SHARED_RESTART, _OWN_RESTART = 12, 40  # the first is short because it stores a whole batch for each step
_SHARED_STEPS, _OWN_STEPS = 72, 120  # of a pass; beyond them a better preconditioner is cheaper
_DIRECT_ENTRIES = 20_000  # up to so many in the matrix, a factorisation beats the iteration
_BATCH_ROWS = 4_000_000  # local rows times samples that are solved at once: about 300 bytes each

Correction = Callable[[Array, float], tuple[Array, bool]]  # from residuals and a reduction; and if it is met


class Solved(NamedTuple):
    """(local rows, samples) each. A column is NaN if its problem is not definite, or could not be solved."""

    u: Array
    noise: Array  # a change of u of the size that rounding leaves open


def _operator(
    problem: Discretisation, entries: Array, symmetric: bool, backend: Backend
) -> KroneckerOperator:
    matrix = (
        problem.indptr,
        problem.indices,
        TermValues.of(np.ascontiguousarray(entries)[:, None]),
        [sp.eye(1, format="csr")],
    )
    system = KroneckerSystem(
        *matrix,
        np.ones((problem.rows, 1)),
        np.ones((1, 1)),
        symmetric,
        near_null=problem.near_null,
        coarsening=problem.coarsening,
    )
    return KroneckerOperator(system, backend)


def _preconditioner(operator: KroneckerOperator) -> MeanProblem:
    mean = MeanProblem(operator, np.ones(1))
    mean.dtype = np.float64  # GMRES needs it to be linear, to the last of the digits that a pass gains
    return mean


def _say_solved(share: float) -> None:
    reporter().say(f"solved {share:.0%} of the deterministic problems", share)


class ExactSolver:
    """For realisations of one problem, whose mean gives the shared preconditioner. Collective."""

    def __init__(self, problem: Discretisation, backend: Backend) -> None:
        typical, symmetric = problem.values.term(0), problem.symmetric
        self._problem, self._group, self._symmetric = problem, backend.group, symmetric
        self._operator = _operator(problem, typical, symmetric, backend)
        self._diagonal_entries = self._operator.pattern.diagonal_entries()
        self._typical_diagonal = typical[self._diagonal_entries, None]
        self._is_small = self._group.size == 1 and len(typical) <= _DIRECT_ENTRIES
        self._shared_lead = 2  # the shared preconditioner is given up once it fails more often than not
        most_rows = int(np.diff(self._operator.offsets).max())
        self.batch = min(max(_BATCH_ROWS // max(most_rows, 1), 1), LANES)  # samples that share a V-cycle

    @classmethod
    def for_true(cls, problem: Discretisation, backend: Backend) -> "ExactSolver":
        """For `Realisations.true`."""
        typical = problem.realise(np.zeros(len(problem.variables))) if problem.realise else problem
        return cls(typical, backend)

    @cached_property
    def _shared(self) -> MeanProblem:
        return _preconditioner(self._operator)

    def batches(self, rows: Array) -> Iterator[tuple[int, Array]]:
        """As many rows of parameters as `solve` takes, and the first one's number. Reports the progress."""
        for start in range(0, len(rows), self.batch):
            _say_solved(start / len(rows))
            yield start, rows[start : start + self.batch]
        _say_solved(1.0)

    def solve(self, cases: Realisations, like: Array | None = None) -> Solved:
        """At most `batch` of them. Corrections to the solutions `like` need only be as exact as those."""
        found = Solved(*np.full((2, *cases.loads.shape), np.nan))
        diagonals, typical = cases.entries[self._diagonal_entries], self._typical_diagonal
        ratios = np.divide(diagonals, typical, out=np.ones_like(diagonals), where=typical != 0)
        highest, lowest = column_maxima(ratios, self._group), -column_maxima(-ratios, self._group)
        finite = np.isfinite(cases.entries).all(axis=0) & np.isfinite(cases.loads).all(axis=0)
        todo = (self._group.sum(~finite) == 0) & ((lowest > 0) | (not self._problem.elliptic))
        if not self._operator.all_rows:
            return found
        least: Array = np.zeros(len(todo))
        if like is not None:
            least = column_maxima(like, self._group) + column_maxima(-like, self._group)
            todo &= np.isfinite(least)

        def attempt(columns: Array, correction: Callable[[Action], Correction]) -> None:
            multiply = self._multiplication(cases.entries, columns)
            sums = self._row_sums(cases.entries[:, columns])
            solved, done = self._refine(
                multiply, correction(multiply), cases.loads[:, columns], sums, least[columns]
            )
            found.u[:, columns[done]], found.noise[:, columns[done]] = (part[:, done] for part in solved)
            todo[columns[done]] = False

        alike = np.flatnonzero(todo & (highest < _LIKE_THE_MEAN * lowest))
        if len(alike) and not self._is_small and self._shared_lead > 0:
            sizes = np.sqrt(highest * np.abs(lowest))[alike]
            attempt(alike, lambda multiply: self._gmres(multiply, self._shared, sizes, shared=True))
            self._shared_lead += -1 if todo[alike].any() else 1
        for column in np.flatnonzero(todo):
            with self._own_corrections(cases.entries[:, column]) as corrections:
                for correction in corrections:
                    attempt(np.array([column]), correction)
                    if not todo[column]:
                        break
        return found

    def _matrix(self, entries: Array) -> sp.csr_matrix:
        return sp.csr_matrix(
            (entries, *self._pattern), shape=(self._operator.rows, self._operator.halo.extent)
        )

    @cached_property
    def _pattern(self) -> tuple[Array, Array]:
        pattern = self._operator.pattern
        kind = np.int32 if len(pattern.indices) < 2**31 else np.int64
        return pattern.indices.astype(kind), pattern.indptr.astype(kind)

    def _row_sums(self, entries: Array) -> Array:
        """What the matrices make of a constant, without the rounding of rows that should add up to 0."""
        starts = self._pattern[1][:-1]
        sums, sizes = (np.add.reduceat(part, starts) for part in (entries, np.abs(entries)))
        return np.where(np.abs(sums) > _ROW_ROUNDING * sizes, sums, 0.0)

    def _multiplication(self, entries: Array, columns: Array) -> Action:
        """Each column of a block by its own matrix."""
        matrices, operator = [self._matrix(entries[:, column]) for column in columns], self._operator

        def multiply(x: Array, out: Array) -> None:
            operator.halo.exchange(x)
            products = [matrix @ column for matrix, column in zip(matrices, x.T.copy(), strict=True)]
            out[: operator.rows] = np.transpose(products)

        return multiply

    @contextmanager
    def _own_corrections(self, entries: Array) -> Iterator[Iterator[Callable[[Action], Correction]]]:
        """Ever more robust ways to solve with one matrix."""
        if self._is_small:
            direct = _factorised(self._matrix(entries), self._symmetric and self._problem.elliptic)
            yield iter([lambda _: lambda residual, _: (direct(residual), True)] if direct else [])
            return
        # A backend keeps what it creates until it is left, and there may be thousands of samples.
        with select_backend(self._group, Options()) as backend:
            own = _preconditioner(_operator(self._problem, entries, self._symmetric, backend))

            def ladder() -> Iterator[Callable[[Action], Correction]]:
                while True:
                    yield lambda multiply: self._gmres(multiply, own, np.ones(1), shared=False)
                    if not own.strengthen():
                        return

            yield ladder()

    def _gmres(self, multiply: Action, mean: MeanProblem, sizes: Array, *, shared: bool) -> Correction:
        """The columns are one system, so each is scaled: its matrix by `sizes`, its residual to 1."""
        operator, rows = self._operator, self._operator.rows
        image = allocate(operator.halo.extent, len(sizes))

        def apply(x: Array, out: Array) -> None:
            multiply(x, image)
            mean.precondition(np.divide(image, sizes, out=image), out)

        restart, steps = (_SHARED_RESTART, _SHARED_STEPS) if shared else (_OWN_RESTART, _OWN_STEPS)
        work = Workspace(operator.halo.extent, np.float64)
        solver = Krylov(apply, lambda b, x: np.copyto(x, b), False, self._group, rows, work, restart)

        def correct(residual: Array, reduction: float) -> tuple[Array, bool]:
            step, left = (allocate(operator.halo.extent, len(sizes)) for _ in range(2))
            mean.precondition(residual / sizes, left)
            norms = np.sqrt(self._group.sum(np.square(left).sum(axis=0)))
            left /= np.where(norms > 0, norms, 1.0)
            reached = solver.improve(step, left, reduction, steps) <= reduction
            return step[:rows] * norms, reached

        return correct

    def _refine(
        self, multiply: Action, correct: Correction, loads: Array, sums: Array, least: Array
    ) -> tuple[Solved, Array]:
        """The solutions, and which of them can be trusted. Their ranges count as `least` or more."""
        rows, count = loads.shape
        u, image = (allocate(self._operator.halo.extent, count) for _ in range(2))
        noise, before = np.zeros((rows, count)), np.full(count, np.inf)
        offset = np.zeros(count)
        settled = stalled = np.zeros(count, dtype=bool)
        for number, reduction in enumerate(_REDUCTIONS):
            step, reached = correct(loads - image[:rows], reduction)
            if not reached or self._group.any(not np.isfinite(step).all()):
                break
            u[:rows] += step
            moved, high, low = (column_maxima(x, self._group) for x in (np.abs(step), u[:rows], -u[:rows]))
            if not number:
                # An offset times the rounding of a good conductor's rows would leak through a poor one.
                offset = (high - low) / 2
                u[:rows] -= offset
                loads = loads - offset * sums
            extent = np.maximum(high + low, np.maximum(least, _FLAT * np.abs(offset)))
            settled = (moved <= _SETTLED * extent) & (number > 0)
            stalled = (moved > before / 10) & (moved <= _NOISY * extent) & (number > 1)
            # A step that did not shrink is rounding. One that did leaves an error as much smaller again.
            noise = step * np.minimum(10 * moved / np.maximum(before, 1e-300), 1.0)
            if np.all(settled | stalled):
                break
            multiply(u, image)
            before = moved
        return Solved(u[:rows] + offset, noise), settled | stalled


def _factorised(matrix: sp.csr_matrix, definite: bool) -> Callable[[Array], Array] | None:
    """None if the matrix is singular, or is not `definite` as it should be."""
    from scipy.sparse.linalg import splu

    # Rows of one size, or penalty rows and good conductors would take all the pivots.
    scales = 1 / np.maximum(np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1]), 1e-300)
    try:
        factors = splu(
            (sp.diags(scales) @ matrix).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0 if definite else 0.1,
        )
    except RuntimeError:
        return None
    if definite and np.any(factors.U.diagonal() * matrix.diagonal()[np.argsort(factors.perm_c)] <= 0):
        return None
    return lambda residual: factors.solve(scales[:, None] * residual)
