"""Moments, Sobol indices and sampled estimates against closed forms."""

import json
import warnings

import numpy as np
import pytest
from numpy.polynomial import hermite_e, legendre
from numpy.testing import assert_allclose, assert_array_equal
from result_support import chaos_of, linear_solution, solution_of
from scipy import special, stats
from threadpoolctl import threadpool_limits

from lrsg_mpi import Beta, InputError, Normal, TruncatedNormal, Uniform
from lrsg_mpi.results import row_blocks, statistics

pytestmark = pytest.mark.filterwarnings("error")

LAWS = {
    "a": Uniform(1, 4),
    "b": Beta(2, 5, -1, 3),
    "c": Normal(2, 0.5),
    "d": TruncatedNormal(1, 2, 0, 3),
}
SCIPY_LAWS = [
    stats.uniform(1, 3),
    stats.beta(2, 5, -1, 4),
    stats.norm(2, 0.5),
    stats.truncnorm(-0.5, 1, 1, 2),
]


def fitted(function, laws, degree):
    """The expansion of a polynomial, from its values alone."""
    chaos = chaos_of(laws, degree)
    basis = solution_of(np.eye(chaos.size), np.eye(chaos.size), chaos)
    rows = basis.sample_parameters(4 * chaos.size)
    coefficients = np.linalg.lstsq(basis.evaluate(rows), function(*rows.T), rcond=None)[0]
    return solution_of([[1.0]], coefficients[:, None], chaos)


def test_polynomials_are_legendre_and_hermite_in_the_users_units():
    chaos = chaos_of({"a": Uniform(1, 4), "c": Normal(2, 0.5)}, 5)
    basis = solution_of(np.eye(chaos.size), np.eye(chaos.size), chaos)
    a, c = np.array([1, 1.7, 4]), np.array([0.3, 2.2, 3.1])
    k, m = chaos.indices.T
    first = legendre.legvander((a - 2.5) / 1.5, 5)[:, k] * np.sqrt(2.0 * k + 1)
    second = hermite_e.hermevander((c - 2) / 0.5, 5)[:, m] / np.sqrt(special.factorial(m))
    assert_allclose(basis.evaluate({"c": c, "a": a}), first * second, atol=1e-11)


def test_product_of_four_different_laws_has_the_closed_form_statistics():
    solution = fitted(lambda a, b, c, d: a * b * c * d, LAWS, 4)
    means, variances = np.array([law.stats() for law in SCIPY_LAWS]).T
    squares = variances + means**2
    variance = squares.prod() - means.prod() ** 2
    first = variances * means.prod() ** 2 / means**2 / variance
    total = variances * squares.prod() / squares / variance
    for subject in (solution, solution.at(0)):
        assert_allclose(subject.mean(), means.prod(), rtol=1e-9)
        assert_allclose(subject.variance(), variance, rtol=1e-9)
        assert_allclose(subject.std(), np.sqrt(variance), rtol=1e-9)
        assert_allclose(np.ravel(subject.sobol_first()), first, rtol=1e-8)
        assert_allclose(np.ravel(subject.sobol_total()), total, rtol=1e-8)
    assert solution.at(0).evaluate([2, 0.5, 3, 1.5]) == pytest.approx(4.5)


def test_ishigami_function_has_its_published_indices():
    chaos = chaos_of(dict.fromkeys("abc", Uniform(-np.pi, np.pi)), 14)
    x, w = legendre.leggauss(24)
    basis = w[:, None] / 2 * legendre.legvander(x, 14) * np.sqrt(2 * np.arange(15) + 1)
    a, b, c = np.meshgrid(*[np.pi * x] * 3, indexing="ij")
    values = np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)
    tensor = np.einsum("abc,ai,bj,ck->ijk", values, basis, basis, basis, optimize=True)
    solution = solution_of([[1.0]], tensor[tuple(chaos.indices.T)][:, None], chaos)
    assert_allclose(solution.sobol_first()[0], [0.3139, 0.4424, 0], atol=1e-4)
    assert_allclose(solution.sobol_total()[0], [0.5576, 0.4424, 0.2437], atol=1e-4)


