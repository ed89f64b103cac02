"""A coarse lattice laid over any mesh, and a discretisation projected on its multilinear functions.

The functions are cut off at the fixed nodes and add up to 1 in all rows. So lifted Dirichlet data is in
their span, and outflows balance as they do on the mesh. The levels of the AMG have neither property.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.kernels import loops
from lrsg_mpi.linalg.galerkin import galerkin_rows, with_ghost_rows
from lrsg_mpi.linalg.sparse import Pattern
from lrsg_mpi.problems.discretisation import Discretisation, ExtremeOutput, LinearOutput, Output, Separated
from lrsg_mpi.problems.fingerprints import scrambled

_SAMPLED_PER_FUNCTION = 8
_LEAST_SHARE = 400  # functions of a process that has any: with fewer, it would only wait for messages
_FEWEST_LINES = 3
_SPARSEST = 1 / 64  # the least share of its box that a domain is taken to fill


class Overlay:
    """`prolongator` has the local rows, and a column for each function. All here is collective."""

    def __init__(self, fine: Discretisation, pattern: Pattern, size: int, group: Group) -> None:
        """For about `size` functions."""
        assert fine.points is not None
        self._pattern, self._group = pattern, group
        rate = _SAMPLED_PER_FUNCTION * size / fine.n_x
        chosen = scrambled(fine.row_nodes) >> np.uint64(32) < rate * 2**32
        ends = [pick(fine.points, axis=0) for pick in (np.argmin, np.argmax)] if fine.rows else []
        chosen[np.ravel(ends).astype(int)] = True
        sample = group.gather(fine.points[chosen])
        lines = group.decide(lambda: _lines(np.concatenate(sample), size))
        self.prolongator = _interpolation(fine.points, lines, group)
        self._ghosted = with_ghost_rows(self.prolongator, pattern.halo, group)
        count = self.prolongator.shape[1]
        owners = min(max(count // _LEAST_SHARE, 1), group.size)
        self._offsets = np.minimum(count * np.arange(group.size + 1) // owners, count)
        self._own = np.arange(*self._offsets[group.rank : group.rank + 2])

    def restricted(self, columns: Array) -> Array:
        """This process's rows of `P^T columns`."""
        return self._group.sum(self.prolongator.T @ columns)[self._own]

    def prolong(self, y: Array, out: Array) -> None:
        """Write `P y` to out's leading rows."""
        whole = np.zeros((self.prolongator.shape[1], y.shape[1]))
        whole[self._own] = y[: len(self._own)]
        matrix = self.prolongator
        indptr, indices = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
        loops.multiply(indptr, indices, matrix.data, self._group.sum(whole), out, False)

    def projected(self, fine: Discretisation) -> Discretisation:
        """Of one with the rows and the pattern of the first. The fixed nodes stay as they are."""
        indptr, indices, values = galerkin_rows(
            self._pattern, fine.values, self._ghosted, self._offsets, self._group
        )
        return replace(
            fine,
            indptr=indptr,
            indices=indices,
            values=values,
            loads=Separated(self.restricted(fine.loads.columns), fine.loads.factors),
            n_x=self.prolongator.shape[1],
            row_nodes=self._own,
            outputs={name: self._output(output, fine.rows) for name, output in fine.outputs.items()},
            points=None,
            realise=None,
            coarsening=None,
        )

    def _output(self, output: Output, rows: int) -> Output:
        if isinstance(output, LinearOutput):
            free, fixed = np.split(output.weights.columns, [rows])
            weights = Separated(np.vstack([self.restricted(free), fixed]), output.weights.factors)
            return replace(output, weights=weights)
        if isinstance(output, ExtremeOutput):
            free, fixed = np.split(output.chosen, [rows])
            return replace(output, chosen=np.append(self.restricted(free.astype(float)) > 0, fixed))
        return output


def _lines(sample: Array, size: int) -> list[Array]:
    """The lattice's coordinates by axis, for about `size` of its nodes within the domain."""
    filled, lines = 1.0, []
    for _ in range(2):
        lines = [_placed(*pair) for pair in zip(sample.T, _counts(sample, size / filled), strict=True)]
        nearest = [
            np.searchsorted((at[1:] + at[:-1]) / 2, along) for at, along in zip(lines, sample.T, strict=True)
        ]
        shape = [len(at) for at in lines]
        filled = max(len(np.unique(np.ravel_multi_index(nearest, shape))) / math.prod(shape), _SPARSEST)
    return lines


def _counts(sample: Array, total: float) -> Array:
    """Lines along each axis, for cells that are as near to cubes as the box allows."""
    lengths = np.ptp(sample, axis=0)
    counts, left = np.ones(len(lengths)), len(lengths)
    for axis in np.argsort(lengths):
        longer = np.sort(lengths)[-left:]
        shares = lengths[axis] / longer if lengths[axis] else np.zeros(1)
        counts[axis] = max((total / counts.prod() * shares.prod()) ** (1 / left), _FEWEST_LINES)
        left -= 1
    return counts.round().astype(int)


def _placed(along: Array, count: int) -> Array:
    """Lines through nodes, so that a box's own are met. Half are spread evenly, and half follow the nodes."""
    along = np.sort(along)
    shares = np.linspace(0, 1, len(along)) + (along - along[0]) / (along[-1] - along[0] or 1.0)
    return np.unique(along[np.searchsorted(shares, np.linspace(0, shares[-1], count))])


def _interpolation(points: Array, lines: list[Array], group: Group) -> sp.csr_matrix:
    """A function that is the largest at no node is dropped: others may well span it."""
    columns, weights = np.zeros((1, len(points)), dtype=np.int64), np.ones((1, len(points)))
    nearest, size = columns[0], 1
    for at, along in zip(lines, points.T, strict=True):
        place = np.interp(along, at, np.arange(len(at)))
        below = place.astype(np.int64)
        above, share = np.minimum(below + 1, len(at) - 1), place - below
        columns = np.vstack([columns + size * below, columns + size * above])
        weights = np.vstack([weights * (1 - share), weights * share])
        nearest, size = nearest + size * np.where(share > 0.5, above, below), size * len(at)
    is_kept = group.sum(np.bincount(nearest, minlength=size)) > 0
    weights *= is_kept[columns]
    weights /= weights.sum(axis=0)
    numbers = np.maximum(np.cumsum(is_kept) - 1, 0)
    rows = weights.T.ravel(), numbers[columns].T.ravel(), len(weights) * np.arange(len(points) + 1)
    matrix = sp.csr_matrix(rows, (len(points), np.count_nonzero(is_kept)))
    matrix.eliminate_zeros()
    return matrix
