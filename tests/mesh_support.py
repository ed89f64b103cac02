"""Small meshes of every cell type, and measures of them."""

import numpy as np

from lrsg_mpi import Mesh
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.geometry import cell_rule, facet_rule
from lrsg_mpi.fem.grid import checked_grid

PLAIN = ["triangle", "quad", "tetra", "hexahedron"]
FIRST_ORDER = [*PLAIN, "wedge", "pyramid", "mixed"]
SECOND_ORDER = ["triangle6", "quad9", "tetra10", "hexahedron27"]
PRISMS = [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]


def unit_arrays(kind, cells=2):
    """The points and cells of the unit square or cube. "mixed" has all four 3D types."""
    if kind in PLAIN or kind in SECOND_ORDER:
        element = ELEMENTS[kind]
        box = Mesh.box([(0, 1)] * element.dim, cells, element.shape.names[0]).with_order(element.order)
        return box.points, box.cells
    points, blocks = unit_arrays("hexahedron", cells)
    cubes = blocks["hexahedron"]
    if kind == "wedge":
        return points, {"wedge": cubes[:, PRISMS].reshape(-1, 6)}
    blocks = {}
    if kind == "mixed":
        x, y, _ = points[cubes[:, 0]].T
        blocks = {
            "hexahedron": cubes[(x == 0) & (y > 0)],
            "wedge": cubes[(x == 0) & (y == 0)][:, PRISMS].reshape(-1, 6),
        }
        cubes = cubes[x > 0]
    bases = cubes[:, ELEMENTS["hexahedron"].facets["quad"]][:, :, ::-1].reshape(-1, 4)
    pyramids = np.column_stack([bases, len(points) + np.arange(len(bases)) // 6])
    points = np.vstack([points, points[cubes].mean(axis=1)])
    if kind == "mixed":
        at_end = (points[bases, 0] == 1).all(axis=1)
        blocks["tetra"] = pyramids[at_end][:, ELEMENTS["pyramid"].simplices].reshape(-1, 4)
        pyramids = pyramids[~at_end]
    return points, blocks | {"pyramid": pyramids}


def unit_mesh(kind, cells=2, **named):
    return Mesh(*unit_arrays(kind, cells), **named)


def warped(points):
    """Moves the inside of the unit square or cube smoothly."""
    return (
        points + 0.06 * np.sin(np.pi * points).prod(axis=1, keepdims=True) * [1, -0.7, 0.5][: points.shape[1]]
    )


def quarter_ring(kind, cells=2):
    """Between the radii 1 and 2, and of height 1 in 3D. Second-order cells follow the arcs."""
    points, blocks = unit_arrays(kind, cells)
    radius, angle = 1 + points[:, 0], np.pi / 2 * points[:, 1]
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), points[:, 2:]]), blocks


def volumes(grid):
    rules = [
        cell_rule(grid.points, block, ELEMENTS[name], 3)[1].reshape(len(block), -1)
        for name, block in grid.cells.items()
    ]
    return np.concatenate([weights.sum(axis=1) for weights in rules])


def measure(grid, blocks):
    return sum(facet_rule(grid.points, rows, ELEMENTS[kind], 3)[1].sum() for kind, rows in blocks.items())


def rechecked(grid):
    return checked_grid(grid.points, grid.cells, {}, {})
