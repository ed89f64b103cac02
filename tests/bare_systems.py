"""Small bare systems, and their solutions by dense linear algebra."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve


def stiffness(side, coefficient):
    """Five-point diffusion on side x side nodes with no boundary condition; `coefficient` takes x and y."""
    step, same = sp.diags([-1.0, 1.0], [0, 1], (side - 1, side)), sp.identity(side)
    gradient = sp.vstack([sp.kron(step, same), sp.kron(same, step)])
    middles = abs(gradient) @ (np.indices((side, side)).reshape(2, -1).T / (side - 1)) / 2
    return sp.csr_matrix(gradient.T @ sp.diags(coefficient(*middles.T)) @ gradient)


def random_terms(side):
    """Three terms of a random diffusion with a reaction. Their patterns differ."""
    shapes = (lambda x, y: 1 + x, lambda x, y: 0.3 * np.cos(4 * y), lambda x, y: 0.4 * (x + y < 0.8))
    terms = [stiffness(side, shape) for shape in shapes]
    return [terms[0] + 0.1 * sp.identity(side**2), *terms[1:]]


def unsymmetric_system(side):
    """K, f, G and g, with G[0] far from the identity and two columns on the right."""
    random = np.random.default_rng(2)
    spatial = random_terms(side)
    spatial[0] = spatial[0] + sp.diags([-0.4, 0.4], [-1, 0], spatial[0].shape)
    stochastic = [np.diag(np.linspace(1, 3, 6)) + np.eye(6, k=1) / 4, *random.uniform(-0.3, 0.3, (2, 6, 6))]
    return spatial, random.normal(size=(side**2, 2)), stochastic, random.normal(size=(6, 2))


def kronecker_solve(spatial, f, stochastic, g):
    whole = sum(sp.kron(left, right) for left, right in zip(spatial, stochastic, strict=True))
    return spsolve(sp.csc_matrix(whole), (f @ g.T).ravel()).reshape(len(f), len(g))


def legendre_matrices(indices):
    """E[psi psi] and E[y_l psi psi] for y_l uniform on [-1, 1], by Gauss quadrature."""
    degrees = np.arange(indices.max() + 1)
    nodes, weights = np.polynomial.legendre.leggauss(len(degrees) + 1)
    values = np.polynomial.legendre.legvander(nodes, degrees[-1]) * np.sqrt(2 * degrees + 1)
    moments = [values.T * weights * nodes**power @ values / 2 for power in (0, 1)]
    return [
        np.prod(
            [moments[axis == term][np.ix_(own, own)] for axis, own in enumerate(indices.T)], axis=0
        ).round(14)
        for term in range(-1, indices.shape[1])
    ]


def with_boundary_rows(matrix, rows, diagonal):
    """As finite element codes impose Dirichlet data: the rows are replaced and the columns stay."""
    marked = np.isin(np.arange(matrix.shape[0]), rows).astype(float)
    return sp.diags(1 - marked) @ matrix + sp.diags(diagonal * marked)
