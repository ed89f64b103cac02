"""Checks that run both on the embedded backend and under MPI."""

import numpy as np
import pytest
from dense_reference import dense_solution, reference

from lrsg_mpi import ConvectionDiffusion, Diffusion, solve
from lrsg_mpi.backends.selection import group_of

METHODS = ["multilevel", "lrp", "lrp-svd", "pgd", "full"]


def benchmark(nu=None, **parameters):
    return ConvectionDiffusion(nu=nu, **parameters) if nu else Diffusion(**parameters)


def whole(solution, n_x, comm=None):
    u = np.zeros((n_x, len(solution.z)))
    u[solution.nodes] = solution.y @ solution.z.T
    return group_of(comm).sum(u)


def check_against_dense_solve(method, nu, comm=None, **options):
    expected, indices = dense_solution(4, 2.0, 0.15, 3, 2, nu)
    problem = benchmark(nu, level=4, corr_length=2, sigma=0.15, terms=3, degree=2)
    solution = solve(problem, comm=comm, method=method, tol=1e-7, **options)
    u = whole(solution, len(expected), comm)
    assert solution.converged, solution.reason
    assert np.abs(u - expected).max() < 2e-6 * np.abs(expected).max()
    true_residual = reference(4, 2.0, 0.15, 3, nu).relative_residual(u, indices)
    assert true_residual <= 1e-7
    assert solution.residual == pytest.approx(true_residual, rel=1e-4, abs=1e-13)
    return solution
