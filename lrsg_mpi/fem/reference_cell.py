"""What is known of a kind of cell. fem/elements.py lists the kinds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrsg_mpi.arrays import Array

Rows = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class CellType:
    """How files name a kind of cell. Our node order is meshio's, which is VTK's and XDMF's."""

    name: str  # meshio's
    dim: int
    size: int  # nodes
    gmsh: int
    vtk: int
    xdmf: tuple[int, str]  # the code in a mixed topology, and the TopologyType
    gmsh_order: tuple[int, ...] | None = None  # where Gmsh's order differs from ours
    completed: str | None = None  # the element that it becomes with nodes added inside its faces and body

    def from_gmsh(self, cells: Array) -> Array:
        """Rows of nodes in Gmsh's order, in ours."""
        return cells if self.gmsh_order is None else cells[:, self.gmsh_order]


@dataclass(frozen=True, eq=False, kw_only=True)
class Shape:
    """A reference cell, which the elements of both orders share.

    Its *lattice* is its corners, and then the centres of the groups of corners in `middles`. These are the
    nodes of the second-order element, and the corners of the children.
    """

    names: tuple[str, ...]  # of its elements, by order
    corners: Rows
    middles: Rows
    facets: Mapping[str, Rows]  # corners by first-order type, anticlockwise from outside
    children: Mapping[str, Rows]  # of uniform refinement: lattice points by first-order type
    numbering: tuple[int, ...] | None = (
        None  # the order in which the middles get their numbers, if not theirs
    )
    simplices: Rows  # corners
    rule: Callable[[int], tuple[Array, Array]]  # by Gauss points per axis

    @cached_property
    def spans(self) -> Rows:
        """The corners whose centre each lattice point is."""
        return (*((corner,) for corner in range(len(self.corners))), *self.middles)

    @cached_property
    def lattice(self) -> Array:
        return np.array([np.mean([self.corners[corner] for corner in span], axis=0) for span in self.spans])

    @property
    def new_points(self) -> tuple[int, ...]:
        """The lattice points beyond the corners, in the order in which they get node numbers."""
        return self.numbering or tuple(range(len(self.corners), len(self.spans)))

    @cached_property
    def edges(self) -> Rows:
        return tuple(span for span in self.middles if len(span) == 2)


@dataclass(frozen=True, eq=False, kw_only=True)
class Element(CellType):
    """An isoparametric Lagrange element: its nodes carry both the cell's shape and the unknowns."""

    shape: Shape
    order: int
    basis: Callable[[Array, Array], tuple[Array, Array]]  # of the nodes and the places
    facets: Mapping[str, Rows]  # nodes by type
    cells_per_node: float  # this and the next are typical of a large mesh, for estimates of memory
    row_length: int  # entries in a row of a matrix

    @property
    def nodes(self) -> Array:
        """Reference coordinates (size, dim). The corners come first."""
        return self.shape.lattice[: self.size]

    @property
    def corners(self) -> Rows:
        return self.shape.corners

    @property
    def centre(self) -> Array:
        return np.mean(self.corners, axis=0, keepdims=True)

    @property
    def is_simplex(self) -> bool:
        return len(self.corners) == self.dim + 1

    @property
    def is_affine(self) -> bool:
        """Whether the Jacobian and the gradients are constant in every cell."""
        return self.is_simplex and self.order == 1

    @property
    def facet_type(self) -> str:
        """For an element whose facets are all alike: not a prism or a pyramid."""
        (name,) = self.facets
        return name

    @cached_property
    def simplices(self) -> Array:
        """First-order simplices (n, dim + 1) of its nodes that fill it, for drawing."""
        split = np.array(self.shape.simplices)
        if self.order == 1:
            return split
        return np.array(self.shape.children[self.shape.names[0]])[:, split].reshape(-1, self.dim + 1)

    def shape_functions(self, places: Array) -> tuple[Array, Array]:
        """Values (places, nodes) and gradients (places, nodes, dim) at reference places (places, dim)."""
        values, gradients = self.basis(self.nodes, np.asarray(places, dtype=float))
        return np.ascontiguousarray(values), np.ascontiguousarray(gradients)

    def quadrature(self, gauss_points: int) -> tuple[Array, Array]:
        """Places (q, dim) and positive weights (q) of the rule with `gauss_points` per axis, or its peer.

        `order + 1` points integrate the mass matrix of an undistorted cell exactly.
        """
        return self.shape.rule(gauss_points)
