"""Medit's format, as MMG, FreeFEM, TetGen, CGAL and Gmsh write it.

meshio reads the binary form. In text it rounds version 1 to single precision, and fails on second-order
cells and on a count that shares a line with its keyword.
"""

import contextlib
import io
import re
from pathlib import Path

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import of_order
from lrsg_mpi.fem.grid import refuse_cell_type
from lrsg_mpi.readers.mesh_content import MeshContent, cell_type_of
from lrsg_mpi.readers.raw_numbers import AGAIN, numbers_in, reading, whole_numbers
from lrsg_mpi.text import read_text

_SHAPES = {
    "edges": (1, "line"),
    "triangles": (2, "triangle"),
    "quadrilaterals": (2, "quad"),
    "tetrahedra": (3, "tetra"),
    "prisms": (3, "wedge"),
    "pentahedra": (3, "wedge"),
    "pyramids": (3, "pyramid"),
    "hexahedra": (3, "hexahedron"),
    "hexaedra": (3, "hexahedron"),
}
_KEYWORD = re.compile(r"([A-Za-z]{3}\w*)")  # longer than an exponent's letter


def read_medit(path: Path) -> MeshContent:
    text = read_text(path)
    if text.lstrip().startswith("MFEM"):
        raise InputError("MFEM's own format is not supported. Save the mesh from MFEM as VTK.")
    _, *parts = _KEYWORD.split(re.sub(r'#.*|"[^"\n]*"', "", text))
    sections = [(keyword.lower(), body) for keyword, body in zip(parts[::2], parts[1::2], strict=True)]
    if "vertices" not in dict(sections):
        raise InputError("It has no Vertices, so it is not a Medit mesh. Check the path.")
    with reading("section Vertices"):
        dim, vertices = int(dict(sections)["dimension"]), _table(dict(sections)["vertices"])
        if dim not in (2, 3):
            raise InputError(f"Its Dimension is {dim}, which is not supported. Mesh in 2D or 3D.")
        if vertices.shape[1] != dim + 1:
            raise ValueError(f"its rows do not have {dim} coordinates and a reference")
        content, references = MeshContent(vertices[:, :dim]), whole_numbers(vertices[:, dim])
    for keyword, body in sections:
        if keyword.startswith(("polygons", "polyhedra")):
            raise refuse_cell_type(keyword)
        if shape := _SHAPES.get(re.sub(r"[pq]\d$", "", keyword)):
            with reading(f"section {keyword.capitalize()}"):
                if len(rows := whole_numbers(_table(body))):
                    # The keyword does not tell the order: Gmsh puts nine nodes under Quadrilaterals.
                    cell_type = cell_type_of(shape[0], rows.shape[1] - 1, keyword)
                    if of_order(cell_type, 1) != shape[1]:
                        raise refuse_cell_type(f"{keyword} with {rows.shape[1] - 1} nodes")
                    content.add_tags(content.add_block(cell_type, rows[:, :-1] - 1), rows[:, -1])
    if "end" not in dict(sections):
        content.warn_if_cut_short()
    _add_vertex_references(content, references)
    return content


def _table(body: str) -> Array:
    numbers = numbers_in(body)
    count, values = int(numbers[0]), numbers[1:]
    if count < 0 or (len(values) % count if count else len(values)):
        raise ValueError(f"its numbers do not make up the {count:,} rows that it announces")
    return values.reshape(count, len(values) // max(count, 1))


def read_binary_medit(path: Path) -> MeshContent:
    import meshio

    complaints = io.StringIO()
    try:
        with contextlib.redirect_stderr(complaints):
            mesh = meshio.medit.read(str(path))
    except Exception as error:  # meshio and NumPy each have their own
        raise InputError(f"Its binary sections cannot be read ({str(error)[:200]}). {AGAIN}") from None
    if skipped := re.search(
        r"Gmf((?:Triangles|Quadrilaterals|Tetrahedra|Prisms|Pyramids|Hexahedra)[PQ]\d)\b",
        complaints.getvalue(),
    ):
        raise InputError(f"{skipped[1]} are not supported in a binary Medit file. Save it as .mesh.")
    content = MeshContent(mesh.points)
    for block, tags in zip(mesh.cells, mesh.cell_data["medit:ref"], strict=True):
        content.add_tags(content.add_block(block.type, block.data), tags)
    _add_vertex_references(content, mesh.point_data["medit:ref"])
    return content


def _add_vertex_references(content: MeshContent, references: Array) -> None:
    """They stand in for facets. Beside facets they would be misleading, as Gmsh numbers them differently."""
    if len({block.dim for block in content.blocks}) == 1 and references.min() != references.max():
        for number in np.unique(references[references != 0]).tolist():
            content.add_node_set(str(number), np.flatnonzero(references == number), is_number=True)
