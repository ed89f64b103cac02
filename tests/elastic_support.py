"""Small elastic bodies from scikit-fem, in SI units, and their statistics by quadrature."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.models.elasticity import lame_parameters, linear_elasticity

from lrsg_mpi import Lognormal, Mesh, Normal

VARIABLES = {"young": Lognormal(3e10, 6e9), "load": Normal(2e4, 3e3)}


@cache
def beam(*cells):
    """6 m by 0.5 m (by 0.5 m) with the modulus 1, far from the origin, and without its support at one end."""
    dim = len(cells)
    axes = [np.linspace(0, length, count + 1) for length, count in zip((6, 0.5, 0.5), cells, strict=False)]
    grid = (skfem.MeshTri if dim == 2 else skfem.MeshTet).init_tensor(*axes)
    basis = skfem.Basis(grid, skfem.ElementVector(grid.elem()))
    form = linear_elasticity(*lame_parameters(1, 0.2))
    down = skfem.LinearForm(lambda v, _: -v[dim - 1])
    outer = basis.with_elements(lambda x: x[0] > 3)
    points = grid.p.T + np.array([5e5, 4e6, 0])[:dim]
    return SimpleNamespace(
        dim=dim,
        K=form.assemble(basis),
        outer=form.assemble(outer),
        weight=2.4e4 * down.assemble(basis),
        push=down.assemble(basis.boundary(lambda x: x[0] == 6)),
        wall=basis.get_dofs(lambda x: x[0] == 0).all(),
        points=points,
        cells=grid.t.T,
        mesh=Mesh(points, grid.t.T, boundaries={"wall": grid.p[0] == 0}),
    )


def with_identity_rows(matrix, rows, diagonal=1.0):
    marked = np.isin(np.arange(matrix.shape[0]), rows).astype(float)
    return sp.csr_matrix(sp.diags(1 - marked) @ matrix + sp.diags(diagonal * marked))


def with_entries(vector, rows, values=0.0):
    changed = np.array(vector, dtype=float)
    changed[rows] = values
    return changed


def response(matrix, load, rows, values=0.0):
    return skfem.solve(*skfem.condense(matrix, load, with_entries(0 * load, rows, values), D=rows))


def moments(body, rows=None):
    """The mean and the deviation of `(weight + load * push) / young`, in closed form."""
    rows = body.wall if rows is None else rows
    weight, push = (response(body.K, load, rows) for load in (body.weight, body.push))
    first, spread = (1 + 0.2**2) / 3e10, 1 + 0.2**2
    mean = weight + 2e4 * push
    return first * mean, first * np.sqrt(spread * (mean**2 + (3e3 * push) ** 2) - mean**2)


def assert_moments(solution, expected, accuracy=1e-3):
    mean, std = expected
    assert solution.converged
    for found, wanted in ((solution.mean(), mean), (solution.std(), std)):
        np.testing.assert_allclose(found, wanted[solution.nodes], rtol=0, atol=accuracy * std.max())
