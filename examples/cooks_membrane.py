"""Cook's membrane with a random stiffness and load, assembled by scikit-fem.

    python examples/cooks_membrane.py [membrane.vtu]

With the stiffness 1 and the load 1, the published displacement at (48, 52) is 23.97.
"""

import sys

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.models.elasticity import linear_elasticity

from lrsg_mpi import DotProduct, Lognormal, MatrixProblem, Mesh, Normal, PointValue, solve

POISSON = 1 / 3


def membrane(cells: int) -> MatrixProblem:
    """Its two halves have stiffnesses of their own. Second-order elements on `cells` x `cells`."""
    square = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    s, t = square.p
    grid = skfem.MeshQuad(np.array([48 * s, 44 * s + (44 - 28 * s) * t]), square.t)
    basis = skfem.Basis(grid, skfem.ElementVector(skfem.ElementQuad2()))  # its rows go node by node

    plane_stress = linear_elasticity(POISSON / (1 - POISSON**2), 0.5 / (1 + POISSON))
    halves = [basis.with_elements(lambda x: x[0] < 24), basis.with_elements(lambda x: x[0] > 24)]
    clamped = basis.zeros()
    clamped[basis.get_dofs(lambda x: x[0] == 0)] = 1  # these become identity rows
    stiffnesses = [sp.diags(1 - clamped) @ plane_stress.assemble(half) + sp.diags(clamped) for half in halves]
    traction = skfem.LinearForm(lambda v, _: v[1] / 16).assemble(basis.boundary(lambda x: x[0] == 48))

    return MatrixProblem(
        stiffnesses,
        traction,
        variables={
            "root": Lognormal(mean=1, std=0.2),
            "end": Lognormal(mean=1, std=0.2),
            "load": Normal(mean=1, std=0.1),
        },
        K_factors=["root", "end"],
        f_factors=["load"],
        mesh=Mesh(basis.doflocs.T[::2], basis.element_dofs[::2].T // 2),
        components=2,
        quantities=[PointValue("tip", (48, 52), component="y"), DotProduct("mean lift", traction)],
        title="Cook's membrane",
    )


if __name__ == "__main__":
    solution = solve(membrane(32), accuracy=1e-3)
    tip = solution.quantities["tip"]
    print(f"tip: mean {tip.mean():.2f}, standard deviation {tip.std():.2f}")
    print(f"with all variables at 1: {tip.evaluate([1, 1, 1]):.2f}")
    for name, share in zip(solution.variables, tip.sobol_total(), strict=True):
        print(f"Sobol index of {name}: {share:.2f}")
    for path in sys.argv[1:]:
        solution.export(path)
