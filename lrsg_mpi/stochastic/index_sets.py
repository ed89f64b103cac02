"""Sets of multi-indices: arrays with a row for each polynomial and a column for each variable."""

import math
from functools import cache

import numpy as np

from lrsg_mpi.arrays import Array

MAX_DEGREE = 100


def basis_size(variables: int, degree: int) -> int:
    return math.comb(variables + degree, degree)


def total_degree_indices(variables: int, degree: int) -> Array:
    """All multi-indices, by rising total degree, then with the earlier variables' degrees falling."""
    layers = [np.zeros((1, variables), dtype=np.int16)]
    first_used = np.array([variables])
    for _ in range(degree if variables else 0):
        # Raising only variables up to the first one in use reaches each index once.
        parents = [layers[-1][first_used >= variable] for variable in range(variables)]
        first_used = np.repeat(np.arange(variables), [len(part) for part in parents])
        layer = np.concatenate(parents)
        layer[np.arange(len(layer)), first_used] += 1
        layers.append(layer)
    return np.concatenate(layers)


@cache
def unit_keys(variables: int) -> Array:
    """What one more degree in each variable adds to an index's key."""
    return np.random.default_rng(0).integers(2**63, size=variables, dtype=np.int64) | 1


def keys_of(indices: Array) -> Array:
    """A 64-bit hash of each index. It is linear, so a neighbour's key is one addition away."""
    rows, columns = np.nonzero(indices)
    keys = np.zeros(len(indices), dtype=np.int64)
    np.add.at(keys, rows, indices[rows, columns] * unit_keys(indices.shape[1])[columns])
    return keys


def find(keys: Array, wanted: Array) -> Array:
    """Where each of `wanted` stands among the distinct `keys`, or -1."""
    order = np.argsort(keys)
    places = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[places] == wanted, places, -1)


def equal_pairs(first: Array, second: Array) -> tuple[Array, Array]:
    """All (i, j) with `first[i] == second[j]`."""
    order = np.argsort(second, kind="stable")
    starts, ends = (np.searchsorted(second[order], first, side) for side in ("left", "right"))
    counts = ends - starts
    places = np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)
    return np.repeat(np.arange(len(first)), counts), order[places]


def closure(indices: Array) -> Array:
    """The smallest downward-closed set with these distinct indices. They keep their places."""
    keys, newest = keys_of(indices), indices
    while len(newest):
        rows, columns = np.nonzero(newest)
        lower, first = np.unique(
            keys_of(newest)[rows] - unit_keys(indices.shape[1])[columns], return_index=True
        )
        missing = find(keys, lower) < 0
        newest = newest[rows[first[missing]]]
        newest[np.arange(len(newest)), columns[first[missing]]] -= 1
        indices, keys = np.concatenate([indices, newest]), np.append(keys, lower[missing])
    return indices
