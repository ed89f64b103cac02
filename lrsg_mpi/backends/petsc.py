"""The distributed backend: PETSc's halos and GAMG's levels."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import COARSEST_ROWS, Backend, Halo, Level, NearNull
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.near_null import WholeNodes
from lrsg_mpi.backends.petsc_halo import PetscHalo
from lrsg_mpi.backends.petsc_objects import attach_modes
from lrsg_mpi.backends.petsc_options import (
    PREFIX,
    is_solver_option,
    only_shapes_levels,
    parse_options,
    requested_options,
    was_used,
)
from lrsg_mpi.backends.petsc_start import petsc_is_running, start_petsc
from lrsg_mpi.errors import InputError

_GAMG = {"ksp_type": "preonly", "pc_type": "gamg", "pc_gamg_coarse_eq_limit": str(COARSEST_ROWS)}
# Smaller aggregates save a third of the cycles. In 3D they would fill the coarse matrices.
_GAMG_PLANAR = {"pc_gamg_aggressive_coarsening": "0", "pc_gamg_esteig_ksp_max_it": "4"}
_GAMG_STRONG = {"pc_gamg_threshold": "0.05"}
# GAMG's defaults diverge on convection; these follow the strong connections and smooth along the wind.
_GAMG_CONVECTION = {"pc_gamg_threshold": "0.02"}
_ILU_SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": "1",
    "mg_levels_pc_type": "bjacobi",
}
# The block V-cycle brings its own smoothers, so PETSc need not prepare any.
_NO_SMOOTHER = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "none"}


class PetscBackend(Backend):
    name = "petsc"

    def __init__(self, group: Group, options: str) -> None:
        self.group = group
        self._comm = getattr(group, "comm", MPI.COMM_SELF)
        self._options = group.from_root(lambda: requested_options(options))
        self.preconditioner_is_chosen = any(name.startswith(("pc_", "mg_")) for name in self._options)
        self._solver_options = {
            name: value for name, value in self._options.items() if is_solver_option(name)
        }
        general = {name: value for name, value in self._options.items() if not is_solver_option(name)}
        self._too_late = sorted(general.keys() & parse_options(options).keys()) if petsc_is_running() else []
        # The environment's options serve the caller's own PETSc objects too.
        self._petsc = start_petsc(group.from_root(lambda: requested_options("")) | general, self._comm)
        self._unused = set(self._options) - set(self._too_late)
        self._general = general
        # Destroyed in order on leaving: PETSc's destructors are collective, the garbage collector is not.
        self._owned = ExitStack()

    def __exit__(self, *failure: object) -> None:
        self._owned.close()

    @property
    def largest_index(self) -> int:
        return int(np.iinfo(self._petsc.IntType).max)

    def halo(self, ghosts: Array, offsets: Array) -> Halo:
        halo = PetscHalo(self._petsc, self._comm, ghosts, offsets, self.largest_index)
        self._owned.callback(halo.destroy)
        return halo

    def levels(
        self,
        matrix: sp.csr_matrix,
        symmetric: bool,
        *,
        anisotropic: bool = False,
        near_null: NearNull | None = None,
    ) -> list[Level]:
        if matrix.shape[1] <= COARSEST_ROWS and not self._solver_options:
            return [Level(matrix)]
        shaping = {
            name: value for name, value in self._solver_options.items() if only_shapes_levels(name, value)
        }
        options = (
            self._defaults(matrix, symmetric) | (_GAMG_STRONG if anisotropic else {}) | _NO_SMOOTHER | shaping
        )
        nodes = near_null and WholeNodes(matrix, near_null, self.group)
        with ExitStack() as owned:
            with self._configured(options):
                multigrid = self._solver(nodes or matrix, symmetric, owned).getPC()
            owned.callback(multigrid.destroy)
            levels = [Level(matrix)]
            for index in range(multigrid.getMGLevels() - 1, 0, -1):
                smoother = multigrid.getMGSmoother(index - 1)
                prolongator, (coarse, same) = multigrid.getMGInterpolation(index), smoother.getOperators()
                restrictor = prolongator.transpose(self._petsc.Mat())
                if coarse.getSize()[0]:
                    levels[-1].prolongator, levels[-1].restrictor = _rows(prolongator), _rows(restrictor)
                    levels.append(Level(_rows(coarse)))
                for handle in (smoother, prolongator, restrictor, coarse, same):
                    handle.destroy()
        return nodes.unpadded(levels, matrix) if nodes else levels

    def coarsen(self, matrices: Iterable[sp.csr_matrix], levels: Sequence[Level]) -> list[sp.csr_matrix]:
        coarse = []
        with ExitStack() as owned:
            prolongators = [
                self._matrix(level.prolongator, coarser.matrix.shape[0], owned)
                for level, coarser in pairwise(levels)
            ]
            for matrix in matrices:
                with ExitStack() as products:
                    product = self._matrix(matrix, matrix.shape[0], products)
                    for prolongator in prolongators:
                        product = (product.ptap if hasattr(product, "ptap") else product.PtAP)(prolongator)
                        products.callback(product.destroy)
                    coarse.append(_rows(product))
        return coarse

    def column_solver(
        self, matrix: sp.csr_matrix, symmetric: bool, near_null: NearNull | None = None
    ) -> Callable[[Array], Array] | None:
        if all(only_shapes_levels(name, value) for name, value in self._solver_options.items()):
            return None
        options = (
            self._defaults(matrix, symmetric) | ({} if symmetric else _ILU_SMOOTHER) | self._solver_options
        )
        nodes = near_null and WholeNodes(matrix, near_null, self.group)
        solve = self._configured_solver(nodes or matrix, symmetric, options)
        if solve is None:
            raise InputError("The preconditioner that the PETSc options ask for breaks down. Choose another.")
        return nodes.around(solve) if nodes else solve

    def last_resort(
        self, matrix: sp.csr_matrix, symmetric: bool
    ) -> tuple[str, Callable[[Array], Array]] | None:
        has = self._petsc.Sys.hasExternalPackage
        if self.can_factor(matrix) and has("mumps"):
            name, options = "a direct solver", {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        elif self.can_factor(matrix):  # on one process, so that its memory does not multiply
            name, options = "a direct solver", {"pc_type": "telescope", "telescope_pc_type": "lu"}
            options |= {
                "pc_telescope_reduction_factor": str(self.group.size),
                "telescope_ksp_type": "preonly",
            }
        elif has("hypre"):
            name, options = "hypre's BoomerAMG", {"pc_type": "hypre"}
        else:
            return None
        solve = self._configured_solver(matrix, symmetric, {"ksp_type": "preonly", **options})
        return (name, solve) if solve else None

    def _configured_solver(
        self, matrix: sp.csr_matrix | WholeNodes, symmetric: bool, options: Mapping[str, str | None]
    ) -> Callable[[Array], Array] | None:
        """PETSc's own solver for one column, or None if it breaks down."""
        # Some options are read only when the solver is first applied.
        self._owned.enter_context(self._configured(options))
        solver = self._solver(matrix, symmetric, self._owned)
        b, x = (self._petsc.Vec().createMPI(matrix.shape, comm=self._comm) for _ in range(2))
        self._owned.callback(b.destroy)
        self._owned.callback(x.destroy)

        def solve(column: Array) -> Array:
            b.setArray(column)
            with self._blaming_options():
                solver.solve(b, x)
            return np.array(x.getArray(readonly=True))

        works = np.isfinite(self.group.total(solve(np.ones(matrix.shape[0])).sum()))
        self._note_used(options)
        return solve if works else None

    def warnings(self) -> list[str]:
        self._unused -= {name for name in self._general if was_used(self._petsc, name)}
        # Some are read on rank 0 alone, and some only when PETSc ends.
        unused = set.intersection(*map(set, self.group.allgather(sorted(self._unused))))
        names = [name for name in sorted(unused) if not name.startswith(("options_", "memory_view"))]
        found = {
            "PETSc did not use these options; check their spelling": names,
            "PETSc was already running, so these options had no effect": self._too_late,
        }
        return [f"{text}: -{', -'.join(listed)}." for text, listed in found.items() if listed]

    def _defaults(self, matrix: sp.csr_matrix, symmetric: bool) -> dict[str, str]:
        if not symmetric:
            return _GAMG | _GAMG_CONVECTION
        return _GAMG | _GAMG_PLANAR if self.is_planar(matrix) else _GAMG

    @contextmanager
    def _configured(self, options: Mapping[str, str | None]) -> Iterator[None]:
        """Set our solver's options, and leave PETSc's database as it was found."""
        database = self._petsc.Options(PREFIX)
        before = {name: database.getString(name) for name in options if database.hasName(name)}
        for name, value in options.items():
            database.delValue(name)
            database.setValue(name, value)
        try:
            yield
            self._note_used(options)
        finally:
            for name in options:
                database.delValue(name)
            for name, value in before.items():
                database.setValue(name, value)

    def _note_used(self, names: Iterable[str]) -> None:
        self._unused -= {
            name for name in self._unused.intersection(names) if was_used(self._petsc, PREFIX + name)
        }

    @contextmanager
    def _blaming_options(self) -> Iterator[None]:
        try:
            yield
        except self._petsc.Error as error:
            if not self._solver_options:
                raise
            given = " ".join(f"-{name} {value or ''}".strip() for name, value in self._solver_options.items())
            lines = [line.split("] ", 1)[-1].strip() for line in str(error).splitlines()]
            cause = " ".join(line for line in lines[1:] if "() at " not in line and "() line " not in line)
            raise InputError(f"PETSc refuses the options '{given}': {cause or error}") from None

    def _matrix(self, rows: Any, own_columns: int, owned: ExitStack) -> Any:
        if self.group.max(max(rows.nnz, rows.shape[1])) > self.largest_index:
            raise InputError(
                "The matrix is too large for this PETSc's 32-bit indices. "
                "Use more processes, or a PETSc configured --with-64-bit-indices."
            )
        index = self._petsc.IntType
        csr = (rows.indptr.astype(index, copy=False), rows.indices.astype(index, copy=False), rows.data)
        sizes = ((rows.shape[0], None), (own_columns, rows.shape[1]))
        matrix = self._petsc.Mat().createAIJ(sizes, csr=csr, comm=self._comm)
        owned.callback(matrix.destroy)
        return matrix

    def _solver(self, rows: sp.csr_matrix | WholeNodes, symmetric: bool, owned: ExitStack) -> Any:
        if isinstance(rows, WholeNodes):
            matrix = self._matrix(rows.blocks.tocsr(), rows.shape[0], owned)
            attach_modes(matrix, rows.block_size, rows.modes, owned)
        else:
            matrix = self._matrix(rows, rows.shape[0], owned)
        matrix.setOptionsPrefix(PREFIX)
        if symmetric:
            matrix.setOption(self._petsc.Mat.Option.SPD, True)
        solver = self._petsc.KSP().create(self._comm)
        owned.callback(solver.destroy)
        solver.setOptionsPrefix(PREFIX)
        solver.setOperators(matrix)
        with self._blaming_options():
            solver.setFromOptions()
            solver.setUp()
        return solver


def _rows(matrix: Any) -> sp.csr_matrix:
    indptr, indices, data = matrix.getValuesCSR()
    return sp.csr_matrix((data, indices, indptr), shape=(len(indptr) - 1, matrix.getSize()[1]))
