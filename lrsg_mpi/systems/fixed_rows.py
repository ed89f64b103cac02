"""The rows that only fix a value.

Finite element codes leave them as identity rows, or behind a huge diagonal. Taking them out restores
symmetry, and keeps them from loosening the relative residual. All here is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.problems.columns import summed
from lrsg_mpi.problems.discretisation import Separated
from lrsg_mpi.stochastic.factors import Factor
from lrsg_mpi.systems.system_model import SystemModel
from lrsg_mpi.systems.terms import Terms

# A row whose other entries are a smaller share of its diagonal is a penalty. Taking it out moves the
# solution by about this share; leaving it in would ask as much more of the residual.
_PENALTY = 1e-7
_ROUNDING = 1e-12
_SAMPLES = 64  # of the variables, beyond the number of unknowns that they determine


@dataclass
class FixedRows:
    """A mask of the local rows, and their values."""

    mask: Array
    values: Separated
    warnings: list[str] = field(default_factory=list)


class _Rows:
    """How nearly each row stands alone, if term l is multiplied by something of the size `sizes[l]`."""

    def __init__(self, terms: Terms, sizes: Array) -> None:
        self.terms, diagonal = terms, np.abs(terms.diagonal) * sizes
        others = np.where(terms.rows == terms.columns, 0, terms.magnitudes(sizes))
        coupling, pivots = terms.row_sums(others), terms.extended(diagonal.sum(axis=1))
        with np.errstate(all="ignore"):
            self.share = np.where(coupling > 0, coupling / diagonal[:, 0], 0)
            # An unknown in other units has a huge diagonal too, but outweighs its neighbours' diagonals.
            feedback = terms.row_sums(np.where(others > 0, others * (others / pivots[terms.columns]), 0))
        is_weak = (self.share <= _PENALTY) & (feedback <= _PENALTY * diagonal[:, 0])
        self.alone = is_weak | (self.share < 1e-16)
        self.sizes = coupling + diagonal.sum(axis=1)
        if not terms.group.any(not self.alone.all()):  # a diagonal system, which the solver takes as it is
            self.alone = self.sizes == 0
        self.is_certain = self.alone & (diagonal[:, 0] > 0)
        self.is_certain &= diagonal[:, 1:].sum(axis=1) <= 2 * coupling

    def divisors(self, chosen: Array) -> Array:
        """(chosen rows, terms). With a row's sum for its diagonal, an offset in u causes no error."""
        entries = self.terms.values[chosen[self.terms.rows]]
        lengths = np.diff(self.terms.indptr)[chosen]
        return np.add.reduceat(entries, np.cumsum(lengths) - lengths, axis=0)


def in_given_basis(terms: Terms, stochastic: Sequence[sp.csr_matrix], f: Array, g: Array) -> FixedRows:
    """The rows that say `U[i] = value e_0^T`."""
    rows = _Rows(terms, np.array([np.abs(matrix.data).max(initial=0) for matrix in stochastic]))
    fixed, values = rows.alone & ~f.any(axis=1), np.zeros(terms.size)
    column = stochastic[0][:, 0].toarray().ravel()
    if column[0] and not column[1:].any():
        certain = rows.is_certain & ~f[:, g[1:].any(axis=0)].any(axis=1)
        values[certain] = f[certain] @ g[0] / (column[0] * rows.divisors(certain)[:, 0])
        fixed |= certain
    return FixedRows(fixed, Separated.certain(values[fixed]))


def in_variables(
    terms: Terms, factors: Sequence[Factor], loads: Separated, model: SystemModel, name: str
) -> FixedRows:
    """The rows whose load, divided by their diagonal, is a function of the variables that separates."""
    group, rows = terms.group, _Rows(terms, np.ones(len(factors)))
    sizes = np.abs(loads.columns).sum(axis=1)
    # The ordinary loads that a penalty's row still holds count for nothing beside what they cause elsewhere.
    least_u = group.max((sizes[~rows.alone] / rows.sizes[~rows.alone]).max(initial=0))
    negligible = np.where(rows.share > 0, 10 * _PENALTY * least_u, 0)
    certain, fixed = rows.is_certain, rows.is_certain | (rows.alone & (sizes == 0))
    values = loads.columns[certain] / rows.divisors(certain)[:, :1]
    values[np.abs(values) < negligible[certain, None]] = 0
    parts = [(np.flatnonzero(certain), Separated(values, loads.factors))]
    random = np.flatnonzero(rows.alone & ~fixed)
    if group.any(len(random)):
        above = Separated(loads.columns[random], loads.factors)
        below = Separated(rows.divisors(rows.alone & ~fixed), factors)
        slack = np.maximum(10 * rows.share[random], _ROUNDING), negligible[random]
        found, fits = _quotients(terms, above, below, model, *slack)
        parts.append((random[fits], Separated(found.columns[fits], found.factors)))
        fixed[random[fits]] = True
    places = np.cumsum(fixed) - 1
    data = summed(group, model.laws, int(fixed.sum()), [(places[own], part) for own, part in parts])
    return FixedRows(fixed, data, _doubts(rows, rows.alone & ~fixed, model, name))


