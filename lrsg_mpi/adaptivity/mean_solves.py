"""Solves with the mean matrix that are accurate in the units of the solution.

A residual is blind to a poor conductor, to a body that only a poor conductor holds, and to whatever stands
beside penalty rows. How blind is measured once, on a problem whose solution is known to be 1.
"""

import math
from collections.abc import Callable

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import NotDefinite
from lrsg_mpi.kernels.lanes import LANES
from lrsg_mpi.linalg.blocks import Workspace, allocate
from lrsg_mpi.linalg.krylov import Krylov
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.linalg.sparse import SparseRows
from lrsg_mpi.progress import pulse

_ENOUGH = 0.15  # the largest nodal error of the known problem; these solves only serve estimates
_REDUCTIONS = (1e-2, 1e-3, 1e-5, 1e-8, 1e-11, 1e-14)  # of the residual, tried in turn
_BEYOND_SINGLE = 1e-4  # a problem that needs a deeper reduction gets a V-cycle in double precision
_HIGH_CONTRAST = 1e4  # and so does one whose diagonal spans more than this
_STEPS_PER_DIGIT = 12
_RESTART = 20
_SAME = 1e-12
# What the rounding errors of a row's entries leave of their sum, typically.
_ROW_ROUNDING = 0.05 * math.ulp(1.0)
_ZERO_SUM = 30 * math.ulp(1.0)


