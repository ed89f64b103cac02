"""Factors and their Galerkin matrices, against independent quadrature."""

import math
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, special, stats

from lrsg_mpi import InputError, RandomField
from lrsg_mpi.backends.group import Group
from lrsg_mpi.stochastic.chaos import Chaos, Variable
from lrsg_mpi.stochastic.distributions import (
    Beta,
    Lognormal,
    Normal,
    TruncatedNormal,
    Uniform,
    from_description,
)
from lrsg_mpi.stochastic.exponential_field import ExponentialField
from lrsg_mpi.stochastic.factors import Factor, Univariate, moments
from lrsg_mpi.stochastic.index_sets import closure, find, keys_of, total_degree_indices
from lrsg_mpi.stochastic.univariate import polynomial_table

LAWS = [Normal(), Lognormal(3, 1), Normal(2, 3), Uniform(1, 2), Normal(), Normal()]
VARIABLES = tuple(Variable(f"v{i}", law) for i, law in enumerate(LAWS))


def classical(law, degree, xi):
    if law.has_normal_germ:
        return special.eval_hermitenorm(degree, xi) / math.sqrt(math.factorial(degree))
    return special.eval_legendre(degree, xi / math.sqrt(3)) * math.sqrt(2 * degree + 1)


@cache
def entry(law, function, j, k):
    nodes, weights = (special.roots_hermitenorm if law.has_normal_germ else special.roots_legendre)(80)
    xi = nodes * (1 if law.has_normal_germ else math.sqrt(3))
    return weights @ (function(xi) * classical(law, j, xi) * classical(law, k, xi)) / weights.sum()


def by_quadrature(factor, test, trial):
    total = np.zeros((test.size, trial.size))
    for weight, product in factor.products:
        part = weight
        for m, law in enumerate(LAWS):
            function = dict(product).get(m, Univariate())
            table = np.array([[entry(law, function, j, k) for k in range(5)] for j in range(5)])
            part = part * table[np.ix_(test.indices[:, m], trial.indices[:, m])]
        total += part
    return total


def random_indices(generator):
    tips = generator.integers(1, 5, (4, len(LAWS))) * (generator.random((4, len(LAWS))) < 0.35)
    return np.unique(np.vstack([0 * tips[0], tips]), axis=0).astype(np.int16)


def random_factor(generator):
    choices = [
        Univariate(1),
        Univariate(2),
        Univariate(rate=0.6),
        Univariate(1, -0.4),
        Univariate(functions=(np.cos,)),
    ]
    products = []
    for _ in range(generator.integers(1, 4)):
        used = generator.choice(len(LAWS), generator.integers(3), replace=False).tolist()
        product = Factor.of((m, choices[generator.integers(len(choices))]) for m in used)
        if generator.random() < 0.5:
            product = product * Factor.exponential(0.1 * generator.integers(-6, 7, len(LAWS)))
        products.append(product * generator.normal())
    return sum(products[1:], products[0])


@pytest.mark.parametrize("seed", range(24))
def test_matrices_products_and_coefficients_on_random_sets(seed):
    generator = np.random.default_rng(seed)
    test = Chaos(VARIABLES, (closure if seed % 4 else np.array)(random_indices(generator)))
    trial = Chaos(VARIABLES, closure(random_indices(generator))) if seed % 3 else test
    factors = [random_factor(generator) for _ in range(4)]
    exact = np.array([by_quadrature(factor, test, trial) for factor in factors])
    close = {"atol": 1e-11 * np.abs(exact).max()}
    for factor, matrix in zip(factors, exact, strict=True):
        found = test.galerkin(factor, trial)
        assert found.has_canonical_format
        np.testing.assert_allclose(found.toarray(), matrix, **close)
        assert factor.expectation(LAWS) == pytest.approx(matrix[0, 0], abs=close["atol"])
        assert factor.centred(LAWS).expectation(LAWS) == pytest.approx(0, abs=close["atol"])
    np.testing.assert_allclose(test.coefficients(factors), exact[:, :, 0].T, **close)
    parts = generator.normal(size=(trial.size, 4, 2))
    product = np.einsum("jst,tjr->sr", exact, parts)
    np.testing.assert_allclose(test.multiply(factors, parts, trial), product, **close)
    np.testing.assert_allclose(test.multiply(factors, parts[..., 0], trial), product[:, 0], **close)


