"""Boxes, meshes from arrays, refinement and point location."""

import numpy as np
import pytest
from pde_support import CUBE, MESHES, SQUARE

from lrsg_mpi import InputError, Mesh
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.geometry import cell_rule, facet_rule, map_gradients
from lrsg_mpi.fem.locate import point_weights
from lrsg_mpi.fem.topology import first_equal, neighbours
from lrsg_mpi.problems.mesh import grid_of

TYPES = ["triangle", "quad", "tetra", "hexahedron"]
CORNERS = [[0, 0], [1, 0], [1, 1], [0, 1]]


def unit_box(cell_type, cells=2):
    return Mesh.box(SQUARE if ELEMENTS[cell_type].dim == 2 else CUBE, cells, cell_type=cell_type)


def volumes(mesh):
    return np.concatenate([cell_rule(mesh.points, b, ELEMENTS[n], 1)[1] for n, b in mesh.cells.items()])


def area(grid, facets):
    return facet_rule(grid.points, facets, ELEMENTS[grid.facet_type], 2)[1].sum()


def test_a_box_numbers_x_fastest_and_names_its_sides():
    mesh = Mesh.box([[0, 2], [-1, 1], [3, 4]], [2, 1, 1])
    assert mesh.points[:4].tolist() == [[0, -1, 3], [1, -1, 3], [2, -1, 3], [0, 1, 3]]
    sides = {
        "left": (0, 0),
        "right": (0, 2),
        "bottom": (1, -1),
        "top": (1, 1),
        "front": (2, 3),
        "back": (2, 4),
    }
    assert mesh.boundaries == list(sides)
    for name, (axis, level) in sides.items():
        assert (mesh.points[grid_of(mesh).boundaries[name]["quad"], axis] == level).all()


@pytest.mark.parametrize("cell_type", TYPES)
def test_refinement_conforms_and_keeps_nodes_orientation_and_named_parts(cell_type):
    box, element = unit_box(cell_type), ELEMENTS[cell_type]
    half = box.points[box.cells[cell_type], 0].mean(axis=1) < 0.5
    mesh = Mesh(box.points, box.cells, regions={"half": half}, boundaries={"left": lambda x, *_: x == 0})
    fine = mesh.refined(2)
    grid = grid_of(fine)
    assert len(fine.points) == 9**element.dim
    assert np.array_equal(fine.points[: len(box.points)], box.points)
    assert area(grid, grid.outer_facets) == pytest.approx(2 * element.dim)  # a hanging node would add to it
    assert (
        map_gradients(grid.points, grid.cells[cell_type], element.shape_functions(element.centre)[1])[0].min()
        > 0
    )
    assert volumes(fine)[grid.regions["half"]].sum() == pytest.approx(0.5)
    assert grid.points[grid.cells[cell_type][grid.regions["half"]], 0].max() == 0.5
    left = grid.boundaries["left"][grid.facet_type]
    assert area(grid, left) == pytest.approx(1) and not grid.points[left, 0].any()
    assert first_equal(np.concatenate([grid.outer_facets, left])).max() < len(grid.outer_facets)


def test_refined_tetrahedra_keep_their_shape():
    def longest_edge_cubed_over_volume(mesh):
        corners = mesh.points[mesh.cells["tetra"]]
        edges = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1).max(axis=(1, 2))
        return (edges**3 / volumes(mesh)).max()

    mesh = Mesh([[0, 0, 0], [1, 0, 0], [0.2, 1, 0], [0.3, 0.2, 3]], [[0, 3, 1, 2]])
    once, often = (longest_edge_cubed_over_volume(mesh.refined(times)) for times in (1, 4))
    assert often < 1.01 * once


def test_a_mixed_mesh_refines_without_hanging_nodes():
    grid = grid_of(Mesh.read(MESHES / "plate-41.msh").refined(2))
    assert area(grid, grid.outer_facets) == pytest.approx(6)
    assert area(grid, grid.boundaries["seam"]["line"]) == pytest.approx(1)
    assert grid.points[grid.boundaries["corner"]["vertex"]].tolist() == [[[2, 0]]]


