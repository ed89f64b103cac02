"""Exodus II, as Cubit, SEACAS and MOOSE write it.

meshio's reader drops the side sets and the blocks' names, and does not know TETRA4 or WEDGE6.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import of_order
from lrsg_mpi.fem.grid import refuse_cell_type
from lrsg_mpi.readers.mesh_content import Group, MeshContent, cell_type_of, sides
from lrsg_mpi.readers.raw_numbers import AGAIN, counted, optional_package, reading, whole_numbers
from lrsg_mpi.text import decode

# By the first three letters of the type, which are all that Exodus itself looks at.
_SHAPES = {
    **dict.fromkeys(["SPH", "CIR"], "vertex"),
    **dict.fromkeys(["BAR", "BEA", "TRU", "EDG", "ROD"], "line"),
    **{"TRI": "triangle", "QUA": "quad", "SHE": "quad"},
    **{"TET": "tetra", "HEX": "hexahedron", "WED": "wedge", "PYR": "pyramid"},
}
_DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2}
_SIDES = {
    "line": sides("12 21"),
    "triangle": sides("12 23 31"),
    "quad": sides("12 23 34 41"),
    "tetra": sides("124 234 143 132"),
    "hexahedron": sides("1265 2376 3487 1584 1432 5678"),
    "wedge": sides("1254 2365 1463 132 456"),
    "pyramid": sides("125 235 345 415 1432"),
}
_SHELL_FACES = {"triangle": sides("123 132"), "quad": sides("1234 1432")}  # they come before the edges


def read_exodus(path: Path) -> MeshContent:
    netcdf = optional_package("netCDF4", "An Exodus file")
    with reading("netCDF data"), netcdf.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        if "num_nodes" not in file.dimensions:
            raise InputError("It is a netCDF file, but holds no Exodus mesh. Check the path.")
        # netCDF would fill what is missing with zeros.
        stored = sum(array.size * np.dtype(array.dtype).itemsize for array in file.variables.values())
        if file.data_model.startswith("NETCDF3") and stored > path.stat().st_size:
            raise InputError(f"It is cut short: its arrays need {stored:,} bytes. {AGAIN}")
        try:
            return _mesh(file)
        except (RuntimeError, AttributeError) as error:  # netCDF's own errors, and a missing attribute
            raise ValueError(error) from None


def _mesh(file: Any) -> MeshContent:
    arrays = file.variables
    axes = (
        arrays["coord"][:]
        if "coord" in arrays
        else [arrays[f"coord{a}"][:] for a in "xyz" if f"coord{a}" in arrays]
    )
    content = MeshContent(np.column_stack(list(axes[:3])))
    tables, doubtful = [], []
    for index, number, name in _sets(file, "eb", "connect"):
        connect = arrays[f"connect{index}"]
        called = str(connect.elem_type).strip().upper()
        shape = _SHAPES.get(called[:3])
        if shape is None:
            raise refuse_cell_type(repr(called[:40]))
        cell_type = cell_type_of(_DIMENSIONS.get(shape, 3), connect.shape[1], called)
        if of_order(cell_type, 1) != shape:
            raise refuse_cell_type(f"{called} with {connect.shape[1]} nodes")
        _name(content, content.add_block(cell_type, whole_numbers(connect[:]) - 1), number, name)
        is_shell = "SHELL" in called or (shape == "triangle" and len(axes) == 3)
        tables.append((_SHELL_FACES.get(shape, []) if is_shell else []) + _SIDES.get(shape, []))
        if is_shell and "SHELL" not in called:
            doubtful.append(len(tables) - 1)

    ends = np.cumsum([len(block.nodes) for block in content.blocks])
    side_sets = list(_sets(file, "ss", "elem_ss"))
    if side_sets and doubtful and all(block.dim < 3 for block in content.blocks):
        # By the standard a TRI in space is a shell, with the edges 3 to 5, but libMesh counts them from 1.
        cells, chosen = (
            np.concatenate([arrays[f"{a}_ss{i}"][:] for i, _, _ in side_sets]) for a in ("elem", "side")
        )
        used = chosen[np.isin(np.searchsorted(ends, cells - 1, side="right"), doubtful)]
        if used.min(initial=3) < 3 and used.max() <= 3:
            for block in doubtful:
                tables[block] = _SIDES["triangle"]
    for index, number, name in side_sets:
        with reading(f"side set {name or number}"):
            cells = whole_numbers(arrays[f"elem_ss{index}"][:]) - 1
            chosen = counted(whole_numbers(arrays[f"side_ss{index}"][:]), len(cells))
            for block in _add_sides(content, cells, chosen, ends, tables):
                _name(content, block, number, name)
    for index, number, name in _sets(file, "ns", "node_ns"):
        nodes = whole_numbers(arrays[f"node_ns{index}"][:]) - 1
        is_hidden = any(number == other for _, other, _ in side_sets)
        content.add_node_set(f"nodeset={number}" if is_hidden else number, nodes, is_number=True)
        if name:
            content.add_node_set(name, nodes)
    return content


def _sets(file: Any, kind: str, array: str) -> Iterator[tuple[int, str, str]]:
    """The place in the file, the number and the name of each block or set. Empty ones have no array."""
    arrays = file.variables
    numbers = arrays[f"{kind}_prop1"][:].tolist() if f"{kind}_prop1" in arrays else []
    names = (
        [bytes(row).partition(b"\0")[0] for row in arrays[f"{kind}_names"][:]]
        if f"{kind}_names" in arrays
        else []
    )
    places = sorted(int(key[len(array) :]) for key in arrays if key.removeprefix(array).isdecimal())
    # meshio leaves the blocks' numbers unset, and VTK the names.
    are_numbered = len(set(numbers)) == len(numbers) >= len(places) and min(numbers, default=0) >= 0
    for place in places:
        name = decode(names[place - 1], "A name").strip() if place <= len(names) else ""
        yield place, str(numbers[place - 1] if are_numbered else place), name


def _name(content: MeshContent, block: int, number: str, name: str) -> None:
    content.groups += [Group(number, block, is_number=True), *([Group(name, block)] if name else [])]


def _add_sides(
    content: MeshContent, cells: Array, chosen: Array, ends: Array, tables: list[list[list[int]]]
) -> Iterator[int]:
    if ((cells < 0) | (cells >= ends[-1])).any():
        raise ValueError("it has an element that the mesh lacks")
    blocks = np.searchsorted(ends, cells, side="right")
    for block, side in np.unique(np.column_stack([blocks, chosen]), axis=0).tolist():
        table, rows = tables[block], (blocks == block) & (chosen == side)
        if not 1 <= side <= len(table):
            raise ValueError(f"a {content.blocks[block].cell_type} has no side {side}")
        first = ends[block] - len(content.blocks[block].nodes)
        yield content.add_sides(block, cells[rows] - first, table[side - 1])
