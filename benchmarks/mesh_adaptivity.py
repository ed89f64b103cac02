"""The cosine benchmark and the L-shape with 100 terms, from meshes of a few dozen triangles.

python benchmarks/mesh_adaptivity.py [--rates]

The true energy error follows from the published energies, since the solutions are Galerkin ones. Without
--rates, only the two headline cases run.
"""

import argparse
import math
import time

import numpy as np

from lrsg_mpi import Dirichlet, Mesh, PDEProblem, Term, solve

ENERGIES = {"cosine": 1.90117126e-01, "L-shape": 0.4701485}  # by ML-SGFEM and by Stochastic T-IFISS
OTHERS = {"cosine": "ML-SGFEM stores 104,452 for 0.8%", "L-shape": "T-IFISS stores 32,930 for 3.6%"}
HEADLINE = {"cosine": 5e-3, "L-shape": 1e-2}
SERIES = {1: (0.16, 0.08, 0.04), 2: (0.05, 0.02, 0.008)}  # accuracies, by order


def first_mesh(name: str) -> Mesh:
    if name == "cosine":
        return Mesh.box([(0, 1), (0, 1)], 4, "triangle")
    box = Mesh.box([(-1, 1), (-1, 1)], 4, "triangle")
    cells = box.cells["triangle"]
    cells = cells[(box.points[cells].mean(axis=1) > 0).any(axis=1)]
    used, numbers = np.unique(cells, return_inverse=True)
    return Mesh(box.points[used], numbers.reshape(cells.shape))


def problem(name: str, order: int, terms: int = 100) -> PDEProblem:
    def term(m: int) -> Term:
        k = math.floor(math.sqrt(0.25 + 2 * m) - 0.5)
        along_x = m - k * (k + 1) // 2
        return Term(f"y{m}", f"0.547 / {m}^2 * cos(2*pi*{along_x}*x) * cos(2*pi*{k - along_x}*y)")

    shapes = [term(m) for m in range(1, terms + 1)]
    return PDEProblem(
        first_mesh(name).with_order(order), terms=shapes, source=1, boundary={"all": Dirichlet(0)}
    )


def run(name: str, order: int, accuracy: float) -> tuple[int, float]:
    """Print one row. Returns the nodes and the true error."""
    started, cpu = time.perf_counter(), time.process_time()
    summary = solve(problem(name, order), accuracy=accuracy, adapt_mesh=True).as_dict()
    error = math.sqrt(abs(1 - (summary["energy"] / ENERGIES[name]) ** 2))
    nodes, polynomials, rank = (summary[key] for key in ("n_x", "n_xi", "rank"))
    print(
        f"{name:8} {order:5} {accuracy:8.2%} {error:6.2%} {summary['errors']['total'] / error:11.2f} "
        f"{nodes:7,} {polynomials:11} {rank:4} {rank * (nodes + polynomials):8,} "
        f"{time.perf_counter() - started:7.1f} {time.process_time() - cpu:5.1f} {summary['status']}",
        flush=True,
    )
    return nodes, error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rates", action="store_true", help="also a series of accuracies at each order")
    rates = parser.parse_args().rates
    solve(problem("cosine", 2, 2), accuracy=0.1, adapt_mesh=True)  # loads the kernels
    print("problem  order accuracy   true effectivity   nodes polynomials rank   stored seconds   CPU")
    for name, accuracy in HEADLINE.items():
        run(name, 2, accuracy)
        print(f"  {OTHERS[name]}")
    for name in ENERGIES if rates else ():
        for order, accuracies in SERIES.items():
            nodes, errors = np.log([run(name, order, accuracy) for accuracy in accuracies]).T
            print(f"  error ~ nodes^{np.polyfit(nodes, errors, 1)[0]:.2f}; the best is {-order / 2}")


if __name__ == "__main__":
    main()