def _quotients(
    terms: Terms, above: Separated, below: Separated, model: SystemModel, relative: Array, absolute: Array
) -> tuple[Separated, Array]:
    """Each row's quotient as a sum of the model's candidates, fitted to samples, and whether it is one."""
    candidates = model.quotients()
    count = _SAMPLES + len(candidates)
    random = np.random.default_rng(0)
    xi = np.column_stack([law.germ(law.quantile(random.random(count))) for law in model.laws])

    def sampled(factors: Sequence[Factor]) -> Array:
        return np.array([factor(xi) for factor in factors])

    table = sampled(candidates)
    scales = np.maximum(np.abs(table).max(axis=1), 1e-300)
    table /= scales[:, None]
    kept = terms.group.from_root(lambda: _independent(table))
    with np.errstate(all="ignore"):
        ratios = (above.columns @ sampled(above.factors)) / (below.columns @ sampled(below.factors))
        weights = ratios @ np.linalg.pinv(table[kept])
        noise = (relative * np.abs(ratios).max(axis=1) + absolute)[:, None]
        fits = np.all(np.abs(weights @ table[kept] - ratios) < noise, axis=1)
        weights[np.abs(weights) < noise] = 0
    return Separated(weights / scales[kept], [candidates[number] for number in kept]), fits


def _independent(table: Array) -> list[int]:
    """The rows that are no combination of those before them."""
    kept: list[int] = []
    for number in range(len(table)):
        if np.linalg.matrix_rank(table[[*kept, number]], 1e-8) > len(kept):
            kept.append(number)
    return kept


def _doubts(rows: _Rows, left: Array, model: SystemModel, name: str) -> list[str]:
    """About the rows `left`, which stand alone and divide their load by a random number."""
    terms = rows.terms
    if model.is_implicit:
        repeated = np.isclose(terms.diagonal[:, 1:] * 3**0.5, terms.diagonal[:, :1], rtol=1e-14, atol=0)
        if (row := terms.first_node(left & repeated.any(axis=1))) is not None:
            raise InputError(
                f"Row {row + 1} (counting from 1) is the same Dirichlet row in {name} and in a random term, "
                "which divides its boundary value by a random number that can be zero. "
                "Keep such rows in K[0], and set them to zero in the other K."
            )
        return []
    fault = (
        "(counting from 1) looks like a Dirichlet row, but its diagonal has a random K-factor that its load "
        "lacks, so its value is divided by that factor. To fix the value, give that load the same factor, or "
        "move the diagonal to a K with the factor 1."
    )
    if (row := terms.first_node(left & (rows.share > 0))) is not None:
        raise InputError(f"Row {row + 1} {fault}")
    row = terms.first_node(left)
    return [] if row is None else [f"Row {row + 1} {fault}"]


def lifted(terms: Terms, fixed: FixedRows) -> tuple[Array, list[Array]]:
    """The free rows next to nonzero values, and what each column of values takes from their loads.

    Each of the latter is (those rows, terms).
    """
    values = np.zeros((terms.size, fixed.values.columns.shape[1]))
    values[fixed.mask] = fixed.values.columns
    values = terms.extended(values)
    entries = np.flatnonzero(values.any(axis=1)[terms.columns] & ~fixed.mask[terms.rows])
    rows, starts = np.unique(terms.rows[entries], return_index=True)
    near, given = terms.values[entries], values[terms.columns[entries]]
    return rows, [-np.add.reduceat(near * column[:, None], starts, axis=0) for column in given.T]
