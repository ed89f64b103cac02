"""XDMF 2 and 3, as FEniCS, FEniCSx, PETSc, ParaView and meshio write them.

meshio's reader takes one grid only, and follows neither references nor includes.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import CELL_TYPES
from lrsg_mpi.fem.grid import refuse_cell_type
from lrsg_mpi.readers.mesh_content import Group, MeshContent, cell_type_of
from lrsg_mpi.readers.raw_numbers import leading_alike, reading, whole_numbers
from lrsg_mpi.readers.xdmf_document import Document, option

_BY_CODE = {kind.xdmf[0]: name for name, kind in CELL_TYPES.items()}
_BY_NAME = {kind.xdmf[1].lower(): name for name, kind in CELL_TYPES.items()}
_BY_NAME |= {"tri_6": "triangle6", "quad_8": "quad8", "quad_9": "quad9", "tet_10": "tetra10"}
_BY_NAME |= {"hex_20": "hexahedron20", "hex_27": "hexahedron27"}
_POLY = ("polyvertex", "polyline", "polygon")  # by dimension; in a mixed topology, the codes 1 to 3
_UNSUPPORTED = {16: "polyhedron", 39: "pyramid13", 40: "wedge15", 41: "wedge18"}


def read_xdmf(path: Path) -> MeshContent:
    document = Document(path)
    # Grids that share their points, as a mesh and its tags do, make up one piece.
    pieces: dict[Element | None, MeshContent] = {}
    topologies: dict[tuple[Element | None, Element], dict[int, Array]] = {}
    for grid in (
        grid for domain in document.children(document.root, "Domain") for grid in document.grids(domain)
    ):
        name = grid.get("Name", "")
        geometry = next(iter(document.children(grid, "Geometry")), None)
        for topology in document.children(grid, "Topology")[:1]:
            if option(topology, "TopologyType", "Type") == "polyvertex" and not len(topology):
                continue  # particles
            if (geometry, topology) not in topologies:
                with reading(f"topology of the grid {name!r}"):
                    cells = _cells(document, topology)
                if geometry not in pieces:
                    with reading(f"geometry of the grid {name!r}"):
                        pieces[geometry] = MeshContent(_points(document, geometry))
                add = pieces[geometry].add_block
                topologies[geometry, topology] = {add(kind, nodes): rows for kind, nodes, rows in cells}
            with reading(f"attributes of the grid {name!r}"):
                _add_groups(document, grid, pieces[geometry], topologies[geometry, topology])
    if not pieces:
        raise InputError("It has no grid with a topology. Name the file that holds the mesh.")
    tags_alone = pieces.pop(None, None)
    content, *others = list(pieces.values()) or [MeshContent(np.empty((0, 3)))]
    for other in others:
        content.append(other, join=True)
    if tags_alone is not None:
        if not pieces:
            return tags_alone
        content.overlay(tags_alone)
    for information in document.root.iter("Information"):  # meshio's names of physical groups
        for name, dim, tag in re.findall(r'<map key="([^"]*)" dim="(\d)">(\d+)<', information.text or ""):
            content.tag_names[int(dim), tag] = name
    return content


def _points(document: Document, geometry: Element | None) -> Array:
    if geometry is None:
        return np.empty((0, 3))
    kind = option(geometry, "GeometryType", "Type", default="xyz")
    if kind not in ("xy", "xyz", "x_y", "x_y_z"):
        raise InputError(f"A geometry of type {kind[:40]!r} is not supported. Save an unstructured grid.")
    arrays = [document.values(item) for item in document.children(geometry, "DataItem")]
    if "_" in kind:
        return np.column_stack([arrays[axis] for axis in range(kind.count("_") + 1)])
    return arrays[0].reshape(-1, len(kind))


def _cells(document: Document, topology: Element) -> list[tuple[str, Array, Array]]:
    """Each type, its cells, and their numbers in the topology."""
    kind = option(topology, "TopologyType", "Type")
    if kind.endswith("mesh"):
        raise InputError(f"Structured grids ({kind[:40]}) are not supported. Use a box, or save it as .vtu.")
    if kind not in (*_BY_NAME, *_POLY, "mixed"):
        raise refuse_cell_type(repr(kind[:40]))
    item = document.children(topology, "DataItem")[0]
    nodes, base = whole_numbers(document.values(item)), int(option(topology, "BaseOffset", default="0"))
    if kind == "mixed":
        return [(name, cells - base, rows) for name, cells, rows in _mixed_cells(nodes)]
    if kind in _POLY:
        columns = option(item, "Dimensions").split()[1:] or [str(_POLY.index(kind) + 1)]
        name = _poly_type(_POLY.index(kind), int(option(topology, "NodesPerElement", default=columns[0])))
    else:
        name = _BY_NAME[kind]
    cells = nodes.reshape(-1, CELL_TYPES[name].size)
    return [(name, cells - base, np.arange(len(cells)))]


def _poly_type(dim: int, size: int) -> str:
    if size != dim + 1 and (dim, size) != (2, 4):
        raise refuse_cell_type(f"{_POLY[dim]} with {size} nodes")
    return cell_type_of(dim, size, _POLY[dim])


def _mixed_cells(values: Array) -> Iterator[tuple[str, Array, Array]]:
    cells, rows = defaultdict(list), defaultdict(list)
    at = count = 0
    while at < len(values):
        code = int(values[at])
        if 1 <= code <= len(_POLY):
            name, head = _poly_type(code - 1, int(values[at + 1])), 2
        elif code in _BY_CODE:
            name, head = _BY_CODE[code], 1
        else:
            raise refuse_cell_type(_UNSUPPORTED.get(code, f"{code} in XDMF's numbering"))
        run = leading_alike(values[at:], head + CELL_TYPES[name].size, slice(head))
        cells[name].append(run[:, head:])
        rows[name].append(np.arange(count, count + len(run)))
        at, count = at + run.size, count + len(run)
    for name in cells:
        yield name, np.concatenate(cells[name]), np.concatenate(rows[name])


def _add_groups(document: Document, grid: Element, content: MeshContent, rows: dict[int, Array]) -> None:
    for attribute in document.children(grid, "Attribute"):
        centre, name = option(attribute, "Center", default="node"), attribute.get("Name", "")
        for item in document.children(attribute, "DataItem")[:1]:
            is_plain = option(item, "ItemType", "Type", default="uniform") == "uniform"
            is_whole = option(item, "NumberType", "DataType", default="float") != "float"
            if not is_plain or not (centre == "cell" or (centre == "node" and is_whole)):
                continue
            values = document.values(item)
            if centre == "cell" and len(values) == sum(map(len, rows.values())):
                content.add_cell_array(name, values, rows)
            elif centre == "node" and len(values) == len(content.points):
                content.add_point_array(name, values)
    for chosen in document.children(grid, "Set"):
        kind, name = option(chosen, "SetType", "Type"), chosen.get("Name", "")
        if kind in ("node", "cell"):
            members = whole_numbers(document.values(document.children(chosen, "DataItem")[0]))
            if kind == "node":
                content.add_node_set(name, members)
            else:
                content.groups += [
                    Group(name, b, np.flatnonzero(np.isin(own, members))) for b, own in rows.items()
                ]
