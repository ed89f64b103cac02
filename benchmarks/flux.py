"""The flux field's true error, against independent deterministic solves at Sobol points.

python benchmarks/flux.py
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solveh_banded
from scipy.stats import qmc

from lrsg_mpi import Dirichlet, Mesh, PDEProblem, RandomField, Solution, solve
from lrsg_mpi.arrays import Array

CELLS, MODES, SAMPLES = 20, 20, 8192
CASES = [
    ("additive", 0.15, 1e-2),
    ("additive", 0.15, 1e-3),
    ("lognormal", 0.5, 1e-2),
    ("lognormal", 0.5, 1e-3),
    ("lognormal", 1.0, 1e-2),
]
STIFFNESS = np.array([[4, -1, -2, -1], [-1, 4, -1, -2], [-2, -1, 4, -1], [-1, -2, -1, 4]]) / 6
SLOPES = np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]]) * CELLS / 2  # at a cell's centre


def sampled_fluxes(solution: Solution, cells: Array, kind: str) -> Array:
    """(samples, nodes, 2) With bilinear elements, and the coefficient of each cell's centre."""
    x = solution.points()[:, 0]
    nodes, fixed, wall, band = len(x), (x == 0) | (x == 1), 1.0 * (x == 0), CELLS + 2
    rows, columns = np.repeat(cells, 4, axis=1).ravel(), np.tile(cells, 4).ravel()
    kept = (rows <= columns) & ~fixed[rows] & ~fixed[columns]
    around = sp.csr_matrix((np.ones(cells.size), (cells.ravel(), np.arange(cells.size) // 4)))
    around = sp.diags(1 / np.bincount(cells.ravel())) @ around
    law, modes = solution.variables["xi1"], solution.field_modes()[cells].mean(axis=1)
    fluxes = []
    for xi in law.quantile(qmc.Sobol(MODES, seed=1).random(SAMPLES)) / law.deviation:
        a = 1 + modes @ xi if kind == "additive" else np.exp(modes @ xi)
        entries = np.outer(a, STIFFNESS).ravel()
        load = np.where(fixed, wall, -np.bincount(rows, entries * wall[columns]))
        places = (band + rows - columns) * nodes + columns
        matrix = np.bincount(places[kept], entries[kept], (band + 1) * nodes).reshape(-1, nodes)
        matrix[band, fixed] = 1
        fluxes.append(around @ (-a[:, None] * (solveh_banded(matrix, load)[cells] @ SLOPES.T)))
    return np.array(fluxes)


def main() -> None:
    mesh, sides = Mesh.box([[0, 1], [0, 1]], [CELLS] * 2), {"left": Dirichlet(1), "right": Dirichlet(0)}
    print("Largest errors of the flux, over its largest standard deviation")
    print("field       sigma   accuracy   mean    std")
    for kind, sigma, accuracy in CASES:
        field = RandomField("matern", sigma, 0.3, terms=MODES, smoothness=1.5, kind=kind)
        solution = solve(PDEProblem(mesh, field=field, boundary=sides), accuracy=accuracy)
        fluxes = sampled_fluxes(solution, mesh.cells["quad"], kind)
        mean, std = fluxes.mean(axis=0), fluxes.std(axis=0)
        errors = np.abs([solution.flux_mean() - mean, solution.flux_std() - std]).max(axis=(1, 2)) / std.max()
        print(f"{kind:<12}{sigma:<8g}{accuracy:<11g}{errors[0]:<8.1%}{errors[1]:.1%}", flush=True)


if __name__ == "__main__":
    main()
