"""Inputs whose residual says little about their error, checked on the embedded backend and under MPI."""

from pathlib import Path

import numpy as np
import pytest
import skfem
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot, grad

from lrsg_mpi import MatrixProblem, read_problem, solve

CASES = Path(__file__).parent / "data" / "accuracy"
# The mean and the standard deviation, from layers in series, from u = 1 / k, and from Gauss points.
TRUTH = {
    "clay-walls": (0.259898, 0.058411),
    "poor-conductor": (0.26403, 0.04686),
    "wide-range": (np.log(100) / 0.99, np.sqrt(100 - (np.log(100) / 0.99) ** 2)),
}


def check_case(name, comm=None, accuracy=None, **options):
    solution = solve(read_problem(CASES / f"{name}.toml"), comm=comm, accuracy=accuracy, **options)
    (quantity,), (mean, std) = solution.quantities.values(), TRUTH[name]
    assert solution.converged and not solution.as_dict()["warnings"], solution.reason
    assert [quantity.mean(), quantity.std()] == pytest.approx([mean, std], abs=(accuracy or 0.01) * std)
    assert accuracy or solution.residual <= 1e-5
    return solution


def check_penalty_rows(comm=None, **options):
    basis = skfem.Basis(skfem.MeshTri().refined(4), skfem.ElementTriP1())
    mean = skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v))).assemble(basis)
    term = skfem.BilinearForm(lambda u, v, w: 0.3 * (w.x[0] < 0.5) * dot(grad(u), grad(v))).assemble(basis)
    load, wall = skfem.LinearForm(lambda v, w: 100 * v).assemble(basis), basis.get_dofs(lambda x: x[0] == 0)
    mean, load = skfem.penalize(mean, load, x=np.full(basis.N, 20.0), D=wall)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    samples = np.array([spsolve((mean + y * term).tocsc(), load) for y in nodes])
    average = weights @ samples / 2
    spread = np.sqrt(weights @ (samples - average) ** 2 / 2)

    solution = solve(MatrixProblem([mean, term], load), comm=comm, **options)
    assert solution.converged and spread.max() > 6
    assert solution.mean() == pytest.approx(average[solution.nodes], abs=0.01 * spread.max())
    assert solution.std() == pytest.approx(spread[solution.nodes], abs=0.01 * spread.max())
