"""The cosine and cookie benchmarks through the library, refined towards their published values.

python examples/published_values.py [cosine] [cookie]
"""

import math
import sys

import numpy as np

from lrsg_mpi import Dirichlet, Integral, Mesh, PDEProblem, Term, Uniform, solve

COSINE_ENERGY = 1.90117126e-01  # ML-SGFEM, converged for the whole expansion
COOKIE_MEAN = 0.0642023672  # UM-Bridge, on 400 x 400 cells
COOKIE_AT_MEAN = 0.0622552575  # likewise, with every variable at its mean
SQUARE = [(0, 1), (0, 1)]


def cosine(cells: int, terms: int, degree: int) -> PDEProblem:
    def term(m: int) -> Term:
        k = math.floor(-0.5 + math.sqrt(0.25 + 2 * m))
        b1 = m - k * (k + 1) // 2
        b2 = k - b1
        return Term(
            f"y{m}", lambda x, y: 0.547 / m**2 * np.cos(2 * np.pi * b1 * x) * np.cos(2 * np.pi * b2 * y)
        )

    return PDEProblem(
        Mesh.box(SQUARE, cells),
        terms=[term(m) for m in range(1, terms + 1)],
        source=1,
        boundary={"all": Dirichlet(0)},
        degree=degree,
        quadrature=3,
    )


def cookie(cells: int, degree: int) -> PDEProblem:
    centres = [(x, y) for y in (0.2, 0.5, 0.8) for x in (0.2, 0.5, 0.8) if (x, y) != (0.5, 0.5)]
    middle = "(0.4 < x < 0.6) * (0.4 < y < 0.6)"
    return PDEProblem(
        Mesh.box(SQUARE, cells),
        terms=[
            Term(f"y{n}", f"hypot(x - {x}, y - {y}) < 0.13", Uniform(-0.99, -0.2))
            for n, (x, y) in enumerate(centres, start=1)
        ],
        source=f"100 * {middle}",
        boundary={"all": Dirichlet(0)},
        quantities=[Integral("square", middle)],
        degree=degree,
    )


def cosine_table() -> None:
    print("cells  terms  degree  energy       relative difference")
    for size in [(16, 1, 1), (32, 4, 2), (64, 8, 3), (128, 12, 4)]:
        energy = solve(cosine(*size), tol=1e-5).as_dict()["energy"]
        print(
            "{:5}  {:5}  {:6}".format(*size), f" {energy:.7f}  {energy / COSINE_ENERGY - 1:.1e}", flush=True
        )


def cookie_table() -> None:
    print("cells  degree  mean         relative difference")
    for size in [(25, 1), (50, 2), (100, 3), (200, 4), (100, 0), (200, 0), (400, 0)]:
        mean = solve(cookie(*size), tol=1e-5).quantities["square"].mean()
        published = COOKIE_MEAN if size[1] else COOKIE_AT_MEAN
        print("{:5}  {:6}".format(*size), f" {mean:.7f}  {mean / published - 1:.1e}", flush=True)


if __name__ == "__main__":
    tables = {"cosine": cosine_table, "cookie": cookie_table}
    for name in sys.argv[1:] or tables:
        tables[name]()
