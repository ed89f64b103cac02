"""Where a system's unknowns are. Only rank 0 knows."""

from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.problems.mesh import Mesh, file_mesh, grid_of
from lrsg_mpi.readers.matrix_input import is_path, label, load_matrix
from lrsg_mpi.readers.mesh_files import SUFFIXES

_MOST_STRANGERS = 0.3  # the share of couplings between nodes of no common cell that passes without a word


@dataclass(frozen=True)
class SystemMesh:
    """The nodes' coordinates, and the mesh if there are cells too."""

    points: Array
    grid: Grid | None = None

    @classmethod
    def load(cls, given: Any) -> "SystemMesh":
        """From a `Mesh`, a mesh file, or a table of coordinates in any form that a matrix may have."""
        if isinstance(given, SystemMesh):
            return given
        if is_path(given) and Path(given).suffix.lower() in SUFFIXES:
            given = file_mesh(given)
        if isinstance(given, Mesh):
            with blame("mesh"):
                grid = grid_of(given)
            return cls(grid.points, grid)
        remedy = f"Give a Mesh, a file that ends in {', '.join(SUFFIXES)}, or a row of coordinates a node."
        try:
            table = load_matrix("mesh", given)
        except InputError as error:
            raise InputError(f"{error} {remedy}") from None
        if table.shape[1] > 3 or table.shape[0] > max(table.nnz, 1) * 10:
            raise InputError(f"{label('mesh', given)} is {table.shape[0]} x {table.shape[1]}. {remedy}")
        points = table.toarray()
        return cls(points[:, :2] if table.shape[1] == 3 and not np.ptp(points[:, 2]) else points)

    def require_rows(self, rows: int, components: int) -> None:
        """Refuse matrices that have not `components` rows for each node."""
        nodes = len(self.points)
        if rows == nodes * components:
            return
        remedy = (
            f"Set components to {rows // nodes}."
            if rows % nodes == 0
            else "If fixed rows were condensed out, list the others in `free`. If the elements have other "
            "nodes than the cells, as with 8-node quadrilaterals or 20-node hexahedra, give a table of their "
            "coordinates as the mesh."
        )
        raise InputError(
            f"The mesh has {nodes:,} nodes with {components} component(s) each, but K has {rows:,} rows. "
            + remedy
        )

    def doubts(self, pairs: Array) -> list[str]:
        """The mesh's warnings, and one if the `pairs` (n, 2) of nodes that K couples share no cells."""
        if self.grid is None:
            return []
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]
        shared = np.zeros(len(pairs), dtype=bool)
        for block in self.grid.cells.values() if len(pairs) else ():
            entries = np.ones(block.size), block.ravel(), np.arange(0, block.size + 1, block.shape[1])
            cells_at = sp.csc_matrix(entries, (len(self.points), len(block))).tocsr()
            shared |= np.ravel(cells_at[pairs[:, 0]].multiply(cells_at[pairs[:, 1]]).sum(axis=1)) > 0
        if np.sum(~shared) <= _MOST_STRANGERS * len(pairs):
            return self.grid.warnings
        return [
            *self.grid.warnings,
            f"{np.mean(~shared):.0%} of K's couplings join nodes that share no cell, so the mesh seems not "
            "to be in the order of the rows, and values at points and pictures are then wrong. Number the "
            "rows node by node, in the mesh's order.",
        ]


def rigid_body_modes(points: Array, components: int) -> Array:
    """(nodes * components, modes): a translation for each component; rotations if they are the axes."""
    turns = list(combinations(range(components), 2)) if points.shape[1] == components else []
    modes = np.zeros((len(points), components, components + len(turns)))
    modes[:, :, :components] = np.eye(components)
    for mode, (first, second) in enumerate(turns, components):
        modes[:, first, mode], modes[:, second, mode] = -points[:, second], points[:, first]
    return modes.reshape(-1, modes.shape[2])