class MeanSolver:
    """All methods are collective. `is_trusted` is false if no preconditioner solves the known problem.

    `rounding` is each row's relative error from the rounding of the matrix, which no iteration removes.
    """

    def __init__(self, mean: MeanProblem) -> None:
        self._mean = mean
        operator, group = mean.operator, mean.operator.group
        self.diagonal = np.abs(mean.matrix.data[operator.pattern.diagonal_entries()])
        self.diagonal[self.diagonal == 0] = 1.0
        self.contrast = group.max(self.diagonal.max(initial=0)) * group.max(
            (1 / self.diagonal).max(initial=0)
        )
        if self.contrast > _HIGH_CONTRAST:
            mean.dtype = np.float64
        else:
            mean.forget_levels()
        self._reduction: float | None = None
        self.is_trusted, self.rounding = False, np.zeros(operator.rows)
        self._waiting: Array | None = None  # a column that its solution will replace

    def solve(self, loads: Array, entries: Array | None = None) -> Array:
        """About `K^-1 loads`, each column to a few per cent.

        `entries` may give another K than the mean. The first call measures the blindness too.
        """
        mean = self._mean
        if self._waiting is not None and entries is None and loads.shape[1] % LANES:
            waiting, self._waiting = self._waiting, None
            found = self.solve(np.column_stack([loads, waiting]))
            waiting[:] = found[:, -1]
            return found[:, :-1]
        if self._reduction is None:
            if entries is None:
                return self._solve_beside_known(loads)
            self._solve_beside_known(loads[:, :0])
        assert self._reduction is not None
        matrix = mean.matrix if entries is None else SparseRows(mean.operator.pattern, entries / mean.scale)
        found, reached = self._iterate(matrix, loads, self._reduction)
        if not reached and mean.dtype != np.float64:
            mean.dtype = np.float64
            return self.solve(loads, entries)
        return found

    def solve_later(self, load: Array, entries: Array | None = None) -> Callable[[], Array]:
        """`solve` for one column. It waits for a spare lane in another solve, where it costs nothing."""
        column = load.copy()
        if entries is None and self._waiting is None:
            self._waiting = column
        else:
            column = self.solve(column[:, None], entries)[:, 0]

        def solution() -> Array:
            if self._waiting is column:
                self._waiting = None
                column[:] = self.solve(column[:, None])[:, 0]
            return column

        return solution

    def is_mean(self, diagonal: Array) -> bool:
        """Whether this is the mean's diagonal, so that the mean may stand in for its matrix."""
        is_same = np.allclose(np.abs(diagonal) / self._mean.scale, self.diagonal, rtol=_SAME, atol=0)
        return not self._mean.operator.group.any(not is_same)

    def _solve_beside_known(self, loads: Array) -> Array:
        mean, operator = self._mean, self._mean.operator
        known = np.column_stack([self.diagonal, self.diagonal])
        mean.matrix.multiply(np.ones((operator.halo.extent, 2)), known)
        known[:, 1] = self.diagonal
        known *= mean.scale
        self._reduction = _REDUCTIONS[0]
        found = np.hstack([known, loads])
        self._iterate(mean.matrix, found, self._reduction, out=found)
        is_first_enough = self._accepts(found)
        while not self.is_trusted and not self._calibrate(known) and mean.strengthen():
            pass
        if self.is_trusted and self.contrast > _HIGH_CONTRAST:
            is_first_enough, mean.dtype = is_first_enough and mean.dtype == np.float64, np.float64
            self.rounding = self.rounding + np.abs(self.solve(self._stray_row_sums()[:, None])[:, 0])
        return found[:, 2:] if is_first_enough else self.solve(loads)

    def slack(self, resolution: float) -> float:
        """The share by which products with the random terms may be off."""
        if self._reduction is None:
            self._solve_beside_known(np.empty((len(self.diagonal), 0)))
        return resolution / self.contrast if self.is_trusted else 0.0

    def _stray_row_sums(self) -> Array:
        """Where a row's sum is zero but for rounding: that leaks from a body at a large offset."""
        mean, pattern = self._mean, self._mean.operator.pattern
        entries = mean.operator.system.values.combination(mean.weights).astype(np.longdouble)
        sums = np.add.reduceat(entries, pattern.indptr[:-1].astype(np.int64)) if pattern.rows else entries
        return np.where(np.abs(sums) < _ZERO_SUM * mean.scale * self.diagonal, sums, 0.0).astype(np.float64)

    def _calibrate(self, known: Array) -> bool:
        for self._reduction in _REDUCTIONS[1:]:
            if self._reduction < _BEYOND_SINGLE:
                self._mean.dtype = np.float64
            found, reached = self._iterate(self._mean.matrix, known, self._reduction)
            if self._accepts(found) or (not reached and self._mean.dtype == np.float64):
                break
        return self.is_trusted

    def _accepts(self, found: Array) -> bool:
        operator = self._mean.operator
        self.rounding = _ROW_ROUNDING * np.abs(found[:, 1])
        self.is_trusted = operator.group.max(np.abs(found[:, 0] - 1).max(initial=0)) < _ENOUGH
        if self.is_trusted:
            # A barrier of one cell shows in no diagonal entry. Without one, this is about 1 at most.
            hidden = operator.group.max(np.abs(found[:, 1]).max(initial=0)) / operator.all_rows
            self.contrast = max(self.contrast, hidden)
        return self.is_trusted

    def _iterate(
        self, matrix: SparseRows, loads: Array, reduction: float, out: Array | None = None
    ) -> tuple[Array, bool]:
        """A panel at a time, in the V-cycle's precision. One Krylov method serves a panel's columns."""
        mean, operator, rows = self._mean, self._mean.operator, self._mean.operator.rows
        sizes = np.sqrt(operator.group.sum(np.einsum("ij,ij->j", loads, loads)))
        sizes[sizes == 0] = 1.0
        work, multiply = Workspace(operator.halo.extent, mean.dtype), matrix.astype(mean.dtype).multiply
        solver = Krylov(multiply, mean.cycle(), mean.symmetric, operator.group, rows, work, _RESTART)
        steps = round(_STEPS_PER_DIGIT * (1 - math.log10(reduction)))
        found, reached = allocate(rows, loads.shape[1]) if out is None else out, True
        for start in range(0, loads.shape[1], mean.panel_width):
            count = min(mean.panel_width, loads.shape[1] - start)
            columns, (b, x) = slice(start, start + count), mean.panels(count)
            x.fill(0)
            b[:, count:] = 0
            np.divide(loads[:, columns], sizes[columns], out=b[:rows, :count], casting="same_kind")
            target = reduction * solver.norm(b)
            try:
                reached &= solver.improve(x, b, target, steps) <= target
            except NotDefinite:  # by rounding, where the contrast nears its limit
                reached = False
            np.multiply(x[:rows, :count], sizes[columns] / mean.scale, out=found[:, columns])
            pulse(columns.stop / loads.shape[1])
        return found, reached
