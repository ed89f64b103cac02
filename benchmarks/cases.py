"""The benchmarks' problem files, and their unstructured meshes: `python benchmarks/cases.py FOLDER [LEVEL]`.

The meshes fill a bent, tapered brick. Nodes are jittered, and nodes and cells are saved in a random order,
which is harder on the cache than any mesh generator's.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.box import box_grid

SQUARE = "[mesh]\nbox = [[0, 1], [0, 1]]\ncells = {cells}\n"
DIFFUSION = """
[equation]
source = 1

[diffusion.field]
covariance = "separable-exponential"
sigma = {sigma}
length = {length}
terms = {terms}

[boundary.all]
dirichlet = 0
"""
FLOW_CELL = """
[diffusion.field]
kind = "lognormal"
covariance = "matern"
smoothness = 1.5
sigma = 1
length = 0.3
terms = 30

[boundary.left]
dirichlet = 1

[boundary.right]
dirichlet = 0

[[quantity]]
name = "outflow"
outflow = "right"
"""
ON_SQUARE = {
    "headline": DIFFUSION.format(sigma=0.05, length=2, terms=15),
    "many-modes": DIFFUSION.format(sigma=0.15, length=0.5, terms=100),
    "flow-cell": FLOW_CELL,
}
ON_MESH = """\
[mesh]
file = "{mesh}"
{order}
[equation]
source = 1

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
point = {centre}
"""
_GMSH_TYPES = {2: 1, 3: 2, 4: 4}  # by the number of corners: line, triangle, tetrahedron


@dataclass(frozen=True)
class Simplices:
    """A kind of unstructured mesh."""

    dim: int
    order: int

    @property
    def name(self) -> str:
        return ("triangles" if self.dim == 2 else "tetrahedra") + "-order-2" * (self.order == 2)


MESHES = [Simplices(dim, order) for order in (1, 2) for dim in (2, 3)]
SIZES = (25_000, 250_000)


def write_on_square(folder: Path, name: str, level: int) -> Path:
    """Write the problem `ON_SQUARE[name]`, with 2^level cells a side, and return its path."""
    path = folder / f"{name}-{level}.toml"
    path.write_text(SQUARE.format(cells=2**level) + ON_SQUARE[name])
    return path


def write_on_mesh(folder: Path, kind: Simplices, nodes: int) -> Path:
    """Write a mesh with about this many nodes, midpoints included, and return its problem file."""
    mesh = folder / f"{kind.name}-{nodes}.msh"
    _write_gmsh(mesh, *_jittered_mesh(kind, nodes))
    order = "order = 2\n" * (kind.order == 2)
    problem = mesh.with_suffix(".toml")
    problem.write_text(ON_MESH.format(mesh=mesh.name, order=order, centre=[0.5, 0.6, 0.5][: kind.dim]))
    return problem


def _jittered_mesh(kind: Simplices, nodes: int) -> tuple[Array, Array, Array]:
    """Points in 3D, cells and outer facets."""
    side = round((nodes ** (1 / kind.dim) - 1) / kind.order)
    last = round((nodes / (kind.order * side + 1) ** (kind.dim - 1) - 1) / kind.order)
    counts, cell_type = np.array([side] * (kind.dim - 1) + [last]), "triangle" if kind.dim == 2 else "tetra"
    grid = box_grid([(0, 1)] * kind.dim, counts.tolist(), cell_type)
    random = np.random.default_rng(0)
    inner = (grid.points > 0) & (grid.points < 1)
    moved = grid.points + inner * random.uniform(-0.15, 0.15, grid.points.shape) / counts
    x, y, z = np.pad(moved, ((0, 0), (0, 3 - kind.dim))).T
    points = np.stack([x, y + 0.1 * np.sin(np.pi * x), z * (1 - 0.2 * x)], axis=1)
    numbers = random.permutation(len(points))
    cells = random.permutation(grid.cells[cell_type])
    return points[np.argsort(numbers)], numbers[cells], numbers[grid.outer_facets]


def _write_rows(file: TextIO, rows: Array, number_format: str) -> None:
    line = " ".join([number_format] * rows.shape[1]) + "\n"
    for start in range(0, len(rows), 50_000):
        block = rows[start : start + 50_000]
        file.write(line * len(block) % tuple(block.ravel().tolist()))


def _write_gmsh(path: Path, points: Array, cells: Array, facets: Array) -> None:
    """Gmsh's default format, 4.1 ASCII, with the groups "wall" and "body"."""
    nodes, count, dim = len(points), len(facets) + len(cells), facets.shape[1]
    box = " ".join(map(str, [*points.min(axis=0), *points.max(axis=0)]))
    entities = "0 1 1 0" if dim == 2 else "0 0 1 1"
    with path.open("w") as file:
        file.write("$MeshFormat\n4.1 0 8\n$EndMeshFormat\n")
        file.write(f'$PhysicalNames\n2\n{dim - 1} 1 "wall"\n{dim} 2 "body"\n$EndPhysicalNames\n')
        file.write(f"$Entities\n{entities}\n1 {box} 1 1 0\n1 {box} 1 2 1 1\n$EndEntities\n")
        file.write(f"$Nodes\n1 {nodes} 1 {nodes}\n{dim} 1 0 {nodes}\n")
        _write_rows(file, np.arange(1, nodes + 1)[:, None], "%d")
        _write_rows(file, points, "%.16g")
        file.write(f"$EndNodes\n$Elements\n2 {count} 1 {count}\n")
        for block, first in ((facets, 0), (cells, len(facets))):
            corners = block.shape[1]
            file.write(f"{corners - 1} 1 {_GMSH_TYPES[corners]} {len(block)}\n")
            _write_rows(file, np.column_stack([first + np.arange(len(block)), block]) + 1, "%d")
        file.write("$EndElements\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("level", type=int, nargs="?", default=9, help="of the problems on the square")
    parser.add_argument("--nodes", type=int, nargs="*", default=SIZES, help="of the unstructured meshes")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    for name in ON_SQUARE:
        print(write_on_square(args.folder, name, args.level))
    for kind in MESHES:
        for nodes in args.nodes:
            print(write_on_mesh(args.folder, kind, nodes))


if __name__ == "__main__":
    main()
