"""Users' PDEs give the same system, record and messages on any number of processes."""

import numpy as np
import pytest
import scipy.sparse as sp
from pde_support import CUBE, MESHES, SQUARE, direct, galerkin

from lrsg_mpi import (
    Dirichlet,
    Flux,
    InputError,
    Integral,
    Mesh,
    Normal,
    PDEProblem,
    PointValue,
    RandomField,
    Term,
    solve,
)
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.selection import group_of
from lrsg_mpi.problems.problem import Record
from lrsg_mpi.verification.registry import rebuild

pytestmark = pytest.mark.mpi


def plate():
    mesh = Mesh.read(MESHES / "plate-41-saveall.msh").refined(2)
    return PDEProblem(
        mesh,
        diffusion={"11": lambda x, y: 1 + y, "12": 2},
        field=RandomField("gaussian", 0.1, 2, terms=2),
        terms=[Term("a", {"12": "x"}, Normal(0, 0.05))],
        source=mesh.points[:, 0],
        source_terms=[Term("f", np.arange(320) % 3)],
        wind=["40 * (x > 1.5)", 0],
        boundary={"entrée": Dirichlet("y"), "3": Flux(1)},
        quantities=[PointValue("point", [1, 0.5]), Integral("integral", {"11": 1})],
        degree=1,
    )


def solid():
    return PDEProblem(
        Mesh.box(CUBE, 5, cell_type="tetra"),
        terms=[Term("a", "x * z / 2")],
        reaction="x > 0.8",
        boundary={"top": Flux("z")},
        quantities=[Integral("integral")],
        degree=2,
    )


def one_unknown():
    conditions = {"all": Dirichlet("x")}
    return PDEProblem(
        Mesh.box(SQUARE, 2), terms=[Term("a", "x / 2")], boundary=conditions, quantities=[Integral("q")]
    )


def in_users_order(group, parts):
    """Dense copies of everything in a discretisation, summed over the processes."""
    system, n = parts.system, parts.n_x
    columns = np.concatenate(group.allgather(parts.row_nodes.tolist())).astype(int)
    rows = np.repeat(parts.row_nodes, np.diff(system.indptr))
    pieces = [
        sp.coo_matrix((k, (rows, columns[system.indices])), (n, n)).toarray() for k in system.values.at().T
    ]
    for nodes, values in [
        (parts.row_nodes, system.rhs_y @ system.rhs_z.T),
        (parts.fixed_nodes, parts.fixed_values),
        (parts.nodes, np.ones(len(parts.nodes))),
        *((parts.nodes, weights) for weights in parts.quantities.values()),
    ]:
        pieces.append(np.zeros((n, *values.shape[1:])))
        pieces[-1][nodes] = values
    return group.sum(np.column_stack(pieces))


@pytest.mark.parametrize("make", [plate, solid, one_unknown])
def test_systems_and_records_agree_with_one_process(comm, make):
    group, problem, alone = group_of(comm), make(), make()
    expected = galerkin(alone)
    parts = galerkin(problem, group)
    record = problem.record(group)
    again = galerkin(rebuild(record if group.is_root else Record(record.kind, record.description)), group)
    for found in (parts, again):
        assert np.abs(in_users_order(group, found) - in_users_order(Group(), expected)).max() < 1e-13
        assert (found.notes, found.warnings) == (expected.notes, expected.warnings)
        assert found.system.symmetric == expected.system.symmetric
        assert all((np.diff(row) > 0).all() for row in np.split(found.system.indices, found.system.indptr))
    assert record.description == alone.record(Group()).description
    assert all(
        np.array_equal(array, alone.record(Group()).arrays[name]) for name, array in record.arrays.items()
    )


@pytest.mark.parametrize("make", [plate, solid, one_unknown])
def test_solutions_agree_with_a_direct_solve(comm, make):
    solution = solve(make(), comm=comm, tol=1e-9)
    assert solution.converged
    assert solution.y @ solution.z.T == pytest.approx(direct(make())[solution.nodes], abs=1e-6)


def test_parts_are_balanced_and_no_process_builds_the_mesh(comm):
    group, mesh = group_of(comm), Mesh.read(MESHES / "plate-41.msh").refined(4)
    system = galerkin(PDEProblem(mesh, boundary={"all": Dirichlet()}), group).system
    offsets, built = group.offsets(system.rows), "grid" in vars(mesh._recipe)
    own = (offsets[group.rank] <= system.indices) & (system.indices < offsets[group.rank + 1])
    rows = np.repeat(np.arange(system.rows), np.diff(system.indptr)) + offsets[group.rank]
    assert system.rows < 1.05 * offsets[-1] / group.size and not built
    assert own.mean() > 0.95 and np.abs(rows - system.indices)[own].max() < 4 * np.sqrt(offsets[-1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"diffusion": "1.9 - x - y"}, "Make it positive"),
        ({"source": "log(x + y - 0.1)"}, "not finite"),
        ({"source": lambda x: x}, "called as"),
        ({"boundary": {}}, r"singular.*\(0, 0\)"),
        ({"boundary": {"lft": Dirichlet()}}, "Did you mean"),
        ({"quantities": [PointValue("q", [2, 2])]}, "outside"),
    ],
)
def test_a_fault_that_one_process_sees_is_raised_on_all(comm, arguments, message):
    problem = PDEProblem(**{"mesh": Mesh.box(SQUARE, 12), "boundary": {"all": Dirichlet()}} | arguments)
    with pytest.raises(InputError, match=message):
        galerkin(problem, group_of(comm))
