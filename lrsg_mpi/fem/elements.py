"""The registry of cells. A new element is one entry here; assembly, files, plots and refinement follow it."""

from functools import partial
from typing import Any

from lrsg_mpi.fem.quadrature import cube_rule, prism_rule, pyramid_rule, simplex_rule
from lrsg_mpi.fem.reference_cell import CellType, Element, Rows, Shape
from lrsg_mpi.fem.shape_functions import from_skfem, rational_pyramid, tensor_product

__all__ = ["CELL_TYPES", "DIMENSIONS", "ELEMENTS", "MOST_GAUSS_POINTS", "SIZES", "Element", "of_order"]

MOST_GAUSS_POINTS = 5
ELEMENTS: dict[str, Element] = {}


def _rows(text: str) -> Rows:
    """Rows of numbers, separated by commas."""
    return tuple(tuple(map(int, row.split())) for row in text.split(","))


def _register(shape: Shape, order: int, **facts: Any) -> None:
    name = shape.names[order - 1]
    facets = shape.facets if order == 1 else dict(_raised_facets(shape, kind) for kind in shape.facets)
    size = len(shape.corners if order == 1 else shape.spans)
    dim = len(shape.corners[0])
    ELEMENTS[name] = Element(name=name, dim=dim, size=size, shape=shape, order=order, facets=facets, **facts)


def _raised_facets(shape: Shape, kind: str) -> tuple[str, Rows]:
    if kind == "vertex":
        return kind, shape.facets[kind]
    side = ELEMENTS[kind].shape
    numbers = {frozenset(span): number for number, span in enumerate(shape.spans)}
    return side.names[1], tuple(
        tuple(numbers[frozenset(facet[corner] for corner in span)] for span in side.spans)
        for facet in shape.facets[kind]
    )


# The children and the numbering are scikit-fem's, where it has them. They fix the node numbers of refined
# meshes, on which stored results and checkpoints rely.
# fmt: off
_LINE = Shape(
    names=("line", "line3"),
    corners=_rows("0, 1"),
    middles=_rows("0 1"),
    facets={"vertex": _rows("0, 1")},
    children={"line": _rows("0 2, 2 1")},
    simplices=_rows("0 1"),
    rule=partial(cube_rule, 1),
)
_register(_LINE, 1, basis=tensor_product, gmsh=1, vtk=3, xdmf=(2, "Polyline"), cells_per_node=1, row_length=3)
_register(_LINE, 2, basis=tensor_product, gmsh=8, vtk=21, xdmf=(34, "Edge_3"),
          cells_per_node=1 / 2, row_length=4)

_TRIANGLE = Shape(
    names=("triangle", "triangle6"),
    corners=_rows("0 0, 1 0, 0 1"),
    middles=_rows("0 1, 1 2, 2 0"),
    facets={"line": _rows("0 1, 1 2, 2 0")},
    children={"triangle": _rows("0 3 5, 3 1 4, 2 5 4, 5 3 4")},
    numbering=(3, 5, 4),
    simplices=_rows("0 1 2"),
    rule=partial(simplex_rule, 2),
)
_register(_TRIANGLE, 1, basis=from_skfem("ElementTriP1"), gmsh=2, vtk=5, xdmf=(4, "Triangle"),
          cells_per_node=2, row_length=7)
_register(_TRIANGLE, 2, basis=from_skfem("ElementTriP2"), gmsh=9, vtk=22, xdmf=(36, "Triangle_6"),
          cells_per_node=1 / 2, row_length=12)

_QUAD = Shape(
    names=("quad", "quad9"),
    corners=_rows("0 0, 1 0, 1 1, 0 1"),
    middles=_rows("0 1, 1 2, 2 3, 3 0, 0 1 2 3"),
    facets={"line": _rows("0 1, 1 2, 2 3, 3 0")},
    children={"quad": _rows("0 4 8 7, 4 1 5 8, 8 5 2 6, 7 8 6 3")},
    numbering=(4, 7, 5, 6, 8),
    simplices=_rows("0 1 2, 0 2 3"),
    rule=partial(cube_rule, 2),
)
_register(_QUAD, 1, basis=tensor_product, gmsh=3, vtk=9, xdmf=(5, "Quadrilateral"),
          cells_per_node=1, row_length=9)
_register(_QUAD, 2, basis=tensor_product, gmsh=10, vtk=28, xdmf=(35, "Quadrilateral_9"),
          cells_per_node=1 / 4, row_length=16)

_TETRA = Shape(
    names=("tetra", "tetra10"),
    corners=_rows("0 0 0, 1 0 0, 0 1 0, 0 0 1"),
    middles=_rows("0 1, 1 2, 2 0, 0 3, 1 3, 2 3"),
    facets={"triangle": _rows("0 2 1, 0 1 3, 1 2 3, 2 0 3")},
    # The inner four surround the line between the middles of the edges 0-1 and 2-3.
    children={"tetra": _rows("0 4 6 7, 4 1 5 8, 5 2 6 9, 7 3 8 9, 9 4 5 8, 9 4 8 7, 9 4 7 6, 9 4 6 5")},
    numbering=(4, 6, 7, 5, 8, 9),
    simplices=_rows("0 1 2 3"),
    rule=partial(simplex_rule, 3),
)
_register(_TETRA, 1, basis=from_skfem("ElementTetP1"), gmsh=4, vtk=10, xdmf=(6, "Tetrahedron"),
          cells_per_node=6, row_length=15)
