"""A system of matrices that were assembled elsewhere."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.checks import whole_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.graph_partition import partition_graph
from lrsg_mpi.problems.discretisation import Discretisation, GivenBasis, Separated
from lrsg_mpi.problems.problem import Problem, Record
from lrsg_mpi.problems.sizing import require_room
from lrsg_mpi.readers.matrix_input import is_path, label
from lrsg_mpi.stochastic.chaos import Chaos, Variable
from lrsg_mpi.stochastic.distributions import Uniform
from lrsg_mpi.stochastic.factors import ONE, Factor
from lrsg_mpi.stochastic.index_sets import MAX_DEGREE
from lrsg_mpi.systems import matrix_analysis as analysis
from lrsg_mpi.systems.matrix_set import MatrixSet, pack, unpack

_LAW = Uniform(-1, 1)


@dataclass(frozen=True)
class _Whole:
    """The system of the free rows on rank 0, with the rows that each process gets."""

    terms: analysis.Terms
    rhs_y: Array
    nodes: Array  # the user's number of each row
    order: Array
    offsets: Array
    fixed_nodes: Array
    fixed_values: Array

    def part(self, rank: int) -> list[Array]:
        rows = self.order[self.offsets[rank] : self.offsets[rank + 1]]
        numbers = self.terms.entry_numbers[rows][:, self.order].sorted_indices()
        pattern = [numbers.indptr.astype(np.int64), numbers.indices.astype(np.int64)]
        fixed = [
            np.array_split(x, len(self.offsets) - 1)[rank] for x in (self.fixed_nodes, self.fixed_values)
        ]
        return [*pattern, self.terms.values[numbers.data - 1], self.rhs_y[rows], self.nodes[rows], *fixed]


class MatrixProblem(Problem):
    """`sum_l K[l] U G[l]^T = f g^T`. Each matrix or vector is a path, an array or a SciPy matrix.

    Without G and g, the system is `(K[0] + sum_l y_l K[l]) u = f` with independent y_l uniform on [-1, 1],
    in a chaos of total degree `degree`. Only rank 0 reads the matrices, when the solve starts.
    """

    def __init__(
        self,
        K: Sequence[Any],
        f: Any,
        G: Sequence[Any] | None = None,
        g: Any = None,
        degree: int | None = None,
    ) -> None:
        if (G is None) != (g is None):
            raise InputError(
                f"{'G is given without g' if g is None else 'g is given without G'}. Give both, "
                "or leave both out for variables uniform on [-1, 1]."
            )
        self._spatial = _as_list("K", K)
        self._stochastic = [] if G is None else _as_list("G", G)
        if G is not None and len(self._stochastic) != len(self._spatial):
            raise InputError(
                f"K lists {len(self._spatial)} matrices and G {len(self._stochastic)}. Give one G per K."
            )
        self._f, self._g = f, g
        self.fixed_degree = None if degree is None else whole_number("degree", degree, 0, MAX_DEGREE)
        self._loaded: MatrixSet | None = None

    @property
    def title(self) -> str:
        if self._stochastic:
            return f"bare system, {len(self._spatial)} Kronecker products"
        return f"bare system, {len(self._spatial) - 1} uniform variables"

    def discretise(self, group: Group) -> Discretisation:
        n_x, entries = group.decide(self._load)[0].tolist()
        require_room(group, rows=n_x, entries_per_row=entries / n_x, terms=len(self._spatial) - 1)
        variables, stochastic, g = self._stochastic_side(group)
        wholes: list[_Whole] = []

        def analyse() -> list[Array]:
            whole, *shared = self._analyse(stochastic, g, group.size)
            wholes.append(whole)
            return shared

        rhs_z, (symmetric, fixed_count) = group.decide(analyse)
        indptr, indices, values, rhs_y, row_nodes, fixed_nodes, fixed_values = _deal(group, wholes)
        if not self._stochastic:
            values[:, 1:] *= _LAW.deviation
        factors = [ONE, *map(Factor.germ, range(len(variables)))]
        notes = (
            [f"{fixed_count:,} rows only fix a value, and count as Dirichlet nodes."] if fixed_count else []
        )
        return Discretisation(
            indptr,
            indices,
            values,
            factors,
            Separated(rhs_y, [ONE, *factors][: rhs_y.shape[1]]),
            variables,
            bool(symmetric),
            n_x,
            row_nodes,
            fixed_nodes,
            Separated.certain(fixed_values),
            elliptic=bool(symmetric),
            notes=notes,
            given=GivenBasis(stochastic, rhs_z) if self._stochastic else None,
        )

    def record(self, group: Group) -> Record:
        description = {} if self._stochastic else {"degree": self.starting_degree()}
        return Record("system", description, self._matrices.to_arrays() if group.is_root else {})

    @classmethod
    def from_record(cls, record: Record) -> "MatrixProblem":
        arrays = record.arrays
        stochastic = unpack("G", arrays) or None
        return cls(unpack("K", arrays), arrays["f"], stochastic, arrays.get("g"), **record.description)

    @property
    def _matrices(self) -> MatrixSet:
        if self._loaded is None:
            self._loaded = MatrixSet.load(self._spatial, self._stochastic, self._f, self._g)
        return self._loaded

    def _load(self) -> list[Array]:
        self._loaded = None  # the files or arrays may have changed since an earlier solve
        spatial = self._matrices.spatial
        return [np.array([spatial[0].shape[0], max(matrix.nnz for matrix in spatial)])]

    def _stochastic_side(self, group: Group) -> tuple[tuple[Variable, ...], list[sp.csr_matrix], Array]:
        if not self._stochastic:
            variables = [Variable(f"y{term}", _LAW) for term in range(1, len(self._spatial))]
            chaos = Chaos.of_degree(variables, 1)  # enough to tell symmetry and Dirichlet rows
            factors = [ONE, *map(Factor.germ, range(len(variables)))]
            return chaos.variables, [chaos.galerkin(factor) for factor in factors], np.eye(chaos.size, 1)
        arrays = pack("G", self._matrices.stochastic) if group.is_root else {}
        shared = {name: group.broadcast(arrays.get(name)) for name in group.allgather(list(arrays))[0]}
        return (), unpack("G", shared), group.broadcast(self._matrices.g if group.is_root else None)

    def _analyse(self, stochastic: list[sp.csr_matrix], g: Array, parts: int) -> tuple[_Whole, Array, Array]:
        """On rank 0: the free rows and their partition, `rhs_z`, and [symmetric, number of fixed rows]."""
        spatial, f = self._matrices.spatial, self._matrices.f
        terms = analysis.Terms.of(spatial)
        fixed, fixed_values = analysis.dirichlet_rows(terms, stochastic[0], f, g)
        nodes = np.delete(np.arange(terms.size), fixed)
        if len(fixed):
            terms = terms.restricted(nodes)
        name = label("K[0]", self._spatial[0])
        if self._stochastic:
            analysis.refuse_floating_piece(terms, slice(None), nodes, f"The system of {name}")
        else:
            analysis.refuse_floating_piece(terms, slice(1), nodes, name)
            analysis.refuse_repeated_dirichlet_rows(terms, nodes, name)
        rhs_y, rhs_z = [f], [g]
        if fixed_values.any():
            lifted = np.zeros(len(f))
            lifted[fixed] = fixed_values
            for term, (left, right) in enumerate(zip(spatial, stochastic, strict=True)):
                rhs_y.append(
                    -(left @ lifted)[:, None] * (_LAW.deviation if term and not self._stochastic else 1)
                )
                rhs_z.append(right[:, 0].toarray())
        diagonal = terms.diagonal @ [matrix.diagonal().sum() for matrix in stochastic]
        sign = -1 if np.all(diagonal < 0) else 1  # a negative definite system suits CG once negated
        terms.values[:] *= sign
        symmetric = np.all(sign * diagonal > 0) and analysis.is_symmetric(
            terms, analysis.Terms.of(stochastic)
        )
        order, offsets = partition_graph(terms.entry_numbers + terms.entry_numbers.T, parts)
        whole = _Whole(terms, sign * np.hstack(rhs_y)[nodes], nodes, order, offsets, fixed, fixed_values)
        return whole, np.hstack(rhs_z), np.array([symmetric, len(fixed)])


def _as_list(key: str, items: Any) -> list[Any]:
    if is_path(items) or sp.issparse(items) or (isinstance(items, np.ndarray) and items.ndim == 2):
        return [items]
    if not isinstance(items, list | tuple | np.ndarray) or not len(items):
        raise InputError(f"{key} must be a list of at least one matrix or path, not {items!r}.")
    return list(items)


def _deal(group: Group, wholes: list[_Whole]) -> list[Array]:
    """Rank 0 builds and sends one process's arrays at a time."""
    if not group.is_root:
        return [group.receive(0) for _ in range(7)]
    for rank in range(1, group.size):
        for array in wholes[0].part(rank):
            group.send(array, rank)
    return wholes[0].part(0)
