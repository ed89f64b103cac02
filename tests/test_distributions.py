import json
import math

import numpy as np
import pytest
from scipy import special, stats

from lrsg_mpi import Beta, InputError, Normal, TruncatedNormal, Uniform
from lrsg_mpi.stochastic.chaos import Chaos, Variable
from lrsg_mpi.stochastic.distributions import from_description
from lrsg_mpi.stochastic.factors import Factor

LAWS = [
    Uniform(-0.99, -0.2),
    Beta(2, 5, -1, 3),
    Beta(0.5, 0.5),
    Beta(0.3, 1.7),
    Beta(400, 90),
    Normal(3, 0.2),
    TruncatedNormal(0, 1, -2, 2),
    TruncatedNormal(1, 0.5, 0.8, 4),
    TruncatedNormal(0, 1, 45, 46),
    TruncatedNormal(2, 0.1, -9, -8),
    TruncatedNormal(0, 1000, 1, 2),
]


def quadrature(law):
    """Nodes and probabilities from SciPy's rules and densities, sharing nothing with the recurrences."""
    if isinstance(law, Normal):
        nodes, weights = special.roots_hermitenorm(40)
        return law.mean + law.std * nodes, weights / weights.sum()
    if isinstance(law, Beta):
        nodes, weights = special.roots_jacobi(40, law.beta - 1, law.alpha - 1)
        return law.low + (law.high - law.low) * (nodes + 1) / 2, weights / weights.sum()
    nodes, weights = special.roots_legendre(20)
    nodes = law.low + (law.high - law.low) * (np.arange(400)[:, None] + (nodes + 1) / 2).ravel() / 400
    weights = np.tile(weights, 400)
    if isinstance(law, TruncatedNormal):
        logs = stats.norm.logpdf(nodes, law.mean, law.std)
        weights = weights * np.exp(logs - logs.max())
    return nodes, weights / weights.sum()


def polynomials(law, degree, values):
    diagonal, steps = law.recurrence(degree)
    xi = (values - law.expectation) / law.deviation
    rows = [np.ones_like(xi)]
    for k in range(degree):
        rows.append(((xi - diagonal[k]) * rows[k] - (steps[k - 1] * rows[k - 1] if k else 0)) / steps[k])
    return xi, np.array(rows)


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_polynomials_are_orthonormal_and_give_the_galerkin_matrix(law):
    nodes, weights = quadrature(law)
    xi, values = polynomials(law, 20, nodes)
    np.testing.assert_allclose([weights @ xi, weights @ xi**2], [0, 1], atol=1e-10)
    np.testing.assert_allclose(values * weights @ values.T, np.eye(21), atol=1e-8)
    galerkin = Chaos.of_degree([Variable("y", law)], 20).galerkin(Factor.germ(0)).toarray()
    np.testing.assert_allclose(galerkin, values * (weights * xi) @ values.T, atol=1e-7)


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_quantiles_have_the_moments_of_the_law(law):
    samples = law.quantile((np.arange(4000) + 0.5) / 4000)
    assert abs(samples.mean() - law.expectation) < 1e-3 * law.deviation
    assert samples.std() == pytest.approx(law.deviation, rel=3e-3)
    assert law.support[0] <= samples.min() < samples.max() <= law.support[1]


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_description_survives_json_and_degree_zero_works(law):
    assert from_description(json.loads(json.dumps(law.describe()))) == law
    assert [part.tolist() for part in law.recurrence(0)] == [[0.0], []]


def test_truncations_tend_to_hermite_and_laguerre_at_the_highest_degree():
    diagonal, steps = TruncatedNormal(5, 2, -1e300, 1e300).recurrence(100)
    np.testing.assert_allclose(steps, np.sqrt(np.arange(1, 101)), rtol=1e-9)
    np.testing.assert_allclose(diagonal, 0, atol=1e-9)
    diagonal, steps = TruncatedNormal(0, 1, 9000, 1e300).recurrence(100)
    np.testing.assert_allclose(steps, np.arange(1, 101), rtol=1e-4)
    np.testing.assert_allclose(diagonal, 2 * np.arange(101), rtol=1e-4, atol=1e-9)


def test_names_may_be_typed_loosely():
    typed = {"distribution": " Truncated_Normal", "std": 1, "range": [-1, 2]}
    assert from_description(typed) == TruncatedNormal(0.0, 1.0, -1.0, 2.0)


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ({"distribution": "unifrom"}, "Did you mean 'uniform'"),
        ({}, "needs range"),
        ({"range": [1, 1]}, "low below high"),
        ({"range": [0, math.inf]}, "finite"),
        ({"range": [0, "1"]}, "finite"),
        ({"range": 3}, "two numbers"),
        ({"range": [0, 1], "std": 1}, "not 'std'"),
        ({"distribution": "normal", "std": 1, "range": [0, 1]}, "truncated-normal"),
        ({"distribution": "normal", "std": 0}, "std must be positive"),
        ({"distribution": "beta"}, "needs alpha and beta"),
        ({"distribution": "beta", "alpha": -1, "beta": 1}, "alpha must be positive"),
        ({"distribution": "truncated-normal", "std": 1e-9, "range": [1, 2]}, "units"),
    ],
)
def test_bad_descriptions_are_refused(description, message):
    with pytest.raises(InputError, match=message):
        from_description(description)
