"""Solving the mean problem for the part of a residual that matters."""

import math

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import NotDefinite
from lrsg_mpi.kernels import loops
from lrsg_mpi.kernels.lanes import LANES
from lrsg_mpi.linalg.blocks import Workspace, allocate, pieces, write_product
from lrsg_mpi.linalg.krylov import Krylov
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.progress import pulse

_MOST_CYCLES = 30  # for one panel; a preconditioner that needs more has failed
_INNER_RESTART = 6  # of GMRES: each step more takes two panels of memory


class Corrector:
    """Finds D and W with `K D W^T ~ R`, where K is the scaled mean matrix.

    The columns of `R W` fall fast in weight. The last are dropped, and each panel of the others gets only
    as many V-cycles as its weight calls for. V-cycles are cheap beside the coupling that follows.
    """

    def __init__(self, mean: MeanProblem) -> None:
        self._mean, self._operator = mean, mean.operator
        self._should_check = True
        self._prepare()

    def check_precision_next(self) -> None:
        """Have the next correction test whether single precision resolves the matrix, as the first does."""
        self._should_check = True

    def _prepare(self) -> None:
        operator, mean = self._operator, self._mean
        self._work = Workspace(operator.halo.extent, mean.dtype)
        self._solver = Krylov(
            mean.matrix.astype(mean.dtype).multiply,
            mean.cycle(),
            mean.symmetric,
            operator.group,
            operator.rows,
            Workspace(operator.halo.extent, mean.dtype),
            _INNER_RESTART,
        )

    def correct(self, residual: Array, gram: Array, error: float) -> tuple[Array, Array]:
        """D and W that leave about `error` of the residual's first columns, given their Gram matrix."""
        operator, mean, rank = self._operator, self._mean, len(gram)

        def choose() -> list[Array]:
            values, vectors = np.linalg.eigh(gram)
            values, vectors = np.maximum(values[::-1], 0), vectors[:, ::-1]
            tails = np.append(np.cumsum(values[::-1])[::-1], 0)
            count = max(1, int(np.count_nonzero(tails > 0.5 * error**2)))
            # A panel's spare lanes are free in the V-cycle, but not in the coupling.
            count = min(count if count < LANES // 2 else -(-count // LANES) * LANES, rank)
            return [vectors[:, :count], tails[count]]

        directions, dropped = operator.group.decide(choose)
        count = directions.shape[1]
        block = self._work.block(0, count)
        write_product(block[: operator.rows], residual, directions.astype(residual.dtype))
        starts = range(0, count, mean.panel_width)
        target = math.sqrt((error**2 - dropped) / len(starts))
        for start in starts:
            columns = slice(start, min(start + mean.panel_width, count))
            if not self._solve(block, columns, target, self._should_check and not start):
                self._prepare()
                return self.correct(residual, gram, error)
            pulse(columns.stop / count)
        self._should_check, mean.is_tried = False, True
        return block, directions

    def _solve(self, block: Array, columns: slice, target: float, check: bool) -> bool:
        """Replace some columns of `block` by their solution. False if the preconditioner had to change."""
        rows, count = self._operator.rows, columns.stop - columns.start
        single = self._mean.dtype == np.float32
        b, x = self._mean.panels(count)
        loops.copy_columns(block, columns.start, b[:rows], 0)
        norm = self._solver.norm(b)
        given = b.copy() if check and single else None
        x.fill(0)
        goal = min(target, 0.9 * norm)
        try:
            left = self._solver.improve(x, b, goal, _MOST_CYCLES, norm=norm)
        except NotDefinite:
            if single:
                self._mean.dtype = np.float64
            elif not self._mean.give_up_symmetry():
                raise
            return False
        if not left <= goal and self._mean.strengthen():
            return False
        if single and (
            not left < math.inf
            or (given is not None and self._true_residual(x, given) > max(0.3 * norm, 2 * left))
        ):
            self._mean.dtype = np.float64
            return False
        loops.copy_columns(x, 0, block[:rows], columns.start)
        return True

    def _true_residual(self, x: Array, b: Array) -> float:
        operator = self._operator
        operator.halo.exchange(x)
        indptr, indices, data = self._mean.matrix.arrays
        squares = 0.0
        for piece in pieces(operator.rows, 8 * x.shape[1]):
            out = allocate(piece.stop - piece.start, x.shape[1])
            loops.excess(indptr[piece.start : piece.stop + 1], indices, data, x, b[piece], out)
            squares += float(np.vdot(out, out))
        return math.sqrt(operator.group.total(squares))