@pytest.mark.parametrize("seed", range(5))
def test_factors_add_and_multiply_as_their_values_do(seed):
    generator = np.random.default_rng(seed)
    first, second = random_factor(generator), random_factor(generator)
    xi = generator.normal(size=(9, len(LAWS)))
    plain = sum(w * math.prod(f(xi[:, m]) for m, f in product) for w, product in first.products)
    np.testing.assert_allclose(first(xi), plain)
    np.testing.assert_allclose((first * second + first * 2.0)(xi), first(xi) * (second(xi) + 2))
    scale, unit = (first + second).normalised()
    np.testing.assert_allclose(scale * unit(xi), first(xi) + second(xi))
    assert (second * -4.0 + first * -4.0).normalised()[1] == unit


@pytest.mark.parametrize("seed", range(5))
def test_a_closure_is_all_that_lies_below_its_indices(seed):
    tips = random_indices(np.random.default_rng(seed))
    closed = closure(tips)
    assert sorted(map(tuple, closed)) == sorted({low for tip in tips for low in np.ndindex(*tip + 1)})
    assert find(keys_of(closed), keys_of(tips)).tolist() == list(range(len(tips)))
    assert np.array_equal(Chaos(VARIABLES, closed).keys, keys_of(closed))
    whole = total_degree_indices(seed + 1, 3)
    assert sorted(map(tuple, whole)) == [k for k in np.ndindex(*[4] * (seed + 1)) if sum(k) <= 3]


def test_a_basis_without_variables():
    chaos = Chaos.of_degree([], 3)
    assert (
        chaos.galerkin(Factor.constant(2.0)).toarray() == [[2]] == chaos.coefficients([Factor.constant(2.0)])
    )


@pytest.mark.parametrize(
    ("law", "density", "function", "breaks"),
    [
        (Uniform(1e-4, 1), stats.uniform(1e-4, 1 - 1e-4), lambda y: 1 / y, [1e-3, 1e-2, 0.1]),
        (Uniform(0, 1), stats.uniform(), lambda y: np.log(np.maximum(y, 1e-300)), []),
        (Uniform(0, 1), stats.uniform(), lambda y: 1.0 * (abs(y - 0.3) < 1e-3), [0.299, 0.301]),
        (Uniform(-1, 0), stats.uniform(-1), lambda y: np.exp(200 * y), [-0.1]),
        (Normal(1, 2), stats.norm(1, 2), lambda y: np.abs(y) + (y > 4.4), [0, 4.4]),
        (Lognormal(median=2, log_std=1), stats.lognorm(1, scale=2), lambda y: np.minimum(y, 3), [3, 30, 300]),
        (Beta(0.5, 2.5), stats.beta(0.5, 2.5), lambda y: np.abs(y - 0.2), [0.2]),
        (Beta(3000, 40), stats.beta(3000, 40), lambda y: 1.0 * (y > 0.987), [0.96, 0.987]),
        (TruncatedNormal(1, 1, 0.01, 900), stats.truncnorm(-0.99, 899, 1), lambda y: 1 / y, [0.1, 2, 12]),
        (TruncatedNormal(0, 1, 8, 9), stats.truncnorm(8, 9), lambda y: np.floor(3 * y), [25 / 3, 26 / 3]),
    ],
)
def test_moments_of_awkward_functions(law, density, function, breaks):
    found = moments(law, Univariate(functions=(lambda xi: function(law.value(xi)),)), 3)

    def integrand(y, j, k):
        table = polynomial_table(law, law.germ(np.array([y])), 3)[:, 0]
        return function(y) * table[j] * table[k] * density.pdf(y)

    edges = [law.support[0], *breaks, law.support[1]]
    for j, k in [(0, 0), (3, 2)]:
        exact = sum(integrate.quad(integrand, *ends, (j, k), epsabs=1e-11)[0] for ends in pairwise(edges))
        assert found[j, k] == pytest.approx(exact, abs=2e-8 * np.abs(found).max())


