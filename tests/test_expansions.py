"""Modes, their probes and their truncation, against closed forms and dense kernels."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import linalg, spatial
from test_random_field import cells, exact_box_modes, notched

from lrsg_mpi import InputError, Normal, RandomField
from lrsg_mpi.backends.group import Group
from lrsg_mpi.stochastic.expansion import PROBES, Expansion

SQUARE = np.array([[0.0, 0.0], [1.0, 1.0]])
SEPARABLE = "separable-exponential"


def on_box(field, bounds=SQUARE, **options):
    return field.expand(Group(), None, None, bounds, **options)


@pytest.mark.parametrize(("sides", "length"), [((2e3, 5e2), (300, 1e5)), ((1e-3, 2e-3, 3e-3), 1e-3)])
def test_analytic_modes_are_products_on_any_box(sides, length):
    low = 7 * np.array(sides)
    modes = on_box(RandomField(SEPARABLE, 2, length, 14), np.array([low, low + sides])).modes
    points = np.random.default_rng(0).random((50, len(sides))) * sides
    exact = 2 * exact_box_modes(sides, length, 14, points)[1]
    assert modes.are_products
    factors = [modes.along(axis, along) for axis, along in enumerate((points + low).T)]
    np.testing.assert_allclose(np.prod(factors, axis=0), exact, atol=1e-11)
    np.testing.assert_allclose(modes.evaluate(points + low), exact, atol=1e-11)


@pytest.mark.parametrize(("length", "terms", "frequency"), [(4, 5, 6.36), (2, 15, 18.90), (1.5, 20, 25.19)])
def test_the_highest_frequency_is_the_published_one(length, terms, frequency):
    expansion = on_box(RandomField(SEPARABLE, 1, length, terms))
    assert expansion.highest_frequency == pytest.approx(frequency, abs=0.011)


@pytest.mark.parametrize("domain", [cells, notched])
@pytest.mark.parametrize("covariance", [SEPARABLE, "exponential", "gaussian"])
def test_probes_hold_the_variance_left_out_and_are_orthogonal_to_the_modes(covariance, domain):
    centres, volumes, bounds = domain((160, 160))
    expansion = RandomField(covariance, 3, 0.3, 8).expand(Group(), centres, volumes, bounds)
    modes, probes = expansion.evaluate(centres), expansion.probes.evaluate(centres)
    assert probes.shape[1] == PROBES
    assert np.mean(probes**2, axis=0).sum() == pytest.approx(9 * (1 - expansion.variance_captured), rel=2e-3)
    assert np.abs(modes.T @ probes).max() < 1e-3 * len(centres)


@pytest.mark.parametrize("share", [0.3, 0.05, 0.015])
def test_the_terms_that_leave_out_a_share(share):
    exact = on_box(RandomField(SEPARABLE, 1, 0.5, variance=1 - share)).terms
    guess = on_box(RandomField(SEPARABLE, 1, 0.5, 3)).terms_leaving(share)
    assert guess == (exact if exact < 120 else pytest.approx(exact, rel=0.3))


def test_equal_eigenvalues_stay_together_unless_terms_are_given():
    cell = RandomField(SEPARABLE, 1, 0.3, kind="lognormal")
    assert [on_box(cell, modes=count).terms for count in (1, 2, 19, 20)] == [1, 3, 19, 21]
    assert on_box(RandomField(SEPARABLE, 1, 0.3, 20, kind="lognormal")).terms == 20
    assert on_box(RandomField(SEPARABLE, 1, 0.3, variance=0.25, kind="lognormal")).terms == 3
    assert on_box(RandomField("gaussian", 1, 0.5), np.array([[0, 0, 0], [1, 1, 1]]), modes=2).terms == 4
    assert on_box(cell, modes=10**6).terms in (1999, 2000)
    assert cell.distribution == Normal() and not cell.is_fixed


@pytest.mark.parametrize("angle", [30, 90, -70])
@pytest.mark.parametrize("domain", [cells, notched])
def test_a_turned_field_matches_the_dense_kernel(domain, angle):
    centres, volumes, bounds = domain((24, 24))
    expansion = RandomField("gaussian", 1, (0.9, 0.3), 5, angle=angle).expand(
        Group(), centres, volumes, bounds
    )
    first = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    scaled = np.column_stack([centres @ first / 0.9, centres @ [-first[1], first[0]] / 0.3])
    values, vectors = linalg.eigh(np.exp(-(spatial.distance.cdist(scaled, scaled) ** 2) / 2))
    modes = expansion.evaluate(centres)
    np.testing.assert_allclose(modes @ modes.T, vectors[:, -5:] * values[-5:] @ vectors[:, -5:].T, atol=3e-3)


@pytest.mark.parametrize(
    "field", [RandomField(SEPARABLE, 1, 2, 9), RandomField("gaussian", 1, (1, 2), 9, angle=20)]
)
def test_gradients_match_differences_on_grids_and_off_them(field):
    expansion = on_box(field, SQUARE * [3, 2])
    for modes in (expansion.modes, expansion.probes):
        grid = cells((5, 4), (3, 2))[0]
        points = np.vstack([grid, np.random.default_rng(0).random((20, 2))])
        steps = [(modes.evaluate(points + h) - modes.evaluate(points - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
        np.testing.assert_allclose(modes.gradients(points), steps, atol=1e-6)
        np.testing.assert_allclose(modes.gradients(grid), np.array(steps)[:, :20], atol=1e-6)
        assert modes.evaluate(points[:0]).shape == (0, len(modes))


def test_an_expansion_of_format_1_equals_a_fresh_one():
    arrays = {}
    with h5py.File(Path(__file__).parent / "data/release-1/field.h5") as file:
        file.visititems(
            lambda name, item: arrays.update(
                {name.split("expansion-")[1]: item[()]} if "expansion-" in name else {}
            )
        )
    stored = Expansion.from_arrays(arrays)
    fresh = on_box(RandomField("matern", 1e-5, 80, 4, smoothness=1.5), SQUARE * [200, 100])
    points = np.random.default_rng(0).random((30, 2)) * [200, 100]
    for expansion in (stored, Expansion.from_arrays(stored.to_arrays())):
        np.testing.assert_allclose(expansion.evaluate(points), fresh.evaluate(points), atol=1e-14)
    assert stored.probes is None


def test_an_angle_in_3d_and_an_unknown_kind_are_refused():
    with pytest.raises(InputError, match="angle is for 2D"):
        on_box(RandomField("gaussian", 1, 1, angle=10), np.array([[0, 0, 0], [1, 1, 1]]))
    with pytest.raises(InputError, match="Did you mean 'lognormal'"):
        RandomField("gaussian", 1, 1, kind="log-normal")


def test_many_points_at_once_give_the_values_of_few():
    modes = on_box(RandomField("exponential", 1, 0.3, 70)).modes
    assert len(modes.indices) > 600
    points = np.random.default_rng(0).random((6000, 2)) ** [1, 6]
    plain = np.prod([modes.along(axis, points[:, axis]) for axis in (0, 1)], axis=0) @ modes.weights
    np.testing.assert_allclose(modes.evaluate(points), plain, atol=1e-11)
    np.testing.assert_allclose(modes.evaluate(points[:99]), plain[:99], atol=1e-13)
    np.testing.assert_allclose(modes.gradients(points)[:, :99], modes.gradients(points[:99]), atol=1e-9)
