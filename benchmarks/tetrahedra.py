"""A tetrahedral Gmsh mesh of any size, with a problem file for a 10-term Matern field on it.

    python benchmarks/tetrahedra.py FOLDER [NODES ...]

The domain is a bent, tapered brick. Its nodes are jittered, and nodes and cells are saved in a random order,
which is harder on the cache than any mesh generator's.
"""

import argparse
from pathlib import Path
from typing import TextIO

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.box import box_grid

SIZES = (25_000, 250_000)
PROBLEM = """\
[mesh]
file = "{mesh}"

[equation]
source = 1

[diffusion]
mean = 1

[diffusion.field]
covariance = "matern"
smoothness = 1.5
sigma = 0.1
length = 1.0
terms = 10

[boundary.wall]
dirichlet = 0

[[quantity]]
name = "centre"
point = [0.5, 0.6, 0.5]

[chaos]
degree = 3

[solver]
tol = 1e-5
"""


def tetrahedral_mesh(nodes: int) -> tuple[Array, Array, Array]:
    """Points, tetrahedra and boundary triangles, with at least `nodes` points and few more."""
    side = round(nodes ** (1 / 3))
    counts = np.array([side, side, -(-nodes // side**2)]) - 1
    grid = box_grid([(0, 1)] * 3, counts.tolist(), "tetra")
    random = np.random.default_rng(0)
    inner = (grid.points > 0) & (grid.points < 1)
    x, y, z = (grid.points + inner * random.uniform(-0.15, 0.15, grid.points.shape) / counts).T
    points = np.stack([x, y + 0.1 * np.sin(np.pi * x), z * (1 - 0.2 * x)], axis=1)
    numbers = random.permutation(len(points))
    cells = random.permutation(grid.cells["tetra"])
    return points[np.argsort(numbers)], numbers[cells], numbers[grid.outer_facets]


def _write_rows(file: TextIO, rows: Array, number_format: str) -> None:
    line = " ".join([number_format] * rows.shape[1]) + "\n"
    for start in range(0, len(rows), 50_000):
        block = rows[start : start + 50_000]
        file.write(line * len(block) % tuple(block.ravel().tolist()))


def write_gmsh(path: Path, points: Array, tetrahedra: Array, triangles: Array) -> None:
    """Gmsh's default format, 4.1 ASCII, with the groups "wall" and "body"."""
    nodes, cells = len(points), len(triangles) + len(tetrahedra)
    box = " ".join(map(str, [*points.min(axis=0), *points.max(axis=0)]))
    with path.open("w") as file:
        file.write("$MeshFormat\n4.1 0 8\n$EndMeshFormat\n")
        file.write('$PhysicalNames\n2\n2 1 "wall"\n3 2 "body"\n$EndPhysicalNames\n')
        file.write(f"$Entities\n0 0 1 1\n1 {box} 1 1 0\n1 {box} 1 2 1 1\n$EndEntities\n")
        file.write(f"$Nodes\n1 {nodes} 1 {nodes}\n3 1 0 {nodes}\n")
        _write_rows(file, np.arange(1, nodes + 1)[:, None], "%d")
        _write_rows(file, points, "%.16g")
        file.write(f"$EndNodes\n$Elements\n2 {cells} 1 {cells}\n")
        for header, block, first in (("2 1 2", triangles, 0), ("3 1 4", tetrahedra, len(triangles))):
            file.write(f"{header} {len(block)}\n")
            _write_rows(file, np.column_stack([first + np.arange(len(block)), block]) + 1, "%d")
        file.write("$EndElements\n")


def write_problem(folder: Path | str, nodes: int) -> Path:
    """Write the mesh and its problem file into `folder`, and return the problem file."""
    mesh = Path(folder) / f"tetrahedra-{nodes}.msh"
    mesh.parent.mkdir(parents=True, exist_ok=True)
    write_gmsh(mesh, *tetrahedral_mesh(nodes))
    problem = mesh.with_suffix(".toml")
    problem.write_text(PROBLEM.format(mesh=mesh.name))
    return problem


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("nodes", type=int, nargs="*", default=SIZES)
    arguments = parser.parse_args()
    for size in arguments.nodes:
        print(write_problem(arguments.folder, size))
