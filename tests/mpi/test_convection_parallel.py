"""Tensors, convection and outflows on any number of processes, against exact solutions and balances."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lrsg_mpi import (
    Average,
    Convection,
    Dirichlet,
    Flux,
    Integral,
    Lognormal,
    Mesh,
    Minimum,
    Normal,
    Outflow,
    PDEProblem,
    PointSource,
    Uniform,
    solve,
)
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.selection import group_of

pytestmark = pytest.mark.mpi

SIDES = [("left", "right"), ("bottom", "top"), ("front", "back")]
CELL_TYPES = {"triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}


def distorted(cell_type, cells):
    """The unit square or cube with its inner nodes moved smoothly, and the names of a box's sides."""
    dim = CELL_TYPES[cell_type]
    box = Mesh.box([(0, 1)] * dim, cells, cell_type=cell_type)
    bubble = np.sin(np.pi * box.points).prod(axis=1, keepdims=True)
    sides = {
        name: lambda *x, axis=axis, end=end: abs(x[axis] - end) < 1e-9
        for axis in range(dim)
        for end, name in enumerate(SIDES[axis])
    }
    return Mesh(box.points + bubble * [0.08, -0.05, 0.06][:dim], box.cells, boundaries=sides)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_second_order_with_a_rotated_tensor_and_convection(comm, cell_type):
    dim = CELL_TYPES[cell_type]
    turn = Rotation.from_rotvec([0.3 * (dim - 2), -0.4 * (dim - 2), 0.5]).as_matrix()
    tensor = (turn @ np.diag([5, 1, 2]) @ turn.T)[:dim, :dim]
    slope = np.array([0.9, -0.6, 0.5])[:dim]
    flow, exact = tensor @ slope, "exp(0.9*x - 0.6*y + 0.5*z)"
    boundary = {"left": Dirichlet(exact)} | {
        name: Convection("3 + y", ambient=f"{exact} * (1 + {sign * flow[axis]} / (3 + y))")
        for axis in range(dim)
        for sign, name in zip((-1, 1), SIDES[axis], strict=True)
        if name != "left"
    }

    def errors(cells):
        mesh = distorted(cell_type, cells)
        problem = PDEProblem(
            mesh,
            coefficient=((tensor + tensor.T) / 2).tolist(),
            source=f"{-slope @ flow} * {exact}",
            boundary=boundary,
            quantities=[Outflow("wall", "left"), Outflow("cooled", "right")],
        )
        solution = solve(problem, comm=comm, tol=1e-9)
        nodal = solution.y @ solution.z[0] - np.exp(mesh.points[solution.nodes] @ slope)
        wall = flow[0] * np.prod(np.expm1(slope[1:]) / slope[1:])
        found = [solution.quantities[name].mean() for name in ("wall", "cooled")]
        rms = np.sqrt(group_of(comm).total(nodal @ nodal) / len(mesh.points))
        return np.abs([rms, *(np.array(found) - [wall, -wall * np.exp(slope[0])])])

    coarse, fine = (errors(cells) for cells in ((12, 24) if dim == 2 else (6, 12)))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(("cell_type", "order"), [("quad", 1), ("triangle", 2), ("tetra", 1)])
def test_outflows_add_up_to_the_sources_in_every_realisation(comm, cell_type, order):
    """`left` and `bottom` are Dirichlet walls with a common corner, in whose cell a well lies."""
    dim = CELL_TYPES[cell_type]
    mesh = Mesh.box([(0, 1)] * dim, 4) if cell_type == "quad" else distorted(cell_type, 4)
    sides = [name for pair in SIDES[:dim] for name in pair]
    problem = PDEProblem(
        mesh.with_order(order),
        coefficient=["k * (1 + x)", 1, "k"][:dim],
        source="q * x",
        reaction="k / 2",
        wind=["10 * h", 0, 0],
        point_sources=[PointSource([0.6] * dim, "-2 * q"), PointSource([0.1] * dim, "k")],
        variables={"k": Lognormal(1, 0.2), "q": Normal(3, 1), "h": Uniform(1, 4)},
        boundary={
            "left": Dirichlet("q * y"),
            "bottom": Dirichlet("x"),
            "right": Convection("h", ambient="q"),
            "top": Flux("h * x"),
        },
        quantities=[
            *(Outflow(name, name) for name in (*sides, "all")),
            Integral("stored"),
            Average("first", "left"),
            Average("last", "right"),
        ],
    )
    solution = solve(problem, comm=comm, accuracy=1e-3)
    rows = solution.sample_parameters(20)
    k, q, h = rows.T
    found = {name: quantity.evaluate(rows) for name, quantity in solution.quantities.items()}
    sources = q / 2 - 2 * q + k - k / 2 * found["stored"] - 10 * h * (found["last"] - found["first"])
    assert sum(found[name] for name in sides) == pytest.approx(found["all"], abs=1e-9)
    assert found["all"] == pytest.approx(sources, abs=3e-2 * sources.std())
    assert found["top"] == pytest.approx(-h / 2, abs=1e-12)


def test_small_sources_and_their_warnings_do_not_depend_on_the_processes(comm):
    def assembled(group):
        problem = PDEProblem(
            distorted("triangle", 4).refined(),
            coefficient="1 + (abs(x - 0.9) < 1e-3)",
            source="(hypot(x - 0.5, y - 0.5) < 1e-3) / (pi * 1e-6)",
            point_sources=[PointSource([0.8, 0.9], -3)],
            boundary={"top": Convection("h"), "left": Flux(5, where="x == 0 and y <= 0.6")},
            variables={"h": Uniform(-1, 9)},
            quantities=[Minimum("lowest")],
        )
        parts = problem.discretise(group)
        return parts.notes, parts.warnings

    notes, warnings = assembled(group_of(comm))
    assert (notes, warnings) == assembled(Group()) and len(warnings) == 4
