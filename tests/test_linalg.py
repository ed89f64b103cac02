"""Seeded property tests of the kernels and of the operator, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from pde_support import galerkin
from solver_support import dense_residual, task_on

from lrsg_mpi import Diffusion, Tensor
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.serial import SerialBackend
from lrsg_mpi.errors import NotDefinite
from lrsg_mpi.kernels import loops
from lrsg_mpi.linalg import chaos_rows, costs, window
from lrsg_mpi.linalg.bases import complement, spatial_complement
from lrsg_mpi.linalg.blocks import Workspace
from lrsg_mpi.linalg.direct import factorise
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.krylov import Krylov
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.linalg.row_sample import RowSample
from lrsg_mpi.linalg.system import KroneckerSystem
from lrsg_mpi.linalg.tensor import inner_products, residual_tensor
from lrsg_mpi.linalg.term_values import TermValues
from lrsg_mpi.solvers import driver

seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)


@st.composite
def cases(draw):
    """An operator with unrelated patterns, random factors, and their residual by dense algebra."""
    rows, n_xi, terms, rank = (draw(st.integers(1, most)) for most in (300, 70, 9, 40))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    spatial = [sp.random(rows, rows, min(1, 3 / rows), "csr", random_state=rng) for _ in range(terms)]
    stochastic = [sp.random(n_xi, n_xi, rng.random() ** 3, "csr", random_state=rng) for _ in range(terms)]
    f, g, y, z = (rng.standard_normal(shape) for shape in ((rows, 2), (n_xi, 2), (rows, rank), (n_xi, rank)))
    union = sp.csr_matrix(sum(map(abs, spatial)) + sp.identity(rows)).sorted_indices()
    values = TermValues.of(np.column_stack([matrix.toarray()[union.nonzero()] for matrix in spatial]))
    system = KroneckerSystem(union.indptr, union.indices, values, stochastic, f, g, symmetric=False)
    image = sum(k @ y @ (h @ z).T for k, h in zip(spatial, stochastic, strict=True))
    return KroneckerOperator(system, SerialBackend()), LowRank(y, z), f @ g.T, image, rng


@seeded
@given(cases(), st.sampled_from([{"links": 10**12}, {"supports": 10**18}]))
def test_exact_residual(case, dear_route):
    operator, solution, rhs, image, _ = case
    operator.costs = replace(operator.costs, **dear_route)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chaos_rows, "_LARGEST_PIECE_BYTES", 1)  # so that the window wraps round
        patch.setattr(window, "_WINDOW_BYTES", 1)
        assert np.allclose(np.vstack([rows.copy() for _, rows in operator.image(solution)]), image)
    residual = operator.relative_residual(LowRank(np.hstack([solution.y, solution.y]), solution.z))
    assert residual == pytest.approx(np.linalg.norm(rhs - image) / np.linalg.norm(rhs), rel=1e-12)
    full = np.empty_like(image)
    operator.apply_to_whole(solution.y @ solution.z.T, full)
    assert np.allclose(full, image)


@seeded
@given(cases(), st.integers(1, 20))
def test_the_last_columns_of_an_image_may_give_way_to_their_norm(case, kept):
    operator, solution, _, image, _ = case
    expected = np.column_stack([image[:, :kept], np.linalg.norm(image[:, kept:], axis=1)])
    rows = np.vstack([rows.copy() for _, rows in operator.image(solution, kept=kept)])
    assert np.allclose(rows, expected[:, : operator.n_xi])


@seeded
@given(cases(), st.sampled_from([{"links": 10**12}, {"supports": 10**18}]))
def test_tensor_products_and_singular_values(case, dear_route):
    operator, solution, rhs, image, rng = case
    operator.costs = replace(operator.costs, **dear_route)
    tensor, dense = residual_tensor(operator, solution), rhs - image
    right, left = rng.standard_normal((operator.n_xi, 5)), rng.standard_normal((operator.rows, 3))
    assert np.allclose(tensor.times(right), dense @ right)
    assert np.allclose(tensor.transpose_times(left), dense.T @ left)
    values, vectors = tensor.singular_directions()
    assert np.allclose(values, np.linalg.svd(dense, compute_uv=False)[: len(values)])
    assert np.allclose(dense @ vectors @ vectors.T, dense)
    products = inner_products([tensor, Tensor(operator, [operator.rhs])], operator.group)
    assert products[0, 1] == pytest.approx(np.vdot(dense, rhs), abs=1e-8)
    some = np.unique(rng.integers(operator.rows, size=7))
    sampled = operator.sampled(RowSample(some, np.ones(len(some))))
    sampled.costs = operator.costs
    rows = residual_tensor(sampled, solution).times(right, np.float32)
    assert np.allclose(rows, (dense @ right)[some], atol=1e-4 * (1 + np.abs(image @ right).max()))


@seeded
@given(cases(), st.integers(1, 20))
def test_couplings_may_come_before_the_stencils(case, width):
    operator, solution, _, image, rng = case
    test = rng.standard_normal((operator.n_xi, width))
    parts = operator.spatial.coupled_narrow(solution.y, operator.couplings(solution.z, test))
    assert np.allclose(np.vstack([rows for _, rows in parts]), image @ test)


def many_smooth_terms(kind):
    """Thirty modes, with what could mislead a patch: contrast, a term of another kind, and unlike units."""
    system = galerkin(Diffusion(level=6, corr_length=2, terms=30, degree=1)).system
    values, stochastic = system.values.at(), list(system.stochastic)
    row = np.repeat(np.arange(system.rows), np.diff(system.indptr))
    if kind == "contrast":
        values *= np.where(row % 63 < 30, 1e-9, 1e3)[:, None]
    elif kind == "mass":
        values[:, 7] = 1e-4 * (row == system.indices) * np.cos(row / 500)
    elif kind == "one row":
        values[:, 7] = values[:, 0] * (row == 2000)
    elif kind == "units":
        values[:, 7] *= 1e-12
        stochastic[7] = 1e12 * stochastic[7]
    return KroneckerOperator(
        replace(system, values=TermValues.of(values), stochastic=stochastic), SerialBackend()
    )


@pytest.mark.parametrize("kind", ["plain", "contrast", "mass", "one row", "units"])
@pytest.mark.parametrize("accuracy", [1e-2, 1e-4])
def test_products_on_patches_are_as_accurate_as_asked(kind, accuracy, monkeypatch):
    monkeypatch.setattr(costs.Costs, "on_patches", lambda *sizes: 0 if sizes[-1] else np.inf)
    operator, axis = many_smooth_terms(kind), np.pi * np.arange(1, 64) / 64
    waves = [np.outer(np.sin(i * axis), np.sin(j * axis)).ravel() for i in (1, 2, 3) for j in (1, 2, 3)]
    y, z = np.column_stack(waves), np.linalg.qr(np.random.default_rng(0).standard_normal((31, 9)))[0]
    exact, rough = np.zeros((2, operator.rows, 31))
    for out, asked in ((exact, 0), (rough, accuracy)):
        operator.add_coupled(out, y, operator.couplings(z, np.eye(31)), asked)
    errors = np.linalg.norm(rough - exact, axis=1) / np.linalg.norm(exact, axis=1)
    assert 1e-3 * accuracy < np.sqrt(np.mean(errors**2)) < 2 * accuracy and errors.max() < 20 * accuracy
    exact, rough = operator.project(y, y), operator.project(y, y, accuracy)
    sizes = np.array([abs(matrix).max() for matrix in operator.system.stochastic])[:, None, None]
    assert np.allclose(rough[0], exact[0], atol=1e-6 * np.abs(exact[0]).max())
    assert np.abs(sizes * (rough - exact)).max() < accuracy * np.abs(exact[0]).max()


@pytest.mark.parametrize("unit", [1.0, 1e-20])
def test_a_solve_on_patches_reports_the_true_residual(unit, monkeypatch):
    monkeypatch.setattr(costs.Costs, "on_patches", lambda *sizes: 0 if sizes[-1] else np.inf)
    system = galerkin(Diffusion(level=6, corr_length=2, terms=12, degree=2)).system
    system = replace(
        system, values=replace(system.values, table=unit * system.values.table), rhs_y=unit * system.rhs_y
    )
    task = task_on(system, tol=1e-5)
    outcome = driver.run(task, None, None)
    kept = LowRank(outcome.working.y[:, : outcome.rank], outcome.working.z[:, : outcome.rank])
    true = np.linalg.norm(dense_residual(system, kept)) / task.operator.rhs_norm
    assert true <= 1e-5 and outcome.residual == pytest.approx(true, rel=1e-6) and task.monitor.iterations < 8


@pytest.mark.parametrize("width", [1, 15, 16, 17, 40])
def test_compiled_lanes_do_what_their_python_says_and_stay_in_the_row(width):
    rng = np.random.default_rng(width)
    matrix = sp.random(9, 9, 0.4, "csr", random_state=rng)
    arrays = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data
    x = rng.standard_normal((9, width))
    compiled, interpreted = np.ones((10, width)), np.ones((10, width))
    loops.multiply(*arrays, x, compiled, True)
    loops.multiply.function(*arrays, x, interpreted, True)
    expected = 1 + np.vstack([matrix @ x, np.zeros(width)])
    assert np.allclose(compiled, expected) and np.allclose(interpreted, expected)


def test_the_v_cycle_is_symmetric_and_contracts():
    backend = SerialBackend()
    operator = KroneckerOperator(galerkin(Diffusion(level=6, terms=1), backend.group).system, backend)
    mean, matrix = MeanProblem(operator), operator.system.matrix(np.eye(2)[0], operator.rows)
    error = np.random.default_rng(0).standard_normal((operator.rows, 3))
    x = np.empty_like(error)
    mean.precondition(error, x)
    assert np.allclose(error.T @ x, x.T @ error, atol=1e-4 * np.abs(error.T @ x).max())
    start = np.linalg.norm(error)
    for _ in range(10):
        mean.precondition(matrix @ error, x)
        error -= x
    assert np.linalg.norm(error) < 1e-3 * start


def krylov(matrix, symmetric):
    def apply(x, out):
        out[:] = matrix @ x

    def identity(b, x):
        x[:] = b

    return Krylov(apply, identity, symmetric, Group(), len(matrix), Workspace(len(matrix), np.float64), 4)


@seeded
@given(st.integers(1, 30), st.booleans(), st.integers(0, 1000))
def test_krylov_methods_reach_the_residual_that_they_report(size, symmetric, seed):
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((size, size)) / np.sqrt(size)
    matrix, b = (
        np.eye(size) + (noise @ noise.T if symmetric else noise - noise.T),
        rng.standard_normal((size, 2)),
    )
    x = np.zeros_like(b)
    reported = krylov(matrix, symmetric).improve(x, b.copy(), 1e-8, 500)
    assert reported <= 1e-8
    assert np.linalg.norm(b - matrix @ x) == pytest.approx(reported, abs=1e-12)


def test_cg_reports_negative_curvature():
    with pytest.raises(NotDefinite):
        krylov(np.diag([1.0, -1e-3, 2.0]), True).improve(np.zeros((3, 1)), np.ones((3, 1)), 1e-12, 9)


def test_complements_are_orthonormal_even_for_dependent_candidates():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((12, 4)))[0]
    candidates = np.column_stack([basis[:, 0], np.zeros(12), np.ones(12), 1e-200 * np.ones(12)])
    for extension, count in (
        (complement(basis, candidates), 4),
        (spatial_complement(basis, candidates, Group()), 1),
    ):
        both = np.hstack([basis, extension])
        assert np.allclose(both.T @ both, np.eye(4 + count), atol=1e-13)
        assert np.allclose(both @ both.T @ np.ones(12), 1)


@pytest.mark.parametrize(("rows", "band"), [(1, 0), (70, 3), (100, 45), (900, 899)])
def test_direct_solves(rows, band):
    rng = np.random.default_rng(rows)
    matrix = (4 * sp.identity(rows) + sp.eye(rows, k=band) + 2 * sp.eye(rows, k=-band // 2)).tocsr()
    x = rng.standard_normal((rows, 3))
    assert np.allclose(factorise(matrix)(matrix @ x), x)


def test_a_row_sample_finds_weight_in_few_rows():
    block = np.random.default_rng(0).standard_normal((50_000, 3))
    block[::10_000, 0] = 1000
    sample = RowSample.draw(np.square(block).sum(axis=1), 2000)
    assert len(sample.rows) <= 2000
    assert np.allclose(np.square(sample.of(block)).sum(axis=0), np.square(block).sum(axis=0), rtol=0.15)
