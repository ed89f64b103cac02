"""VTK's legacy format, of any version, in ASCII or binary.

meshio's reader fails on polygonal data, voxels, normals, identifiers and string arrays.
"""

import math
import re
from pathlib import Path
from urllib.parse import unquote_to_bytes

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.memory import require_memory
from lrsg_mpi.errors import InputError
from lrsg_mpi.readers import vtk_cells
from lrsg_mpi.readers.mesh_content import MeshContent
from lrsg_mpi.readers.raw_numbers import counted, leading_alike, numbers_in, reading, whole_numbers
from lrsg_mpi.text import decode, narrow_bytes, read_bytes

_TYPES = {"float": "f4", "double": "f8", "vtkidtype": "i4", "signed_char": "i1"}
for _name, _width in (("char", 1), ("short", 2), ("int", 4), ("long", 8)):
    _TYPES |= dict.fromkeys([_name, f"vtktypeint{8 * _width}"], f"i{_width}")
    _TYPES |= dict.fromkeys([f"unsigned_{_name}", f"vtktypeuint{8 * _width}"], f"u{_width}")
_WIDTHS = {"vectors": 3, "normals": 3, "tensors": 9, "tensors6": 6, "global_ids": 1, "pedigree_ids": 1}
# In the order in which polygonal data numbers its cells.
_POLY_CELLS = {
    "vertices": vtk_cells.POLY_VERTEX,
    "lines": vtk_cells.POLY_LINE,
    "polygons": vtk_cells.POLYGON,
    "triangle_strips": vtk_cells.STRIP,
}
_HEAD = re.compile(rb"\s*# *vtk[^\n]*\n[^\n]*\n\s*(ascii|binary)\b", re.IGNORECASE)
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_NEXT_KEYWORD = re.compile(rb"\n[ \t]*(?!(?:nan|inf|infinity)\s)[^-+.\d\s]", re.IGNORECASE)
_METADATA_END = re.compile(rb"\n[ \t\r]*\n|\Z")
_BYTES_PER_LATTICE_POINT = 1000  # until the mesh is checked; a few bytes of a file can ask for any number


class _Stream:
    def __init__(self, data: bytes) -> None:
        head = _HEAD.match(data)
        if head is None:
            raise InputError(
                "It does not start with '# vtk DataFile', a title, and ASCII or BINARY. Check the path."
            )
        self.data, self.at, self.is_binary = data, head.end(), head[1].lower() == b"binary"

    def follows(self, keyword: bytes) -> bool:
        return self.data[self.at : self.at + 80].lstrip().lower().startswith(keyword)

    def words(self) -> list[str]:
        """The next line that is neither blank nor an array's metadata."""
        while self.follows(b"metadata"):
            self.at = self.data.index(self.data[self.at : self.at + 80].lstrip()[:8], self.at)
            self.at = next(_METADATA_END.finditer(self.data, self.at)).end()
        line = next(_LINE.finditer(self.data, self.at))
        self.at = line.end()
        return [decode(unquote_to_bytes(word), "A keyword") for word in line[1][:1000].split()]

    def values(self, count: int, kind: str) -> Array:
        kind = kind.lower()
        if not 0 <= count <= 8 * (len(self.data) - self.at):
            raise ValueError("it is cut short")
        if kind in ("string", "utf8_string"):
            return np.array([decode(self._string(), "A string array") for _ in range(count)], dtype=str)
        if kind not in _TYPES and kind != "bit":
            raise InputError(f"Arrays of type {kind[:40]!r} are not supported. Save the mesh without them.")
        if self.is_binary:
            stored = (count + 7) // 8 if kind == "bit" else count
            values = np.frombuffer(self.data, ">" + _TYPES.get(kind, "u1"), stored, self.at)
            self.at += values.nbytes
            return np.unpackbits(values)[:count] if kind == "bit" else values
        keyword = _NEXT_KEYWORD.search(self.data, self.at - 1)
        start, self.at = self.at, keyword.start() + 1 if keyword else len(self.data)
        values = counted(numbers_in(self.data[start : self.at]), count)
        return values if kind in ("float", "double") else whole_numbers(values)

    def _string(self) -> bytes:
        if not self.is_binary:
            start, self.at = self.at, self.data.index(b"\n", self.at) + 1
            return unquote_to_bytes(self.data[start : self.at].strip())
        # The first two bits say how many bytes hold the length.
        width = 8 >> (self.data[self.at] >> 6)
        start = self.at + width
        self.at = start + int.from_bytes(self.data[self.at : start], "big") % 2 ** (8 * width - 2)
        return self.data[start : self.at]

    def cells(self, count: int, size: int) -> tuple[Array, Array, Array]:
        """Where each cell starts in a list of nodes, its size, and that list."""
        if self.follows(b"offsets"):
            offsets = whole_numbers(self.values(count, self.words()[1]))
            return offsets[:-1], np.diff(offsets), whole_numbers(self.values(size, self.words()[1]))
        nodes, at, starts = whole_numbers(self.values(size, "int")), 0, [np.empty(0, dtype=np.int64)]
        while at < size:
            run = leading_alike(nodes[at:], int(nodes[at]) + 1, slice(1))
            starts.append(np.arange(at, at + run.size, run.shape[1]))
            at += run.size
        heads = counted(np.concatenate(starts), count)
        return heads + 1, nodes[heads], nodes


