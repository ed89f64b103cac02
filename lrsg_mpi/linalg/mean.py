"""The mean problem: the one spatial matrix that preconditions the whole system."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import COARSEST_ROWS, Level
from lrsg_mpi.errors import InputError
from lrsg_mpi.kernels.lanes import LANES
from lrsg_mpi.linalg.blocks import Workspace, allocate
from lrsg_mpi.linalg.direct import factorise
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.krylov import Action
from lrsg_mpi.linalg.sparse import SparseRows
from lrsg_mpi.linalg.term_values import TermValues
from lrsg_mpi.linalg.vcycle import VCycle
from lrsg_mpi.progress import pulse

_PANEL_BYTES = 2**22
_SKEW = 1e-11  # a matrix whose skew part is a smaller share of it is symmetric but for rounding


def _mean_weights(operator: KroneckerOperator) -> Array:
    """(1, 0, 0, ...) for a chaos of symmetric variables; for other G_l, each one's share of the mean."""
    stochastic = operator.system.stochastic
    if operator.system.symmetric:  # traces keep a definite system definite
        weights = np.array([matrix.diagonal().sum() for matrix in stochastic])
    else:
        weights = np.array([matrix.multiply(stochastic[0]).sum() for matrix in stochastic])
    return operator.group.broadcast(weights / (np.abs(weights).max() or 1.0))


