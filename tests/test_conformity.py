"""Meshes whose cells do not fit together, and sound ones that look alike. Points in and beside a mesh."""

import numpy as np
import pytest
from mesh_support import FIRST_ORDER, PLAIN, SECOND_ORDER, quarter_ring, unit_arrays, warped
from scipy.spatial import ConvexHull, Delaunay
from scipy.spatial.transform import Rotation

from lrsg_mpi import InputError, Mesh
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.locate import interpolation_matrix, point_weights
from lrsg_mpi.problems.mesh import grid_of

EVERY = FIRST_ORDER + SECOND_ORDER


def two_boxes(kind, counts, shift, size=1.0, merge=False):
    (left, left_cells), (right, right_cells) = (unit_arrays(kind, count) for count in counts)
    points = np.vstack([left, size * right + np.array(shift)[: left.shape[1]]])
    numbers = np.arange(len(points))
    if merge:
        points, numbers = np.unique(points.round(12), axis=0, return_inverse=True)
    cells = {
        name: numbers.ravel()[np.vstack([left_cells[name], len(left) + right_cells[name]])]
        for name in left_cells
    }
    return points, cells


def turned(points):
    """Slanted, small, and in single precision."""
    dim = points.shape[1]
    turn = Rotation.from_rotvec([0.3 * (dim - 2), 0.2 * (dim - 2), 0.5]).as_matrix()[:dim, :dim]
    return (1e-4 * points @ turn).astype(np.float32)


def warnings_of(points, cells):
    return " ".join(grid_of(Mesh(points, cells)).warnings)


@pytest.mark.parametrize("place", [turned, lambda points: 5e6 + 100 * points], ids=["turned", "on a map"])
@pytest.mark.parametrize("kind", [*PLAIN, "wedge", "triangle6", "hexahedron27"])
def test_each_fault_is_named_and_sound_neighbours_are_left_alone(kind, place):
    def check(*arguments, **options):
        points, cells = two_boxes(kind, *arguments, **options)
        return warnings_of(place(points), cells)

    with pytest.raises(InputError, match=r"does not conform near \(.*nodes hang"):
        check((1, 2), [1, 0, 0], merge=True)
    for size, shift in [(0.1, [0.3, 0.2, 0.2]), (1, [0, 0, 0]), (1, [0.95, 0.95, 0.95]), (1, [0.9, 0, 0])]:
        with pytest.raises(InputError, match=r"overlap near \(.*BooleanFragments"):
            check((2, 2), shift, size)
    assert "meet with different nodes" in check((2, 3), [1, 0, 0])
    assert "meet with different nodes" in check((2, 2), [1, 0.3, 0.1], 0.3)
    assert "lie on other nodes" in check((2, 2), [1, 0, 0]) and "different" not in check((2, 2), [1, 0, 0])
    assert not check((2, 2), [1, 0, 0], merge=True)
    assert not check((2, 3), [1.001, 0, 0])
    assert not check((2, 3), [1, 1, 1], merge=True)
    assert not check((2, 2), [1, 1, 0], merge=True)


def test_a_hexahedron_needs_a_pyramid_to_meet_tetrahedra():
    points, cells = unit_arrays("hexahedron", 2)
    cubes = cells["hexahedron"]
    with pytest.raises(InputError, match="split differently"):
        Mesh(points, {"hexahedron": cubes[1:], "tetra": cubes[0][ELEMENTS["hexahedron"].simplices]})


def test_a_hanging_node_that_was_moved_onto_a_curve_leaves_a_sliver():
    points, cells = two_boxes("quad", (1, 2), [1, 0], merge=True)
    points[(points == [1, 0.5]).all(axis=1), 0] += 0.05
    assert "sliver of a hole near (1, 0.5)" in warnings_of(points, cells)


@pytest.mark.parametrize("kind", ["triangle", "tetra"])
def test_a_folded_mesh_is_refused_but_cells_may_turn_either_way(kind):
    points, cells = unit_arrays(kind, 4)
    block = cells[kind].copy()
    block[::3, :2] = block[::3, 1::-1]
    assert not warnings_of(points, {kind: block})
    moved = points + 0.31 * (points == 0.5).all(axis=1, keepdims=True) * [1, 0.1, 0.2][: points.shape[1]]
    with pytest.raises(InputError, match="folded over"):
        Mesh(moved, {kind: block})


@pytest.mark.parametrize("kind", EVERY)
def test_sound_meshes_get_no_warning(kind):
    points, cells = unit_arrays(kind, 3)
    assert not warnings_of(*quarter_ring(kind, 3))
    assert not warnings_of(warped(points) * [1, 1e-5, 1][: points.shape[1]], cells)