@pytest.mark.parametrize("residual", [1e-12, 1e-5])
@pytest.mark.parametrize("seed", range(12))
def test_any_factors_in_any_order_agree_with_the_full_matrix(seed, residual):
    random = np.random.default_rng(seed)
    variables, degree, rank = random.integers([1, 1, 1], [7, 5, 30])
    chaos = chaos_of(dict.fromkeys("abcdef"[:variables], Uniform()), degree)
    scales = 10.0 ** random.integers(-40, 40, rank)
    y = random.normal(size=(300, rank)) * scales * 10.0 ** random.integers(-30, 30)
    z, nodes = random.normal(size=(chaos.size, rank)) / scales, random.permutation(300)
    full = (y @ z.T)[np.argsort(nodes)]
    solution = solution_of(y, z, chaos, nodes=nodes, residual=residual)
    variance, involved = np.square(full[:, 1:]).sum(axis=1), chaos.indices > 0
    summary, close = solution.as_dict(), {"rtol": 1e-9, "atol": 0}

    assert_allclose(
        [summary["max_mean"], summary["max_variance"]], [full[:, 0].max(), variance.max()], **close
    )
    assert_allclose(solution.at(7).coefficients, full[7], **close)
    assert_allclose(solution.mean(), full[:, 0], **close)
    assert_allclose(solution.variance(), variance, **close)
    assert_allclose(solution.covariance(7), full[:, 1:] @ full[7, 1:], **close)
    assert solution.at(3).covariance(solution.at(7)) == pytest.approx(full[3, 1:] @ full[7, 1:], 1e-9, 0)
    first, total = full**2 @ (involved & (involved.sum(axis=1) == 1)[:, None]), full**2 @ involved
    assert_allclose(solution.sobol_first(), first / variance[:, None], atol=1e-11)
    assert_allclose(solution.sobol_total(), total / variance[:, None], atol=max(1e-11, residual / 5))
    pooled = statistics.pooled_sobol_indices(solution.y, z, chaos.indices)
    assert_allclose(pooled, np.array([first.sum(axis=0), total.sum(axis=0)]) / variance.sum(), atol=1e-10)
    values = np.linalg.svd(full, compute_uv=False)[:rank]
    assert_allclose(statistics.singular_values(solution.y, z)[: len(values)], values, **close)
    rows = solution.sample_parameters(40, seed=seed)
    assert_allclose(solution.at(7).sample(40, seed=seed), solution.evaluate(rows)[:, 7], **close)


def test_cancelling_columns_keep_small_variances_and_their_indices():
    chaos = chaos_of(dict.fromkeys("ab", Uniform()), 2)
    large, small = np.arange(1.0, 7), 1e-7 * np.array([0, 1, 0, 0, 2, 0])  # a, and twice a b
    solution = solution_of([[1, -1]], np.column_stack([large + small, large]), chaos, residual=1e-5)
    assert_allclose(solution.variance(), 5e-14, rtol=1e-6)
    assert_allclose(solution.sobol_total(), [[1, 0.8]], atol=1e-6)


def test_indices_are_zero_where_the_variance_is_only_rounding():
    chaos = chaos_of(dict.fromkeys("ab", Uniform()), 2)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    solution = solution_of(np.array([np.zeros(6), 300 * np.eye(6)[0]]) @ turn, turn, chaos)
    for field in (solution.variance(), solution.sobol_first(), solution.sobol_total()):
        assert not field.any()
    quantity = solution.at(1)
    assert quantity.std() == 0
    assert not quantity.sobol_total().any()
    assert quantity.quantile(0.9)[:2] == (quantity.mean(), 0)
    with pytest.raises(InputError, match="no density"):
        quantity.density(300)


@pytest.mark.parametrize(("laws", "degree"), [({}, 3), (LAWS, 0)])
def test_a_basis_of_the_constant_alone(laws, degree):
    solution = solution_of([[2.0], [3.0]], [[0.5]], chaos_of(laws, degree))
    assert_array_equal(solution.sobol_total(), np.zeros((2, len(laws))))
    assert_array_equal(solution.evaluate(solution.sample_parameters(2)), [[1, 1.5]] * 2)
    assert_array_equal(solution.at(1).sample(3), [1.5] * 3)
    assert solution.as_dict()["max_variance"] == 0


def test_a_bare_system_has_moments_but_no_variables():
    solution = solution_of([[1.0], [2.0]], [[1], [3], [4]], None, energy=float("nan"))
    assert_allclose(solution.std(), [5, 10])
    assert json.loads(json.dumps(solution.as_dict(), allow_nan=False))["energy"] is None
    for ask in (solution.sobol_first, lambda: solution.evaluate([1]), lambda: solution.at(0).sample(5)):
        with pytest.raises(InputError, match="own G matrices"):
            ask()
    with pytest.raises(InputError, match="no mesh"):
        solution.at((0.5, 0.5))


def test_a_new_point_is_interpolated():
    quantity = linear_solution().at((1.5, 0.25))
    assert quantity.name == "u(1.5, 0.25)"
    assert quantity.evaluate({"a": 3, "b": -0.5}) == pytest.approx(1 + 0.25 + 3 * 1.5 - 0.5)
    assert_allclose(quantity.sobol_first(), np.array([2.25, 1]) / 3.25)


