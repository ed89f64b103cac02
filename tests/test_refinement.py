"""Uniform and local refinement, changes of order, and what follows them."""

import numpy as np
import pytest
from mesh_support import (
    FIRST_ORDER,
    PLAIN,
    SECOND_ORDER,
    measure,
    quarter_ring,
    rechecked,
    unit_arrays,
    unit_mesh,
    volumes,
    warped,
)

from lrsg_mpi import InputError, Mesh
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.local_refinement import locally_refined
from lrsg_mpi.fem.locate import interpolation_matrix
from lrsg_mpi.fem.orders import with_order
from lrsg_mpi.fem.refinement import refined
from lrsg_mpi.fem.topology import first_equal, nodes_in
from lrsg_mpi.problems.mesh import box_of, cell_counts, grid_of

SIMPLICES = ["triangle", "triangle6", "tetra", "tetra10"]


def some_cells(grid):
    return locally_refined(grid, np.random.default_rng(3).random(grid.cell_count) < 0.3)


def raised(grid):
    return with_order(grid, 2)


def twice(step):
    return lambda grid: (first := step(grid)).then(step(first.grid))


STEPS = [
    *(
        (kind, twice(refined) if kind in ("triangle6", "wedge") else refined)
        for kind in FIRST_ORDER + SECOND_ORDER
    ),
    *((kind, twice(some_cells)) for kind in SIMPLICES),
    *((kind, raised) for kind in PLAIN),
]


@pytest.mark.parametrize(("kind", "step"), STEPS)
def test_a_transfer_conforms_and_keeps_nodes_shapes_functions_and_named_parts(kind, step):
    points, cells = unit_arrays(kind)
    count, dim = sum(map(len, cells.values())), points.shape[1]
    mesh = Mesh(warped(points), cells, {"some": np.arange(0, count, 3)}, {"left": lambda x, *_: x == 0})
    old = grid_of(mesh)
    transfer = step(old)
    new = transfer.grid
    assert len(new.points) > len(points) and np.array_equal(new.points[: len(points)], old.points)
    assert new.used.all() and not rechecked(new).warnings and not new.warnings
    assert measure(new, new.outer) == pytest.approx(2 * dim)
    assert np.bincount(transfer.parents, volumes(new)) == pytest.approx(volumes(old))
    assert np.array_equal(new.regions["some"], np.flatnonzero(transfer.parents % 3 == 0))
    assert measure(new, new.boundaries["left"]) == pytest.approx(1)
    assert np.array_equal(nodes_in(new.boundaries["left"]).ravel(), np.flatnonzero(new.points[:, 0] == 0))
    for name, facets in new.boundaries["left"].items():
        assert (first_equal(np.vstack([new.outer[name], facets])) < len(new.outer[name])).all()
    located = interpolation_matrix(old.points, old.cells, new.points)[0]
    assert abs(transfer.interpolation - located).max() < 1e-9


@pytest.mark.parametrize("kind", FIRST_ORDER + SECOND_ORDER)
def test_cells_are_counted_before_they_are_built(kind):
    mesh = unit_mesh(kind).refined(2)
    assert cell_counts(mesh) == {name: len(block) for name, block in mesh.cells.items()}


@pytest.mark.parametrize("kind", PLAIN)
def test_uniform_refinement_numbers_nodes_as_stored_results_expect(kind):
    points = unit_mesh(kind, 1).refined(2).points
    code = np.arange(len(points)) @ np.rint(4 * points) @ [1, 5, 25][: points.shape[1]]
    assert code == {"triangle": 3856, "quad": 3932, "tetra": 503480, "hexahedron": 466839}[kind]


@pytest.mark.parametrize("kind", SECOND_ORDER)
def test_curved_cells_keep_their_curves(kind):
    mesh = Mesh(*quarter_ring(kind, 3))
    assert volumes(grid_of(mesh.refined())).sum() == pytest.approx(3 * np.pi / 4, rel=3e-4)
    straight = grid_of(mesh.with_order(1))
    assert volumes(straight).sum() == pytest.approx(9 / 4) and "in no cell" in straight.warnings[0]
    assert np.array_equal(straight.points, mesh.points)