_register(_TETRA, 2, basis=from_skfem("ElementTetP2"), gmsh=11, vtk=24, xdmf=(38, "Tetrahedron_10"),
          gmsh_order=(*range(8), 9, 8), cells_per_node=3 / 4, row_length=29)

_HEXAHEDRON = Shape(
    names=("hexahedron", "hexahedron27"),
    corners=_rows("0 0 0, 1 0 0, 1 1 0, 0 1 0, 0 0 1, 1 0 1, 1 1 1, 0 1 1"),
    middles=_rows("0 1, 1 2, 2 3, 3 0, 4 5, 5 6, 6 7, 7 4, 0 4, 1 5, 2 6, 3 7,"
                  "0 3 7 4, 1 2 6 5, 0 1 5 4, 3 2 6 7, 0 1 2 3, 4 5 6 7, 0 1 2 3 4 5 6 7"),
    facets={"quad": _rows("0 3 2 1, 4 5 6 7, 0 1 5 4, 1 2 6 5, 2 3 7 6, 3 0 4 7")},
    children={"hexahedron": _rows(
        "26 21 18 23 25 13 6 14, 24 9 2 10 26 21 18 23, 22 17 21 26 12 5 13 25, 20 26 23 19 15 25 14 7,"
        "8 1 9 24 22 17 21 26, 11 24 10 3 20 26 23 19, 16 22 26 20 4 12 25 15, 0 8 24 11 16 22 26 20"
    )},
    numbering=(18, 13, 14, 9, 10, 17, 12, 19, 15, 8, 11, 16, 21, 23, 25, 24, 22, 20, 26),
    simplices=_rows("0 1 2 6, 0 2 3 6, 0 3 7 6, 0 7 4 6, 0 4 5 6, 0 5 1 6"),
    rule=partial(cube_rule, 3),
)
_GMSH_HEXAHEDRON = (*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26)
_register(_HEXAHEDRON, 1, basis=tensor_product, gmsh=5, vtk=12, xdmf=(9, "Hexahedron"),
          cells_per_node=1, row_length=27)
_register(_HEXAHEDRON, 2, basis=tensor_product, gmsh=12, vtk=29, xdmf=(50, "Hexahedron_27"),
          gmsh_order=_GMSH_HEXAHEDRON, cells_per_node=1 / 8, row_length=64)

_PRISM = Shape(
    names=("wedge",),
    corners=_rows("0 0 0, 1 0 0, 0 1 0, 0 0 1, 1 0 1, 0 1 1"),
    middles=_rows("0 1, 1 2, 2 0, 3 4, 4 5, 5 3, 0 3, 1 4, 2 5, 0 1 4 3, 1 2 5 4, 2 0 3 5"),
    facets={"triangle": _rows("0 2 1, 3 4 5"), "quad": _rows("0 1 4 3, 1 2 5 4, 2 0 3 5")},
    children={"wedge": _rows("0 6 8 12 15 17, 6 1 7 15 13 16, 8 7 2 17 16 14, 6 7 8 15 16 17,"
                             "12 15 17 3 9 11, 15 13 16 9 4 10, 17 16 14 11 10 5, 15 16 17 9 10 11")},
    simplices=_rows("0 1 2 3, 1 2 3 4, 2 3 4 5"),
    rule=prism_rule,
)
_register(_PRISM, 1, basis=from_skfem("ElementWedge1"), gmsh=6, vtk=13, xdmf=(8, "Wedge"),
          cells_per_node=2, row_length=21)

_PYRAMID = Shape(
    names=("pyramid",),
    corners=_rows("0 0 0, 1 0 0, 1 1 0, 0 1 0, 0 0 1"),
    middles=_rows("0 1, 1 2, 2 3, 3 0, 0 4, 1 4, 2 4, 3 4, 0 1 2 3"),
    facets={"triangle": _rows("0 1 4, 1 2 4, 2 3 4, 3 0 4"), "quad": _rows("0 3 2 1")},
    children={
        "pyramid": _rows("0 5 13 8 9, 5 1 6 13 10, 13 6 2 7 11, 8 13 7 3 12, 9 10 11 12 4, 9 12 11 10 13"),
        "tetra": _rows("5 9 10 13, 6 10 11 13, 7 11 12 13, 8 12 9 13"),
    },
    simplices=_rows("0 1 2 4, 0 2 3 4"),
    rule=pyramid_rule,
)
_register(_PYRAMID, 1, basis=rational_pyramid, gmsh=7, vtk=14, xdmf=(7, "Pyramid"),
          cells_per_node=3, row_length=18)

# All that a file or a user may give.
CELL_TYPES: dict[str, CellType] = {kind.name: kind for kind in (
    CellType(name="vertex", dim=0, size=1, gmsh=15, vtk=1, xdmf=(1, "Polyvertex")),
    *ELEMENTS.values(),
    CellType(name="quad8", dim=2, size=8, gmsh=16, vtk=23, xdmf=(37, "Quadrilateral_8"), completed="quad9"),
    CellType(name="hexahedron20", dim=3, size=20, gmsh=17, vtk=25, xdmf=(48, "Hexahedron_20"),
             gmsh_order=_GMSH_HEXAHEDRON[:20], completed="hexahedron27"),
)}
# fmt: on
DIMENSIONS = {name: kind.dim for name, kind in CELL_TYPES.items()}
SIZES = {name: kind.size for name, kind in CELL_TYPES.items()}


def of_order(name: str, order: int) -> str | None:
    """The cell type with the same shape as `name` and this order, if there is one."""
    if name == "vertex":
        return name
    names = ELEMENTS[CELL_TYPES[name].completed or name].shape.names
    return names[order - 1] if order <= len(names) else None