@pytest.mark.parametrize("dim", [2, 3])
def test_slivers_on_a_random_hull_get_no_warning(dim):
    points = np.random.default_rng(5).random((400, dim))
    assert not warnings_of(points, Delaunay(points).simplices)


def test_second_order_cells_must_share_their_middle_nodes_and_their_order():
    points, cells = unit_arrays("triangle6", 1)
    block = cells["triangle6"].copy()
    middle = (points[block[0]] == 0.5).all(axis=1)
    block[0, middle] = len(points)
    with pytest.raises(InputError, match=r"near \(0.5, 0.5\), but not the node between"):
        Mesh(np.vstack([points, [0.5, 0.5]]), block)
    with pytest.raises(InputError, match="one order"):
        Mesh(points, {"triangle6": block[1:], "triangle": block[:1, :3]})


def test_curved_cells_may_be_pinched_at_a_corner_but_not_folded():
    def with_middles_at(fraction):
        return warnings_of([[0, 0], [1, 0], [0, 1], [fraction, 0], [0.5, 0.5], [0, 0.5]], [range(6)])

    assert not with_middles_at(0.25)
    assert "inside out" in with_middles_at(0.22)
    with pytest.raises(InputError, match="degenerate"):
        with_middles_at(0.01)


@pytest.mark.parametrize("kind", EVERY)
def test_many_points_are_located_in_distorted_cells_far_from_the_origin(kind):
    points, cells = unit_arrays(kind, 3)
    random, dim = np.random.default_rng(1), points.shape[1]
    points = warped(points)
    targets = np.vstack(
        [random.random((500, dim)), points, points + 1e-5 * (0.4 - points), [[1.01] * dim, [np.nan] * dim]]
    )
    matrix, found = interpolation_matrix(5e6 + points, cells, 5e6 + targets, "skip")
    assert found[:-2].all() and not found[-2:].any() and not matrix[-2:].nnz
    assert np.abs(matrix @ points - targets)[:-2].max() < 1e-8
    assert ELEMENTS[next(iter(cells))].order == 2 or matrix.min() > -1e-6


@pytest.mark.parametrize("kind", EVERY)
def test_a_point_on_a_curved_wall_counts_as_on_it(kind):
    points, cells = quarter_ring(kind, 3)
    dim = points.shape[1]
    angles, heights = np.random.default_rng(2).random((2, 200)) * [[np.pi / 2], [1]]
    wall = np.column_stack([2 * np.cos(angles), 2 * np.sin(angles), heights])[:, :dim]
    matrix, _ = interpolation_matrix(points, cells, wall)
    assert matrix @ np.hypot(*points.T[:2]) == pytest.approx(np.full(200, 2), abs=2e-3)
    for beyond in ([1.7, 1.7, 0.5], [1.5, -0.002, 0.5], [0.5, 0.5, 0.5]):
        with pytest.raises(InputError, match="outside the mesh"):
            point_weights(points, cells, beyond[:dim])


@pytest.mark.parametrize("times", [0, 2])
@pytest.mark.parametrize("dim", [2, 3])
def test_refining_the_facets_of_a_ball_keeps_its_surface_on_the_wall(dim, times):
    steps = np.arange(40 if dim == 2 else 200) + 0.5
    heights = (1 - 2 * steps / len(steps)) * (dim - 2)
    angles = np.pi * (1 + 5**0.5) * steps
    rim = np.column_stack([np.cos(angles), np.sin(angles)]) * np.sqrt(1 - heights[:, None] ** 2)
    rim = np.column_stack([rim, heights])[:, :dim]
    hull = ConvexHull(rim).simplices
    mesh = Mesh(np.vstack([rim, np.zeros(dim)]), np.insert(hull, 0, len(rim), axis=1)).refined(times)
    wall = np.random.default_rng(3).normal(size=(300, dim))
    wall /= np.linalg.norm(wall, axis=1, keepdims=True)
    assert interpolation_matrix(mesh.points, mesh.cells, wall, "skip")[1].all()
    assert not interpolation_matrix(mesh.points, mesh.cells, (0.9 + 0.06 * dim) * wall, "skip")[1].any()


def test_a_polygon_with_fine_facets_is_no_curve():
    corners = np.exp(0.25j * np.pi * np.arange(8))
    fan = [[8, k, (k + 1) % 8] for k in range(8)]
    mesh = Mesh(np.column_stack([[*corners.real, 0], [*corners.imag, 0]]), fan).refined(3)
    with pytest.raises(InputError, match="outside the mesh"):
        point_weights(mesh.points, mesh.cells, [0.86, 0.36])
