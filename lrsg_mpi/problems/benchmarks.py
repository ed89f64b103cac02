"""The two benchmarks of Lee and Elman, as presets of the model."""

import math
from abc import abstractmethod
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from lrsg_mpi.backends.group import Group
from lrsg_mpi.checks import positive_number, whole_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.box import Lattice
from lrsg_mpi.fem.tensor_grid import stretched_nodes
from lrsg_mpi.problems.coarse_levels import Levels
from lrsg_mpi.problems.discretisation import Discretisation
from lrsg_mpi.problems.field_values import EVERYWHERE, Field
from lrsg_mpi.problems.fingerprints import fingerprint_of
from lrsg_mpi.problems.model import Form, FormTerm, Model
from lrsg_mpi.problems.model_problem import BoxProblem
from lrsg_mpi.problems.problem import DEFAULT_DEGREE, CoarseGrid, Problem, Record
from lrsg_mpi.problems.sizing import require_room
from lrsg_mpi.problems.spread_record import lattice_shares, with_mesh
from lrsg_mpi.stochastic.expansion import Expansion
from lrsg_mpi.stochastic.index_sets import MAX_DEGREE
from lrsg_mpi.stochastic.random_field import RandomField
from lrsg_mpi.stochastic.spectrum import MAX_TERMS

_VARIANCE = 0.95  # that the modes capture, unless their number is given


def _term(form: Form, value: float | str, **place: Any) -> FormTerm:
    return FormTerm(form, (Field.of(form.value, value),), **place)


@dataclass(frozen=True, kw_only=True)
class _Benchmark(Problem):
    level: int = 7
    corr_length: float = 4.0
    sigma: float = 0.05
    terms: int | None = None
    degree: int | None = None

    degree_is_part_of_it = True
    kind: ClassVar[str]

    def __post_init__(self) -> None:
        checked = {
            "level": whole_number("level", self.level, 1, 20),
            "corr_length": positive_number("corr-length", self.corr_length, below=1e12),
            "sigma": positive_number("sigma", self.sigma, or_zero=True, below=1e12),
            "terms": None if self.terms is None else whole_number("terms", self.terms, 1, MAX_TERMS),
            "degree": DEFAULT_DEGREE
            if self.degree is None
            else whole_number("degree", self.degree, 0, MAX_DEGREE),
        }
        checked["fixed_degree"] = None if self.degree is None else checked["degree"]
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @abstractmethod
    def _lattice(self, level: int) -> Lattice: ...

    @abstractmethod
    def _terms(self) -> tuple[FormTerm, ...]:
        """The first is the mean diffusion, which scales the random field too."""

    @cached_property
    def _model(self) -> Model:
        terms = self._terms()
        sigma = self.sigma * float(terms[0].fields[0].describe()["formulas"][0])
        variance = None if self.terms else _VARIANCE
        field = RandomField("separable-exponential", sigma, self.corr_length, self.terms, variance)
        return Model(self.kind, terms, random_field=field)

    @cached_property
    def _expansion(self) -> Expansion:
        assert self._model.random_field is not None
        try:
            expansion = self._model.random_field.expand(Group(), None, None, self._lattice(1).bounds)
        except InputError:
            raise InputError(
                f"With corr-length {self.corr_length:g}, 95% of the variance takes over {MAX_TERMS} terms. "
                "Give the number of terms, or a longer correlation length."
            ) from None
        return replace(expansion, warnings=())  # M is part of the benchmark, however little it captures

    @property
    def title(self) -> str:
        """One line with the benchmark's parameters."""
        return (
            f"{self.kind}, level {self.level}, c = {self.corr_length:g}, sigma = {self.sigma:g}, "
            f"M = {self._expansion.terms}, p = {self.degree}"
        )

    def as_model(self, level: int | None = None) -> BoxProblem:
        """The benchmark in the form that all PDEs have, on its own grid or on that of another `level`."""
        return BoxProblem(self._model, self._lattice(level or self.level), self._expansion)

    def _on_level(self, level: int, group: Group) -> Discretisation:
        require_room(group, rows=(2**level - 1) ** 2, entries_per_row=9, terms=self._expansion.terms)
        # All sides are walls, so the wind adds nothing to the symmetric part.
        return replace(self.as_model(level).discretise(group), elliptic=True, notes=[])

    def discretise(self, group: Group) -> Discretisation:
        return self._on_level(self.level, group)

    def coarse_grid(
        self, level: int | None, *, strict: bool = False, enriched: bool = False
    ) -> CoarseGrid | None:
        levels = Levels(self._model, self._expansion.modes, self._lattice, self.level)
        return levels.choose(level, strict=strict, enriched=enriched, insist=True)

    def coarse_discretisation(self, grid: CoarseGrid) -> Discretisation:
        return self._on_level(grid.level, Group())

    def _description(self) -> dict[str, Any]:
        return asdict(self) | {"terms": self._expansion.terms}

    def fingerprint(self, group: Group) -> dict[str, Any]:
        return fingerprint_of([self.kind, self._description()], {})

    def record(self, group: Group) -> Record:
        record, lattice = Record(self.kind, self._description()), self._lattice(self.level)
        return with_mesh(record, group, lattice.grid, partial(lattice_shares, group, lattice))

    @classmethod
    def from_record(cls, record: Record) -> Problem:
        return cls(**record.description)


