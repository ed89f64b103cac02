"""Sums of low-rank matrices and of their images under the operator, never multiplied out."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import DTypeLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.linalg.bases import triangular_factor
from lrsg_mpi.linalg.blocks import add_product, allocate
from lrsg_mpi.linalg.chaos_rows import row_pieces
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.lowrank import LowRank


class Tensor:
    """An n_x by n_xi matrix T whose rows are spread over the processes. All methods are collective."""

    def __init__(
        self, operator: KroneckerOperator, terms: Sequence[LowRank] = (), images: Sequence[LowRank] = ()
    ) -> None:
        """`T = sum(terms) + A(sum(images))`."""
        self._operator = operator
        self._terms = list(terms)
        self._images = [image for image in images if image.rank]

    @property
    def shape(self) -> tuple[int, int]:
        """The rows of all processes, and n_xi."""
        return self._operator.all_rows, self._operator.n_xi

    def times(self, matrix: Array, dtype: DTypeLike = np.float64) -> Array:
        """This process's rows of `T @ matrix`."""
        operator = self._operator
        out = allocate(operator.rows, matrix.shape[1], dtype)
        for term in self._terms:
            add_product(out, term.y, term.z.T @ matrix)
        for image in self._images:
            operator.add_coupled(out, image.y, operator.couplings(image.z, matrix))
        return out

    def transpose_times(self, block: Array) -> Array:
        """`T^T @ block`, on every process, from each process's rows of the block."""
        operator, rows = self._operator, self._operator.rows
        out = np.zeros((operator.n_xi, block.shape[1]))
        for term in self._terms:
            out += term.z @ operator.group.sum(term.y[:rows].T @ block[:rows])
        for image in self._images:
            projections = operator.project(block, image.y)
            for (support, matrix), projection in zip(operator.stochastic_rows, projections, strict=True):
                out[support] += (matrix @ image.z) @ projection.T
        return out

    def singular_directions(self) -> tuple[Array, Array]:
        """The singular values of T, falling, and its right singular vectors as columns.

        Both factors are reduced by QR; the tall one by a tree of QRs over its pieces and the processes.
        """
        operator = self._operator
        span = np.eye(operator.n_xi) if self._formal_rank() >= operator.n_xi else self._row_space()
        width = span.shape[1]
        triangle, waiting = np.zeros((0, width)), []
        for rows in self._row_pieces():
            waiting.append(rows.copy() if width == operator.n_xi else rows @ span)
            if len(waiting) * len(rows) >= 8 * width:
                triangle, waiting = triangular_factor(np.vstack([triangle, *waiting])), []
        triangle = _merge_triangles(np.vstack([triangle, *waiting]), operator.group)

        def decompose() -> list[Array]:
            _, values, right = np.linalg.svd(triangle, full_matrices=False)
            return [values, span @ right.T]

        values, vectors = operator.group.decide(decompose)
        return values, vectors

    def _formal_rank(self) -> int:
        return sum(term.rank for term in self._terms) + self._operator.terms * sum(
            x.rank for x in self._images
        )

    def _row_space(self) -> Array:
        stochastic = self._operator.system.stochastic
        columns = [term.z for term in self._terms] + [
            g @ image.z for image in self._images for g in stochastic
        ]
        return self._operator.group.decide(lambda: [np.linalg.qr(np.hstack(columns))[0]])[0]

    def _row_pieces(self) -> Iterator[Array]:
        """This process's rows of T in the slices of `row_pieces`. Only the call is collective."""
        operator = self._operator
        images = [operator.chaos_rows.of_factors(operator.with_ghosts(x.y), x.z) for x in self._images]

        def rows_in(piece: slice) -> Array:
            parts = [next(image) for image in images] + [term.y[piece] @ term.z.T for term in self._terms]
            for part in parts[1:]:
                parts[0] += part
            return parts[0]

        return map(rows_in, row_pieces(operator.rows, operator.n_xi))


def residual_tensor(operator: KroneckerOperator, solution: LowRank) -> Tensor:
    """`F - A(solution)`."""
    return Tensor(operator, [operator.rhs], [solution.scaled(-1.0)])


def plus(tensor: Tensor, terms: Sequence[LowRank]) -> Tensor:
    return Tensor(tensor._operator, [*tensor._terms, *terms], tensor._images)


def projections(tensor: Tensor, onto: Sequence[LowRank]) -> Array:
    """The Frobenius inner product with each low-rank matrix."""
    products, z, image = [], None, np.empty(0)
    for other in onto:
        if z is None or not np.array_equal(z, other.z):
            z, image = other.z, tensor.times(other.z)
        products.append(np.vdot(other.y[: len(image)], image))
    return tensor._operator.group.sum(np.array(products))


def inner_products(tensors: Sequence[Tensor], group: Group) -> Array:
    """The Frobenius inner products of all pairs."""
    total = np.zeros((len(tensors), len(tensors)))
    for parts in zip(*(tensor._row_pieces() for tensor in tensors), strict=True):
        flat = np.stack([part.reshape(-1) for part in parts])
        total += flat @ flat.T
    return group.sum(total)


def _merge_triangles(rows: Array, group: Group) -> Array:
    """The R factor of all processes' rows, on rank 0."""
    distance = 1
    while True:
        if len(rows):
            rows = triangular_factor(rows)
        if distance >= group.size:
            return rows
        if group.rank % (2 * distance):
            group.send(rows, group.rank - distance)
            return rows
        if group.rank + distance < group.size:
            rows = np.vstack([rows, group.receive(group.rank + distance)])
        distance *= 2
