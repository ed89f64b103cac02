"""Sum factorisation on a lattice of quadrilaterals or hexahedra.

Where a coefficient is a product of functions of one coordinate each, its matrix is a Kronecker product of
1D matrices, with any Gauss rule. So one pass fills all such terms without visiting a cell.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.assembly import Assembly
from lrsg_mpi.fem.box import Lattice
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.space import Space
from lrsg_mpi.kernels.jit import kernel


@dataclass
class AxisProduct:
    """`integral(c v u)`, where v and u may each be differentiated along an axis, for several c."""

    factors: list[Array]  # of the c, by axis, at its Gauss points: (cells, places, count)
    targets: Array  # the matrix or load that each c belongs to
    test_axis: int | None = None
    trial_axis: int | None = None


def stretched_nodes(level: int) -> Array:
    """IFISS's grid on [-1, 1]: two central cells of width level / 2^level, then ever thinner ones."""
    if level < 3:
        return np.linspace(-1, 1, 2**level + 1)
    powers = np.arange(2 ** (level - 1))
    low, high = 1.0, 2.0
    for _ in range(60):
        ratio = (low + high) / 2
        widths = level / 2**level * ratio**-powers
        low, high = (ratio, high) if widths.sum() > 1 else (low, ratio)
    half = np.append(np.cumsum(widths[:-1]), 1.0)
    return np.concatenate([-half[::-1], [0.0], half])


class TensorRule:
    """A Gauss rule on a lattice, and its integrals in one process's part of it."""

    def __init__(self, lattice: Lattice, space: Space, gauss_points: int) -> None:
        self.lattice, self.space = lattice, space
        places, self._weights = ELEMENTS["line"].quadrature(gauss_points)
        self._shapes, slopes = ELEMENTS["line"].shape_functions(places)
        self._slopes = slopes[:, :, 0]
        # By axis: (cells, places).
        self.places = [nodes[:-1, None] + np.diff(nodes)[:, None] * places[:, 0] for nodes in lattice.axes]

    def _cell_matrices(self, product: AxisProduct, axis: int) -> Array:
        """(cells, 2 test functions, 2 trial functions, count)"""
        derived = product.test_axis == axis, product.trial_axis == axis
        test, trial = (self._slopes if slope else self._shapes for slope in derived)
        scales = np.diff(self.lattice.axes[axis]) ** (1.0 - sum(derived))
        pairs = np.einsum("q,qa,qb->abq", self._weights, test, trial).reshape(4, -1)
        matrices = pairs @ (product.factors[axis] * scales[:, None, None])
        return matrices.reshape(len(scales), 2, 2, -1)

    def _line_matrices(self, product: AxisProduct, axis: int) -> Array:
        """(nodes, 3 neighbours, count). Along an axis that the lattice lacks, the number 1."""
        if axis == len(self.lattice.axes):
            return np.ones((1, 3, len(product.targets)))
        cells = self._cell_matrices(product, axis)
        rows = np.zeros((len(cells) + 1, 3, cells.shape[-1]))
        rows[:-1, 1:] = cells[:, 0]
        rows[1:, :2] += cells[:, 1]
        return rows

    def add_loads(self, product: AxisProduct, loads: Array) -> None:
        """Add `integral(c v)` at every local node."""
        values = np.ones(1)
        for axis, at in enumerate(self.lattice.indices(self.space.nodes)):
            values = values * self._line_matrices(product, axis).sum(axis=1)[at]
        for target, column in zip(product.targets, values.T, strict=True):
            loads[:, target] += column

    def assemble(self, products: Sequence[AxisProduct], matrices: int, *, folded: bool) -> Assembly:
        space, (nx, ny, nz) = self.space, (*self.lattice.shape, 1)[:3]
        first_node = int(space.nodes.min())
        local = np.full(len(space.nodes), -1, dtype=np.int32)
        local[space.nodes[: space.unknowns] - first_node] = np.arange(space.unknowns, dtype=np.int32)
        nodes = space.nodes[space.rows.start : space.rows.stop]
        indptr = np.zeros(len(nodes) + 1, dtype=np.int64)
        columns = np.empty(len(nodes) * 3 ** len(self.lattice.axes), dtype=np.int32)
        stencil = np.empty(len(columns), dtype=np.uint8)
        _list_stencils(nodes, nx, ny, nz, first_node, local, indptr, columns, stencil)
        assembly = Assembly(space, matrices, (indptr, columns[: indptr[-1]]), folded=folded)

        tables = [np.dstack([self._line_matrices(part, axis) for part in products]) for axis in range(3)]
        order, runs = _arranged(np.concatenate([product.targets for product in products]), matrices)
        x, y, z = (
            np.ascontiguousarray(np.pad(table, [(0, 0), (0, 0), (0, 1)])[..., order]) for table in tables
        )
        across = np.empty((9, len(order)))
        _fill(nodes, indptr, stencil, x, y, z, runs, across, assembly.targets, assembly.values)
        return assembly


