"""Operators and tasks built straight from a problem, for tests below the public interface."""

import numpy as np
from pde_support import galerkin

from lrsg_mpi import Options
from lrsg_mpi.backends.serial import SerialBackend
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.solvers.monitor import Monitor
from lrsg_mpi.solvers.task import Task


def task_for(problem, backend=None, **options):
    backend = backend or SerialBackend()
    return task_on(galerkin(problem, backend.group).system, backend, **options)


def task_on(system, backend=None, **options):
    operator = KroneckerOperator(system, backend or SerialBackend())
    return Task(operator, MeanProblem(operator), Options(**options), Monitor())


def dense_residual(system, solution):
    """`F - A(y z^T)` on one process, by SciPy alone."""
    u = solution.y[: system.rows, : solution.rank] @ solution.z.T
    spatial = (system.matrix(weights, system.rows) for weights in np.eye(len(system.stochastic)))
    image = sum(k @ u @ g.T for k, g in zip(spatial, system.stochastic, strict=True))
    return system.rhs_y @ system.rhs_z.T - image
