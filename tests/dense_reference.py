"""The two benchmarks, assembled cell by cell with none of the package's code."""

import itertools
from functools import cache

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre
from scipy.integrate import quad
from scipy.optimize import brentq


def interval_modes(half, c, count):
    modes = []
    for k in range(count):
        low, high = (k * np.pi / 2 + 1e-9) / half, ((k + 1) * np.pi / 2 - 1e-9) / half
        if k % 2:
            theta, wave = brentq(lambda t: t + np.tan(t * half) / c, low, high, xtol=1e-15), np.sin
        else:
            theta, wave = brentq(lambda t: 1 / c - t * np.tan(t * half), low, high, xtol=1e-15), np.cos
        norm = np.sqrt(quad(lambda x, t=theta, w=wave: w(t * x) ** 2, -half, half)[0])
        modes.append((2 * c / (1 + (c * theta) ** 2), lambda x, t=theta, w=wave, n=norm: w(t * x) / n))
    return modes


def chaos_matrices(indices):
    points, weights = legendre.leggauss(indices.max() + 2)
    values = legendre.legvander(points, indices.max()) * np.sqrt(2 * np.arange(indices.max() + 1) + 1)
    plain, linear = (values.T * (weights / 2 * factor) @ values for factor in (1, np.sqrt(3) * points))
    return [
        np.prod([(linear if v == term else plain)[np.ix_(d, d)] for v, d in enumerate(indices.T)], axis=0)
        for term in range(-1, indices.shape[1])
    ]


def stretched(level):
    count, first = 2 ** (level - 1), level / 2**level
    ratio = brentq(lambda r: first * sum(r**-k for k in range(count)) - 1, 0.9, 3, xtol=1e-15)
    half = np.cumsum(first / ratio ** np.arange(count))
    return np.concatenate([-half[::-1], [0], half])


class Reference:
    """Matrices on all nodes, x running fastest. `nu=None` is the diffusion benchmark."""

    def __init__(self, level, corr_length, sigma, terms, nu=None):
        x = np.linspace(-1 if nu else 0, 1, 2**level + 1)
        y = stretched(level) if nu else x
        centre, n = (x[0] + x[-1]) / 2, len(x)
        modes = interval_modes(1 - centre, corr_length, terms)
        pairs = sorted(
            itertools.product(range(terms), repeat=2), key=lambda p: -modes[p[0]][0] * modes[p[1]][0]
        )
        rows, columns, entries = [], [], []
        self.load = np.zeros(n * n)
        for j, i in itertools.product(range(n - 1), repeat=2):
            hx, hy = x[i + 1] - x[i], y[j + 1] - y[j]
            nodes = j * n + i + np.array([0, 1, n, n + 1])
            local = np.zeros((terms + 1, 4, 4))
            for s, t in itertools.product(0.5 + np.array([-0.5, 0.5]) / np.sqrt(3), repeat=2):
                phi = np.array([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t])
                dx, dy = np.array([t - 1, 1 - t, -t, t]) / hx, np.array([s - 1, -s, 1 - s, s]) / hy
                px, py = x[i] + s * hx - centre, y[j] + t * hy - centre
                a = [1] + [
                    sigma * np.sqrt(modes[p][0] * modes[q][0]) * modes[p][1](px) * modes[q][1](py)
                    for p, q in pairs[:terms]
                ]
                local += np.multiply.outer(a, np.outer(dx, dx) + np.outer(dy, dy)) * (nu or 1) * hx * hy / 4
                if nu:
                    peclet = hy / (2 * nu)
                    delta = hy / 2 * (1 - 1 / peclet) if peclet > 1 else 0
                    local[0] += np.outer(phi + delta * dy, dy) * hx * hy / 4
                else:
                    self.load[nodes] += phi * hx * hy / 4
            rows.append(np.repeat(nodes, 4))
            columns.append(np.tile(nodes, 4))
            entries.append(local.reshape(-1, 16))
        where = np.concatenate(rows), np.concatenate(columns)
        self.spatial = [sp.csr_matrix((data, where)) for data in np.hstack(entries)]
        px, py = np.tile(x, n), np.repeat(y, n)
        self.points = np.column_stack([px, py])
        self.free = np.pad(np.ones((n - 2, n - 2), dtype=bool), 1).ravel()
        self.data = ~self.free * px * (1 - np.exp((py - 1) / nu)) / (1 - np.exp(-2 / nu)) if nu else 0 * px

    def _residual(self, u, indices):
        image = sum(k @ u @ g for k, g in zip(self.spatial, chaos_matrices(indices), strict=True))
        return (np.outer(self.load, np.eye(len(indices))[0]) - image)[self.free]

    def _lift(self, indices):
        return np.outer(self.data, np.eye(len(indices))[0])

    def relative_residual(self, u, indices):
        return np.linalg.norm(self._residual(u, indices)) / np.linalg.norm(
            self._residual(self._lift(indices), indices)
        )

    def solve(self, indices):
        """By one dense Kronecker matrix."""
        blocks = [k[self.free][:, self.free].toarray() for k in self.spatial]
        matrix = sum(np.kron(k, g) for k, g in zip(blocks, chaos_matrices(indices), strict=True))
        u = self._lift(indices)
        u[self.free] = np.linalg.solve(matrix, self._residual(u, indices).ravel()).reshape(-1, len(indices))
        return u


reference = cache(Reference)


@cache
def dense_solution(level, corr_length, sigma, terms, degree, nu=None):
    """With the multi-indices in the documented order."""
    indices = [i for i in itertools.product(range(degree, -1, -1), repeat=terms) if sum(i) <= degree]
    indices = np.array(sorted(indices, key=sum))
    return reference(level, corr_length, sigma, terms, nu).solve(indices), indices
