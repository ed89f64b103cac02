"""The embedded backend: one process, with PyAMG's levels."""

from collections.abc import Callable, Iterable, Sequence

import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import COARSEST_ROWS, Backend, Halo, Level, NearNull
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.near_null import WholeNodes


class SerialBackend(Backend):
    name = "serial"

    def __init__(self, ignored: str = "") -> None:
        self.group = Group()
        self._ignored = ignored.strip()

    def warnings(self) -> list[str]:
        if not self._ignored:
            return []
        return [f"PETSC_OPTIONS ({self._ignored}) has no effect: this solve ran on the embedded backend."]

    def halo(self, ghosts: Array, offsets: Array) -> Halo:
        return Halo(int(offsets[-1]))

    def levels(
        self,
        matrix: sp.csr_matrix,
        symmetric: bool,
        *,
        anisotropic: bool = False,
        near_null: NearNull | None = None,
    ) -> list[Level]:
        if matrix.shape[0] <= COARSEST_ROWS:
            return [Level(matrix)]
        import pyamg

        common = {"max_coarse": COARSEST_ROWS, "max_levels": 25, "presmoother": None, "postsmoother": None}
        copy = sp.csr_matrix((matrix.data, matrix.indices, matrix.indptr), shape=matrix.shape, copy=True)
        nodes = near_null and WholeNodes(copy, near_null, self.group)
        if nodes:
            common["max_coarse"] = COARSEST_ROWS // nodes.modes.shape[1]  # it counts blocks
            strength = ("symmetric", {"theta": 0.05 if anisotropic else 0.0})
            smooth = ("jacobi", {"omega": 1.7, "weighting": "local"})
            solver = pyamg.smoothed_aggregation_solver(
                nodes.blocks, nodes.modes, strength=strength, smooth=smooth, improve_candidates=None, **common
            )
        elif symmetric and not anisotropic:
            # Local weights need no eigenvalue estimate, which would draw from NumPy's global generator.
            smooth = ("jacobi", {"omega": 1.7, "weighting": "local"})
            solver = pyamg.smoothed_aggregation_solver(copy, smooth=smooth, improve_candidates=None, **common)
        else:
            # Classical coarsening follows the wind and stretched cells; aggregation does not.
            classical = ("classical", {"theta": 0.25, "norm": "min"})
            solver = pyamg.ruge_stuben_solver(copy, strength=classical, **common)
        levels = [Level(matrix)]
        for fine, coarse in zip(solver.levels, solver.levels[1:], strict=False):
            if not coarse.A.count_nonzero():  # nothing was connected strongly enough to coarsen
                break
            levels[-1].prolongator = sp.csr_matrix(fine.P)
            levels[-1].restrictor = sp.csr_matrix(fine.P.T)
            levels.append(Level(sp.csr_matrix(coarse.A)))
        return nodes.unpadded(levels, matrix) if nodes else levels

    def last_resort(
        self, matrix: sp.csr_matrix, symmetric: bool
    ) -> tuple[str, Callable[[Array], Array]] | None:
        from scipy.sparse.linalg import splu

        try:
            return ("a direct solver", splu(matrix.tocsc()).solve) if self.can_factor(matrix) else None
        except RuntimeError:  # singular
            return None

    def coarsen(self, matrices: Iterable[sp.csr_matrix], levels: Sequence[Level]) -> list[sp.csr_matrix]:
        coarse = []
        for matrix in matrices:
            for level in levels[:-1]:
                matrix = level.restrictor @ (matrix @ level.prolongator)
            coarse.append(matrix)
        return coarse
