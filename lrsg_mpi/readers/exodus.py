"""Exodus II, as Cubit, SEACAS and MOOSE write it.

meshio's reader drops the side sets and the blocks' names, and does not know TETRA4 or WEDGE6.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import DIMENSIONS, of_order
from lrsg_mpi.fem.grid import refuse_cell_type
from lrsg_mpi.readers.mesh_content import Group, MeshContent, cell_type_of, sides
from lrsg_mpi.readers.raw_numbers import counted, optional_package, reading, whole_numbers
from lrsg_mpi.text import decode

Arrays = Mapping[str, Any]  # a file's variables
Sides = list[list[int]]

_CLASSIC = (b"CDF\1", b"CDF\2")
# By the first three letters of the type, which are all that Exodus itself looks at.
_SHAPES = {
    **dict.fromkeys(["SPH", "CIR"], "vertex"),
    **dict.fromkeys(["BAR", "BEA", "TRU", "EDG", "ROD"], "line"),
    **{"TRI": "triangle", "QUA": "quad", "SHE": "quad"},
    **{"TET": "tetra", "HEX": "hexahedron", "WED": "wedge", "PYR": "pyramid"},
}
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
    with reading("netCDF data"):
        try:
            with _opened(path) as file:
                return _mesh(file.variables)
        except (
            RuntimeError,
            AttributeError,
            TypeError,
        ) as error:  # the libraries' own, or a missing attribute
            raise ValueError(error) from None


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with path.open("rb") as stream:
        if stream.read(4) in _CLASSIC:
            from scipy.io import netcdf_file

            # Unlike the netCDF library, it does not fill a file that is cut short with zeros.
            stream.seek(0)
            try:
                classic = netcdf_file(stream, mmap=False)
            except ValueError:
                raise ValueError("it is cut short or incomplete") from None
            with classic:
                yield classic
            return
    with optional_package("netCDF4", "An Exodus file in netCDF's newer formats").Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        stored = sum(array.size * np.dtype(array.dtype).itemsize for array in file.variables.values())
        if file.data_model.startswith("NETCDF3") and stored > path.stat().st_size:
            raise ValueError("it is cut short")
        yield file


def _mesh(arrays: Arrays) -> MeshContent:
    if "coord" in arrays:
        axes = list(arrays["coord"][:])
    else:
        axes = [arrays[name][:] for name in ("coordx", "coordy", "coordz") if name in arrays]
    if not axes:
        raise InputError("It is a netCDF file, but holds no Exodus mesh. Check the path.")
    content = MeshContent(np.column_stack(axes[:3]))
    types = []
    for index, number, name in _sets(arrays, "eb", "connect"):
        connect = arrays[f"connect{index}"]
        called = connect.elem_type
        types.append((called.decode() if isinstance(called, bytes) else called).strip("\0 ").upper())
        cell_type = _cell_type(types[-1], connect.shape[1])
        _name(content, content.add_block(cell_type, whole_numbers(connect[:]) - 1), number, name)

    side_sets = {
        (number, name): [whole_numbers(arrays[f"{kind}_ss{index}"][:]) for kind in ("elem", "side")]
        for index, number, name in _sets(arrays, "ss", "elem_ss")
    }
    ends = np.cumsum([0, *(len(block.nodes) for block in content.blocks)])
    tables = _side_tables(content, types, ends, list(side_sets.values()))
    for (number, name), (elements, chosen) in side_sets.items():
        with reading(f"side set {name or number}"):
            for block in _add_sides(content, elements, counted(chosen, len(elements)), ends, tables):
                _name(content, block, number, name)
    for index, number, name in _sets(arrays, "ns", "node_ns"):
        nodes = whole_numbers(arrays[f"node_ns{index}"][:]) - 1
        is_hidden = any(number == other for other, _ in side_sets)
        content.add_node_set(f"nodeset={number}" if is_hidden else number, nodes, is_number=True)
        if name:
            content.add_node_set(name, nodes)
    return content


def _cell_type(called: str, size: int) -> str:
    shape = _SHAPES.get(called[:3])
    if shape is None:
        raise refuse_cell_type(repr(called[:40]))
    cell_type = cell_type_of(DIMENSIONS[shape], size, called)
    if of_order(cell_type, 1) != shape:
        raise refuse_cell_type(f"{called} with {size} nodes")
    return cell_type


def _side_tables(
    content: MeshContent, types: list[str], ends: Array, side_sets: list[list[Array]]
) -> list[Sides]:
    """For each block, the corners of each side."""
    shells = {block for block, called in enumerate(types) if "SHELL" in called}
    # By the standard a TRI in space is a shell too, with the edges 3 to 5. Some programs count them from 1.
    doubtful = [
        block for block, called in enumerate(types) if called.startswith("TRI") and block not in shells
    ]
    if content.points.shape[1] == 3:
        used: set[int] = set()
        for elements, chosen in side_sets:
            used.update(np.unique(chosen[np.isin(np.searchsorted(ends, elements) - 1, doubtful)]).tolist())
        if used <= {3} or max(used) > 3 or any(block.dim == 3 for block in content.blocks):
            shells.update(doubtful)
        if used == {3}:
            content.warnings.append(
                "The mesh's triangles have three coordinates, so side 3 of a side set is taken as their "
                "first edge, as for shells. If it means the third, save the mesh with two coordinates."
            )
    shapes = [_SHAPES[called[:3]] for called in types]
    return [
        (_SHELL_FACES.get(shape, []) if block in shells else []) + _SIDES.get(shape, [])
        for block, shape in enumerate(shapes)
    ]


def _sets(arrays: Arrays, kind: str, array: str) -> Iterator[tuple[int, str, str]]:
    """The place in the file, the number and the name of each block or set. Empty ones have no array."""
    numbers = arrays[f"{kind}_prop1"][:].tolist() if f"{kind}_prop1" in arrays else []
    names = (
        [bytes(row).partition(b"\0")[0] for row in arrays[f"{kind}_names"][:]]
        if f"{kind}_names" in arrays
        else []
    )
    places = sorted(int(key[len(array) :]) for key in arrays if key.removeprefix(array).isdecimal())
    # Some writers leave the numbers unset, or give all the same.
    are_numbered = len(set(numbers)) == len(numbers) >= len(places) and min(numbers, default=0) >= 0
    for place in places:
        name = decode(names[place - 1], "A name").strip() if place <= len(names) else ""
        yield place, str(numbers[place - 1] if are_numbered else place), name


def _name(content: MeshContent, block: int, number: str, name: str) -> None:
    content.groups += [Group(number, block, is_number=True), *([Group(name, block)] if name else [])]


def _add_sides(
    content: MeshContent, elements: Array, chosen: Array, ends: Array, tables: list[Sides]
) -> Iterator[int]:
    """Elements and their sides count from 1."""
    if ((elements < 1) | (elements > ends[-1])).any():
        raise ValueError("it has an element that the mesh lacks")
    blocks = np.searchsorted(ends, elements) - 1
    for block, side in np.unique(np.column_stack([blocks, chosen]), axis=0).tolist():
        if not 1 <= side <= len(tables[block]):
            raise ValueError(f"a {content.blocks[block].cell_type} has no side {side}")
        rows = elements[(blocks == block) & (chosen == side)] - 1 - ends[block]
        yield content.add_sides(block, rows, tables[block][side - 1])