@pytest.mark.parametrize(("name", "kind"), [("quad8", "quad9"), ("hexahedron20", "hexahedron27")])
def test_serendipity_cells_are_completed_on_their_own_map(name, kind):
    points, cells = unit_arrays(kind)
    # Quadratic, so the incomplete cells hold it exactly.
    bent = points + 0.1 * np.roll(points, 1, axis=1) ** 2 + 0.05 * points * np.roll(points, 1, axis=1)
    given = cells[kind][:, : 8 if name == "quad8" else 20]
    kept = np.unique(given)
    left = np.flatnonzero(points[kept, 0] == 0)
    grid = grid_of(Mesh(bent[kept], np.searchsorted(kept, given), boundaries={"left": left}))
    assert np.allclose(grid.points[grid.cells[kind]], bent[cells[kind]], atol=1e-14)
    assert len(grid.points) == len(points)
    assert len(grid.boundaries["left"]["vertex"]) == np.sum(points[:, 0] == 0)


def test_a_box_keeps_its_nodes_at_order_two_and_stays_a_box():
    box = Mesh.box([(0, 2), (0, 1)], [2, 1], "triangle")
    assert np.array_equal(box.with_order(2).points[:6], box.points)
    assert np.array_equal(box.with_order(2).refined().points, box.refined().with_order(2).points)
    assert box_of(box.with_order(2)) is None and box_of(box.with_order(2).with_order(1)) == box_of(box)


def test_orders_that_do_not_exist_are_refused():
    with pytest.raises(InputError, match="from 1 to 2"):
        unit_mesh("quad").with_order(3)
    with pytest.raises(InputError, match="wedge are of first order only"):
        _ = unit_mesh("wedge").with_order(2).points


def on(values, level):
    return np.abs(values - level) < 1e-12


NODE_LISTS = {
    "outline": lambda p: (on(p, 0) | on(p, 1)).any(axis=1),
    "two sides": lambda p: on(p[:, 0], 1) | on(p[:, 1], 0),
    "other two sides": lambda p: on(p[:, 0], 0) | on(p[:, 1], 0),
    "inner line or plane": lambda p: on(p[:, 0], 0.5),
    "wall and inner line": lambda p: on(p[:, 0], 0.5) | on(p[:, 1], 0),
    "edge or corner": lambda p: on(p[:, 0], 0) & on(p[:, 1], 1),
    "inner curve or point": lambda p: on(p[:, 0], 0.5) & on(p[:, 1], 0.25),
    "rim": lambda p: on(p[:, -1], 0) & (on(p[:, :-1], 0) | on(p[:, :-1], 1)).any(axis=1),
    "points": lambda p: (on(p, 0.25) | on(p, 0.75)).all(axis=1),
    "body": lambda p: p[:, 0] < 0.5 + 1e-12,
}


@pytest.mark.parametrize("kind", [*PLAIN, "wedge", "triangle6", "tetra10"])
def test_a_list_of_nodes_grows_along_what_it_spans_and_no_further(kind):
    points, cells = unit_arrays(kind, 4)
    grid = grid_of(Mesh(points, cells, boundaries={name: test(points) for name, test in NODE_LISTS.items()}))
    steps = [refined, some_cells, *[raised] * (kind in PLAIN)]
    for step in steps if grid.dim == 2 else steps[1:]:
        grid = step(grid).grid
        wrong = [
            name
            for name, test in NODE_LISTS.items()
            if not np.array_equal(grid.boundaries[name]["vertex"].ravel(), np.flatnonzero(test(grid.points)))
        ]
        # Tetrahedra fill the angle between a wall and an inner surface in more ways than a list can tell.
        assert not wrong or (kind, wrong) == ("tetra", ["wall and inner line"])
        assert all(repr(name) in " ".join(grid.warnings) for name in wrong)


