"""One AMG V-cycle on all columns of a block at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Backend, Level
from lrsg_mpi.backends.group import Group
from lrsg_mpi.linalg.blocks import Workspace
from lrsg_mpi.linalg.direct import dense_inverse
from lrsg_mpi.linalg.smoothers import GaussSeidel, IncompleteLU, Smoother
from lrsg_mpi.linalg.sparse import SparseRows

_LARGEST_DENSE = 1500  # where coarsening stalls above this, the last level is only smoothed


@dataclass
class _Stage:
    matrix: SparseRows
    gauss_seidel: bool
    work: Workspace
    restrictor: SparseRows | None = None  # negated: smoothers give A x - b
    prolongator: SparseRows | None = None

    @cached_property
    def smoother(self) -> Smoother:
        return (GaussSeidel if self.gauss_seidel else IncompleteLU)(self.matrix, self.work.dtype)


class VCycle:
    """A V(1, 1) cycle on a backend's levels. Creating it is collective; `prepare` is local."""

    def __init__(
        self,
        finest: SparseRows,
        levels: Sequence[Level],
        backend: Backend,
        gauss_seidel: bool,
        dtype: DTypeLike,
    ) -> None:
        self._group = backend.group
        offsets = [self._group.offsets(level.matrix.shape[0]) for level in levels]
        self._stages: list[_Stage] = []
        extent = 0  # of the blocks that the finer level's prolongator reads
        for depth, level in enumerate(levels):
            matrix = SparseRows.distribute(level.matrix, offsets[depth], backend) if depth else finest
            stage = _Stage(matrix, gauss_seidel, Workspace(max(extent, matrix.pattern.halo.extent), dtype))
            if level.prolongator is not None and level.restrictor is not None:
                stage.restrictor = SparseRows.distribute(-level.restrictor, offsets[depth], backend).astype(
                    dtype
                )
                stage.prolongator = SparseRows.distribute(
                    level.prolongator, offsets[depth + 1], backend
                ).astype(dtype)
                stage.work.extent = max(stage.work.extent, stage.restrictor.pattern.halo.extent)
                extent = stage.prolongator.pattern.halo.extent
            self._stages.append(stage)
        self._own = slice(*offsets[-1][self._group.rank : self._group.rank + 2])
        self._inverse = None
        if offsets[-1][-1] <= _LARGEST_DENSE:
            self._inverse = _gathered_inverse(levels[-1].matrix, self._group)[:, self._own].copy()

    def prepare(self) -> None:
        """Factor the smoothers now rather than in the first cycle."""
        for stage in self._stages if self._inverse is None else self._stages[:-1]:
            _ = stage.smoother

    def __call__(self, b: Array, x: Array, depth: int = 0) -> None:
        """`x = M^-1 b`; x has room for ghost rows."""
        stage, columns = self._stages[depth], b.shape[1]
        if self._inverse is not None and stage is self._stages[-1]:
            rows = stage.matrix.pattern.rows
            x[:rows] = self._group.sum(self._inverse @ b[:rows])[self._own]
            return
        excess = stage.work.block(0, columns)
        stage.smoother.start(b, x, excess)
        if stage.restrictor is not None and stage.prolongator is not None:
            coarse_b, coarse_x = (self._stages[depth + 1].work.block(number, columns) for number in (1, 2))
            stage.restrictor.multiply(excess, coarse_b)
            self(coarse_b, coarse_x, depth + 1)
            stage.prolongator.multiply(coarse_x, x, add=True)
        stage.smoother.finish(b, x, excess)


def _gathered_inverse(rows: sp.csr_matrix, group: Group) -> Array:
    parts = group.gather(rows.toarray())
    return group.decide(lambda: [dense_inverse(np.vstack(parts))])[0]
