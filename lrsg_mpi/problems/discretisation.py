"""A problem that is discrete in space, and still continuous in its random variables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Coarsening, NearNull
from lrsg_mpi.errors import InputError
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.system import KroneckerSystem
from lrsg_mpi.linalg.term_values import TermValues
from lrsg_mpi.stochastic.chaos import Chaos, Variable
from lrsg_mpi.stochastic.factors import ONE, Factor

_MOST_DENSE_ENTRIES = 8e7  # of all G_l; every process holds them, at about 50 bytes each in the solver


@dataclass
class Separated:
    """The random vector `sum_j columns[:, j] factors[j](xi)`. All processes have the same factors."""

    columns: Array
    factors: Sequence[Factor]

    @classmethod
    def certain(cls, values: Array) -> "Separated":
        return cls(values[:, None], [ONE])

    def at(self, xi: Array) -> Array:
        """The vector at one row of germs."""
        return self.columns @ np.array([factor(xi[None])[0] for factor in self.factors])


@dataclass
class LinearOutput:
    """`sum_j (weights.columns[:, j] . u + constants[j]) weights.factors[j](xi)`; u has the local nodes."""

    weights: Separated
    constants: Array | float = 0.0  # the same on all processes
    unit: str = ""
    undoing: bool = False  # its factors undo ones that u carries; see `Chaos.multiply`


@dataclass
class ExtremeOutput:
    """The largest or the smallest value of u among some nodes."""

    chosen: Array  # a mask of the local nodes
    largest: bool
    unit: str = ""


@dataclass
class FormulaOutput:
    """An expression of the variables, in the user's units, and of the outputs before it."""

    text: str
    unit: str = ""


Output = LinearOutput | ExtremeOutput | FormulaOutput


@dataclass(frozen=True)
class FieldTruncation:
    """How much of a random field the model holds. Its modes are the first variables."""

    modes: int
    variance_captured: float
    is_fixed: bool  # by the user's `terms` or `variance`, or by a benchmark's definition
    modes_leaving: Callable[[float], int] = field(compare=False)  # the fewest that leave out this share


@dataclass(frozen=True)
class GivenBasis:
    """The stochastic side of a system whose user gave the G_l. Polynomial 0 is taken to be the constant."""

    stochastic: Sequence[sp.csr_matrix]
    rhs_z: Array


@dataclass
class Discretisation:
    """One process's rows of `sum_l factors[l](xi) K_l u(xi) = loads(xi)`.

    Term 0 is the mean: its factor is 1, and all others have the expectation 0. Dirichlet data is lifted
    into the loads. Every node is a row or a fixed node of exactly one process, and the local nodes are
    the rows followed by the fixed nodes.
    """

    indptr: Array  # with `indices` and `values`, the K_l as in a KroneckerSystem
    indices: Array
    values: TermValues
    factors: Sequence[Factor]
    loads: Separated
    variables: tuple[Variable, ...]
    symmetric: bool
    n_x: int  # all nodes, on all processes
    row_nodes: Array  # the user's number of the node of each local row
    fixed_nodes: Array
    dirichlet: Separated  # the values at the fixed nodes
    elliptic: bool = True  # the symmetric part is meant to be positive definite
    outputs: dict[str, Output] = field(default_factory=dict)  # all processes have the same names
    notes: list[str] = field(default_factory=list)  # for the summary; the same on all processes
    warnings: list[str] = field(default_factory=list)  # likewise
    truncation: FieldTruncation | None = None
    shortfall: str = ""  # why terms that are only approximate miss the accuracy, whatever the solver does
    # Where the terms are not those of the symmetric form: that form's problem at one row of germs, with no
    # variables, and with these rows and this pattern. It holds at any variance. Collective.
    realise: Callable[[Array], "Discretisation"] | None = None
    most_form_gap: float = 0.0  # between the two forms' statistics, relative to the spread; a generous guess
    given: GivenBasis | None = None  # stands in for the variables and for the factors of terms and loads
    near_null: NearNull | None = None  # for AMG, such as rigid-body modes; None where it is the constant
    coarsening: Coarsening | None = None  # for AMG, from second-order cells to first order
    points: Array | None = None  # of the rows, where they are the nodes of a scalar problem

    @property
    def rows(self) -> int:
        return len(self.row_nodes)

    @property
    def nodes(self) -> Array:
        return np.concatenate([self.row_nodes, self.fixed_nodes])

    def chaos(self, degree: int) -> Chaos | None:
        """The basis of this total degree; None where the user gave the G_l."""
        return None if self.given else Chaos.of_degree(self.variables, degree)

    def system(self, chaos: Chaos | None) -> KroneckerSystem:
        """The Galerkin system in this basis. It shares the K_l, and takes no communication."""
        if chaos is None:
            assert self.given is not None
            stochastic, rhs_z = self.given.stochastic, self.given.rhs_z
        else:
            _refuse_too_many_entries(chaos, self.factors)
            stochastic = [chaos.galerkin(factor) for factor in self.factors]
            rhs_z = chaos.coefficients(self.loads.factors)
        matrices = self.indptr, self.indices, self.values, stochastic
        return KroneckerSystem(
            *matrices,
            self.loads.columns,
            rhs_z,
            self.symmetric,
            self.elliptic,
            self.near_null,
            self.coarsening,
        )

    def boundary_values(self, chaos: Chaos | None) -> LowRank:
        """The Dirichlet data in this basis, with a row for each local fixed node."""
        if chaos is None:
            assert self.given is not None
            return LowRank(self.dirichlet.columns, np.eye(len(self.given.rhs_z), 1))
        return LowRank(self.dirichlet.columns, chaos.coefficients(self.dirichlet.factors))


def _refuse_too_many_entries(chaos: Chaos, factors: Sequence[Factor]) -> None:
    dense = sum(map(chaos.is_dense, factors))
    if dense * chaos.size**2 > _MOST_DENSE_ENTRIES:
        raise InputError(
            f"A basis of {chaos.size:,} polynomials is too large for the {dense} dense terms that a "
            "lognormal field makes with a wind, a reaction or convection. Ask for less accuracy, with no "
            "degree; `lrsg sample --exact` gives the quantities without a chaos."
        )
