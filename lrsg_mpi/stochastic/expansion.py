"""A truncated Karhunen-Loeve expansion that can be evaluated anywhere in its domain."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.axis_functions import AxisFunctions, Polynomials, Waves
from lrsg_mpi.stochastic.modes import Modes
from lrsg_mpi.stochastic.spectrum import MAX_NUMERICAL_TERMS, MAX_TERMS, Spectrum

PROBES = 15  # each costs a solve with the mean; fewer make the estimate of the modes left out noisier
_FINEST = 1 / 3  # the part of the resolved tail that stands in for the rest of it
_FAR = 10**9  # modes, for a share that no expansion reaches


@dataclass(frozen=True, eq=False)
class Expansion:
    """The modes `sigma sqrt(lambda_i) a_i` of a field. Their size does not depend on the mesh.

    `probes` are a few sums of the modes left out, with random signs. Over the domain, their squares add up
    to all of the variance left out. They are None if there is none, or if a stored expansion lacks them.
    """

    modes: Modes
    eigenvalues: Array  # of the unit-variance kernel, falling
    variance_captured: float
    shares: Array  # of the variance, for the kept modes and for some that follow
    probes: Modes | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, spectrum: Spectrum, bounds: Array, angle: float, sigma: float, volume: float) -> "Expansion":
        """The kept modes of a spectrum on the box `bounds`, for a domain of this volume."""
        kept, shares = spectrum.kept, spectrum.shares
        every = Modes(bounds, spectrum.axes, spectrum.indices, sigma * spectrum.weights, angle)
        captured = min(float(shares[:kept].sum()), 1.0)
        probes = _probes(every, shares, kept, 1 - captured)
        return cls(_leading(every, kept), shares[:kept] * volume, captured, shares, probes)

    @property
    def terms(self) -> int:
        return len(self.eigenvalues)

    @property
    def most_terms(self) -> int:
        """The limit for this kernel on this domain."""
        return MAX_TERMS if isinstance(self.modes.axes[0], Waves) else MAX_NUMERICAL_TERMS

    @property
    def highest_frequency(self) -> float:
        """The largest angular frequency of a mode along an axis, in radians per unit of length."""
        return float(self.modes.frequencies.max())

    def evaluate(self, points: Array) -> Array:
        """`sigma sqrt(lambda_i) a_i` at (n, dim) points: (n, terms)."""
        return self.modes.evaluate(points)

    def terms_leaving(self, share: float) -> int:
        """The fewest modes that leave out at most this share of the variance. It may pass `most_terms`.

        Past the modes that were computed it is an estimate, from a power law.
        """
        left = 1 - np.cumsum(self.shares)
        if left[-1] <= max(share, 1e-10):
            return 1 + int(np.argmax(left <= max(share, 1e-10)))
        known = len(left)
        half = (known + 1) // 2
        decay = math.log(left[half - 1] / left[-1]) / math.log(known / half) if known > 1 else 0.0
        growth = math.log(left[-1] / max(share, 1e-10))
        return (
            math.ceil(known * math.exp(growth / decay)) if growth < decay * math.log(_FAR / known) else _FAR
        )

    def to_arrays(self) -> dict[str, Array]:
        arrays = {
            "bounds": self.modes.bounds,
            "angle": np.array([self.modes.angle]),
            "eigenvalues": self.eigenvalues,
            "variance_captured": np.array([self.variance_captured]),
            "shares": self.shares,
            "warnings": np.array(list("\n".join(self.warnings).encode()), dtype=np.uint8),
        }
        for prefix, modes in (("", self.modes), ("probe_", self.probes)):
            if modes is not None:
                arrays |= {f"{prefix}indices": modes.indices, f"{prefix}weights": modes.weights}
        for number, axis in enumerate((self.probes or self.modes).axes):
            if isinstance(axis, Waves):
                arrays[f"frequencies_{number}"] = axis.frequencies
            else:
                arrays[f"factor_{number}"] = axis.coefficients
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Expansion":
        """The inverse of `to_arrays`. It reads format 1 too."""
        if "coefficients" in arrays:
            arrays = _from_format_1(arrays)
        axes: list[AxisFunctions] = [
            Polynomials(arrays[f"factor_{axis}"])
            if f"factor_{axis}" in arrays
            else Waves(arrays[f"frequencies_{axis}"])
            for axis in range(arrays["bounds"].shape[1])
        ]
        modes = Modes(arrays["bounds"], axes, arrays["indices"], arrays["weights"], float(arrays["angle"][0]))
        probes = None
        if "probe_indices" in arrays:
            probes = replace(modes, indices=arrays["probe_indices"], weights=arrays["probe_weights"])
        return cls(
            _leading(modes, len(modes)),
            arrays["eigenvalues"],
            float(arrays["variance_captured"][0]),
            arrays["shares"],
            probes,
            tuple(arrays["warnings"].tobytes().decode().splitlines()),
        )


def _from_format_1(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """It has a full tensor of weights for each mode."""
    tensors, eigenvalues = np.moveaxis(arrays["coefficients"], 0, -1), arrays["eigenvalues"]
    used = tensors.any(axis=-1)
    used.flat[0] = True
    shares = eigenvalues / eigenvalues.sum() * arrays["variance_captured"]
    return {
        **arrays,
        "indices": np.argwhere(used),
        "weights": tensors[used],
        "angle": np.zeros(1),
        "shares": shares,
    }


def _leading(modes: Modes, count: int) -> Modes:
    if modes.weights.ndim == 2:
        return replace(modes, weights=np.ascontiguousarray(modes.weights[:, :count]))
    indices = modes.indices[:count]
    axes = [
        Waves(axis.frequencies[: last + 1])
        for axis, last in zip(modes.axes, indices.max(axis=0), strict=True)
    ]
    return replace(modes, axes=axes, indices=indices, weights=modes.weights[:count])


def _probes(every: Modes, shares: Array, kept: int, left_out: float) -> Modes | None:
    tail = shares[kept : np.count_nonzero(shares)]
    if not len(tail):
        return None
    scales = np.ones(len(tail))
    finest = slice(-math.ceil(_FINEST * len(tail)), None)
    scales[finest] = math.sqrt(1 + max(left_out - tail.sum(), 0) / tail[finest].sum())
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(tail))
    numbers = np.arange(len(tail))
    dealt = np.zeros((len(tail), min(PROBES, len(tail))))
    dealt[numbers, numbers % PROBES] = signs * scales
    chosen = kept + numbers
    if every.weights.ndim == 2:
        return replace(every, weights=every.weights[:, chosen] @ dealt)
    return replace(every, indices=every.indices[chosen], weights=every.weights[chosen, None] * dealt)
