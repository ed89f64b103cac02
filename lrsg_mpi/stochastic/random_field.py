"""A random field given by its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.checks import finite_number, positive_number, whole_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.stochastic.covariance import COVARIANCES, separate
from lrsg_mpi.stochastic.distributions import UNIT_UNIFORM, Distribution, Normal
from lrsg_mpi.stochastic.domain import Domain
from lrsg_mpi.stochastic.expansion import Expansion
from lrsg_mpi.stochastic.keywords import keyword
from lrsg_mpi.stochastic.normal_laws import MAX_LOG_STD
from lrsg_mpi.stochastic.separable_kl import separable_spectrum
from lrsg_mpi.stochastic.spectrum import (
    EIGENVALUE_TOLERANCE,
    MAX_NUMERICAL_TERMS,
    MAX_TERMS,
    Spectrum,
    Truncation,
)

KINDS = ("additive", "lognormal")
_SEPARABLE = "separable-exponential"
_DEFAULT_VARIANCE = 0.95
_MAX_EXTENT = 1e4  # correlation lengths across the domain


@dataclass(frozen=True)
class RandomField:
    """The field `g = sigma * sum_i sqrt(lambda_i) a_i(x) xi_i`, with independent xi_i of variance 1.

    (lambda_i, a_i) are the eigenpairs of the unit-variance kernel on the mesh's domain.

    Args:
        covariance: "separable-exponential", "exponential", "gaussian" or "matern".
        sigma: The standard deviation of g: in the coefficient's units, or that of its natural logarithm.
        length: One correlation length, or one per axis, in the mesh's units.
        terms: The number of modes.
        variance: In place of `terms`, the share of the variance that they must capture. With neither, the
            solver starts from 0.95 and adds the modes that the accuracy needs.
        smoothness: The Matern kernel's nu.
        kind: "additive" gives `coefficient + g`, with xi_i uniform on [-sqrt 3, sqrt 3]. "lognormal" gives
            `coefficient * exp(g)`, with normal xi_i.
        angle: In 2D, degrees anticlockwise from the x axis to the first length.

    Example:
        `RandomField("matern", sigma=1, length=[300, 100], smoothness=1.5, kind="lognormal", angle=30)`
    """

    covariance: str
    sigma: float
    length: float | Sequence[float]
    terms: int | None = None
    variance: float | None = None
    smoothness: float | None = None
    kind: str = "additive"
    angle: float = 0.0

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "covariance": keyword("covariance", self.covariance, COVARIANCES),
            "sigma": positive_number("sigma", self.sigma, or_zero=True),
            "length": _checked_length(self.length),
            "kind": keyword("kind", self.kind, KINDS),
            "angle": finite_number("angle", self.angle),
        }
        if self.terms is not None and self.variance is not None:
            raise InputError("terms and variance both set the number of terms. Keep one of them.")
        if self.variance is not None:
            checked["variance"] = positive_number("variance (the share to capture)", self.variance, below=1)
        if self.terms is not None:
            most = MAX_TERMS if checked["covariance"] == _SEPARABLE else MAX_NUMERICAL_TERMS
            checked["terms"] = whole_number("terms", self.terms, 1, most)
        if checked["covariance"] == "matern":
            checked["smoothness"] = _checked_smoothness(self.smoothness)
        elif self.smoothness is not None:
            raise InputError(
                f"smoothness belongs to the matern covariance, not {self.covariance}. Remove it."
            )
        if checked["kind"] == "lognormal" and checked["sigma"] > MAX_LOG_STD:
            raise InputError(
                f"sigma of a lognormal field is the standard deviation of its natural logarithm, and must be "
                f"at most {MAX_LOG_STD}, not {checked['sigma']:g}."
            )
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def is_fixed(self) -> bool:
        """Whether `terms` or `variance` sets the number of modes."""
        return self.terms is not None or self.variance is not None

    @property
    def distribution(self) -> Distribution:
        """The law of each xi_i."""
        return Normal() if self.kind == "lognormal" else UNIT_UNIFORM

    def describe(self) -> dict[str, Any]:
        """The keys of a problem file that give this field; they are the constructor's too."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values["length"] = np.asarray(self.length).tolist()
        return {
            field.name: values[field.name] for field in fields(self) if values[field.name] != field.default
        }

    def expand(
        self,
        group: Group,
        centres: Array | None,
        volumes: Array | None,
        bounds: Array | None = None,
        *,
        modes: int | None = None,
        nodes: Array | None = None,
    ) -> Expansion:
        """The expansion on a domain, the same on all processes. Collective; only rank 0's arrays are used.

        Args:
            group: The processes that take part.
            centres: The points (n, dim) of any quadrature rule of the domain; None if it is the box `bounds`.
            volumes: The weights (n,) of that rule.
            bounds: The corners (2, dim) of the bounding box; by default, of cubic cells about the centres.
            modes: About this many, whatever `terms` and `variance` say: more for ties, fewer at the limit.
            nodes: The mesh's nodes, which give a field with an `angle` a closer box.
        """
        arrays: dict[str, Array] = {}
        with group.together():
            if group.is_root:
                lengths, angle = self._frame(np.asarray(centres if bounds is None else bounds).shape[1])
                domain = Domain.of(centres, volumes, bounds, angle, nodes)
                arrays = self._expand(domain, lengths, angle, modes).to_arrays()
        names = group.allgather(list(arrays))[0]
        return Expansion.from_arrays({name: group.broadcast(arrays.get(name)) for name in names})

    def _frame(self, dim: int) -> tuple[Array, float]:
        """The lengths along the field's axes, and their angle: 0 wherever the mesh's axes will do."""
        if np.ndim(self.length) and np.size(self.length) != dim:
            raise InputError(
                f"length has {np.size(self.length)} values, but the mesh has {dim} dimensions. "
                "Give one length, or one per axis."
            )
        if self.angle and dim != 2:
            raise InputError(f"angle is for 2D meshes, and this one is {dim}D. Remove it.")
        lengths = np.broadcast_to(self.length, dim)
        is_isotropic = self.covariance != _SEPARABLE and np.ptp(lengths) == 0
        quarters, angle = divmod(0.0 if is_isotropic else self.angle, 90)
        return lengths[::-1] if quarters % 2 else lengths, angle

    def _expand(self, domain: Domain, lengths: Array, angle: float, modes: int | None) -> Expansion:
        extents = np.maximum(domain.sides / lengths, 1e-100)
        is_exact = self.terms is not None or (self.variance is not None and self.kind == "additive")
        share = self.variance or _DEFAULT_VARIANCE
        truncation = Truncation(modes or self.terms, share, keeps_ties=bool(modes) or not is_exact)
        spectrum = self._spectrum(domain, extents, truncation)
        expansion = Expansion.of(spectrum, domain.bounds, angle, self.sigma, domain.volume)
        captured = expansion.variance_captured
        if truncation.terms is None and captured < share - 1e-9:
            if self.kind == "lognormal" and self.variance is None:
                return self._expand(domain, lengths, angle, expansion.most_terms)
            raise InputError(
                f"Capturing {share:.1%} of the field's variance takes more than the limit of "
                f"{expansion.most_terms} terms: {expansion.terms} capture {captured:.1%}. "
                "Lower variance or set terms, and check that length is in the mesh's units."
            )
        if spectrum.change > max(0.2, domain.quadrature_error(spectrum.kept)):
            raise InputError(
                f"The field's modes cannot be resolved on this domain, which fills {domain.fill:.2%} of its "
                "bounding box. Use fewer terms or a longer length, or align the mesh with the axes."
            )
        warnings = _warnings(spectrum, domain, captured, by_terms=self.terms is not None)
        return replace(expansion, warnings=warnings)

    def _spectrum(self, domain: Domain, extents: Array, truncation: Truncation) -> Spectrum:
        if self.covariance == _SEPARABLE and domain.rule is None:
            return separable_spectrum(np.minimum(extents, 1e50), truncation)
        if (self.terms or 0) > MAX_NUMERICAL_TERMS:
            raise InputError(
                f"terms must be at most {MAX_NUMERICAL_TERMS}, not {self.terms}, unless the domain is a box "
                "along the field's axes."
            )
        if extents.max() > _MAX_EXTENT:
            raise InputError(
                f"The domain is {extents.max():.3g} times the field's length across, and the limit is "
                f"{_MAX_EXTENT:,.0f}. Check that length is in the mesh's units."
            )
        if domain.rule is not None and domain.fill * np.maximum(extents / 2, 1).prod() > domain.points:
            raise InputError(
                "The field's length is shorter than the mesh's cells, which cannot resolve it. "
                "Refine the mesh, or check that length is in the mesh's units."
            )
        from lrsg_mpi.stochastic.numerical_kl import numerical_spectrum  # scipy.linalg is slow to import

        kernel = separate(self.covariance, self.smoothness, extents.max())
        return numerical_spectrum(kernel, domain, extents, truncation)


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


def _warnings(spectrum: Spectrum, domain: Domain, captured: float, *, by_terms: bool) -> tuple[str, ...]:
    terms, nonzero = spectrum.kept, np.count_nonzero(spectrum.shares)
    found = []
    if domain.quadrature_error(terms) > 0.02 or 0 < domain.points < 2 * terms:
        found.append(
            f"The mesh is coarse for {terms} modes of the random field. Refine it, or use fewer terms."
        )
    elif spectrum.change > max(2 * EIGENVALUE_TOLERANCE, domain.quadrature_error(terms)):
        found.append(
            f"The random field's eigenvalues are uncertain by about {spectrum.change:.1%}: its modes are "
            "fine for the size of the domain's bounding box. Fewer terms or a longer length are more "
            "accurate."
        )
    if nonzero < terms:
        found.append(f"The random field's modes after the first {nonzero} are zero to rounding. Lower terms.")
    if captured < 0.5 and by_terms:
        found.append(
            f"The random field's {terms} terms capture only {100 * captured:.2g}% of its variance, so the "
            "solution's variance may be too low. Raise terms."
        )
    return tuple(found)