def _arranged(targets: Array, matrices: int) -> tuple[Array, Array]:
    """The order of the tables' columns, where -1 is one of zeros, and the runs among the later ones.

    Two products for each matrix come first, since diffusion has as many. A run is a start in the tables, a
    length and a first matrix.
    """
    layers: list[list[int]] = [[] for _ in range(matrices)]
    for column, target in enumerate(targets):
        layers[target].append(column)
    full = [own[depth] if depth < len(own) else -1 for depth in range(2) for own in layers]
    later = sorted((depth, column) for own in layers for depth, column in enumerate(own[2:]))
    rest = np.array([column for _, column in later], dtype=int)
    starts = np.flatnonzero(np.diff(targets[rest], prepend=-2) != 1)
    runs = np.stack([len(full) + starts, np.diff(starts, append=len(rest)), targets[rest[starts]]], axis=1)
    return np.concatenate([full, rest]), runs.astype(np.uint64)


@kernel
def _list_stencils(
    nodes: Array, nx: int, ny: int, nz: int, first_node: int, local: Array,
    indptr: Array, columns: Array, stencil: Array,
) -> None:  # fmt: skip
    """Each row's neighbours that are unknowns, and their places `di + 4 (dj + 3 dk)` in its stencil."""
    entry = 0
    for row in range(len(nodes)):
        line, i = divmod(nodes[row], nx)
        k, j = divmod(line, ny)
        for dk in range(k == 0, 3 - (k == nz - 1)):
            for dj in range(j == 0, 3 - (j == ny - 1)):
                start = nodes[row] - first_node + ((dk - 1) * ny + dj - 1) * nx - 1
                for di in range(i == 0, 3 - (i == nx - 1)):
                    if local[start + di] >= 0:
                        columns[entry], stencil[entry] = local[start + di], di + 4 * (dj + 3 * dk)
                        entry += 1
        indptr[row + 1] = entry


@kernel
def _fill(
    nodes: Array, indptr: Array, stencil: Array, x: Array, y: Array, z: Array, runs: Array,
    across: Array, targets: Array, values: Array,
) -> None:  # fmt: skip
    """The tables and `runs` are as `_arranged` says. `across` is room for y times z."""
    last_line, matrices = -1, np.uint64(values.shape[1])
    for row in range(len(nodes)):
        line, i = divmod(nodes[row], len(x))
        if line != last_line:
            last_line = line
            k, j = divmod(line, len(y))
            for place in range(9):
                for column in range(x.shape[2]):
                    across[place, column] = y[j, place % 3, column] * z[k, place // 3, column]
        for entry in range(indptr[row], indptr[row + 1]):
            if targets[entry] < 0:
                continue
            along, others = x[i, stencil[entry] & 3], across[stencil[entry] >> 2]
            target = values[targets[entry]]
            for first in range(matrices):
                second = first + matrices
                target[first] = along[first] * others[first] + along[second] * others[second]
            for run in range(len(runs)):
                start, first = runs[run, 0], runs[run, 2]
                for column in range(runs[run, 1]):
                    target[first + column] += along[start + column] * others[start + column]
