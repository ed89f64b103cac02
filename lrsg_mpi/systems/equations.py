"""From each process's rows of a system to its discretisation. All here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import NearNull
from lrsg_mpi.linalg.term_values import TermValues
from lrsg_mpi.problems.columns import Columns, summed
from lrsg_mpi.problems.discretisation import Discretisation, GivenBasis, Separated
from lrsg_mpi.stochastic.factors import ONE, Factor
from lrsg_mpi.systems import fixed_rows
from lrsg_mpi.systems import matrix_analysis as analysis
from lrsg_mpi.systems.matrix_set import MatrixSet
from lrsg_mpi.systems.shares import Shares
from lrsg_mpi.systems.system_model import SystemModel
from lrsg_mpi.systems.terms import Terms


@dataclass(frozen=True)
class _Sides:
    """The two sides of the equation, with the fixed rows' values already moved to the right."""

    terms: Terms
    factors: Sequence[Factor]
    loads: Separated
    fixed: fixed_rows.FixedRows
    given: GivenBasis | None = None


def discretisation_of(
    matrices: MatrixSet, shares: Shares, model: SystemModel | None, modes: Array, components: int
) -> tuple[Discretisation, Array]:
    """Without outputs; and the place of each of its local nodes among the rows of `shares`.

    `model` is None where the user gave the G_l. `modes` are near-null vectors, if any, on those rows.
    """
    group, name = shares.group, matrices.name
    sides = _in_variables(matrices, shares, model) if model else _in_given_basis(matrices, shares)
    fixed, given = sides.fixed, sides.given
    free = np.flatnonzero(~fixed.mask)
    fixed_count = int(group.total(fixed.mask.sum()))
    terms = sides.terms.restricted(~fixed.mask) if fixed_count else sides.terms
    name = name if model and model.is_implicit else f"The system of {name}"
    analysis.refuse_floating_piece(terms, 1 if model else terms.values.shape[1], name)
    near_null = None
    if modes.shape[1]:
        nodes = np.unique(free // components, return_inverse=True)[1]
        near_null = NearNull(components, components * nodes + free % components, modes[free])
        if model:
            analysis.refuse_rigid_motion(terms, near_null.modes, name)
    diagonal = terms.diagonal[:, 0]
    if given:
        diagonal = terms.diagonal @ [matrix.diagonal().sum() for matrix in given.stochastic]
    sign = 1 if group.any((diagonal >= 0).any()) else -1  # a negative definite system suits CG once negated
    symmetric = not group.any((sign * diagonal <= 0).any())
    symmetric = symmetric and analysis.is_symmetric(terms, given.stochastic if given else None)
    if sign < 0:
        terms.values *= -1
        terms.diagonal[:] *= -1
    warnings = fixed.warnings
    if model and not model.is_implicit:
        warnings += analysis.vanishing_diagonal(terms, sides.factors, model.variables)
    parts = Discretisation(
        terms.indptr.astype(np.int64),
        terms.indices.astype(np.int64),
        TermValues.of(terms.values),
        sides.factors,
        Separated(sign * sides.loads.columns[free], sides.loads.factors),
        model.variables if model else (),
        symmetric,
        matrices.size,
        terms.nodes,
        shares.nodes[fixed.mask],
        fixed.values,
        elliptic=symmetric,
        notes=[f"{fixed_count:,} rows only fix a value, and count as Dirichlet nodes."] * bool(fixed_count),
        warnings=warnings,
        given=given,
        near_null=near_null,
    )
    return parts, np.concatenate([free, np.flatnonzero(fixed.mask)])


def _in_variables(matrices: MatrixSet, shares: Shares, model: SystemModel) -> _Sides:
    group, columns = shares.group, Columns(model.laws)
    spread = columns.spread(model.matrix_factors)
    mixing = np.zeros((len(matrices.spatial), len(columns.factors)))
    spread.add(np.eye(len(mixing)), mixing)
    terms = Terms.of(shares.matrices(matrices.spatial), mixing, shares.nodes, group)
    given = Separated(shares.table(matrices.f), model.load_factors)
    loads = summed(group, model.laws, terms.size, [(slice(None), given)])
    fixed = fixed_rows.in_variables(terms, columns.factors, loads, model, matrices.name)
    rows, taken = fixed_rows.lifted(terms, fixed)
    lifted = [
        (rows, Separated(part, [factor * value for factor in columns.factors]))
        for part, value in zip(taken, fixed.values.factors, strict=True)
    ]
    loads.columns[fixed.mask] = 0
    loads = summed(group, model.laws, terms.size, [(slice(None), loads), *lifted])
    return _Sides(terms, columns.factors, loads, fixed)


def _in_given_basis(matrices: MatrixSet, shares: Shares) -> _Sides:
    stochastic, f, g = matrices.stochastic, shares.table(matrices.f), matrices.g
    assert g is not None
    terms = Terms.of(shares.matrices(matrices.spatial), np.eye(len(stochastic)), shares.nodes, shares.group)
    fixed = fixed_rows.in_given_basis(terms, stochastic, f, g)
    if shares.group.any(fixed.values.columns.any()):
        rows, (taken,) = fixed_rows.lifted(terms, fixed)
        f = np.pad(f, ((0, 0), (0, len(stochastic))))
        f[rows, -len(stochastic) :] = taken
        g = np.hstack([g, sp.hstack([matrix[:, 0] for matrix in stochastic]).toarray()])
    return _Sides(terms, [ONE], Separated(f, [ONE]), fixed, GivenBasis(stochastic, g))