@dataclass(frozen=True, kw_only=True)
class Diffusion(_Benchmark):
    """`-div(a grad u) = 1` on the unit square, with u = 0 on its boundary.

    `a = 1 + sigma * sum_i sqrt(lambda_i) a_i xi_i`, with the modes of the separable exponential covariance.

    Args:
        level: The grid has 2^level by 2^level cells.
        corr_length: The correlation length c.
        sigma: The standard deviation of the coefficient.
        terms: The number M of modes; None takes 95% of the variance.
        degree: The total degree p of the chaos; None is 3.

    Example:
        `solve(Diffusion(level=7, corr_length=2, terms=15))`
    """

    kind = "diffusion"

    def _lattice(self, level: int) -> Lattice:
        return Lattice.uniform([(0, 1)] * 2, [2**level] * 2, "quad")

    def _terms(self) -> tuple[FormTerm, ...]:
        return _term(Form.DIFFUSION, 1), _term(Form.LOAD, 1), _term(Form.DIRICHLET, 0, boundary=EVERYWHERE)


@dataclass(frozen=True, kw_only=True)
class ConvectionDiffusion(_Benchmark):
    """`-nu div(a grad u) + du/dy = 0` on [-1, 1]^2, with a layer at y = 1 and a grid stretched towards it.

    Args:
        nu: The viscosity. The coefficient `a` and the other arguments are those of `Diffusion`.

    Example:
        `solve(ConvectionDiffusion(level=6, nu=1 / 200))`
    """

    nu: float = 1 / 20

    kind = "convection-diffusion"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "nu", positive_number("nu", self.nu, below=1e12))
        if self.nu < 1e-12:
            raise InputError(f"nu must be at least 1e-12, not {self.nu:g}.")

    @property
    def title(self) -> str:
        """One line with the benchmark's parameters."""
        return f"{super().title}, nu = {f'1/{1 / self.nu:g}' if self.nu < 1 else f'{self.nu:g}'}"

    def _lattice(self, level: int) -> Lattice:
        return Lattice((np.linspace(-1, 1, 2**level + 1), stretched_nodes(level)), "quad")

    def _terms(self) -> tuple[FormTerm, ...]:
        walls = f"x * expm1((y - 1) / {self.nu!r}) / {math.expm1(-2 / self.nu)!r}"
        return (
            _term(Form.DIFFUSION, self.nu),
            _term(Form.WIND, 1, axes=(1,)),
            _term(Form.DIRICHLET, walls, boundary=EVERYWHERE),
        )
