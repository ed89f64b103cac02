"""The parts of the solvers that only several processes exercise."""

import numpy as np
import pytest
import scipy.sparse as sp
from mesh_support import quarter_ring
from solver_support import task_for

from lrsg_mpi import ConvectionDiffusion, Diffusion, Dirichlet, Mesh, Options, PDEProblem, RandomField
from lrsg_mpi.backends.selection import group_of, select_backend
from lrsg_mpi.linalg.costs import Costs
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.methods import METHODS
from lrsg_mpi.problems.overlay import Overlay
from lrsg_mpi.solvers import algebraic, driver

pytestmark = pytest.mark.mpi


@pytest.fixture
def backend(comm):
    with select_backend(group_of(comm), Options(backend="petsc")) as backend:
        yield backend


def test_the_v_cycle_is_symmetric_across_processes(backend):
    """It is only if the backward sweep sees the neighbours' coarse correction."""
    task = task_for(Diffusion(level=5, terms=1), backend)
    b = np.random.default_rng(backend.group.rank).standard_normal((task.operator.rows, 4))
    x = np.empty_like(b)
    task.mean.precondition(b, x)
    products = backend.group.sum(b.T @ x)
    assert np.abs(products - products.T).max() < 1e-5 * np.abs(products).max()


def test_processes_may_take_different_routes_to_a_product(backend, monkeypatch):
    cost = np.inf if backend.group.rank == 1 else 0
    monkeypatch.setattr(Costs, "on_patches", lambda *sizes: cost if sizes[-1] else np.inf)
    task = task_for(Diffusion(level=6, corr_length=2, terms=12, degree=2), backend)
    outcome = driver.run(task, None, None)
    assert outcome.converged and task.monitor.iterations < 9
    y = outcome.working.y
    exact, rough = task.operator.project(y, y), task.operator.project(y, y, 1e-4)
    assert 0 < np.abs(rough - exact).max() < 1e-4 * np.abs(exact).max()


def test_the_algebraic_coarse_system_is_the_galerkin_product(backend, comm, monkeypatch):
    monkeypatch.setattr(algebraic, "_AMG_ROWS", 1)  # so that it passes through all levels
    task = task_for(ConvectionDiffusion(level=6, terms=17, degree=1), backend)
    system, found = task.operator.system, algebraic.algebraic_system(task.mean)
    prolongator = sp.identity(63**2)
    for level in task.mean.levels[:-1]:
        prolongator = prolongator @ sp.vstack(comm.allgather(level.prolongator))
    weights = np.random.default_rng(0).standard_normal(18)
    matrix, rhs = sp.vstack(comm.allgather(system.matrix(weights, 63**2))), comm.allgather(system.rhs_y)
    assert len(task.mean.levels) > 2
    if comm.rank == 0:
        expected = (prolongator.T @ matrix @ prolongator).toarray()
        assert np.allclose(found.matrix(weights, found.rows).toarray(), expected, rtol=1e-10, atol=1e-13)
        assert np.allclose(found.rhs_y, prolongator.T @ np.vstack(rhs))


@pytest.mark.parametrize("wind", [None, [3, 1]])
def test_the_problem_on_a_lattice_is_the_galerkin_product(wind, backend, comm, rehearsing):
    mesh, field = Mesh(*quarter_ring("triangle", 14)), RandomField("gaussian", 0.1, 1, terms=3)
    problem = PDEProblem(mesh, field=field, source="x", wind=wind, boundary={"all": Dirichlet("y")})
    parts, weights = problem.discretise(backend.group), np.array([1, 0.3, -2, 5])
    system = parts.system(parts.chaos(1))
    operator = KroneckerOperator(system, backend)
    overlay = Overlay(parts, operator.pattern, 60, backend.group)
    found, size = overlay.projected(parts).system(parts.chaos(1)), overlay.prolongator.shape[1]
    prolongator, fine, coarse = (
        sp.vstack(comm.allgather(rows)).toarray()
        for rows in (
            overlay.prolongator,
            system.matrix(weights, operator.all_rows),
            found.matrix(weights, size),
        )
    )
    assert np.allclose(coarse, prolongator.T @ fine @ prolongator, rtol=1e-10, atol=1e-12)
    loads, restricted = (np.vstack(comm.allgather(each.rhs_y)) for each in (system, found))
    assert np.allclose(restricted, prolongator.T @ loads)
    # Without wind, most pairs of entries are stored once.
    assert (len(parts.values.table) < 0.75 * len(parts.indices)) == (wind is None)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_keeps_y_in_the_backends_storage(method, backend, monkeypatch):
    task = task_for(Diffusion(level=3, terms=2, degree=2), backend, method=method)
    created, create = [], task.operator.halo.create_factor

    def watched(columns):
        created.append(create(columns))
        return created[-1]

    stored = []
    monkeypatch.setattr(task.operator.halo, "create_factor", watched)
    task.monitor.on_step = lambda solution: stored.append(bool(created) and solution.y is created[-1])
    assert driver.run(task, None, None).working.y is created[-1]
    assert stored[1:] and all(stored[1:])


@pytest.mark.parametrize(("options", "replaced"), [("", True), ("-pc_type gamg", False)])
def test_a_preconditioner_that_the_user_named_is_never_replaced(options, replaced, comm):
    with select_backend(group_of(comm), Options(backend="petsc", petsc_options=options)) as backend:
        assert task_for(Diffusion(level=3), backend).mean.strengthen() == replaced
