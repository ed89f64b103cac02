"""All of a system that has an entry for each row: read, checked, and in the user's layout."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends import petsc_objects as petsc
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError
from lrsg_mpi.problems.pde_parts import Derived
from lrsg_mpi.readers.matrix_input import label, load_matrix
from lrsg_mpi.systems.matrix_set import MatrixSet
from lrsg_mpi.systems.system_mesh import SystemMesh, rigid_body_modes
from lrsg_mpi.systems.system_model import SystemModel
from lrsg_mpi.systems.system_quantities import DotProduct, SystemQuantity, weights_of

MOST_COMPONENTS = 32
_COUPLINGS = 2000  # that are compared with the mesh
_NO_ROTATIONS = (
    "The preconditioner knows no rotations. For elasticity, give the mesh or a near-null space: a slender "
    "body then takes far fewer iterations."
)


@dataclass
class Sources:
    """The arguments of a `MatrixProblem` that are read when it is solved."""

    spatial: list[Any]
    loads: dict[str, Any]
    stochastic: list[Any]
    g: Any
    mesh: Any
    components: int | None
    free: Any
    quantities: list[SystemQuantity]
    modes: Array | None = None  # the near-null space that a Mat had, from a result file


@dataclass
class SystemData:
    """`modes` and `weights` have this process's share of all rows, condensed ones included."""

    matrices: MatrixSet
    size: int  # with the condensed rows
    components: int
    mesh: SystemMesh | None  # on rank 0
    free: Array | None  # empty off rank 0
    modes: Array  # the near-null vectors; none for a scalar problem
    has_own_modes: bool  # rather than those of the mesh
    weights: Array  # a column for each quantity
    notes: list[str]

    @classmethod
    def load(cls, sources: Sources, model: SystemModel | None, group: Group) -> "SystemData":
        """Collective, as all methods are."""
        matrices = MatrixSet.load(sources.spatial, sources.stochastic, sources.loads, sources.g, group)
        _require_loads(matrices, sources, model)
        components = _components(sources, matrices)
        mesh, free, size = None, np.empty(0, dtype=np.int64), matrices.size
        with group.together():
            if group.is_root and sources.mesh is not None:
                mesh = SystemMesh.load(sources.mesh)
            if group.is_root and sources.free is not None:
                free, size = _free_rows(sources.free, mesh, components, matrices)
            if mesh is not None:
                mesh.require_rows(size, components)
        size, is_condensed = group.from_root(lambda: (size, bool(len(free))))
        layout = matrices.expanded(free, size) if is_condensed else matrices
        _require_whole_nodes(layout, components)
        modes, has_own_modes = _modes(sources, layout, mesh, components)
        weights = np.zeros((len(modes), len(sources.quantities)))
        for column, quantity in zip(weights.T, sources.quantities, strict=True):
            if isinstance(quantity, DotProduct):
                column[:] = _vector(quantity, layout, matrices, free)
            elif not isinstance(quantity, Derived):
                column[:] = layout.scattered(partial(weights_of, quantity, size, components, mesh))
        lacks_rotations = components in (2, 3) and not has_own_modes and not group.any(mesh is not None)
        notes = [_NO_ROTATIONS] * lacks_rotations
        kept = free if is_condensed else None
        return cls(matrices, size, components, mesh, kept, modes, has_own_modes, weights, notes)

    def in_all_rows(self) -> MatrixSet:
        """The matrices, with an empty row for each condensed one."""
        return self.matrices if self.free is None else self.matrices.expanded(self.free, self.size)

    def mesh_warnings(self, matrices: MatrixSet) -> list[str]:
        """`matrices` are those `in_all_rows`."""
        group, matrix = matrices.group, max(matrices.spatial, key=lambda own: own.nnz)
        if not group.any(self.mesh is not None):
            return []
        count = min(matrix.nnz, max(_COUPLINGS * matrix.shape[0] // matrices.size, 1))
        entries = np.random.default_rng(0).integers(max(matrix.nnz, 1), size=count)
        rows = matrices.offsets[group.rank] + np.searchsorted(matrix.indptr, entries, side="right") - 1
        pairs = matrices.gathered(np.column_stack([rows, matrix.indices[entries]]) // self.components)
        return group.from_root(lambda: self.mesh.doubts(pairs) if self.mesh else [])

    def to_arrays(self) -> dict[str, Array]:
        """On rank 0, all but a mesh with cells."""
        arrays = self.matrices.to_arrays()
        if self.weights.shape[1]:
            arrays["weights"] = self.matrices.gathered(self.weights)
        if self.has_own_modes:
            arrays["modes"] = self.matrices.gathered(self.modes)
        if self.free is not None:
            arrays["free"] = self.free
        if self.mesh is not None and self.mesh.grid is None:
            arrays["coordinates"] = self.mesh.points
        return arrays if self.matrices.group.is_root else {}


def _require_loads(matrices: MatrixSet, sources: Sources, model: SystemModel | None) -> None:
    count, name = matrices.f.shape[1], label("f", sources.loads.get("f"))
    if matrices.g is not None and count != matrices.g.shape[1]:
        raise InputError(
            f"{name} has {count} columns, but {label('g', sources.g)} has {matrices.g.shape[1]}. The "
            "right-hand side is f g^T: give both the same number of columns."
        )
    if model and count != len(model.load_factors):
        other = f"f-factors has {len(model.of_loads)}" if model.of_loads else "G and g are not given"
        raise InputError(f"{name} has {count} columns, but {other}. Give one of f-factors for each.")


def _components(sources: Sources, matrices: MatrixSet) -> int:
    if sources.components is None and matrices.is_distributed:
        block_size = max(int(matrix.getBlockSize()) for matrix in sources.spatial)
        return block_size if block_size <= MOST_COMPONENTS else 1  # larger blocks are no nodes
    return sources.components or 1


def _require_whole_nodes(layout: MatrixSet, components: int) -> None:
    if layout.size % components:
        raise InputError(
            f"K has {layout.size:,} rows, which is no multiple of {components} components. If fixed rows "
            "were condensed out, give the mesh, and list the others in `free`."
        )
    if (layout.offsets % components).any():
        raise InputError(
            f"K's layout splits the {components} components of a node between processes. Create the Mats "
            f"with the block size {components}."
        )


def _free_rows(item: Any, mesh: SystemMesh | None, components: int, matrices: MatrixSet) -> tuple[Array, int]:
    """The number of each row of the matrices among all, and how many those are."""
    if mesh is None or matrices.is_distributed:
        raise InputError("free needs a mesh, and matrices that are no PETSc Mats. Keep the fixed rows in K.")
    size, table = len(mesh.points) * components, load_matrix("free", item)
    free = table.toarray().ravel() if table.shape[0] * table.shape[1] <= size else np.empty(0)
    if len(free) == size and np.isin(free, (0, 1)).all() and free.sum() == matrices.size:
        free = np.flatnonzero(free)
    if not len(free) == len(np.intersect1d(free, np.arange(size))) == matrices.size:
        raise InputError(
            f"{label('free', item)} must be {matrices.size:,} different numbers from 0 to {size - 1:,}, one "
            f"for each row of K, or a mask of the mesh's {size:,} rows."
        )
    return free.astype(np.int64), size


def _modes(
    sources: Sources, layout: MatrixSet, mesh: SystemMesh | None, components: int
) -> tuple[Array, bool]:
    """The near-null vectors, and whether the caller gave them."""
    group, rows = layout.group, layout.spatial[0].shape[0]
    if group.any(sources.modes is not None):
        return layout.scattered(lambda: np.asarray(sources.modes)), True
    for matrix in sources.spatial if layout.is_distributed else ():
        if (modes := petsc.own_modes(matrix)) is not None:
            return modes, True
    if components == 1:
        return np.empty((rows, 0)), False
    points = np.empty((rows // components, 0))
    if group.any(mesh is not None):
        # About their centre: in map coordinates a rotation would be nearly a translation.
        points = layout.scattered(
            lambda: mesh.points - mesh.points.mean(axis=0) if mesh else points, components
        )
    return rigid_body_modes(points, components), False


def _vector(quantity: DotProduct, layout: MatrixSet, matrices: MatrixSet, free: Array) -> Array:
    """In all rows. Beside condensed `matrices` it may be given without the fixed ones, as f is."""
    key = f"quantity[{quantity.name}].vector"
    if layout.size != matrices.size and layout.group.from_root(
        lambda: matrices.size in load_matrix(key, quantity.vector).shape
    ):
        given = matrices.columns(key, quantity.vector)
        columns = np.zeros((len(layout.f), given.shape[1]))
        columns[free] = given
    else:
        columns = layout.columns(key, quantity.vector)
    if columns.shape[1] > 1:
        raise InputError(f"{label(key, quantity.vector)} has {columns.shape[1]} columns. Give one.")
    return columns[:, 0]
