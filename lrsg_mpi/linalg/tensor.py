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
    """An n_x by n_xi matrix T that is never multiplied out, as a `Truncation` receives it.

    Its rows are the free unknowns, spread over the processes, and its columns the chaos polynomials. The
    solver creates it. All methods are collective: every process must call them, in the same order.

    Example, a basis for the 20 dominant directions of T by a randomised range finder:

        omega = np.random.default_rng(0).standard_normal((tensor.shape[1], 20))
        z = np.linalg.qr(tensor.transpose_times(tensor.times(omega)))[0]
    """

    def __init__(
        self, operator: KroneckerOperator, terms: Sequence[LowRank] = (), images: Sequence[LowRank] = ()
    ) -> None:
        """`T = sum(terms) + A(sum(images))`, where A is the `operator`."""
        self._operator = operator
        self._terms = list(terms)
        self._images = [image for image in images if image.rank]

    @property
    def shape(self) -> tuple[int, int]:
        """`(n_x, n_xi)`: the rows of all processes together, and the number of polynomials."""
        return self._operator.all_rows, self._operator.n_xi

    def times(self, matrix: Array, dtype: DTypeLike = np.float64) -> Array:
        """This process's rows of `T @ matrix`, of shape (local rows, k).

        matrix: of shape (n_xi, k), the same on all processes.
        dtype: of the result and of the dense products. `np.float32` is up to twice as fast.
        """
        operator = self._operator
        out = allocate(operator.rows, matrix.shape[1], dtype)
        for term in self._terms:
            add_product(out, term.y, term.z.T @ matrix)
        for image in self._images:
            for piece, rows in operator.image_times(image, np.asarray(matrix, dtype=dtype)):
                out[piece] += rows
        return out

    def transpose_times(self, block: Array) -> Array:
        """`T^T @ block`, of shape (n_xi, k), the same on all processes.

        block: this process's rows, of shape (local rows, k), as `times` returns them.
        """
        operator, rows = self._operator, self._operator.rows
        block = np.asarray(block[:rows], dtype=np.float32 if block.dtype == np.float32 else np.float64)
        out = np.zeros((operator.n_xi, block.shape[1]))
        for term in self._terms:
            out += term.z @ (term.y[:rows].T @ block)
        for image in self._images:
            out += operator.image_transposed_times(image, block)
        return operator.group.sum(out)

    def singular_directions(self) -> tuple[Array, Array]:
        """T's singular values, falling, of shape (k,), and its right singular vectors, of shape (n_xi, k).

        Both are the same on all processes, and k is at most n_xi. Both factors of T are reduced by QR, the
        tall one by a tree over its pieces and the processes: that costs about `n_x k^2`.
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
        images = [operator.image(x) for x in self._images]

        def rows_in(piece: slice) -> Array:
            parts = [next(image)[1] for image in images] + [term.y[piece] @ term.z.T for term in self._terms]
            for part in parts[1:]:
                parts[0] += part
            return parts[0]

        return map(rows_in, row_pieces(operator.rows, operator.n_xi))


def residual_tensor(operator: KroneckerOperator, solution: LowRank) -> Tensor:
    """`F - A(solution)`."""
    return Tensor(operator, [operator.rhs], [solution.scaled(-1.0)])


def plus(tensor: Tensor, terms: Sequence[LowRank]) -> Tensor:
    """The sum of `tensor` and the low-rank `terms`."""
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
