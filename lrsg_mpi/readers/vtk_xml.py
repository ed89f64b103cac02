"""VTK's XML format for unstructured grids, in one piece or several.

meshio's reader fails on LZ4, string arrays, pixels, voxels and version 2, and keeps one piece's cells.
"""

import base64
import lzma
import re
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.readers.mesh_content import MeshContent
from lrsg_mpi.readers.raw_numbers import counted, numbers_in, optional_package, reading, whole_numbers
from lrsg_mpi.readers.vtk_cells import add_cells, add_tag_name
from lrsg_mpi.readers.xml_files import own_text, parse_xml
from lrsg_mpi.text import decode, read_bytes

_TYPES = {"String": "u1", "Float32": "f4", "Float64": "f8"} | {
    f"{name}{8 * width}": f"{kind}{width}"
    for name, kind in (("Int", "i"), ("UInt", "u"))
    for width in (1, 2, 4, 8)
}
_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")
_LZ4_RATIO = 256  # the most that LZ4 can compress


class _File:
    """The XML of a file, and the values of its arrays."""

    def __init__(self, path: Path) -> None:
        data = read_bytes(path)
        self._appended, self._is_raw = memoryview(b""), False
        if opening := _APPENDED.search(data):  # what follows need not be text
            self._appended, self._is_raw = memoryview(data)[opening.end() :], b"raw" in opening[1]
            data = data[: opening.start()] + b"</VTKFile>"
        self.root = parse_xml(data, "VTKFile")
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._size_type = np.dtype(self._order + ("u8" if self.root.get("header_type") == "UInt64" else "u4"))

    def values(self, array: Element) -> Array:
        kind, form = array.get("type", ""), array.get("format", "ascii").lower()
        if kind not in _TYPES:
            raise InputError(
                f"Arrays of type {kind[:40]!r} are not supported for the mesh. Save it with VTK."
            )
        with reading(f"array {array.get('Name', 'Points')!r}"):
            if form == "ascii":
                values = numbers_in(own_text(array))
                # FEniCS marks what is unmarked with 2**64 - 1, which only reals hold beside negative values.
                if not kind.startswith("Float") and np.abs(values).max(initial=0) < 2**53:
                    values = whole_numbers(values)
            else:
                values = np.frombuffer(self._unpacked(self._stored(array, form)), self._order + _TYPES[kind])
            if kind == "String":
                texts = values.astype(np.uint8).tobytes().split(b"\0")[:-1]
                return np.array([decode(text, "A string array") for text in texts], dtype=str)
            return values

    def _stored(self, array: Element, form: str) -> memoryview:
        if form != "appended":
            return _from_base64(own_text(array).encode())
        start = int(array.attrib["offset"])
        if self._is_raw:
            return self._appended[start:]
        offsets = (int(other.attrib["offset"]) for other in self.root.iterfind(".//*[@offset]"))
        end = min((offset for offset in offsets if offset > start), default=None)
        return _from_base64(bytes(self._appended[start:end]).partition(b"<")[0])

    def _unpacked(self, stored: memoryview) -> bytes | memoryview:
        width, compressor = self._size_type.itemsize, self.root.get("compressor")
        count = int.from_bytes(stored[:width], "big" if self._order == ">" else "little")
        if len(stored) < (width * (3 + count) if compressor else width + count):
            raise ValueError("it is cut short")
        if not compressor:
            return stored[width : width + count]
        _, full, last, *sizes = np.frombuffer(stored, self._size_type, 3 + count).tolist()
        at, parts = width * (3 + count), []
        for number, size in enumerate(sizes, 1):
            expected = last if last and number == count else full
            parts.append(_decompressed(compressor, bytes(stored[at : at + size]), expected))
            if len(parts[-1]) != expected:
                raise ValueError("it is cut short")
            at += size
        return b"".join(parts)


def _from_base64(text: bytes) -> memoryview:
    """The sizes and the values may be encoded one after the other, each with its padding."""
    return memoryview(b"".join(base64.b64decode(part + b"==") for part in text.split(b"=") if part.strip()))


def _decompressed(compressor: str, block: bytes, size: int) -> bytes:
    if compressor == "vtkLZ4DataCompressor":
        lz4 = optional_package("lz4.block", "A VTU file compressed with LZ4")
        try:
            return lz4.decompress(block, uncompressed_size=min(size, _LZ4_RATIO * len(block)))
        except lz4.LZ4BlockError as error:
            raise ValueError(error) from None
    try:
        if compressor == "vtkZLibDataCompressor":
            return zlib.decompressobj().decompress(block, size + 1)
        if compressor == "vtkLZMADataCompressor":
            return lzma.LZMADecompressor().decompress(block, size + 1)
    except (zlib.error, lzma.LZMAError) as error:
        raise ValueError(error) from None
    raise InputError(f"The compressor {compressor[:40]!r} is not supported. Use ZLib, LZ4, LZMA or none.")


def read_vtu(path: Path) -> MeshContent:
    file = _File(path)
    sources = [piece.attrib["Source"] for piece in file.root.iterfind("PUnstructuredGrid/Piece")]
    files = (_File(path.parent / source) for source in sources) if sources else [file]
    pieces = [_piece(own, piece) for own in files for piece in own.root.iterfind("UnstructuredGrid/Piece")]
    if not pieces:
        raise InputError(
            f"It has no unstructured grid, and VTK's {file.root.get('type', '')[:40]!r} is not supported. "
            "In ParaView, apply Clean to Grid and save that."
        )
    for piece in pieces[1:]:
        pieces[0].append(piece, join=True)
    for array in _scalars(file.root, "UnstructuredGrid/FieldData", "Int", "UInt"):
        add_tag_name(pieces[0], array.get("Name", ""), file.values(array))
    return pieces[0]


def _scalars(parent: Element, section: str, *types: str) -> list[Element]:
    return [
        array
        for array in parent.iterfind(f"{section}/*")
        if array.get("type") in _TYPES
        and array.attrib["type"].startswith(types)
        and array.get("NumberOfComponents", "1").strip() in ("0", "1", "")
    ]


def _piece(file: _File, piece: Element) -> MeshContent:
    with reading("piece"):
        point_count, cell_count = int(piece.attrib["NumberOfPoints"]), int(piece.attrib["NumberOfCells"])
    if not point_count:
        return MeshContent(np.empty((0, 3)))
    with reading("list of points"):
        array = piece.findall("Points/DataArray")[0]
        width = 2 if array.get("NumberOfComponents") == "2" else 3
        content = MeshContent(counted(file.values(array), point_count * width).reshape(-1, width))
    with reading("list of cells"):
        arrays = {array.get("Name", "").lower(): array for array in piece.iterfind("Cells/DataArray")}
        nodes, ends, types = (
            whole_numbers(file.values(arrays[n])) for n in ("connectivity", "offsets", "types")
        )
        ends = ends[1:] if len(ends) == cell_count + 1 and ends[0] == 0 else ends
        sizes = np.diff(counted(ends, cell_count), prepend=0)
        rows_of_blocks = add_cells(content, types, ends - sizes, sizes, nodes)
    for array in _scalars(piece, "CellData", "Int", "UInt", "Float", "String"):
        name = array.get("Name", "")
        with reading(f"cell array {name!r}"):
            content.add_cell_array(name, counted(file.values(array), cell_count), rows_of_blocks)
    for array in _scalars(piece, "PointData", "Int", "UInt"):
        if len(values := file.values(array)) == point_count:
            content.add_point_array(array.get("Name", ""), values)
    return content
