"""The analytic KL expansion of `exp(-|x - x'|/c - |y - y'|/c)` on a square centred at 0."""

from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError

MAX_TERMS = 2000


@dataclass(frozen=True)
class IntervalModes:
    """Eigenpairs of `exp(-|x - x'|/c)` on [-half_width, half_width]: cosines for even k, sines for odd."""

    half_width: float
    frequencies: Array
    eigenvalues: Array

    @classmethod
    def compute(cls, half_width: float, corr_length: float, count: int) -> "IntervalModes":
        # Root k of both transcendental equations is theta w = k pi/2 + t, with tan t = 1 / (c theta).
        start = np.arange(count) * np.pi / 2
        low, high = np.zeros(count), np.full(count, np.pi / 2)
        for _ in range(120):
            middle = (low + high) / 2
            below = middle < np.arctan2(half_width, corr_length * (start + middle))
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        frequencies = (start + high) / half_width
        return cls(half_width, frequencies, 2 * corr_length / (1 + (corr_length * frequencies) ** 2))

    def evaluate(self, modes: Array, x: Array) -> Array:
        """The normalised eigenfunctions `modes` at x, along a new last axis."""
        theta, odd = self.frequencies[modes], modes % 2 == 1
        squared_norms = self.half_width + np.where(odd, -1, 1) * np.sin(2 * theta * self.half_width) / (
            2 * theta
        )
        phases = x[..., None] * theta
        return np.where(odd, np.sin(phases), np.cos(phases)) / np.sqrt(squared_norms)


@dataclass(frozen=True)
class SquareModes:
    """Mode i is interval mode `x_modes[i]` in x times `y_modes[i]` in y. Ties put the lower x index first."""

    interval: IntervalModes
    x_modes: Array
    y_modes: Array
    eigenvalues: Array

    @classmethod
    def compute(cls, half_width: float, corr_length: float, terms: int | None) -> "SquareModes":
        """The first `terms` modes, or the fewest that capture 95% of the variance."""
        count = max(terms or MAX_TERMS, 1)
        interval = IntervalModes.compute(half_width, corr_length, count)
        # Pair (i, j) has (i + 1)(j + 1) - 1 larger ones before it.
        lengths = count // np.arange(1, count + 1)
        x_modes = np.repeat(np.arange(count), lengths)
        y_modes = np.arange(len(x_modes)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        eigenvalues = interval.eigenvalues[x_modes] * interval.eigenvalues[y_modes]
        order = np.argsort(-eigenvalues, kind="stable")[:count]
        if terms is None:
            terms = 1 + int(np.searchsorted(np.cumsum(eigenvalues[order]), 0.95 * (2 * half_width) ** 2))
            if terms > count:
                raise InputError(
                    f"With corr-length {corr_length:g}, 95% of the variance takes over {MAX_TERMS} terms. "
                    "Give the number of terms, or a longer correlation length."
                )
        order = order[:terms]
        return cls(interval, x_modes[order], y_modes[order], eigenvalues[order])

    @property
    def variance_captured(self) -> float:
        return float(self.eigenvalues.sum() / (2 * self.interval.half_width) ** 2)

    @property
    def highest_frequency(self) -> float:
        return float(self.interval.frequencies[max(self.x_modes.max(initial=0), self.y_modes.max(initial=0))])
