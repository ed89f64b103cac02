"""A random field given by its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.checks import positive_number, whole_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.stochastic.covariance import COVARIANCES, separate
from lrsg_mpi.stochastic.domain_rule import DomainRule
from lrsg_mpi.stochastic.expansion import Expansion
from lrsg_mpi.stochastic.keywords import keyword
from lrsg_mpi.stochastic.numerical_kl import MAX_TERMS, TOLERANCE, Domain, Modes, leading_modes

_DEFAULT_VARIANCE = 0.95
_MAX_EXTENT = 1e4  # correlation lengths across the domain


@dataclass(frozen=True)
class RandomField:
    """`sigma * sum_i sqrt(lambda_i) a_i(x) xi_i`, with independent xi_i uniform on [-sqrt 3, sqrt 3].

    (lambda_i, a_i) are the eigenpairs of the unit-variance `covariance` on the mesh's domain. `length` is
    one correlation length, or one per axis. The sum has `terms` terms, or else the fewest that capture the
    share `variance` (0.95 if neither is given). `smoothness` is the Matern kernel's nu.
    """

    covariance: str
    sigma: float
    length: float | Sequence[float]
    terms: int | None = None
    variance: float | None = None
    smoothness: float | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "covariance": keyword("covariance", self.covariance, COVARIANCES),
            "sigma": positive_number("sigma", self.sigma, or_zero=True),
            "length": _checked_length(self.length),
        }
        if self.terms is None:
            share = _DEFAULT_VARIANCE if self.variance is None else self.variance
            checked["variance"] = positive_number("variance (the share to capture)", share, below=1)
        elif self.variance is None:
            checked["terms"] = whole_number("terms", self.terms, 1, MAX_TERMS)
        else:
            raise InputError("terms and variance both set the number of terms. Keep one of them.")
        if checked["covariance"] == "matern":
            checked["smoothness"] = _checked_smoothness(self.smoothness)
        elif self.smoothness is not None:
            raise InputError(
                f"smoothness belongs to the matern covariance, not {self.covariance}. Remove it."
            )
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def describe(self) -> dict[str, Any]:
        """The keys of a problem file that give this field; they are the constructor's too."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values["length"] = np.asarray(self.length).tolist()
        return {name: value for name, value in values.items() if value is not None}

    def expand(
        self, group: Group, centres: Array | None, volumes: Array | None, bounds: Array | None = None
    ) -> Expansion:
        """The expansion on a domain, the same on all processes. Collective; only rank 0's arrays are used.

        `centres` and `volumes` are the points and weights of any quadrature rule of the domain. `bounds`
        holds the two corners of its bounding box; by default, that of cubic cells about the centres.
        """
        arrays: dict[str, Array] = {}
        with group.together():
            if group.is_root:
                arrays = self._expand(np.asarray(centres), np.asarray(volumes), bounds).to_arrays()
        names = group.allgather(list(arrays))[0]
        return Expansion.from_arrays({name: group.broadcast(arrays.get(name)) for name in names})

    def _expand(self, centres: Array, volumes: Array, bounds: Array | None) -> Expansion:
        if bounds is None:
            reach = volumes ** (1 / centres.shape[1]) / 2
            bounds = np.array([[(along - reach).min(), (along + reach).max()] for along in centres.T]).T
        bounds = np.array(bounds, dtype=np.float64)
        domain = self._domain(centres, volumes, bounds)
        kernel = separate(self.covariance, self.smoothness, domain.extents.max())
        modes = leading_modes(kernel, domain, self.terms, self.variance or 0.0)
        captured = min(float(modes.eigenvalues.sum() / domain.fill), 1.0)
        self._refuse_if_unresolved(modes, domain, captured)
        factors = modes.basis.factors
        coefficients = np.zeros((len(modes.eigenvalues), *(factor.shape[1] for factor in factors)))
        coefficients[(slice(None), *modes.basis.indices.T)] = self.sigma * modes.vectors.T
        eigenvalues = modes.eigenvalues * np.prod(bounds[1] - bounds[0])
        warnings = _warnings(modes, domain, captured, asked=self.variance is not None)
        return Expansion(bounds, factors, coefficients, eigenvalues, captured, warnings)

    def _domain(self, centres: Array, volumes: Array, bounds: Array) -> Domain:
        low, high = bounds
        sides, lengths = high - low, np.asarray(self.length)
        if lengths.ndim and len(lengths) != len(sides):
            raise InputError(
                f"length has {len(lengths)} values, but the mesh has {len(sides)} dimensions. "
                "Give one length, or one per axis."
            )
        extents = sides / lengths
        if extents.max() > _MAX_EXTENT:
            raise InputError(
                f"The domain is {extents.max():.3g} times the field's length across, and the limit is "
                f"{_MAX_EXTENT:,.0f}. Check that length is in the mesh's units."
            )
        extents = np.maximum(extents, 1e-100)
        shares = volumes / sides.prod()
        if abs(shares.sum() - 1) < 1e-9:
            return Domain(extents, 1.0, None, len(shares))
        if shares.mean() * np.maximum(extents / 2, 1).prod() > 1:
            raise InputError(
                "The field's length is shorter than the mesh's cells, which cannot resolve it. "
                "Refine the mesh, or check that length is in the mesh's units."
            )
        rule = DomainRule((centres - (low + high) / 2) / (sides / 2), shares)
        return Domain(extents, float(shares.sum()), rule, len(shares))

    def _refuse_if_unresolved(self, modes: Modes, domain: Domain, captured: float) -> None:
        if self.variance is not None and captured < self.variance - 1e-9:
            raise InputError(
                f"Capturing {self.variance:.1%} of the field's variance takes more than the limit of "
                f"{MAX_TERMS} terms: {len(modes.eigenvalues)} capture {captured:.1%}. "
                "Lower variance, or set terms instead."
            )
        if modes.change > max(0.2, domain.quadrature_error(len(modes.eigenvalues))):
            raise InputError(
                f"The field's modes cannot be resolved on this domain, which fills {domain.fill:.2%} of its "
                "bounding box. Use fewer terms or a longer length, or align the mesh with the axes."
            )


