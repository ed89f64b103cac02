"""A truncated Karhunen-Loeve expansion that can be evaluated anywhere in its domain."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.box_basis import legendre_table

_VALUES_AT_A_TIME = 300_000


@dataclass(frozen=True, eq=False)
class Expansion:
    """Modes as polynomials on the domain's bounding box. Their size does not depend on the mesh."""

    bounds: Array  # (2, dim): the lowest and the highest corner
    factors: list[Array]  # for each axis, columns of Legendre coefficients
    coefficients: Array  # (terms, *columns of each factor), of sigma sqrt(lambda_i) a_i
    eigenvalues: Array  # of the unit-variance kernel, falling
    variance_captured: float
    warnings: tuple[str, ...] = ()

    @property
    def terms(self) -> int:
        return len(self.eigenvalues)

    def evaluate(self, points: Array) -> Array:
        """`sigma sqrt(lambda_i) a_i` at (n, dim) points: (n, terms)."""
        low, high = self.bounds
        values = np.empty((len(points), self.terms))
        # One matrix product sums over all axes but the one with the fewest functions.
        axes = np.argsort(self.coefficients.shape[1:])
        blocks = self.coefficients.transpose(0, *(axes + 1))
        matrix = blocks.reshape(self.terms * blocks.shape[1], -1)
        step = max(256, _VALUES_AT_A_TIME // sum(matrix.shape))
        for start in range(0, len(points), step):
            coordinates = np.clip((2 * points[start : start + step] - low - high) / (high - low), -1, 1)
            first, rest, *others = (
                self.factors[axis].T @ legendre_table(coordinates[:, axis], len(self.factors[axis])).T
                for axis in axes
            )
            for table in others:
                rest = (rest[:, None] * table).reshape(-1, len(coordinates))
            partial = (matrix @ rest).reshape(self.terms, *first.shape)
            values[start : start + step] = np.einsum("tap,ap->tp", partial, first).T
        return values

    def to_arrays(self) -> dict[str, Array]:
        return {
            "bounds": self.bounds,
            "coefficients": self.coefficients,
            "eigenvalues": self.eigenvalues,
            "variance_captured": np.array([self.variance_captured]),
            "warnings": np.array(list("\n".join(self.warnings).encode()), dtype=np.uint8),
            **{f"factor_{axis}": factor for axis, factor in enumerate(self.factors)},
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Expansion":
        return cls(
            arrays["bounds"],
            [arrays[f"factor_{axis}"] for axis in range(arrays["bounds"].shape[1])],
            arrays["coefficients"],
            arrays["eigenvalues"],
            float(arrays["variance_captured"][0]),
            tuple(arrays["warnings"].tobytes().decode().splitlines()),
        )
