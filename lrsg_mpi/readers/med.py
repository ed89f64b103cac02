"""MED, as Salome, code_aster and Gmsh write it: an HDF5 file whose families of cells belong to named groups.

meshio's reader fails on a family without groups, on QU9 and H27, and on some fields beside the mesh.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import SIZES
from lrsg_mpi.fem.grid import refuse_cell_type
from lrsg_mpi.names import listing
from lrsg_mpi.readers.mesh_content import Group, MeshContent
from lrsg_mpi.readers.raw_numbers import counted, reading, whole_numbers
from lrsg_mpi.text import decode

_TYPES = {
    **{"PO1": "vertex", "SE2": "line", "SE3": "line3"},
    **{"TR3": "triangle", "TR6": "triangle6", "QU4": "quad", "QU8": "quad8", "QU9": "quad9"},
    **{"TE4": "tetra", "T10": "tetra10", "PY5": "pyramid", "PE6": "wedge"},
    **{"HE8": "hexahedron", "H20": "hexahedron20", "H27": "hexahedron27"},
}
_UNSUPPORTED = {"P13": "pyramid13", "P15": "wedge15", "P18": "wedge18", "POG": "polygon", "POE": "polyhedron"}
_NAME_BYTES = 80


def read_med(path: Path) -> MeshContent:
    import h5py

    with reading("HDF5 data"), h5py.File(path, "r") as file:
        names = list(file.get("ENS_MAA", ()))
        if len(names) != 1:
            raise InputError(f"It holds {len(names)} MED meshes ({listing(names)}). Export one mesh alone.")
        mesh = file["ENS_MAA"][names[0]]
        if mesh.attrs.get("TYP", 0):
            raise InputError("Structured MED grids are not supported. Export an unstructured mesh.")
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{names[0]}", {})
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        dim = int(mesh.attrs["ESP" if "ESP" in mesh.attrs else "DIM"])
        if dim not in (2, 3):
            raise InputError(f"Its nodes have {dim} coordinates. Mesh in 2D or 3D.")
        content = MeshContent(step["NOE/COO"][()].reshape(dim, -1).T)
        _add_cells(content, step["MAI"], _groups(families.get("ELEME", {})))
        if "FAM" in step["NOE"]:
            tags = counted(step["NOE/FAM"][()], len(content.points))
            for name, numbers in _groups(families.get("NOEUD", {})).items():
                content.add_node_set(name, np.flatnonzero(np.isin(tags, numbers)))
    return content


def _add_cells(content: MeshContent, blocks: Any, groups: dict[str, list[int]]) -> None:
    for code, cells in blocks.items():
        if code not in _TYPES:
            raise refuse_cell_type(_UNSUPPORTED.get(code, f"{code} in MED's names"))
        with reading(f"cells {code}"):
            nodes = whole_numbers(cells["NOD"][()]).reshape(SIZES[_TYPES[code]], -1).T - 1
            block = content.add_block(_TYPES[code], nodes)
            if "FAM" in cells:
                tags = counted(whole_numbers(cells["FAM"][()]), len(nodes))
                for name, numbers in groups.items():
                    content.groups.append(Group(name, block, np.flatnonzero(np.isin(tags, numbers))))
                if not groups:
                    content.add_tags(block, tags)


def _groups(families: Any) -> dict[str, list[int]]:
    """The families of each named group."""
    groups = defaultdict(list)
    for family in families.values():
        text = np.asarray(family["GRO/NOM"][()]).tobytes() if "GRO" in family else b""
        for start in range(0, len(text), _NAME_BYTES):
            name = decode(text[start : start + _NAME_BYTES].partition(b"\0")[0], "A group's name").strip()
            groups[name].append(int(family.attrs["NUM"]))
    return groups
