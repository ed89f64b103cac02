"""A manufactured random solution, and the order at which its mean converges."""

import numpy as np
from mesh_support import quarter_ring, unit_arrays, warped

from lrsg_mpi import Dirichlet, Flux, Mesh, PDEProblem, Uniform, solve
from lrsg_mpi.backends.selection import group_of
from lrsg_mpi.fem.assembly import cell_chunks

WAVE, TURNED = "exp(x) * sin(2*y + z)", "exp(x) * cos(2*y + z)"


def l2_error(mesh, normal, comm):
    """u = WAVE / k with the coefficient k (3 + x) for k in [1, 2], and a flux on the side "end"."""
    dim = mesh.points.shape[1]
    problem = PDEProblem(
        mesh,
        coefficient="k * (3 + x)",
        source=f"({dim + 1} * (3 + x) - 1) * {WAVE}",
        variables={"k": Uniform(1, 2)},
        boundary={
            "all": Dirichlet(f"{WAVE} / k"),
            "end": Flux(f"(3 + x) * ({normal[0]} * {WAVE} + {normal[1]} * 2 * {TURNED})"),
        },
        degree=3,
    )
    solution, squares = solve(problem, tol=1e-7, method="full", comm=comm), 0.0
    mean = group_of(comm).sum(np.bincount(solution.nodes, solution.mean(), solution.n_x))
    for chunk in cell_chunks(mesh.points, mesh.cells, 4):
        x, y, *z = chunk.coordinates.transpose(2, 0, 1)
        exact = np.log(2) * np.exp(x) * np.sin(2 * y + sum(z))
        squares += (chunk.weights * (mean[chunk.nodes] @ chunk.shape_values.T - exact) ** 2).sum()
    return np.sqrt(squares)


def observed_order(kind, *, curved, comm=None):
    """On a distorted square or cube and its refinement, or on two quarter rings with curved cells."""
    if curved:
        arc = {"end": lambda x, y, *_: np.hypot(x, y) > 2 - 1e-9}
        meshes = [Mesh(*quarter_ring(kind, count), boundaries=arc) for count in (6, 9)]
    else:
        points, blocks = unit_arrays(kind, 3)
        coarse = Mesh(warped(points), blocks, boundaries={"end": lambda x, *_: x == 1})
        meshes = [coarse, coarse.refined()]
    errors = [l2_error(mesh, ("x/2", "y/2") if curved else (1, 0), comm) for mesh in meshes]
    return np.log(errors[0] / errors[1]) / np.log(1.5 if curved else 2)
