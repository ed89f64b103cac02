"""Nodal bases: each gives values (places, nodes) and gradients (places, nodes, dim).

scikit-fem is imported only by those that need it, so that a plain box starts without it.
"""

from collections.abc import Callable

import numpy as np

from lrsg_mpi.arrays import Array


def from_skfem(name: str) -> Callable[[Array, Array], tuple[Array, Array]]:
    def basis(nodes: Array, places: Array) -> tuple[Array, Array]:
        import skfem

        element = getattr(skfem, name)()
        theirs = element.doflocs.tolist()
        pairs = [element.lbasis(places.T, theirs.index(node)) for node in nodes.tolist()]
        values = np.array([value for value, _ in pairs]).T
        return values, np.array([gradient for _, gradient in pairs]).transpose(2, 0, 1)

    return basis


def tensor_product(nodes: Array, places: Array) -> tuple[Array, Array]:
    """Products of one Lagrange polynomial for each axis."""
    x = places.T
    order = len(np.unique(nodes)) - 1
    if order == 1:
        lines, slopes = [1 - x, x], [-np.ones_like(x), np.ones_like(x)]
    else:
        lines = [(1 - x) * (1 - 2 * x), 4 * x * (1 - x), x * (2 * x - 1)]
        slopes = [4 * x - 3, 4 - 8 * x, 4 * x - 1]
    axes = np.arange(len(x))
    steps = np.rint(order * nodes).astype(int)
    factors, derivatives = np.array(lines)[steps, axes], np.array(slopes)[steps, axes]  # (nodes, dim, places)
    gradients = [derivatives[:, axis] * factors[:, axes != axis].prod(axis=1) for axis in axes]
    return factors.prod(axis=1).T, np.transpose(gradients)


def rational_pyramid(_nodes: Array, places: Array) -> tuple[Array, Array]:
    """Bilinear on the base and linear on the sides, so that it fits both hexahedra and tetrahedra."""
    x, y, z = places.T
    width = np.where(np.abs(1 - z) > 1e-12, 1 - z, np.inf)  # the twist vanishes at the apex
    u, v = x / width, y / width
    twist = np.array([1, -1, 1, -1, 0])
    slopes = np.array([[-1, -1, -1], [1, 0, 0], [0, 0, 0], [0, 1, 0], [0, 0, 1]])
    values = np.array([1, 0, 0, 0, 0]) + places @ slopes.T + np.outer(x * v, twist)
    return values, slopes + twist[:, None] * np.stack([v, u, u * v], axis=1)[:, None]