def test_a_doubtful_list_of_nodes_gets_a_warning_when_it_has_to_grow():
    points, cells = unit_arrays("triangle", 4)
    ring = on(np.abs(points - 0.5).max(axis=1), 0.25)
    mesh = Mesh(points, cells, boundaries={"ring": ring, "outline": NODE_LISTS["outline"](points)})
    assert not grid_of(mesh).warnings
    fine = grid_of(mesh.refined(2))
    assert len(fine.warnings) == 1 and "'ring' is a list of nodes" in fine.warnings[0]
    assert np.array_equal(
        fine.boundaries["ring"]["vertex"].ravel(),
        np.flatnonzero(on(np.abs(fine.points - 0.5).max(axis=1), 0.25)),
    )


def test_corners_stand_for_whole_sides_of_second_order_cells():
    points, cells = unit_arrays("triangle6")
    grid = grid_of(Mesh(points, cells, boundaries={"nodes": [0, 1, 2], "sides": [[0, 1], [2, 1]]}))
    for name in grid.boundaries:
        assert np.array_equal(nodes_in(grid.boundaries[name]).ravel(), np.flatnonzero(points[:, 1] == 0))


@pytest.mark.parametrize("step", [refined, some_cells, raised])
def test_single_points_stay_points_and_edges_stay_edges(step):
    named = {"points": {"vertex": [[0], [1]]}, "edge": {"line": [[0, 1], [1, 2]]}}
    grid = step(grid_of(unit_mesh("tetra", boundaries=named))).grid
    assert grid.boundaries["points"]["vertex"].tolist() == [[0], [1]]
    assert np.array_equal(
        nodes_in(grid.boundaries["edge"]).ravel(), np.flatnonzero(~grid.points[:, 1:].any(axis=1))
    )


def worst_shape(grid):
    (block,) = grid.cells.values()
    corners = grid.points[block[:, : grid.dim + 1]]
    longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1).max(axis=(1, 2))
    signed = np.linalg.det(corners[:, 1:] - corners[:, :1])
    assert signed.min() > 0
    return (longest**grid.dim / signed).max()


@pytest.mark.parametrize("kind", SIMPLICES)
def test_shapes_do_not_degenerate_in_twenty_rounds_towards_a_corner(kind, caplog):
    points, cells = unit_arrays(kind)
    grid = grid_of(Mesh(1e-6 * warped(points), cells))
    start, state = worst_shape(grid), np.random.get_state()[1].copy()
    for _ in range(20):
        grid = locally_refined(grid, (grid.cells[kind] == 4).any(axis=1)).grid
    assert worst_shape(grid) < 4 * start and not rechecked(grid).warnings
    assert volumes(grid).min() < 1e-6 * volumes(grid).max() and grid.cell_count < 3000
    assert np.array_equal(np.random.get_state()[1], state) and not caplog.records


@pytest.mark.parametrize("kind", ["triangle", "tetra"])
def test_local_refinement_keeps_a_slit_open_and_spare_nodes_where_they_are(kind):
    points, cells = unit_arrays(kind)
    block = cells[kind].copy()
    lips = np.flatnonzero((points[:, 0] == 0) & (points[:, 1] == 0.5))
    upper = (points[block, 1].mean(axis=1) > 0.5)[:, None] & np.isin(block, lips)
    block[upper] = len(points) + 1 + np.searchsorted(lips, block[upper])
    grid = grid_of(Mesh(np.vstack([points, 7 + points[:1], points[lips]]), {kind: block}))
    for _ in range(3):
        grid = locally_refined(grid, np.arange(grid.cell_count)).grid
    assert measure(grid, grid.outer) == pytest.approx(2 * ELEMENTS[kind].dim + 1)
    assert np.flatnonzero(~grid.used).tolist() == [len(points)]
