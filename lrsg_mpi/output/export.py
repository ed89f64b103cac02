"""Fields for ParaView, as VTU or XDMF.

meshio is not used here: it leaves names unescaped in VTU, and gives an XDMF file's data the name that the
result file is likely to have.
"""

import base64
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree as xml

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.output.export_fields import Choice, ExportFields
from lrsg_mpi.results.result import Result
from lrsg_mpi.storage import hdf
from lrsg_mpi.storage.files import check_writable, replacing
from lrsg_mpi.text import PathLike

_VTK_TYPES = {"<f8": "Float64", "<i8": "Int64", "|u1": "UInt8"}
_XDMF_KINDS = {(): "Scalar", (3,): "Vector", (9,): "Tensor"}


def files_of(path: PathLike) -> list[Path]:
    """The files that an export to `path` consists of."""
    path = Path(path)
    if path.suffix.lower() == ".vtu":
        return [path]
    if path.suffix.lower() in (".xdmf", ".xmf"):
        # XDMF's readers split a reference at colons and trim it.
        name = re.sub(r"^\s|[:|\\\x00-\x1f]", lambda match: f"%{ord(match[0]):02X}", path.name)
        return [path, path.with_name(f"{name}.h5")]
    raise InputError(f"Cannot tell the format of {path}. End the name in .vtu or .xdmf.")


def _data_array(stream: BinaryIO, name: str, values: Any, dtype: str, components: int = 1) -> None:
    data = np.asarray(values, dtype=dtype)
    element = xml.Element("DataArray", type=_VTK_TYPES[dtype], Name=name, format="binary")
    element.set("NumberOfComponents", str(components))
    element.set("NumberOfTuples", str(data.size // components))
    element.text = base64.b64encode(data.nbytes.to_bytes(8, "little") + data.tobytes()).decode()
    stream.write(xml.tostring(element, encoding="utf-8") + b"\n")


def _write_vtu(
    stream: BinaryIO,
    points: Array,
    cells: Mapping[str, Array],
    fields: dict[str, Array],
    facts: dict[str, Any],
) -> None:
    counts = [len(block) for block in cells.values()]
    stream.write(
        b'<?xml version="1.0" encoding="UTF-8"?>\n'
        b'<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        b"<UnstructuredGrid>\n<FieldData>\n"
    )
    for name, value in facts.items():
        _data_array(stream, name, value, "<f8")
    stream.write(
        b'</FieldData>\n<Piece NumberOfPoints="%d" NumberOfCells="%d">\n' % (len(points), sum(counts))
    )
    stream.write(b"<Points>\n")
    _data_array(stream, "points", points, "<f8", 3)
    stream.write(b"</Points>\n<Cells>\n")
    _data_array(stream, "connectivity", np.concatenate([block.ravel() for block in cells.values()]), "<i8")
    _data_array(stream, "offsets", np.repeat([b.shape[1] for b in cells.values()], counts).cumsum(), "<i8")
    _data_array(stream, "types", np.repeat([ELEMENTS[kind].vtk for kind in cells], counts), "|u1")
    active = b"Vectors" if fields["mean"].shape[1:] == (3,) else b"Scalars"
    stream.write(b'</Cells>\n<PointData %s="mean">\n' % active)
    for name, values in fields.items():
        _data_array(stream, name, values, "<f8", values[0].size)
    stream.write(b"</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _first_order(cells: Mapping[str, Array]) -> dict[str, Array]:
    """Second-order cells split at their nodes: meshio reads a mixed topology only at first order."""
    split = {}
    for kind, block in cells.items():
        shape = ELEMENTS[kind].shape
        name = shape.names[0]
        split[name] = (
            block if kind == name else block[:, shape.children[name]].reshape(-1, len(shape.corners))
        )
    return split


def _xdmf(
    data_name: str,
    points: Array,
    cells: Mapping[str, Array],
    fields: dict[str, Array],
    facts: dict[str, Any],
) -> tuple[bytes, dict[str, Array]]:
    """The XML, and the datasets that it refers to."""
    datasets = {}

    def refer(parent: xml.Element, name: str, values: Array) -> None:
        datasets[name] = values
        kind = "Float" if values.dtype.kind == "f" else "Int"
        shape = " ".join(map(str, values.shape))
        item = xml.SubElement(
            parent, "DataItem", Format="HDF", NumberType=kind, Precision="8", Dimensions=shape
        )
        # Relative, so that the folder can move. VTK drops leading letters that are not ASCII.
        item.text = f"./{data_name}:/{name}"

    root = xml.Element("Xdmf", Version="3.0")
    grid = xml.SubElement(xml.SubElement(root, "Domain"), "Grid", Name="solution", GridType="Uniform")
    for name, value in facts.items():
        # meshio parses the text as a list of named cell sets, and refuses the file without one.
        numbers = " ".join(map(repr, np.ravel(value).tolist()))
        xml.SubElement(grid, "Information", Name=name, Value=numbers).text = "<sets/>"
    refer(xml.SubElement(grid, "Geometry", GeometryType="XYZ"), "points", points)
    if len(cells) == 1:
        [(kind, joined)] = cells.items()
        topology = ELEMENTS[kind].xdmf[1]
    else:
        topology = "Mixed"
        cells = _first_order(cells)
        joined = np.concatenate(
            [np.insert(b, 0, ELEMENTS[kind].xdmf[0], axis=1).ravel() for kind, b in cells.items()]
        )
    count = str(sum(map(len, cells.values())))
    element = xml.SubElement(grid, "Topology", TopologyType=topology, NumberOfElements=count)
    refer(element, "cells", joined.astype(np.int64))
    attributes: dict[str, Array] = {}
    for name, values in fields.items():
        # VTK misreads XDMF's matrices, so other numbers of components are written one by one.
        is_known = values.shape[1:] in _XDMF_KINDS
        attributes |= {name: values} if is_known else {f"{name}:{k}": part for k, part in enumerate(values.T)}
    for number, (name, values) in enumerate(attributes.items()):
        kind = _XDMF_KINDS[values.shape[1:]]
        element = xml.SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center="Node")
        refer(element, f"field{number}", values)
    xml.indent(root)
    return xml.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n", datasets


def export(result: Result, path: PathLike, extra: Mapping[str, Any], choice: Choice, *, force: bool) -> None:
    if result.group.size > 1:
        raise InputError("An export needs all nodes on one process. Save the solution, and export that file.")
    files = files_of(path)
    for file in files:
        check_writable(file, force)
    record = result.record
    if record.points is None:
        raise InputError(
            "A system given as matrices has no mesh to export. Use `mean()` and `std()` in Python."
        )
    points = np.pad(record.points.astype(np.float64), ((0, 0), (0, 3 - record.points.shape[1])))
    cells = {kind: block for kind, block in record.cells.items() if len(block)}
    if not cells or not cells.keys() <= ELEMENTS.keys():
        raise InputError(f"Cannot export cells of the types {list(cells)}. Upgrade lrsg-mpi.")
    fields = ExportFields(result, choice, extra)
    content = points, cells, fields.arrays, fields.facts
    with replacing(path, force) as temporary:
        if len(files) == 1:
            with temporary.open("wb") as stream:
                _write_vtu(stream, *content)
            return
        text, datasets = _xdmf(files[1].name, *content)
        temporary.write_bytes(text)
        hdf.write_file(
            files[1],
            Group(),
            kind="export",
            version=1,
            fill=lambda f: f.update(datasets),
            rows={},
            force=force,
        )
