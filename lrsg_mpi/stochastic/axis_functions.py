"""Families of functions on [-1, 1], each of mean square 1, whose products make up a field's modes."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from lrsg_mpi.arrays import Array


def legendre_table(coordinates: Array, count: int) -> Array:
    """The first `count` Legendre polynomials of mean square 1, along a new last axis."""
    return legendre.legvander(coordinates, count - 1) * np.sqrt(2 * np.arange(count) + 1)


@dataclass(frozen=True, eq=False)
class Waves:
    """Cosines and sines in turn."""

    frequencies: Array

    def __len__(self) -> int:
        return len(self.frequencies)

    def table(self, coordinates: Array, slope: bool = False) -> Array:
        """The functions, or their derivatives: (functions, coordinates)."""
        table = np.outer(self.frequencies, coordinates)
        table[::2] = -np.sin(table[::2]) if slope else np.cos(table[::2])
        table[1::2] = np.cos(table[1::2]) if slope else np.sin(table[1::2])
        mean_squares = (1 + (-1) ** np.arange(len(self)) * np.sinc(2 * self.frequencies / np.pi)) / 2
        table *= ((self.frequencies if slope else 1) / np.sqrt(mean_squares))[:, None]
        return table


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Each column of `coefficients` combines those of `legendre_table`."""

    coefficients: Array

    def __len__(self) -> int:
        return int(self.coefficients.shape[1])

    def table(self, coordinates: Array, slope: bool = False) -> Array:
        """The functions, or their derivatives: (functions, coordinates)."""
        series = self.coefficients * np.sqrt(2 * np.arange(len(self.coefficients)) + 1)[:, None]
        if slope:
            series = legendre.legder(series)
        return series.T @ legendre.legvander(coordinates, len(series) - 1).T

    @property
    def frequencies(self) -> Array:
        """Those of waves with the same root-mean-square slopes."""
        nodes, weights = legendre.leggauss(len(self.coefficients))
        return np.sqrt(self.table(nodes, slope=True) ** 2 @ weights / 2)


AxisFunctions = Waves | Polynomials
