"""The flux field's estimated error beside its true one, from independent deterministic solves.

python benchmarks/flux.py
"""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solveh_banded
from scipy.special import ndtri
from scipy.stats import qmc

from lrsg_mpi import Dirichlet, Mesh, PDEProblem, RandomField, Solution, Uniform, solve
from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group

CELLS, MODES, SAMPLES = 12, 8, 16384
MESH = Mesh.box([[0, 1], [0, 1]], [CELLS] * 2)
CORNERS = np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])
SLOPES = CORNERS * CELLS / 2  # at a cell's centre
ALONG = 1 + CORNERS[:, :, None] * CORNERS[:, None, :] / np.sqrt(3)  # axis, Gauss point, corner
SHAPES, GRADIENTS = ALONG.prod(axis=0) / 4, CORNERS[:, None] * ALONG[::-1] / 4
STIFFNESS = np.einsum("agi,agj->gij", GRADIENTS, GRADIENTS).reshape(4, 16)


@dataclass(frozen=True)
class Case:
    """Flow across a square, or out of it from a source. A block of `contrast * k` may lie in its way."""

    kind: str
    sigma: float
    source: float = 0.0
    contrast: float = 0.0

    def problem(self) -> PDEProblem:
        block = f"where(abs(x - 0.5) < 0.25, where(y < 0.5, {self.contrast} * k, 1), 1)"
        return PDEProblem(
            MESH,
            coefficient=block if self.contrast else 1,
            source=self.source,
            field=RandomField("matern", self.sigma, 0.3, terms=MODES, smoothness=1.5, kind=self.kind),
            boundary={"left": Dirichlet(float(not self.source)), "right": Dirichlet(0)},
            variables={"k": Uniform(1, 5)} if self.contrast else {},
        )

    def true_moments(self, solution: Solution) -> tuple[Array, Array]:
        """The mean and the standard deviation (nodes, 2), with bilinear elements and four Gauss points."""
        x, cells, problem = solution.points()[:, 0], MESH.cells["quad"], self.problem()
        expansion = problem.expand(Group(), problem.bind(Group()))
        assert expansion is not None
        modes = expansion.modes.evaluate((SHAPES @ solution.points()[cells]).reshape(-1, 2))
        nodes, fixed, wall, band = len(x), (x == 0) | (x == 1), (x == 0) * float(not self.source), CELLS + 2
        rows, columns = np.repeat(cells, 4, axis=1).ravel(), np.tile(cells, 4).ravel()
        kept, counts = (rows <= columns) & ~fixed[rows] & ~fixed[columns], np.bincount(cells.ravel())
        places = ((band + rows - columns) * nodes + columns)[kept]
        around = sp.csr_matrix((1 / counts[cells.ravel()], (cells.ravel(), np.arange(cells.size) // 4)))
        centres = solution.points()[cells].mean(axis=1)
        in_block = (abs(centres[:, 0] - 0.5) < 0.25) & (centres[:, 1] < 0.5) & bool(self.contrast)
        at_nodes, fluxes = around @ solution.field_modes()[cells].mean(axis=1), []
        for *unit, k in qmc.Sobol(modes.shape[1] + 1, seed=1).random(SAMPLES):
            xi = ndtri(unit) if self.kind == "lognormal" else np.sqrt(3) * (2 * np.array(unit) - 1)
            g, base = (
                (modes @ xi).reshape(-1, 4),
                np.where(in_block, self.contrast * (1 + 4 * k), 1)[:, None],
            )
            entries = ((base * np.exp(g) if self.kind == "lognormal" else base + g) @ STIFFNESS).ravel()
            load = self.source * counts / (4 * CELLS**2) - np.bincount(rows, entries * wall[columns])
            matrix = np.bincount(places, entries[kept], (band + 1) * nodes).reshape(-1, nodes)
            matrix[band, fixed] = 1
            slopes = solveh_banded(matrix, np.where(fixed, wall, load))[cells] @ SLOPES.T
            plain, g = around @ (base * slopes), (at_nodes @ xi)[:, None]
            fluxes.append(-plain * np.exp(g) if self.kind == "lognormal" else -plain - g * (around @ slopes))
        return np.mean(fluxes, axis=0), np.std(fluxes, axis=0)


CASES = {
    "additive": Case("additive", 0.15),
    "contrast 1e6": Case("additive", 0.15, contrast=1e6),
    "lognormal 0.5": Case("lognormal", 0.5),
    "lognormal 1, source": Case("lognormal", 1.0, source=1.0),
}


def main() -> None:
    print("Largest errors of the flux over its largest standard deviation, for the worse component")
    print("case                  solves  mean    std     estimate  covered  warned")
    for name, case in CASES.items():
        solution = solve(case.problem(), accuracy=1e-2)
        mean, std = case.true_moments(solution)
        for solves in (None, 1024):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = solution.flux_mean(solves=solves), solution.flux_std(solves=solves)
            errors = np.abs([found[0] - mean, found[1] - std, solution.flux_error(solves=solves)])
            shares = "".join(f"{share:<8.1%}" for share in (errors.max(axis=1) / std.max(axis=0)).max(axis=1))
            covered = np.mean(errors[:2] <= errors[2])
            print(
                f"{name:<22}{solves or '-':<8}{shares}  {covered:<9.0%}{'yes' if caught else 'no'}",
                flush=True,
            )


if __name__ == "__main__":
    main()
