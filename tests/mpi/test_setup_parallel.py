"""A mesh that the processes build in pieces gives the system and the file of the one that is built whole."""

import numpy as np
import pytest
from mesh_support import FIRST_ORDER, PLAIN, SECOND_ORDER, quarter_ring, unit_arrays

from lrsg_mpi import (
    Average,
    Convection,
    Dirichlet,
    Flux,
    InputError,
    Mesh,
    Outflow,
    PDEProblem,
    PointSource,
    PointValue,
    Term,
    load,
    solve,
)
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.selection import group_of
from lrsg_mpi.fem import partition
from lrsg_mpi.problems import setting
from lrsg_mpi.problems.mesh import grid_of, mesh_of
from lrsg_mpi.verification.registry import rebuild

pytestmark = pytest.mark.mpi


@pytest.fixture(autouse=True)
def split_at_once(monkeypatch):
    monkeypatch.setattr(partition, "FEWEST_CELLS", 1)


def ring(kind):
    """With regions, facets, a list of nodes, and a node in no cell."""
    points, cells = quarter_ring(kind, 4 if kind.startswith(("triangle", "quad")) else 2)
    count = sum(map(len, cells.values()))
    return Mesh(
        np.vstack([points, points[:1] - 5]),
        cells,
        regions={"odd": np.arange(count) % 2 == 1},
        boundaries={"left": np.flatnonzero(points[:, 0] < 1e-9), "bottom": lambda x, y, *_: y == 0},
    )


def problem_on(mesh, dim, coefficient):
    return PDEProblem(
        mesh,
        diffusion=coefficient,
        terms=[Term("a", "x / 4")],
        point_sources=[PointSource([1.1, 0.3, 0.4][:dim], 2)],
        boundary={"left": Dirichlet("y"), "bottom": Flux(coefficient), "all": Convection(2, ambient="x")},
        quantities=[
            PointValue("wall", [2 * np.cos(0.3), 2 * np.sin(0.3)] if dim == 2 else [1.7, 0.5, 1]),
            Outflow("out", "left"),
            Average("mean", "bottom"),
        ],
        degree=1,
    )


def digest(problem, group):
    """The operators times a vector, the loads, the Dirichlet data and the outputs, by the user's nodes."""
    parts = problem.discretise(group)
    trial = np.cos(np.concatenate(group.allgather(parts.row_nodes.tolist())))[parts.indices, None]
    rows, columns = np.repeat(parts.row_nodes, np.diff(parts.indptr)), []
    for nodes, values in [
        (rows, parts.values.at() * trial),
        (parts.row_nodes, parts.loads.columns),
        (parts.fixed_nodes, parts.dirichlet.columns),
        (parts.nodes, np.ones((len(parts.nodes), 1))),
        *((parts.nodes, output.weights.columns) for output in parts.outputs.values()),
    ]:
        columns += [np.bincount(nodes, column, parts.n_x) for column in values.T]
    return group.sum(np.column_stack(columns))


@pytest.mark.parametrize(
    ("kind", "times", "order"),
    [(kind, 2, 1) for kind in FIRST_ORDER]
    + [(kind, 1, 2) for kind in PLAIN + SECOND_ORDER]
    + [("triangle", 0, 2), ("triangle6", 1, 1)],
)
def test_refining_in_pieces_gives_the_whole_meshs_system(comm, kind, times, order):
    mesh = ring(kind).refined(times).with_order(order)
    grid, coefficient = grid_of(ring(kind).refined(times).with_order(order)), {"odd": 3, "all": "1 + y"}
    found = digest(problem_on(mesh, grid.dim, coefficient), group_of(comm))
    expected = digest(problem_on(mesh_of(grid, "whole"), grid.dim, coefficient), Group())
    assert found == pytest.approx(expected, abs=1e-9)
    assert "grid" not in vars(mesh._recipe) or (kind, order) == ("triangle6", 1)


@pytest.mark.parametrize(
    ("kind", "cells"), [("quad", [9, 1]), ("tetra", [4, 7, 3]), ("hexahedron", [2, 2, 2])]
)
def test_a_box_in_blocks_gives_the_system_of_one_process(comm, monkeypatch, kind, cells):
    mesh = Mesh.box([(0, 2), (0, 1), (0, 1)][: len(cells)], cells, kind)
    expected = digest(problem_on(mesh, len(cells), "1 + y"), Group())
    monkeypatch.setattr(setting, "_splits_in_layers", lambda *_: False)
    assert digest(problem_on(mesh, len(cells), "1 + y"), group_of(comm)) == pytest.approx(expected, abs=1e-9)
    assert "grid" not in vars(mesh._recipe)


def test_a_facet_that_is_no_side_keeps_the_node_numbers(comm):
    def mesh():
        return Mesh(*unit_arrays("quad", 3), boundaries={"stray": [[0, 5]]}).refined(2)

    found, expected = (
        digest(PDEProblem(own, source="x", boundary={"all": Dirichlet()}), group)
        for own, group in ((mesh(), group_of(comm)), (mesh_of(grid_of(mesh()), "whole"), Group()))
    )
    assert found == pytest.approx(expected, abs=1e-12)


def test_faults_of_a_refined_mesh_are_named_on_all_processes(comm):
    points, cells = unit_arrays("triangle", 3)
    both = np.vstack([points, points + 2]), np.vstack([cells["triangle"], cells["triangle"] + len(points)])
    mesh, held = Mesh(*both, boundaries={"left": lambda x, y: x == 0}).refined(2), {"left": Dirichlet()}
    with pytest.raises(InputError, match=r"singular.*\(2, 2\)"):
        PDEProblem(mesh, boundary=held).discretise(group_of(comm))
    with pytest.raises(InputError, match=r"quantity\[q\].*outside"):
        PDEProblem(mesh, boundary=held, quantities=[PointValue("q", [1.01, 0.5])]).discretise(group_of(comm))


@pytest.mark.parametrize("kind", ["box", "triangle6", "mixed"])
def test_the_file_has_the_whole_mesh_and_rebuilds_the_problem(comm, tmp_path, kind):
    mesh = Mesh.box([(0, 2), (0, 1), (0, 1)], [3, 4, 2], "tetra") if kind == "box" else ring(kind).refined()
    problem = problem_on(mesh, mesh.points.shape[1], "1 + y" if kind == "box" else {"odd": 3, "all": 1})
    path = comm.bcast(tmp_path / "out.h5")
    solve(problem, comm=comm).save(path)
    record = load(path)._result.record
    assert np.allclose(record.points, mesh.points, rtol=0, atol=1e-14) and list(record.cells) == list(
        mesh.cells
    )
    for name, block in mesh.cells.items():
        np.testing.assert_array_equal(record.cells[name], block, strict=True)
    assert digest(rebuild(record), Group()) == pytest.approx(digest(problem, Group()), abs=1e-12)
