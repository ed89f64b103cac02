"""Solutions with known statistics, made without a solver."""

import dataclasses

import numpy as np
from scipy import stats

from lrsg_mpi import Beta, Dirichlet, Flux, MatrixProblem, Mesh, Normal, PDEProblem, PointValue, Term, Uniform
from lrsg_mpi.backends.group import Group
from lrsg_mpi.options import Options
from lrsg_mpi.problems.discretisation import ExtremeOutput, LinearOutput, Separated
from lrsg_mpi.problems.problem import Record
from lrsg_mpi.results.error_model import ErrorModel
from lrsg_mpi.results.summary import Step, Summary
from lrsg_mpi.solution import Solution
from lrsg_mpi.status import Status
from lrsg_mpi.stochastic.chaos import Chaos, Variable

SUMMARY = Summary(
    title="A made-up solution",
    status=Status.CONVERGED,
    reason="The residual is under the tolerance.",
    residual=1e-12,
    iterations=2,
    history=(Step(1, 3, 1e-3), Step(2, 4, 1e-12)),
    options=Options().as_dict(),
    backend="serial",
    processes=1,
    working_rank=4,
    energy=None,
    variance_captured=None,
    coarse_level=None,
    seconds={"assembly": 0.1, "coarse": 0.2, "preconditioner": 0.1, "solve": 0.3, "total": 0.8},
    peak_memory_bytes=10**8,
    notes=("A note.",),
    warnings=(),
)

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
CUBE = [[*corner, z] for z in (0, 1) for corner in SQUARE]
# Points and cells that fill [0, 2] x [0, 1], the unit square or the unit cube.
MESHES = {
    "mixed": ([*SQUARE, [2, 0], [2, 1]], {"triangle": [[1, 4, 5], [1, 5, 2]], "quad": [[0, 1, 2, 3]]}),
    "triangle": (SQUARE, {"triangle": [[0, 1, 2], [0, 2, 3]]}),
    "quad": (SQUARE, {"quad": [[0, 1, 2, 3]]}),
    "tetra": (CUBE, {"tetra": [[0, 1, 3, 4], [1, 2, 3, 6], [1, 4, 5, 6], [3, 4, 6, 7], [1, 3, 4, 6]]}),
    "hexahedron": (CUBE, {"hexahedron": [list(range(8))]}),
}


def mesh_record(kind):
    points, cells = MESHES[kind]
    cells = {name: np.array(block) for name, block in cells.items()}
    return Record("system", {"note": "made up"}, {}, np.array(points, dtype=float), cells)


def chaos_of(laws, degree):
    return Chaos.of_degree([Variable(name, law) for name, law in laws.items()], degree)


def solution_of(y, z, chaos, *, nodes=None, n_x=None, group=None, record=None, functionals=None, **more):
    """`more` has `outputs`, an `error_model`, and fields of the summary."""
    linear = {name: LinearOutput(Separated.certain(w)) for name, w in (functionals or {}).items()}
    return Solution(
        y=np.asarray(y, dtype=float),
        z=np.asarray(z, dtype=float),
        nodes=np.arange(len(y)) if nodes is None else nodes,
        n_x=n_x or len(y),
        group=group or Group(),
        chaos=chaos,
        outputs=linear | more.pop("outputs", {}),
        error_model=more.pop("error_model", None),
        summary=dataclasses.replace(SUMMARY, **more),
        record=lambda: record or Record("system", {}),
    )


def linear_solution(mesh="mixed", names=("a", "b"), **summary):
    """u = 1 + y + a x + b, with a uniform on [1, 3] and b on [-1, 1]. The quantity `origin` is 1 + b."""
    record = mesh_record(mesh)
    x, y = record.points.T[:2]
    chaos = chaos_of(dict(zip(names, (Uniform(1, 3), Uniform(-1, 1)), strict=True)), 1)
    columns = np.column_stack([1 + y + 2 * x, x / np.sqrt(3), np.full(len(x), 1 / np.sqrt(3))])
    functionals = {"origin": np.eye(len(x))[0]}
    return solution_of(columns, np.eye(3), chaos, record=record, functionals=functionals, **summary)


