"""The directions Omega in the chaos space along which the residual R is solved for, as `K^-1 R Omega`."""

import math
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.adaptivity.couplings import Couplings
from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.bases import random_complement
from lrsg_mpi.linalg.blocks import add_product, allocate
from lrsg_mpi.linalg.kronecker import KroneckerOperator


@dataclass(frozen=True)
class Probes:
    """A slice is empty where its part of the chaos space is probed whole, and not at random."""

    couplings: Array  # (terms, rank, columns): `(G_l z)^T Omega`
    loads: Array  # (load columns, columns): `rhs_z^T Omega`
    outside: slice  # the columns that are random within the basis, but outside z's span
    beyond: slice  # and those that are random in the margin

    def to_arrays(self) -> list[Array]:
        ends = [self.outside.start, self.outside.stop, self.beyond.start, self.beyond.stop]
        return [self.couplings, self.loads, np.array(ends)]

    @classmethod
    def from_arrays(cls, arrays: list[Array]) -> "Probes":
        couplings, loads, ends = arrays
        return cls(couplings, loads, slice(*ends[:2]), slice(*ends[2:]))


def residual_along(
    operator: KroneckerOperator, y: Array, couplings: Array, loads: Array, slack: float = 0.0
) -> Array:
    """`R Omega`, from the `couplings` and `loads` of some probes. Collective.

    The random terms may be off by the share `slack`, which on a fine mesh saves most of the work.
    """
    residuals = allocate(operator.rows, loads.shape[1])
    add_product(residuals, operator.rhs.y, loads)
    operator.add_coupled(residuals, y, -couplings, slack)
    return residuals


def span_of(z: Array, outputs: Array) -> Array:
    """An orthonormal basis of the constant, the outputs' coefficients and z, in that order.

    Errors along these change the statistics at first order, and all others at second order.
    """
    basis = np.eye(len(z), 1)
    fluctuations = outputs - basis * outputs[0]
    for columns in (fluctuations, z):
        lengths = np.linalg.norm(columns, axis=0)
        candidates = np.hstack([basis, columns[:, lengths > 0] / lengths[lengths > 0]])
        q, triangle = np.linalg.qr(candidates)
        # A dependent column leaves an arbitrary direction in q, in which later ones may have a part.
        basis = q[:, np.abs(triangle).max(axis=1) > 1e-10]
    return basis


def choose_probes(couplings: Couplings, z: Array, span: Array, count: int, seed: int) -> Probes:
    """About `count` probes. The test polynomials of `couplings` are those of z, followed by the margin."""
    size, generator = len(z), np.random.default_rng(seed)
    rooms = [span.shape[1], size - span.shape[1], couplings.size - size]
    counts = _shared_out(count, rooms)
    within = span[:, : counts[0]].copy()
    if counts[0] < rooms[0]:  # the last two stand for all the lighter columns
        within[:, -2:] = span[:, counts[0] - 2 :] @ generator.standard_normal((rooms[0] - counts[0] + 2, 2))
    outside = random_complement(span, counts[1], seed) * math.sqrt(rooms[1] / max(counts[1], 1))
    beyond = np.eye(rooms[2], counts[2])
    if counts[2] < rooms[2]:
        beyond = generator.standard_normal(beyond.shape) / math.sqrt(counts[2])
    first, second = counts[0], counts[0] + counts[1]
    omega = np.zeros((couplings.size, sum(counts)))
    omega[:size, :first], omega[:size, first:second], omega[size:, second:] = within, outside, beyond
    return Probes(
        couplings.sandwiched(z, omega),
        couplings.loads.T @ omega,
        slice(first, second if counts[1] < rooms[1] else first),
        slice(second, sum(counts) if counts[2] < rooms[2] else second),
    )


def _shared_out(count: int, rooms: list[int]) -> list[int]:
    """Equal shares, but that what one part has no room for goes to the others."""
    counts = [0] * len(rooms)
    for place, part in enumerate(sorted(range(len(rooms)), key=lambda part: rooms[part])):
        counts[part] = min(rooms[part], -(-(count - sum(counts)) // (len(rooms) - place)))
    return counts