def _checked_length(length: Any) -> float | tuple[float, ...]:
    length = length.tolist() if isinstance(length, np.ndarray) else length
    if not isinstance(length, list | tuple):
        return positive_number("length", length)
    if len(length) not in (2, 3):
        raise InputError(f"length must be one number, or one for each of 2 or 3 axes, not {length!r}.")
    return tuple(positive_number("length", value) for value in length)


def _checked_smoothness(smoothness: object) -> float:
    if smoothness is None:
        raise InputError("The matern covariance needs smoothness. Add it: 0.5, 1.5 and 2.5 are common.")
    value = positive_number("smoothness", smoothness)
    if not 0.05 <= value <= 100:
        raise InputError(f"smoothness must be from 0.05 to 100, not {value:g}. Past 100, use gaussian.")
    return value


def _warnings(modes: Modes, domain: Domain, captured: float, *, asked: bool) -> tuple[str, ...]:
    terms, nonzero = len(modes.eigenvalues), np.count_nonzero(modes.eigenvalues)
    found = []
    if domain.quadrature_error(terms) > 0.02 or domain.points < 2 * terms:
        found.append(
            f"The mesh is coarse for {terms} modes of the random field. Refine it, or use fewer terms."
        )
    elif modes.change > max(2 * TOLERANCE, domain.quadrature_error(terms)):
        found.append(
            f"The random field's eigenvalues are uncertain by about {modes.change:.1%}: its modes are fine "
            "for the size of the domain's bounding box. Fewer terms or a longer length are more accurate."
        )
    if nonzero < terms:
        found.append(f"The random field's modes after the first {nonzero} are zero to rounding. Lower terms.")
    if captured < 0.5 and not asked:
        found.append(
            f"The random field's {terms} terms capture only {100 * captured:.2g}% of its variance, so the "
            "solution's variance may be too low. Raise terms."
        )
    return tuple(found)