def circle_solution(count, *, stretch=1.0, nodes=None, group=None):
    """u = a cos t + b sin t at `count` angles, for standard normal a and b. Its `peak` nears hypot(a, b)."""
    nodes = np.arange(count) if nodes is None else nodes
    angles = 2 * np.pi * nodes / count
    return solution_of(
        stretch * np.column_stack([0 * angles, np.cos(angles), np.sin(angles)]),
        np.eye(3),
        chaos_of(dict.fromkeys("ab", Normal()), 1),
        nodes=nodes,
        n_x=count,
        group=group,
        outputs={"peak": ExtremeOutput(np.ones(len(nodes), dtype=bool), largest=True)},
        error_model=ErrorModel(np.zeros((len(nodes), 3)), {}, None, np.empty((0, 0))),
    )


ROD_LAWS = [stats.uniform(-0.3, 0.7), stats.beta(2, 4, -0.4, 1), stats.norm(2, 0.5)]


def rod(degree):
    """Two materials in a row under a random load, with u = 1 at x = 0 and u = 2 at x = 1."""
    return PDEProblem(
        Mesh.box([[0, 1], [0, 0.25]], [8, 2]),
        terms=[Term("left", "x < 0.5", Uniform(-0.3, 0.4)), Term("right", "x > 0.5", Beta(2, 4, -0.4, 0.6))],
        source_terms=[Term("load", 1.0, Normal(2, 0.5))],
        boundary={"left": Dirichlet(1), "right": Dirichlet(2)},
        quantities=[PointValue("middle", [0.5, 0.125])],
        degree=degree,
    )


def rod_solution(x, left, right, load):
    """The exact solution, which the elements reproduce at their nodes: `a u' = flux - load x`."""

    def integral(end, power):
        first, last = np.minimum(end, 0.5) ** power, np.maximum(end, 0.5) ** power - 0.5**power
        return (first / (1 + left) + last / (1 + right)) / power

    flux = (1 + load * integral(1, 2)) / integral(1, 1)
    return 1 + flux * integral(x, 1) - load * integral(x, 2)


def slab(cells=(4, 2), *, wall=0.0, low=0.01, degree=None):
    """u = wall + x / k, with k uniform on [low, 1]. The quantity `end` is at x = 1."""
    return PDEProblem(
        Mesh.box([[0, 1], [0, 1]], list(cells)),
        diffusion=0,
        terms=[Term("k", 1.0, Uniform(low, 1))],
        boundary={"left": Dirichlet(wall), "right": Flux(1)},
        quantities=[PointValue("end", [1, 0.5])],
        degree=degree,
    )


def clay_walls(cells, *, wall=0.0, degree=None):
    """Sand between two walls that conduct 1e8 times less. The second conducts 1 + `clay` times the first."""
    return PDEProblem(
        Mesh.box([[0, 1], [0, 1]], cells),
        diffusion="where(0.2 < x < 0.3 or 0.5 < x < 0.8, 1e-12, 1e-4)",
        terms=[Term("clay", "where(0.5 < x < 0.8, 1e-12, 0)", Uniform(-0.5, 0.5))],
        boundary={"left": Dirichlet(wall), "right": Dirichlet(wall + 1)},
        quantities=[PointValue("head", [0.4, 0.5])],
        degree=degree,
    )


def clay_head(clay):
    """Above the left wall's, from layers in series."""
    return (0.1 + 3e-9) / (0.1 + 0.3 / (1 + clay) + 6e-9)


def penalised(refinements, degree=None):
    """A MatrixProblem with u = 20 held by penalty rows, the number of a far row, and its value for y1."""
    import skfem
    from skfem.helpers import dot, grad
    from skfem.models import laplace, unit_load

    basis = skfem.Basis(skfem.MeshTri().refined(refinements), skfem.ElementTriP1())
    left = skfem.BilinearForm(lambda u, v, w: 0.3 * (w.x[0] < 0.5) * dot(grad(u), grad(v))).assemble(basis)
    whole, load, held = laplace.assemble(basis), 100 * unit_load.assemble(basis), basis.doflocs[0] == 0
    wall, row = 20.0 * held, int(np.argmax(basis.doflocs[0] - basis.doflocs[1]))

    def truth(y):
        return skfem.solve(*skfem.condense(whole + y * left, load, x=wall, D=np.flatnonzero(held)))[row]

    matrix, rhs = skfem.penalize(whole, load, x=wall, D=np.flatnonzero(held))
    return MatrixProblem([matrix, left], rhs, degree=degree), row, np.vectorize(truth)
