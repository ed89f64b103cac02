"""Mesh files, and how their groups become regions and boundaries."""

import contextlib
import io
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import DIMENSIONS, ELEMENTS, SIZES
from lrsg_mpi.fem.grid import Blocks, Grid, checked_grid, refuse_cell_type
from lrsg_mpi.readers.gmsh import read_gmsh
from lrsg_mpi.text import read_bytes

SUFFIXES = (".msh", ".vtu", ".xdmf", ".xmf")
_MOST_LABELS = 1000  # a cell array with more distinct values holds data, not groups
# VTK's types of any order or size, as FEniCSx and others write first-order cells.
_SYNONYMS = {
    ("VTK_LAGRANGE_CURVE", 2): "line",
    ("VTK_LAGRANGE_TRIANGLE", 3): "triangle",
    ("VTK_LAGRANGE_QUADRILATERAL", 4): "quad",
    ("VTK_LAGRANGE_TETRAHEDRON", 4): "tetra",
    ("VTK_LAGRANGE_HEXAHEDRON", 8): "hexahedron",
    ("polygon", 3): "triangle",
    ("polygon", 4): "quad",
}


@dataclass
class _Group:
    name: str
    block: int
    members: Array | slice
    is_tag: bool = False  # named by its number, which different dimensions may share


def read_grid(path: Path) -> Grid:
    data, suffix = read_bytes(path), path.suffix.lower()
    try:
        if suffix == ".msh":
            return _from_gmsh(data)
        if suffix == ".vtu" and data.count(b"<Piece ") > 1:  # meshio would keep the last one's cells only
            raise InputError(
                "It has several pieces. Merge them (in ParaView: Clean to Grid) and save it again."
            )
        del data
        return _from_meshio(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _from_gmsh(data: bytes) -> Grid:
    file = read_gmsh(data)
    groups = []
    for index, (cell_type, _, tags) in enumerate(file.blocks):
        for tag, members in tags.items():
            groups += _tagged(index, members, tag, file.names.get((DIMENSIONS[cell_type], tag)))
    grid = _grid_of(file.points, [(name, nodes) for name, nodes, _ in file.blocks], groups)
    grid.warnings += file.warnings
    return grid


def _tagged(block: int, members: Array | slice, tag: int, name: str | None) -> list[_Group]:
    return [_Group(str(tag), block, members, is_tag=True), *([_Group(name, block, members)] if name else [])]


def _read_with_meshio(path: Path) -> Any:
    import meshio

    complaints = io.StringIO()
    try:
        # meshio.read would print and exit on a bad file; its readers only warn of cells that they skip.
        with contextlib.redirect_stderr(complaints):
            mesh = (meshio.vtu if path.suffix.lower() == ".vtu" else meshio.xdmf).read(str(path))
    except MemoryError:
        raise
    except Exception as error:
        cause = f" ({str(error)[:200]})" if str(error) else ""
        raise InputError(
            f"It cannot be read{cause}. It must be complete and hold one unstructured grid; an XDMF file "
            "needs its HDF5 file beside it. Save or copy the mesh again."
        ) from None
    if "cannot handle" in " ".join(complaints.getvalue().split()):
        raise refuse_cell_type("voxel, strip or the like")
    return mesh


def _width(nodes: Any) -> int:
    return nodes.shape[-1] if isinstance(nodes, np.ndarray) else 0  # polyhedra come as lists


def _from_meshio(path: Path) -> Grid:
    mesh = _read_with_meshio(path)
    blocks = [
        (_SYNONYMS.get((block.type, _width(block.data)), block.type), block.data) for block in mesh.cells
    ]
    for name, nodes in blocks:
        if SIZES.get(name) != _width(nodes):
            raise refuse_cell_type(name)
    pairs = [(name, np.asarray(values)) for name, values in mesh.field_data.items()]
    names = {(int(v[1]), int(v[0])): name for name, v in pairs if v.shape == (2,) and v.dtype.kind in "iu"}
    labels = {name: arrays for name, arrays in mesh.cell_data.items() if _holds_labels(name, arrays)}
    main = "gmsh:physical" if "gmsh:physical" in labels or len(labels) != 1 else next(iter(labels))
    groups = []
    for array_name, arrays in labels.items():
        for index, values in enumerate(np.ravel(array) for array in arrays):
            for tag in np.unique(values).astype(int).tolist():
                members = np.flatnonzero(values == tag)
                if array_name == main:
                    groups += _tagged(index, members, tag, names.get((DIMENSIONS[blocks[index][0]], tag)))
                else:
                    groups.append(_Group(f"{array_name}={tag}", index, members, is_tag=True))
    return _grid_of(np.asarray(mesh.points, dtype=np.float64), blocks, groups)


def _holds_labels(name: str, arrays: list[Array]) -> bool:
    if name == "gmsh:geometrical" or not arrays or any(np.size(array) != len(array) for array in arrays):
        return False
    values = np.unique(np.concatenate([np.ravel(array) for array in arrays]))
    return len(values) <= _MOST_LABELS and bool(np.isfinite(values).all() and (values % 1 == 0).all())


def _grid_of(points: Array, blocks: list[tuple[str, Array]], groups: list[_Group]) -> Grid:
    dim = max((DIMENSIONS[name] for name, nodes in blocks if len(nodes)), default=0)
    if dim < 2:
        raise InputError(
            "It has no triangles, quadrilaterals, tetrahedra or hexahedra. Mesh in 2D or 3D; once a model "
            "has physical groups, Gmsh saves only those, so add a Physical Surface or Physical Volume."
        )
    cells: Blocks = {}
    first_cell, count = {}, 0
    for cell_type in (name for name, element in ELEMENTS.items() if element.dim == dim):
        own = [index for index, (name, nodes) in enumerate(blocks) if name == cell_type and len(nodes)]
        for index in own:
            first_cell[index], count = count, count + len(blocks[index][1])
        if own:
            cells[cell_type] = np.concatenate([blocks[index][1] for index in own])
    regions = {
        name: np.concatenate(
            [first_cell[g.block] + np.arange(len(blocks[g.block][1]))[g.members] for g in own]
        )
        for name, own in _by_name([g for g in groups if g.block in first_cell], blocks).items()
    }
    boundaries: dict[str, Blocks] = {}
    lower = [g for g in groups if DIMENSIONS[blocks[g.block][0]] < dim and len(blocks[g.block][1])]
    for name, parts in _by_name(lower, blocks).items():
        boundaries[name] = {
            kind: np.concatenate([blocks[g.block][1][g.members] for g in parts if blocks[g.block][0] == kind])
            for kind in dict.fromkeys(blocks[g.block][0] for g in parts)
        }
    return checked_grid(points, cells, regions, boundaries)


def _by_name(groups: list[_Group], blocks: list[tuple[str, Array]]) -> dict[str, list[_Group]]:
    """Names come before numbers and hide them; a number means its group of the highest dimension."""

    def precedence(group: _Group) -> int:
        return DIMENSIONS[blocks[group.block][0]] if group.is_tag else 4

    collected = defaultdict(list)
    for group in sorted(groups, key=lambda group: group.is_tag):
        collected[group.name].append(group)
    highest = {name: max(map(precedence, parts)) for name, parts in collected.items()}
    return {name: [g for g in parts if precedence(g) == highest[name]] for name, parts in collected.items()}
