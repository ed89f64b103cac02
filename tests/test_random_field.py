import json

import numpy as np
import pytest
from scipy import linalg, optimize, spatial, special

from lrsg_mpi import InputError, RandomField
from lrsg_mpi.backends.group import Group
from lrsg_mpi.stochastic.expansion import Expansion


def cells(counts, sides=1.0):
    """Centres, volumes and bounds of a box with a corner at the origin."""
    sides = np.broadcast_to(sides, len(counts))
    axes = [(np.arange(count) + 0.5) * side / count for count, side in zip(counts, sides, strict=True)]
    centres = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(counts))
    return centres, np.full(len(centres), sides.prod() / len(centres)), np.array([0 * sides, sides])


def notched(counts):
    centres, volumes, bounds = cells(counts)
    kept = (centres[:, 0] < 0.5) | (centres[:, 1] < 0.75)
    return centres[kept], volumes[kept], bounds


def exact_interval_mode(index, side, length, x):
    """The eigenvalue of exp(-|d| / length) on [0, side], and the mode times its root."""
    phase = index * np.pi / 2
    angle = optimize.brentq(
        lambda t: t - phase - np.arctan2(side / 2 / length, t), phase, phase + 2, xtol=1e-15
    )
    frequency = 2 * angle / side
    eigenvalue = 2 * length / (1 + (length * frequency) ** 2)
    square = side / 2 + (-1) ** index * np.sin(2 * angle) / (2 * frequency)
    return eigenvalue, (np.sin if index % 2 else np.cos)(frequency * (x - side / 2)) * np.sqrt(
        eigenvalue / square
    )


def exact_box_modes(sides, lengths, terms, points):
    axes = [
        [exact_interval_mode(index, *axis) for index in range(terms)]
        for axis in zip(*np.broadcast_arrays(sides, lengths), points.T, strict=True)
    ]
    products = [
        [axis[k] for axis, k in zip(axes, index, strict=True)] for index in np.ndindex(*[terms] * len(axes))
    ]
    products.sort(key=lambda parts: -round(sum(np.log(part[0]) for part in parts), 9))
    return [
        np.array([np.prod([part[i] for part in parts], 0) for parts in products[:terms]]).T for i in (0, 1)
    ]


@pytest.mark.parametrize(
    ("counts", "sides", "length", "terms"),
    [
        ((8, 8), (1, 1), 4, 5),
        ((8, 8), (1, 1), 4, 2),  # cuts a pair
        ((8, 8), (2, 2), 1.5, 40),
        ((30, 4), (5, 0.5), (0.4, 2), 20),
        ((4, 4, 4), (1, 1, 1), 1, 12),  # cuts a cluster of six
        ((4, 4, 4), (1, 2, 3), (3, 1, 2), 10),
    ],
)
def test_separable_modes_on_a_coarse_box_are_the_analytic_ones_in_order_and_sign(
    counts, sides, length, terms
):
    expansion = RandomField("separable-exponential", 0.3, length, terms).expand(
        Group(), *cells(counts, sides)
    )
    points = np.vstack([np.random.default_rng(0).random((2500, len(sides))) * sides, sides])
    eigenvalues, modes = exact_box_modes(sides, length, terms, points)
    np.testing.assert_allclose(expansion.eigenvalues, eigenvalues, rtol=1e-7)
    np.testing.assert_allclose(expansion.evaluate(points), 0.3 * modes, atol=3e-5)
    assert expansion.variance_captured == pytest.approx(eigenvalues.sum() / np.prod(sides))


@pytest.mark.parametrize(("dim", "order"), [(2, 30), (3, 16)])
def test_a_domain_smaller_than_its_bounds_has_the_analytic_eigenvalues(dim, order):
    nodes, weights = special.roots_sh_legendre(order)
    index = np.array(list(np.ndindex(*[order] * dim)))
    centres = np.tile(nodes[index], (30, 1))  # as many points as a fine mesh has
    volumes = np.tile(weights[index].prod(axis=1), 30) / 30
    bounds = np.array([[-0.2] * dim, [1.1] * dim])
    expansion = RandomField("separable-exponential", 1, 2, 10).expand(Group(), centres, volumes, bounds)
    np.testing.assert_allclose(
        expansion.eigenvalues, exact_box_modes([1] * dim, 2, 10, centres[:1])[0], rtol=1e-3
    )


def matern(nu):
    def kernel(distances):
        scaled, where = np.unique(np.sqrt(2 * nu) * distances.round(12) + 1e-12, return_inverse=True)
        values = 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)
        return values[where].reshape(distances.shape)

    return kernel


@pytest.mark.parametrize(
    ("covariance", "nu", "kernel", "counts", "length", "error"),
    [
        ("exponential", None, lambda r: np.exp(-r), (32, 32), (0.5, 0.8), 3e-3),
        ("gaussian", None, lambda r: np.exp(-(r**2) / 2), (24, 24), (0.5, 0.3), 1e-4),
        ("matern", 1.5, matern(1.5), (24, 24), (0.5, 0.5), 3e-4),
        ("matern", 12, matern(12), (24, 24), (0.2, 0.3), 3e-4),
        ("matern", 2.2, matern(2.2), (12, 12, 8), (0.5, 0.7, 1.5), 1e-3),
    ],
)
def test_modes_on_a_notched_domain_match_the_dense_matrix(covariance, nu, kernel, counts, length, error):
    centres, volumes, bounds = notched(counts)
    expansion = RandomField(covariance, 2, length, 6, smoothness=nu).expand(Group(), centres, volumes, bounds)
    dense = kernel(spatial.distance.cdist(centres / length, centres / length))
    values, vectors = linalg.eigh(dense, subset_by_index=(len(dense) - 6, len(dense) - 1))
    np.testing.assert_allclose(expansion.eigenvalues, values[::-1] * volumes[0], rtol=error)
    modes, exact = expansion.evaluate(centres), 2 * (vectors * np.sqrt(values))[:, ::-1]
    exact *= np.sign(np.sum(modes * exact, axis=0))
    assert np.max(np.linalg.norm(modes - exact, axis=0) / np.linalg.norm(exact, axis=0)) < 10 * error


