"""The registry of elements, against exact integrals, VTK and meshio."""

import math
from itertools import product

import numpy as np
import pytest

from lrsg_mpi.fem.elements import CELL_TYPES, ELEMENTS, MOST_GAUSS_POINTS

every_element = pytest.mark.parametrize("element", ELEMENTS.values(), ids=list(ELEMENTS))


def simplex_volumes(corners):
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / math.factorial(corners.shape[2])


def exact_integral(element, powers):
    def on_simplex(own):
        return math.prod(map(math.factorial, own)) / math.factorial(sum(own) + len(own))

    if element.is_simplex:
        return on_simplex(powers)
    if element.name == "wedge":
        return on_simplex(powers[:2]) / (powers[2] + 1)
    if element.name == "pyramid":
        a, b, c = powers
        return (
            math.factorial(c) * math.factorial(a + b + 2) / math.factorial(a + b + c + 3) / (a + 1) / (b + 1)
        )
    return 1 / math.prod(power + 1 for power in powers)


@every_element
def test_shape_functions_are_nodal_and_reproduce_polynomials(element):
    assert np.allclose(element.shape_functions(element.nodes)[0], np.eye(element.size))
    places = element.quadrature(3)[0]
    values, gradients = element.shape_functions(places)
    slope = np.array([0.3, -0.7, 1.1])[: element.dim]
    assert np.allclose(
        values @ (1 + element.nodes @ slope) ** element.order, (1 + places @ slope) ** element.order
    )
    for axis, step in enumerate(1e-6 * np.eye(element.dim)):
        difference = element.shape_functions(places + step)[0] - element.shape_functions(places - step)[0]
        assert np.allclose(gradients[:, :, axis], difference / 2e-6, atol=1e-7)


@every_element
@pytest.mark.parametrize("gauss_points", range(2, MOST_GAUSS_POINTS + 1))
def test_rules_are_positive_and_exact(element, gauss_points):
    places, weights = element.quadrature(gauss_points)
    degree = {2: 2, 3: 4, 4: 5, 5: 6}[gauss_points]
    assert (weights > 0).all()
    for powers in product(range(degree + 1), repeat=element.dim):
        if sum(powers) <= degree:
            assert weights @ (places**powers).prod(axis=1) == pytest.approx(exact_integral(element, powers))


@every_element
def test_simplices_and_children_fill_the_cell_and_keep_its_orientation(element):
    whole = exact_integral(element, [0] * element.dim)
    drawn = simplex_volumes(element.nodes[element.simplices])
    children = [
        simplex_volumes(element.shape.lattice[np.array(child)[ELEMENTS[kind].simplices]])
        for kind, rows in element.shape.children.items()
        for child in rows
    ]
    for volumes in (drawn, np.concatenate(children)):
        assert (volumes > 0).all()
        assert volumes.sum() == pytest.approx(whole)


@pytest.mark.parametrize("element", [e for e in ELEMENTS.values() if e.dim > 1], ids=lambda e: e.name)
def test_facets_enclose_the_cell_and_face_outwards(element):
    flux = 0
    for kind, facets in element.facets.items():
        places, weights = ELEMENTS[kind].quadrature(2)
        values, gradients = ELEMENTS[kind].shape_functions(places)
        for nodes in element.nodes[np.array(facets)] + 1:
            frames = np.concatenate([(values @ nodes)[:, :, None], nodes.T @ gradients], axis=2)
            flux += weights @ np.linalg.det(frames)
    assert flux == pytest.approx(element.dim * exact_integral(element, [0] * element.dim))


@pytest.mark.parametrize("name", [name for name in CELL_TYPES if name not in ("vertex", "pyramid")])
def test_nodes_are_in_the_order_of_vtk(name):
    from vtkmodules.vtkCommonDataModel import vtkGenericCell

    kind, cell = CELL_TYPES[name], vtkGenericCell()
    cell.SetCellType(kind.vtk)
    theirs = np.reshape(cell.GetRepresentativeCell().GetParametricCoords(), (-1, 3))[:, : kind.dim]
    assert np.array_equal(theirs, ELEMENTS[kind.completed or name].nodes[: kind.size])


@pytest.mark.parametrize("kind", CELL_TYPES.values(), ids=list(CELL_TYPES))
def test_codes_and_gmsh_orders_agree_with_meshio(kind):
    from meshio._vtk_common import vtk_to_meshio_type
    from meshio.gmsh.common import _gmsh_to_meshio_order, _gmsh_to_meshio_type
    from meshio.xdmf.common import xdmf_to_meshio_type

    assert _gmsh_to_meshio_type[kind.gmsh] == vtk_to_meshio_type[kind.vtk] == kind.name
    assert xdmf_to_meshio_type[kind.xdmf[1]] == kind.name
    row = np.arange(kind.size)[None]
    assert np.array_equal(kind.from_gmsh(row), _gmsh_to_meshio_order(kind.name, row))


@pytest.mark.parametrize(("name", "theirs"), [("quad", "RefQuad"), ("hexahedron", "RefHex")])
def test_gauss_points_are_in_the_order_of_stored_samples(name, theirs):
    from skfem import quadrature, refdom

    for gauss_points in range(2, MOST_GAUSS_POINTS + 1):
        places, _ = quadrature.get_quadrature(getattr(refdom, theirs), 2 * gauss_points - 1)
        assert np.array_equal(ELEMENTS[name].quadrature(gauss_points)[0], places.T)
