"""VTK's lists of cells, which its XML and legacy formats share."""

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import CELL_TYPES
from lrsg_mpi.fem.grid import refuse_cell_type
from lrsg_mpi.readers.mesh_content import MeshContent, cell_type_of
from lrsg_mpi.readers.raw_numbers import counted

POLY_VERTEX, POLY_LINE, STRIP, POLYGON, PIXEL, VOXEL = 2, 4, 6, 7, 8, 11
_EMPTY = 0
_FIXED = {kind.vtk: kind.name for kind in CELL_TYPES.values()} | {PIXEL: "quad", VOXEL: "hexahedron"}
_ROUND_THE_FACE = [0, 1, 3, 2, 4, 5, 7, 6]  # pixels and voxels list their corners axis by axis
# Types of any size, as FEniCSx and others write ordinary cells.
_BY_SIZE = {
    POLYGON: ("polygon", "triangle quad"),
    68: ("Lagrange curve", "line line3"),
    69: ("Lagrange triangle", "triangle triangle6"),
    70: ("Lagrange quadrilateral", "quad quad9"),
    71: ("Lagrange tetrahedron", "tetra tetra10"),
    72: ("Lagrange hexahedron", "hexahedron hexahedron27"),
    73: ("Lagrange wedge", "wedge"),
    74: ("Lagrange pyramid", "pyramid"),
}
_UNSUPPORTED = {
    STRIP: "triangle strip",
    15: "pentagonal prism",
    16: "hexagonal prism",
    26: "wedge15",
    27: "pyramid13",
    32: "wedge18",
    34: "triangle7",
    35: "cubic line",
    41: "convex point set",
    42: "polyhedron",
} | dict.fromkeys(range(75, 82), "Bezier")


def add_cells(
    content: MeshContent, types: Array, starts: Array, sizes: Array, nodes: Array
) -> dict[int, Array]:
    """Add a block for each kind of cell. Returns, by block, the cells of the file that its rows are."""
    counted(types, len(starts))
    if ((starts < 0) | (sizes < 0) | (sizes > len(nodes)) | (starts > len(nodes) - sizes)).any():
        raise ValueError("the cells' offsets do not fit their list of nodes")
    rows_of_blocks = {}
    for code in np.unique(types[types != _EMPTY]).tolist():
        for size in np.unique(sizes[types == code]).tolist():
            rows = np.flatnonzero((types == code) & (sizes == size))
            cells = nodes[starts[rows, None] + np.arange(size)]
            if code in (POLY_VERTEX, POLY_LINE):
                dim = int(code == POLY_LINE)
                cells = np.lib.stride_tricks.sliding_window_view(cells, dim + 1, axis=1).reshape(-1, dim + 1)
                cell_type, rows = cell_type_of(dim, dim + 1, "poly line"), np.repeat(rows, size - dim)
            else:
                cell_type = _cell_type(code, size)
                cells = cells[:, _ROUND_THE_FACE[:size]] if code in (PIXEL, VOXEL) else cells
            rows_of_blocks[content.add_block(cell_type, cells)] = rows
    return rows_of_blocks


def _cell_type(code: int, size: int) -> str:
    if code in _FIXED:
        if CELL_TYPES[_FIXED[code]].size != size:
            raise ValueError(f"a {_FIXED[code]} has {size} nodes")
        return _FIXED[code]
    if code not in _BY_SIZE:
        raise refuse_cell_type(_UNSUPPORTED.get(code, f"{code} in VTK's numbering"))
    called, candidates = _BY_SIZE[code]
    for name in candidates.split():
        if CELL_TYPES[name].size == size:
            return name
    raise refuse_cell_type(f"{called} with {size} nodes")


def add_tag_name(content: MeshContent, name: str, values: Array) -> None:
    """meshio keeps the name of a physical group as field data: its number and its dimension."""
    if values.shape == (2,) and values.dtype.kind in "iu":
        content.tag_names[int(values[1]), str(values[0])] = name