@pytest.mark.parametrize("cell_type", TYPES)
def test_point_weights_reproduce_the_point_in_distorted_cells_far_from_the_origin(cell_type):
    random = np.random.default_rng(1)
    box = unit_box(cell_type, 3)
    inner = (box.points > 0) & (box.points < 1)
    points = 5e6 + box.points + inner * random.uniform(-0.07, 0.07, inner.shape)
    for point in 5e6 + np.vstack([random.random((5, inner.shape[1])), np.ones(inner.shape[1])]):
        nodes, weights = point_weights(points, box.cells, point)
        assert weights.min() > -1e-7 and weights.sum() == pytest.approx(1)
        assert np.abs(weights @ (points[nodes] - point)).max() < 1e-9


@pytest.mark.parametrize(
    ("point", "message"),
    [([0.6, 0.6], "outside"), ([-0.001, 0.5], "outside"), ([0.1], "2 finite"), ([0.1, 0.1, 1], "2 finite")],
)
def test_points_outside_the_mesh_are_refused(point, message):
    with pytest.raises(InputError, match=message):
        point_weights(np.array(CORNERS, dtype=float), {"triangle": np.array([[0, 1, 3]])}, point)


def test_topology_kernels_agree_with_sets():
    rows = np.random.default_rng(2).integers(0, 12, (400, 3)).astype(np.int32)
    keys = [tuple(sorted(row)) for row in rows.tolist()]
    assert first_equal(rows).tolist() == [keys.index(key) for key in keys]
    indptr, indices = neighbours(rows[:15], range(3, 8), 10)
    expected = [sorted({n for key in keys[:15] if row in key for n in key if n < 10}) for row in range(3, 8)]
    assert [part.tolist() for part in np.split(indices, indptr[1:-1])] == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cells": [[0, 1, 4]]}, "no node 4"),
        ({"cells": [[0, 1, -1]]}, "no node -1"),
        ({"cells": [[0, 1, 2.5]]}, "whole numbers"),
        ({"cells": [[0, 1]]}, "3 nodes for a triangle"),
        ({"cells": [[0, 1, 2], [0, 1]]}, "regular array"),
        ({"cells": [[0, 1, 2], [2, 1, 0]]}, "more than once"),
        ({"cells": [[0, 1, 1]]}, "degenerate"),
        ({"cells": [[0, 1, 3, 2]]}, "degenerate"),
        ({"cells": [[0, 1, 2, 2]]}, "degenerate"),
        ({"cells": {"triangle10": [[0] * 10]}}, "not supported"),
        ({"cells": {"tetra": [[0, 1, 2, 3]]}}, "3D but the nodes"),
        ({"cells": {"line": [[0, 1]]}}, "2D cells only"),
        ({"points": [[0, 0], [1, 0], [0.2, 0.2], [0, 1]]}, "not convex"),
        ({"points": [[0, 0], [1, 0], [1, np.nan], [0, 1]]}, "finite"),
        ({"points": np.array(CORNERS) * 1j}, "real numbers"),
        ({"points": np.transpose(CORNERS)}, "shape"),
        ({"points": np.eye(4, 3), "cells": [[0, 1, 2]]}, "surface"),
        ({"regions": {"a": [1]}}, "cell numbers from 0 to 0"),
        ({"boundaries": {"a": [[0, 1, 2]]}}, "row of 2 nodes"),
        ({"boundaries": {"a": lambda x, y: True}}, "one truth value"),
    ],
)
def test_bad_arrays_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Mesh(**{"points": CORNERS, "cells": [[0, 1, 2, 3]]} | arguments)


def test_sizes_past_the_limit_are_refused_before_anything_is_built():
    with pytest.raises(InputError, match="limit"):
        Mesh.box(CUBE, 10**5)
    with pytest.raises(InputError, match="limit"):
        _ = Mesh(CORNERS, [[0, 1, 2, 3]]).refined(20).points


def test_unmerged_nodes_get_a_warning():
    mesh = Mesh([*CORNERS, [0, 0], [1, 1]], [[0, 1, 2], [4, 5, 3]])
    assert "2 nodes of the mesh lie on other nodes" in grid_of(mesh).warnings[0]