class _Dataset:
    def __init__(self, stream: _Stream) -> None:
        self.stream = stream
        self.geometry: dict[str, Array] = {}
        self.cells: dict[str, tuple[Array, Array, Array]] = {}
        self.arrays: dict[str, dict[str, Array]] = {"field": {}, "cell_data": {}, "point_data": {}}
        self._section, self._count = "field", 0
        while words := stream.words():
            with reading(f"section {words[0]}"):
                self._read(words[0].lower(), words[1:])

    def _read(self, keyword: str, words: list[str]) -> None:
        stream = self.stream
        if keyword in ("points", "x_coordinates", "y_coordinates", "z_coordinates"):
            self.geometry[keyword] = stream.values(
                int(words[0]) * (3 if keyword == "points" else 1), words[1]
            )
        elif keyword in ("dimensions", "origin", "spacing", "aspect_ratio"):
            self.geometry[keyword.replace("aspect_ratio", "spacing")] = counted(
                numbers_in(" ".join(words)), 3
            )
        elif keyword == "cells" or keyword in _POLY_CELLS:
            self.cells[keyword] = stream.cells(int(words[0]), int(words[1]))
        elif keyword == "cell_types":
            self.geometry[keyword] = stream.values(int(words[0]), "int")
        elif keyword in ("cell_data", "point_data"):
            self._section, self._count = keyword, int(words[0])
        elif keyword == "scalars":
            if stream.follows(b"lookup_table"):
                stream.words()
            width = int(words[2]) if len(words) > 2 else 1
            self.arrays[self._section][words[0]] = stream.values(self._count * width, words[1])
        elif keyword == "field":
            for _ in range(int(words[1])):
                if (array := stream.words())[0] != "NULL_ARRAY":
                    self.arrays[self._section][array[0]] = stream.values(
                        int(array[1]) * int(array[2]), array[3]
                    )
        elif keyword in _WIDTHS:
            stream.values(self._count * _WIDTHS[keyword], words[1])
        elif keyword == "texture_coordinates":
            stream.values(self._count * int(words[1]), words[2])
        elif keyword in ("color_scalars", "lookup_table"):
            count = int(words[1]) * (4 if keyword == "lookup_table" else self._count)
            stream.values(count, "unsigned_char" if stream.is_binary else "float")
        elif keyword != "dataset":
            raise InputError(
                f"VTK's keyword {keyword[:40].upper()!r} is not supported. Save the mesh as .vtu."
            )

    def lattice_points(self, counts: list[int]) -> Array:
        if "points" in self.geometry:
            return counted(self.geometry["points"], 3 * math.prod(counts)).reshape(-1, 3)
        if "x_coordinates" in self.geometry:
            axes = [
                counted(self.geometry[f"{axis}_coordinates"], n)
                for axis, n in zip("xyz", counts, strict=True)
            ]
        else:
            origin, spacing = (
                self.geometry.get("origin", np.zeros(3)),
                self.geometry.get("spacing", np.ones(3)),
            )
            axes = [origin[k] + spacing[k] * np.arange(count) for k, count in enumerate(counts)]
        return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)


def _lattice_cells(counts: list[int]) -> tuple[Array, Array, Array, Array]:
    numbers = np.arange(math.prod(counts)).reshape([count for count in counts[::-1] if count > 1])
    if numbers.ndim < 2:
        raise InputError("Its grid is a line or a point. Mesh in 2D or 3D.")
    size = 2**numbers.ndim
    nodes = np.lib.stride_tricks.sliding_window_view(numbers, (2,) * numbers.ndim).ravel()
    starts = np.arange(0, len(nodes), size)
    code = vtk_cells.PIXEL if numbers.ndim == 2 else vtk_cells.VOXEL
    return np.full(len(starts), code), starts, np.full(len(starts), size), nodes


def read_legacy_vtk(path: Path) -> MeshContent:
    dataset = _Dataset(_Stream(narrow_bytes(read_bytes(path))))
    with reading("list of points or cells"):
        if "dimensions" in dataset.geometry:
            counts = whole_numbers(dataset.geometry["dimensions"]).tolist()
            if min(counts) < 1:
                raise ValueError("DIMENSIONS must be positive")
            needed = _BYTES_PER_LATTICE_POINT * math.prod(counts)
            require_memory(Group(), needed, "Its lattice", "Save a coarser one.")
            content, lists = MeshContent(dataset.lattice_points(counts)), [_lattice_cells(counts)]
        else:
            content = MeshContent(dataset.geometry["points"].reshape(-1, 3))
            lists = [
                (np.full(len(dataset.cells[name][0]), code), *dataset.cells[name])
                for name, code in _POLY_CELLS.items()
                if name in dataset.cells
            ] or [(dataset.geometry["cell_types"], *dataset.cells["cells"])]
        rows_of_blocks: dict[int, Array] = {}
        cell_count = 0
        for cells in lists:
            rows_of_blocks |= {
                b: cell_count + rows for b, rows in vtk_cells.add_cells(content, *cells).items()
            }
            cell_count += len(cells[0])
    for name, values in dataset.arrays["cell_data"].items():
        if len(values) == cell_count:
            content.add_cell_array(name, values, rows_of_blocks)
    for name, values in dataset.arrays["point_data"].items():
        if len(values) == len(content.points):
            content.add_point_array(name, values)
    for name, values in dataset.arrays["field"].items():
        vtk_cells.add_tag_name(content, name, values)
    return content