class MeanProblem:
    """`sum_l weights[l] K_l`, divided by `scale` to suit single precision, with its AMG preconditioner."""

    def __init__(self, operator: KroneckerOperator, weights: Array | None = None) -> None:
        self.operator = operator
        self.weights = _mean_weights(operator) if weights is None else weights
        data = operator.system.values.combination(self.weights)
        self.scale = operator.group.max(np.abs(data).max(initial=0))
        if not 0 < self.scale < np.inf:
            raise InputError("The mean matrix is zero or not finite. Check the coefficients and their units.")
        data /= self.scale
        self.matrix = SparseRows(operator.pattern, data)
        # Dividing a lognormal field out of the equation leaves skew terms, but a symmetric mean.
        self.symmetric = operator.system.symmetric or (operator.system.elliptic and self._is_symmetric())
        self._resemblance: tuple[TermValues, Array] | None = None  # the K_l, and each one's share of the mean
        self.dtype: DTypeLike = np.float32
        self.fallback = ""  # what replaced the default preconditioner
        self.is_tried = False  # whether a solve has shown that the preconditioner works, or replaced it
        self._anisotropic = False
        self._cycles: dict[DTypeLike, VCycle] = {}
        self._panels = Workspace(operator.halo.extent, self.dtype)
        # Wide enough for one message to serve many columns, narrow enough to stay in the cache.
        most_rows = int(np.diff(operator.offsets).max())
        self.panel_width = LANES * max(1, _PANEL_BYTES // (4 * LANES * max(most_rows, 1)))

    def _is_symmetric(self) -> bool:
        """Whether `u^T K v = v^T K u` for random u and v, scaled so that all rows weigh alike."""
        operator, rows = self.operator, self.operator.rows
        diagonal = np.abs(self.matrix.data[operator.pattern.diagonal_entries()])
        vectors, images = allocate(operator.halo.extent, 2), allocate(rows, 2)
        vectors[:rows] = np.random.default_rng(operator.group.rank).standard_normal((rows, 2))
        vectors[:rows] /= np.sqrt(np.where(diagonal > 0, diagonal, 1))[:, None]
        self.matrix.multiply(vectors, images)
        products = operator.group.sum(vectors[:rows].T @ images)
        return bool(abs(products[0, 1] - products[1, 0]) <= _SKEW * math.sqrt(operator.all_rows))

    def give_up_symmetry(self) -> bool:
        """Leave CG, if only the mean is symmetric: it need not be definite then. Collective."""
        if self.operator.system.symmetric or not self.symmetric:
            return False
        self.symmetric = False
        self.forget_levels()
        self._cycles.clear()
        return True

    def serve(self, operator: KroneckerOperator) -> None:
        """Keep the preconditioner for an operator from `in_basis`. The mean must be term 0 of both."""
        self.operator, self.weights = operator, np.eye(operator.terms)[0]
        vars(self).pop("stochastic_factor", None)

    def _global_rows(self) -> sp.csr_matrix:
        system = self.operator.system
        shape = (system.rows, self.operator.all_rows)
        return sp.csr_matrix((self.matrix.data, system.indices, system.indptr), shape=shape)

    @cached_property
    def levels(self) -> list[Level]:
        backend, near_null = self.operator.backend, self.operator.system.near_null
        matrix, first, levels = self._global_rows(), self.operator.system.coarsening, []
        # Aggregates of second-order nodes approximate badly, and the iterations then grow with the mesh.
        if first and self.symmetric and not self._anisotropic and first.prolongator.shape[1] > COARSEST_ROWS:
            levels = [Level(matrix, first.prolongator, first.restrictor)]
            (matrix,) = backend.coarsen([matrix], [*levels, Level(first.restrictor)])
        return levels + backend.levels(
            matrix, self.symmetric, anisotropic=self._anisotropic, near_null=near_null
        )

    def forget_levels(self) -> None:
        """The cycles have their own copies. One in another precision would have to coarsen anew."""
        vars(self).pop("levels", None)

    @cached_property
    def _column_solver(self) -> Callable[[Array], Array] | None:
        backend, near_null = self.operator.backend, self.operator.system.near_null
        return backend.column_solver(self._global_rows(), self.symmetric, near_null)

    @property
    def by_columns(self) -> bool:
        return self._column_solver is not None

    def cycle(self) -> Action:
        """The preconditioner of the scaled matrix, for panels in `dtype`. Collective."""
        if self.by_columns:
            return self._each_column
        if self.dtype not in self._cycles:
            operator = self.operator
            gauss_seidel = self.symmetric and not self._anisotropic
            self._cycles[self.dtype] = VCycle(
                self.matrix, self.levels, operator.backend, gauss_seidel, self.dtype
            )
        return self._cycles[self.dtype]

    def strengthen(self) -> bool:
        """Move to a more robust preconditioner, if there is one and the user chose none. Collective."""
        if self.by_columns or self.operator.backend.preconditioner_is_chosen:
            return False
        if self.symmetric and not self._anisotropic:
            self._anisotropic, self.fallback = True, "AMG along the strong connections, with ILU smoothing"
            self.forget_levels()
        elif found := self.operator.backend.last_resort(self._global_rows(), self.symmetric):
            self.fallback, self._column_solver = found
        else:
            return False
        self._cycles.clear()
        return True

    def _each_column(self, b: Array, x: Array) -> None:
        assert self._column_solver is not None
        rows = self.operator.rows
        x[:rows] = 0
        for column in np.flatnonzero(self.operator.group.sum(b[:rows].any(axis=0))):
            x[:rows, column] = self._column_solver(b[:rows, column].astype(np.float64))

    def panels(self, columns: int) -> tuple[Array, Array]:
        """Two reusable blocks in `dtype` with at least `columns` columns, in whole groups of lanes."""
        if self._panels.dtype != self.dtype:
            self._panels = Workspace(self.operator.halo.extent, self.dtype)
        width = -(-columns // LANES) * LANES
        return self._panels.block(0, width), self._panels.block(1, width)

    def precondition(self, b: Array, x: Array) -> None:
        """`x ~ K^-1 b` for the unscaled matrix, by one cycle, on double-precision blocks of any width."""
        rows, cycle = self.operator.rows, self.cycle()
        size = self.operator.group.max(max(b[:rows].max(initial=0), -b[:rows].min(initial=0))) or 1.0
        for start in range(0, b.shape[1], self.panel_width):
            count = min(self.panel_width, b.shape[1] - start)
            given, found = self.panels(count)
            given[:, count:] = 0
            np.multiply(
                b[:rows, start : start + count], 1 / size, out=given[:rows, :count], casting="same_kind"
            )
            cycle(given, found)
            pulse((start + count) / b.shape[1])
            np.multiply(
                found[:rows, :count], size / self.scale, out=x[:rows, start : start + count], dtype=x.dtype
            )

    @cached_property
    def stochastic_factor(self) -> sp.csr_matrix:
        """The G for which `G (x) K` is nearest to the system in the Frobenius norm (Ullmann, 2010).

        Unlike the identity, it takes in the part of each K_l that looks like the mean.
        """
        data, values = self.matrix.data, self.operator.system.values
        if self._resemblance is None or self._resemblance[0] is not values:
            by_place = np.bincount(values.places, data, len(values.table))
            products = self.operator.group.sum(np.append(by_place @ values.table, data @ data))
            self._resemblance = values, products[:-1] / (products[-1] * self.scale)
        return self.operator.stochastic_sum(self._resemblance[1])


class DirectMeanProblem(MeanProblem):
    """For a small system on one process: the preconditioner is a sparse factorisation."""

    @cached_property
    def _factors(self) -> Callable[[Array], Array]:
        return factorise(self._global_rows())

    def precondition(self, b: Array, x: Array) -> None:
        np.divide(self._factors(b), self.scale, out=x)
