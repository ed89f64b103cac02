"""Turns a mesh's quadrature rule, of millions of points, into a small one on a tensor grid."""

import math
from itertools import combinations_with_replacement

import numpy as np

from lrsg_mpi.arrays import Array

_LEAST_BINS = 200_000


class DomainRule:
    """Integrates polynomials over a domain inside [-1, 1]^dim, given points of it and their weights."""

    def __init__(self, coordinates: Array, weights: Array) -> None:
        # Chebyshev polynomials are cosines of these angles.
        self._angles = np.arccos(np.clip(np.ascontiguousarray(coordinates.T), -1, 1))
        self._weights = weights
        self._moments = np.empty((0,) * len(self._angles))

    def on_grid(self, counts: list[int]) -> tuple[list[Array], Array]:
        """Nodes along each axis, and their weights, for the degrees below `counts`."""
        if any(count > known for count, known in zip(counts, self._moments.shape, strict=True)):
            self._moments = self._chebyshev_moments(np.array(counts))
        weights = self._moments[tuple(slice(count) for count in counts)]
        angles = [(np.arange(count) + 0.5) * math.pi / count for count in counts]
        for nodes in angles:
            inverse = np.cos(np.outer(np.arange(len(nodes)), nodes)) * 2 / len(nodes)
            inverse[0] /= 2
            weights = np.tensordot(weights, inverse, (0, 0))
        return [np.cos(nodes) for nodes in angles], weights

    def _chebyshev_moments(self, counts: Array) -> Array:
        """Moments of at least these degrees, from a second-order Taylor expansion about the centres of bins.

        That takes ten passes over the points in 3D, whatever the degree.
        """
        dim = len(counts)
        spare = max(1.0, (_LEAST_BINS / (2 * counts).prod()) ** (1 / dim))
        bins = 2 * np.ceil(spare * counts).astype(int)
        bin_of = np.zeros(len(self._weights), dtype=np.intp)
        offsets, derivatives = [], []
        for angles, count in zip(self._angles, bins, strict=True):
            width = math.pi / count
            index = np.minimum((angles / width).astype(np.intp), count - 1)
            bin_of = bin_of * count + index
            offsets.append(angles - (index + 0.5) * width)
            degrees = np.arange(count // 2)
            phases = np.outer((np.arange(count) + 0.5) * width, degrees)
            derivatives.append(
                [np.cos(phases), -degrees * np.sin(phases), -(degrees**2) * np.cos(phases) / 2]
            )
        moments = np.zeros(tuple(bins // 2))
        for order in range(3):
            for axes in combinations_with_replacement(range(dim), order):
                weights = math.prod((offsets[axis] for axis in axes), start=self._weights)
                part = np.bincount(bin_of, weights, bins.prod()).reshape(bins)
                for axis in range(dim):
                    part = np.tensordot(part, derivatives[axis][axes.count(axis)], (0, 0))
                moments += part
        return moments
