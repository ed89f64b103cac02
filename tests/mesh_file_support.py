"""One box of two layers in every kind of cell, as Gmsh saved it, and how to compare a file with it."""

import numpy as np
import pytest
from pde_support import MESHES, quantities

from lrsg_mpi import Dirichlet, Flux, InputError, Integral, PDEProblem
from lrsg_mpi.fem.elements import DIMENSIONS, ELEMENTS, of_order
from lrsg_mpi.readers.gmsh import read_gmsh
from lrsg_mpi.readers.mesh_files import read_grid

EXPORTS = MESHES / "exports"
MODELS = ["plane", "plane2", "pyramids", "prisms", "tetra10", "hexahedron20", "hexahedron27"]
NAMES = ("first", "second", "inlet", "outlet")
NUMBERS = ("11", "12", "2", "3")


def tagged_blocks(model):
    """The points in space, and each block's cell type, nodes and physical number. Facets come first."""
    content = read_gmsh(EXPORTS / f"{model}.msh")
    tags = {group.block: int(group.name) for group in content.groups}
    return content.points, [(b.cell_type, b.nodes, tags[i]) for i, b in enumerate(content.blocks)]


def _centres(grid, blocks):
    centres = [
        grid.points[nodes[:, : len(ELEMENTS[kind].corners)]].mean(axis=1) for kind, nodes in blocks.items()
    ]
    return np.concatenate(centres)


def _in_order(points):
    return points[np.lexsort(np.round(points + 1 / 7, 4).T)]


def assert_same_mesh(path, model, names, boundaries=None, atol=1e-7):
    """`names` are the file's for the two layers, the inlet and the outlet."""
    grid, expected = read_grid(path, boundaries), read_grid(EXPORTS / f"{model}.msh")
    assert {kind: block.shape for kind, block in grid.cells.items()} == {
        kind: block.shape for kind, block in expected.cells.items()
    }
    for kind, block in grid.cells.items():  # the cells are straight, so the corners place the other nodes
        places = grid.points[block]
        straight = [places[:, span].mean(axis=1) for span in ELEMENTS[kind].shape.spans[: block.shape[1]]]
        np.testing.assert_allclose(places, np.stack(straight, axis=1), atol=atol)
    for name, own in zip(names, NAMES, strict=True):
        found, wanted = (
            _centres(g, g.cells)[g.regions[n]] if own in NAMES[:2] else _centres(g, g.boundaries[n])
            for g, n in ((grid, name), (expected, own))
        )
        np.testing.assert_allclose(_in_order(found), _in_order(wanted), atol=atol)
    return grid


def answer(mesh, names):
    """A solution that no element holds exactly."""
    first, second, inlet, outlet = names
    problem = PDEProblem(
        mesh,
        diffusion={first: 2, second: "3 + y"},
        source="x * y",
        boundary={inlet: Dirichlet("y"), outlet: Flux(6)},
        quantities=[Integral("left", {first: 1}), Integral("whole")],
    )
    return [values[0] for values in quantities(problem).values()]


def refusal(path, boundaries=None):
    with pytest.raises(InputError) as caught:
        read_grid(path, boundaries)
    assert "damaged" not in str(caught.value)
    return str(caught.value)


def sides_at(x, points, blocks, tables):
    """The element and the side, from 1, of each facet in the plane at `x`."""
    cells = [(of_order(kind, 1), cell) for kind, nodes, *_ in blocks for cell in nodes]
    return [
        (number, side)
        for number, (shape, cell) in enumerate(cells, 1)
        for side, corners in enumerate(tables[shape].split(), 1)
        if np.allclose(points[cell[[int(corner) - 1 for corner in corners]], 0], x)
    ]


PLANE_SIDES = {"triangle": "12 23 31", "quad": "12 23 34 41"}


def solid_blocks(model):
    points, blocks = tagged_blocks(model)
    blocks = [(kind, nodes, tag, NAMES[tag - 11]) for kind, nodes, tag in blocks if tag > 10]
    return points[:, : DIMENSIONS[blocks[0][0]]], blocks
