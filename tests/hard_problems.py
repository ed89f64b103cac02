"""Problems on which a plain residual test or the default AMG fails, each with independent truth."""

import numpy as np
import pytest

from lrsg_mpi import ConvectionDiffusion, Dirichlet, Flux, Mesh, PDEProblem, PointValue, Term, Uniform, solve

# Of 1 / (1 + y) for y uniform on [-1/2, 1/2]. Degree 3 misses the deviation by 5e-4.
MEAN, DEVIATION = np.log(3), np.sqrt(4 / 3 - np.log(3) ** 2)


def check_offset(wall, comm=None, method="multilevel"):
    """Insulation on copper, heated through the insulation."""
    problem = PDEProblem(
        Mesh.box([(0, 0.1), (0, 0.1)], [40, 40]),
        diffusion="where(x < 0.05, 0.04, 400)",
        terms=[Term("insulation", "x < 0.05", Uniform(-0.02, 0.02))],
        boundary={"left": Flux(10), "right": Dirichlet(wall)},
        quantities=[PointValue("surface", [0, 0.05])],
    )
    solution = solve(problem, comm=comm, method=method)
    assert solution.converged
    assert solution.quantities["surface"].mean() - wall == pytest.approx(12.5 * MEAN + 0.00125, rel=1e-4)
    assert solution.quantities["surface"].std() == pytest.approx(12.5 * DEVIATION, rel=2e-3)


def check_stretched_cells(comm=None, method="multilevel", cells=64):
    problem = PDEProblem(
        Mesh.box([(0, 1000), (0, 1)], [cells, cells]),
        source=1,
        terms=[Term("all", 1, Uniform(-0.5, 0.5))],
        boundary={"left": Dirichlet(0), "right": Dirichlet(0)},
        quantities=[PointValue("middle", [500, 0.5])],
    )
    solution = solve(problem, comm=comm, method=method, tol=1e-4)
    assert solution.converged
    assert solution.quantities["middle"].mean() == pytest.approx(125_000 * MEAN, rel=1e-3)
    assert any("default AMG failed" in note for note in solution.as_dict()["notes"])


def check_recirculation(comm=None):
    """By symmetry, the centre sees a quarter of the one hot wall."""
    problem = PDEProblem(
        Mesh.box([(-1, 1), (-1, 1)], [100, 100]),
        diffusion=1e-5,
        wind=["2 * y * (1 - x**2)", "-2 * x * (1 - y**2)"],
        terms=[Term("all", 1e-6)],
        boundary={"all": Dirichlet(0), "right": Dirichlet(1)},
        quantities=[PointValue("centre", [0, 0])],
    )
    solution = solve(problem, comm=comm)
    assert solution.converged
    assert solution.quantities["centre"].mean() == pytest.approx(0.25, abs=5e-3)


def check_spread_under_a_loose_tolerance(comm=None):
    """Lifted data is nearly all of this right-hand side."""
    problem = ConvectionDiffusion(level=6, terms=5)
    loose, tight = (solve(problem, comm=comm, tol=tol).as_dict() for tol in (1e-3, 1e-7))
    assert not loose["warnings"] and not tight["warnings"]
    assert loose["max_variance"] == pytest.approx(tight["max_variance"], rel=0.01)
