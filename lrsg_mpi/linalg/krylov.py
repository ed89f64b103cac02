"""Flexible CG and GMRES on blocks, in the Frobenius inner product."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import NotDefinite
from lrsg_mpi.kernels import loops
from lrsg_mpi.linalg.blocks import Workspace

Action = Callable[[Array, Array], None]  # reads its first block and writes its second


@dataclass
class Krylov:
    """CG if `symmetric`, else restarted GMRES, preconditioned from the right.

    Both are flexible, so the preconditioner may round or vary. Blocks have `rows` own rows, then ghosts.
    """

    apply: Action
    precondition: Action
    symmetric: bool
    group: Group
    rows: int
    work: Workspace
    restart: int = 10

    def improve(
        self,
        x: Array,
        residual: Array,
        target: float,
        steps: int,
        after_step: Callable[[float], None] | None = None,
        *,
        norm: float | None = None,
    ) -> float:
        """Add to x until `||residual||_F <= target`, in at most `steps` steps; return that norm.

        `residual` is `b - A x` on entry and is destroyed. Its norm is the recurrence's, not recomputed.
        """
        norm = self.norm(residual) if norm is None else norm
        method = self._cg if self.symmetric else self._gmres
        return method(x, residual, norm, target, steps, after_step or (lambda _: None))

    def norm(self, block: Array) -> float:
        """The Frobenius norm over all processes' own rows."""
        return math.sqrt(self._dots(block, block, block)[0])

    def _flat(self, block: Array) -> Array:
        return block[: self.rows].reshape(-1)

    def _dots(self, a: Array, b: Array, c: Array) -> Array:
        products = np.empty(2)
        loops.dots(self._flat(a), self._flat(b), self._flat(c), products)
        return self.group.sum(products)

    def _combine(self, alpha: float, x: Array, beta: float, y: Array) -> float:
        return loops.combine(float(alpha), self._flat(x), float(beta), self._flat(y))

    def _cg(
        self, x: Array, r: Array, norm: float, target: float, steps: int, after_step: Callable[[float], None]
    ) -> float:
        z, p, q = (self.work.block(number, r.shape[1]) for number in range(3))
        curvature = 0.0
        for step in range(steps):
            if not target < norm < math.inf:
                break
            self.precondition(r, z)
            zr, zq = self._dots(z, r, q if step else r)
            if step:
                self._combine(1.0, z, -zq / curvature, p)
            else:
                z, p = p, z
            self.apply(p, q)
            curvature = self._dots(p, q, q)[0]
            if curvature < 0:
                raise NotDefinite
            if not curvature > 0:
                break
            self._combine(zr / curvature, p, 1.0, x)
            norm = math.sqrt(self.group.total(self._combine(-zr / curvature, q, 1.0, r)))
            after_step(norm)
        return norm

    def _gmres(
        self, x: Array, r: Array, norm: float, target: float, steps: int, after_step: Callable[[float], None]
    ) -> float:
        while steps > 0 and target < norm < math.inf:
            # The basis is not normalised, which saves a pass: `lengths` holds its norms.
            basis, lengths, directions = [r], [norm], []
            hessenberg = np.zeros((self.restart + 1, self.restart))
            for j in range(min(self.restart, steps)):
                z, w = (self.work.block(2 * j + number, r.shape[1]) for number in range(2))
                self.precondition(basis[j], z)
                self.apply(z, w)
                for i, v in enumerate(basis):
                    hessenberg[i, j] = self._dots(w, v, v)[0] / lengths[i]
                    squares = self._combine(-hessenberg[i, j] / lengths[i], v, 1.0, w)
                hessenberg[j + 1, j] = length = math.sqrt(self.group.total(squares))
                if not length < math.inf:
                    return math.inf
                basis.append(w)
                lengths.append(length)
                directions.append(z)
                weights, left = _least_squares(hessenberg[: j + 2, : j + 1], lengths[0])
                norm = math.sqrt(math.fsum(value * value for value in left))
                steps -= 1
                if norm <= target or length <= 1e-6 * lengths[j] or j + 1 == self.restart or not steps:
                    break
                after_step(norm)
            for weight, z in zip(weights, directions, strict=True):
                self._combine(weight, z, 1.0, x)
            if norm > target and steps:
                for share, length, v in zip(left, lengths, basis, strict=True):
                    self._combine(share / length if length else 0.0, v, float(v is not r), r)
            after_step(norm)
        return norm


def _least_squares(hessenberg: Array, first: float) -> tuple[list[float], list[float]]:
    """The y that minimises `||first e_1 - H y||`, and that vector.

    Givens rotations in plain floats round alike on every process, which LAPACK need not.
    """
    size = hessenberg.shape[1]
    rows = [[*row, first * (i == 0)] for i, row in enumerate(hessenberg.tolist())]
    for j in range(size):
        radius = math.hypot(rows[j][j], rows[j + 1][j])
        if radius:
            cosine, sine = rows[j][j] / radius, rows[j + 1][j] / radius
            pairs = list(zip(rows[j], rows[j + 1], strict=True))
            rows[j] = [cosine * a + sine * b for a, b in pairs]
            rows[j + 1] = [cosine * b - sine * a for a, b in pairs]
    y = [0.0] * size
    for j in reversed(range(size)):
        if rows[j][j]:
            y[j] = (rows[j][size] - math.fsum(rows[j][k] * y[k] for k in range(j + 1, size))) / rows[j][j]
    products = [math.fsum(h * value for h, value in zip(row, y, strict=True)) for row in hessenberg.tolist()]
    return y, [first * (i == 0) - product for i, product in enumerate(products)]
