"""Rules on the reference cells, by Gauss points per axis: places (q, dim) and positive weights (q)."""

import numpy as np

from lrsg_mpi.arrays import Array

Rule = tuple[Array, Array]

# scikit-fem's orders of comparable rules whose weights are all positive, by dimension and Gauss points.
_SIMPLEX_ORDERS = {2: {1: 2, 2: 2, 3: 4, 4: 6, 5: 8}, 3: {1: 1, 2: 2, 3: 5, 4: 6, 5: 7}}


def _product(first: Rule, second: Rule) -> Rule:
    (left, left_weights), (right, right_weights) = first, second
    places = np.hstack([np.tile(left, (len(right), 1)), np.repeat(right, len(left), axis=0)])
    return places, np.outer(right_weights, left_weights).ravel()


def cube_rule(dim: int, gauss_points: int) -> Rule:
    places, weights = np.polynomial.legendre.leggauss(gauss_points)

    def on_all_axes(values: Array) -> Array:
        # In scikit-fem's order, by which stored results hold their samples.
        return np.stack([axis.ravel(order="F") for axis in np.meshgrid(*[values] * dim)], axis=1)

    return on_all_axes(0.5 * places + 0.5), on_all_axes(weights / 2).prod(axis=1)


def simplex_rule(dim: int, gauss_points: int) -> Rule:
    from skfem.quadrature import get_quadrature_tet, get_quadrature_tri

    rules = get_quadrature_tri if dim == 2 else get_quadrature_tet
    places, weights = rules(_SIMPLEX_ORDERS[dim][gauss_points])
    return places.T, weights


def prism_rule(gauss_points: int) -> Rule:
    return _product(simplex_rule(2, gauss_points), cube_rule(1, gauss_points))


def pyramid_rule(gauss_points: int) -> Rule:
    """A cube whose top has shrunk to the apex; Gauss-Jacobi points absorb the shrinking."""
    from scipy.special import roots_jacobi

    heights, weights = roots_jacobi(gauss_points, 2, 0)
    places, weights = _product(cube_rule(2, gauss_points), ((heights[:, None] + 1) / 2, weights / 8))
    places[:, :2] *= 1 - places[:, 2:]
    return places, weights