@pytest.mark.parametrize(("name", "law"), list(zip(LAWS, SCIPY_LAWS, strict=True)))
def test_estimates_match_each_distribution_within_their_errors(name, law):
    quantity = fitted(lambda value: value, {name: LAWS[name]}, 1).at(0)
    levels = np.array([0.05, 0.5, 0.9])
    where = law.ppf(levels)
    for estimate, truth in (
        (quantity.quantile(levels, samples=20_000), where),
        (quantity.exceedance(where, samples=20_000), 1 - levels),
        (quantity.density(where, samples=20_000), law.pdf(where)),
    ):
        assert np.all(np.abs(estimate.value - truth) < 4 * estimate.error)
        assert np.all(estimate.error < 0.15 * np.abs(truth))


@pytest.mark.parametrize(
    ("method", "argument", "truth"),
    [("quantile", 0.9, 1.281552), ("exceedance", 1.281552, 0.1), ("density", 1.0, 0.241971)],
)
def test_sampling_errors_are_the_true_scatter(method, argument, truth):
    quantity = solution_of([[1.0]], [[0], [1]], chaos_of({"c": Normal()}, 1)).at(0)
    runs = [getattr(quantity, method)(argument, samples=2000, seed=seed) for seed in range(300)]
    value, error, low, high = np.array(runs).T
    assert error.mean() == pytest.approx(value.std(), rel=0.15)
    assert 0.91 < np.mean((low < truth) & (truth < high)) < 0.985


def test_a_limit_that_no_sample_exceeds_keeps_an_upper_bound():
    estimate = linear_solution().quantities["origin"].exceedance(5, samples=1000)
    assert estimate.value == estimate.low == 0
    assert 3e-3 <= estimate.high < 4e-3


def test_seeds_repeat_and_longer_samples_extend_shorter_ones():
    quantity = linear_solution().at(2)
    assert_allclose(quantity.sample(200_000, seed=3)[:10], quantity.sample(10, seed=3), rtol=1e-14)
    assert len(np.unique(quantity.sample(200_000, seed=3))) == 200_000
    assert not np.allclose(quantity.sample(10, seed=3), quantity.sample(10, seed=4))


def test_only_values_outside_a_range_warn():
    solution = linear_solution()
    solution.evaluate([[1, -1], [3, 1]])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert solution.evaluate([[2, 0], [4, 0]])[1, 1] == pytest.approx(5)
    assert [str(w.message)[:45] for w in caught] == ["a lies outside its range [1, 3] in 1 of 2 row"]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.evaluate([1, 2, 3]), r"shape \(3,\).*\(a, b\)"),
        (lambda s: s.evaluate({"a": 2}), "name a. Give"),
        (lambda s: s.evaluate([["2", "x"]]), "real numbers"),
        (lambda s: s.evaluate([2, np.nan]), "not finite"),
        (lambda s: s.at(6), "from 0 to 5"),
        (lambda s: s.at((3, 0)), "outside the mesh"),
        (lambda s: s.at("centre"), "coordinates"),
        (lambda s: s.at(0).sample(0), "number of samples"),
        (lambda s: s.at(0).sample(5, seed=-1), "seed"),
        (lambda s: s.at(0).quantile(95), "between 0 and 1"),
        (lambda s: s.at(0).quantile(0.9999, samples=1000), "at least 50,000"),
        (lambda s: s.at(0).exceedance(np.inf), "finite"),
        (lambda s: s.covariance(linear_solution().at(0)), "same solution"),
    ],
)
def test_bad_questions_get_a_clear_message(ask, message):
    with pytest.raises(InputError, match=message):
        ask(linear_solution())


def test_threads_give_the_same_fields(monkeypatch):
    random, chaos = np.random.default_rng(0), chaos_of(LAWS, 3)
    y, z = random.normal(size=(20_000, 5)), random.normal(size=(chaos.size, 5))
    alone = solution_of(y, z, chaos).sobol_total()
    monkeypatch.setattr(row_blocks, "THREADED_ROWS", 0)
    with threadpool_limits(3):
        assert_allclose(solution_of(y, z, chaos).sobol_total(), alone, rtol=1e-13)


def test_leaving_out_small_interactions_keeps_to_its_bound():
    random, chaos = np.random.default_rng(0), chaos_of(dict.fromkeys("abcdefgh", Uniform()), 4)
    y = random.normal(size=(2000, 30)) * 0.8 ** np.arange(30)
    z = random.normal(size=(chaos.size, 30)) * 0.02 ** chaos.indices.sum(axis=1, keepdims=True)
    squares = (y @ z.T)[:, 1:] ** 2
    exact = squares @ (chaos.indices[1:] > 0) / squares.sum(axis=1, keepdims=True)
    for residual, bound in ((1e-2, 1e-6), (1e-6, 1e-7), (1e-8, 1e-14)):
        assert_allclose(solution_of(y, z, chaos, residual=residual).sobol_total(), exact, rtol=0, atol=bound)