@pytest.mark.parametrize(
    "law",
    [Uniform(), Normal(), Beta(0.05, 0.7), Beta(2, 1e5), Beta(1e9, 3e9), TruncatedNormal(0, 1, 50, 1e3)],
    ids=str,
)
def test_the_panels_keep_degree_100_orthonormal(law):
    found = moments(law, Univariate(functions=(np.ones_like,)), 100)
    np.testing.assert_allclose(found, np.eye(101), atol=1e-7)


@pytest.mark.parametrize("rate", [-0.3, 6.0])
def test_the_closed_form_of_an_exponential_equals_its_quadrature(rate):
    closed = moments(Normal(), Univariate(2, rate), 100)
    panels = moments(Normal(), Univariate(2, rate, (np.ones_like,)), 100)
    scale = np.sqrt(np.outer(closed.diagonal(), closed.diagonal()))
    np.testing.assert_allclose(panels / scale, closed / scale, atol=1e-10)


def test_lognormal_variables():
    law = from_description({"distribution": "lognormal", "mean": 50, "std": 10})
    twin = from_description({"distribution": "Lognormal", "median": law.scale, "log-std": law.rate})
    exact = stats.lognorm(twin.log_std, scale=twin.median)
    assert (exact.mean(), exact.std()) == pytest.approx((50, 10)) == (twin.expectation, twin.deviation)
    levels = np.array([0.01, 0.7])
    np.testing.assert_allclose(law.germ(exact.ppf(levels)), stats.norm.ppf(levels))
    np.testing.assert_allclose(law.quantile(levels), exact.ppf(levels))
    series = Chaos.of_degree([Variable("k", law)], 12).coefficients([Factor.value(0, law)])[:, 0]
    assert (series[0], np.linalg.norm(series[1:])) == pytest.approx((50, 10))
    assert [from_description(given.describe()) for given in (law, twin)] == [law, twin]
    for keys in (
        {"mean": 1},
        {"mean": 1, "log_std": 1},
        {"mean": -1, "std": 1},
        {"median": 1, "log_std": 50},
    ):
        with pytest.raises(InputError):
            Lognormal(**keys)


@pytest.mark.parametrize(("sigma", "tolerance"), [(1e-4, 1e-2), (1, 1e-2), (0.5, 1e-5)])
def test_a_separated_exponential_has_the_error_that_it_reports(sigma, tolerance):
    field = RandomField("matern", sigma, 700, 6, smoothness=1.5, kind="lognormal")
    modes = field.expand(Group(), None, None, np.array([[0, 0], [2e3, 1e3]])).modes
    generator = np.random.default_rng(0)
    places, points = (generator.random((count, 2)) * [2e3, 1e3] for count in (9000, 400))
    fit = ExponentialField.fit(Group(), modes, places, tolerance)
    assert fit.error <= tolerance < ExponentialField.fit(Group(), modes, places, 0, len(fit) - 2).error
    xi = generator.normal(size=(4000, 6))
    for sign in (1, -1):
        exact = np.exp(sign * modes.evaluate(points) @ xi.T)
        misses = fit.shapes(points) @ np.array([factor(xi) for factor in fit.factors(sign)]) - exact
        assert 0.4 < np.sqrt(np.mean(misses**2) / exact.var(axis=1).mean()) / fit.error < 1.6
    wells = ExponentialField.fit(Group(), modes, points[[0, 1, 1]], 0)
    values = wells.shapes(points[:2]) @ np.array([factor(xi) for factor in wells.factors(-1)])
    assert len(wells) == 3 and values == pytest.approx(exact[:2], rel=1e-10)
    assert ExponentialField.fit(Group(), modes, places[:0], 0.1).shapes(points).shape == (400, 1)


def test_an_exponential_can_undo_its_reciprocal():
    random = np.random.default_rng(0)
    variables = tuple(Variable(f"g{number}", Normal()) for number in range(5))
    chaos = Chaos(variables, closure(np.unique(np.vstack([[0] * 5, random.poisson(1, (6, 5))]), axis=0)))
    rates, values = random.normal(0, 0.5, 5), random.normal(size=chaos.size)
    product = chaos.galerkin(Factor.exponential(-rates)) @ values
    found = chaos.multiply([Factor.exponential(rates)], product[:, None], undoing=True)
    assert found == pytest.approx(values)