@pytest.mark.parametrize(("length", "terms"), [(4, 5), (3, 7), (2.5, 8), (2, 11), (1.5, 17)])
def test_the_variance_rule_picks_the_analytic_number_of_terms(length, terms):
    assert (
        RandomField("separable-exponential", 1, length, variance=0.95).expand(Group(), *cells((16, 16))).terms
        == terms
    )


def test_repeated_eigenvalues_do_not_let_rounding_choose_the_modes():
    centres, volumes, bounds = cells((61, 61))
    ring = abs(np.linalg.norm(centres - 0.5, axis=1) - 0.35) < 0.15
    centres, volumes = centres[ring], volumes[ring]
    field = RandomField("matern", 1, 0.4, 7, smoothness=2.5)
    whole = field.expand(Group(), centres, volumes, bounds)
    assert whole.eigenvalues[1] == pytest.approx(whole.eigenvalues[2], rel=1e-9)
    for seed, terms in enumerate([2, 3, 7]):
        order = np.random.default_rng(seed).permutation(len(volumes))
        field = RandomField("matern", 1, 0.4 * (1 + seed * 1e-11), terms, smoothness=2.5)
        shuffled = field.expand(Group(), centres[order], volumes[order], bounds)
        np.testing.assert_allclose(shuffled.evaluate(centres), whole.evaluate(centres)[:, :terms], atol=1e-7)


def test_units_and_position_do_not_matter():
    centres, volumes, bounds = notched((21, 23))
    near = RandomField("exponential", 1, 0.5, 4).expand(Group(), centres, volumes, bounds)
    far = RandomField("exponential", 1, 500, 4).expand(
        Group(), 1e3 * centres + 5e6, 1e6 * volumes, 1e3 * bounds + 5e6
    )
    np.testing.assert_allclose(far.eigenvalues, 1e6 * near.eigenvalues, rtol=1e-5)
    np.testing.assert_allclose(far.evaluate(1e3 * centres + 5e6), near.evaluate(centres), atol=1e-5)


@pytest.mark.parametrize("domain", [cells, notched])
def test_eigenvalues_lost_to_rounding_give_zero_modes_and_a_warning(domain):
    centres, volumes, bounds = domain((60, 60))
    expansion = RandomField("gaussian", 1, 20, 40).expand(Group(), centres, volumes, bounds)
    modes = expansion.evaluate(centres)
    assert expansion.eigenvalues.min() == 0 and not modes[:, -1].any()
    np.testing.assert_allclose(np.sum(modes**2, axis=1), 1, atol=1e-9)
    assert "zero to rounding" in expansion.warnings[0]


def test_a_short_length_is_resolved_and_the_lost_variance_is_told():
    centres, volumes, _ = cells((50, 50))
    expansion = RandomField("separable-exponential", 1, 0.002, 6).expand(Group(), centres, volumes)
    eigenvalues, modes = exact_box_modes((1, 1), 0.002, 6, centres)
    np.testing.assert_allclose(expansion.eigenvalues, eigenvalues, rtol=1e-6)
    np.testing.assert_allclose(expansion.evaluate(centres), modes, atol=1e-3 * modes.max())
    assert "capture only 0.0096%" in expansion.warnings[0]


def test_field_and_expansion_survive_storage():
    field = RandomField("Matérn", 1, np.array([1, 2]), terms=8, smoothness=1)
    assert RandomField(**json.loads(json.dumps(field.describe()))) == field
    centres, volumes, bounds = notched((4, 4))
    expansion = field.expand(Group(), centres, volumes, bounds)
    stored = Expansion.from_arrays(expansion.to_arrays())
    assert np.array_equal(stored.evaluate(centres), expansion.evaluate(centres))
    assert "mesh is coarse" in stored.warnings[0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"covariance": "gausian"}, "Did you mean 'gaussian'"),
        ({"sigma": np.nan}, "sigma must be a finite"),
        ({"length": 0}, "length must be positive"),
        ({"length": [1]}, "one for each"),
        ({"length": [1, 1, 1]}, "mesh has 2 dimensions"),
        ({"length": 1e-6}, "mesh's units"),
        ({"length": 0.01}, "shorter than the mesh's cells"),
        ({"terms": 0}, "terms must be"),
        ({"terms": 3, "variance": 0.9}, "Keep one"),
        ({"variance": 95}, "below 1"),
        ({"smoothness": 1}, "belongs to the matern"),
        ({"covariance": "matern"}, "needs smoothness"),
    ],
)
def test_bad_fields_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        RandomField(**{"covariance": "gaussian", "sigma": 1, "length": 1} | keys).expand(
            Group(), *notched((8, 8))
        )


def test_a_share_of_variance_out_of_reach_is_refused():
    with pytest.raises(InputError, match="more than the limit of 500 terms"):
        RandomField("exponential", 1, 0.02).expand(Group(), *cells((8, 8)))
