"""The energy norm with the mean coefficients, and a solution's errors in it."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.adaptivity.assessment import first_margin
from lrsg_mpi.adaptivity.couplings import Couplings
from lrsg_mpi.adaptivity.probes import residual_along
from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.mesh_adaptivity.comparison import Comparison
from lrsg_mpi.mesh_adaptivity.nodal_rows import fetched, on_root
from lrsg_mpi.mesh_adaptivity.readings import ENERGY, Reading, Survey
from lrsg_mpi.problems.integrals import Matrices, Rule, integrate
from lrsg_mpi.problems.model import Form
from lrsg_mpi.problems.setting import Setting
from lrsg_mpi.results.error_model import ROUNDING_FLOOR
from lrsg_mpi.stochastic.factors import Factor

_FORMS = (Form.DIFFUSION, Form.REACTION, Form.BOUNDARY_MASS)
_PROBES = (8, 32)  # in the basis, and in its margin
_BEYOND_MARGIN = 1.1  # for the sketch's noise, and the polynomials that it does not reach
_MOST_UNDERSTATEMENT = 4.0  # of an error, by a solve with the mean in place of the random operator


class EnergyNorm:
    """`integral a |grad v|^2 + reaction v^2`, and `convection v^2` on the boundary. All here is collective.

    Blocks have a row for each of the `nodes`, which this process owns.
    """

    def __init__(self, setting: Setting, nodes: Array) -> None:
        self.group, self._nodes = setting.group, nodes
        laws = [variable.distribution for variable in setting.bound.model.variables]
        means = [(t.factor.expectation(laws), t) for t in setting.terms if t.form in _FORMS and not t.output]
        terms = [replace(term, factor=Factor.constant(mean)) for mean, term in means if mean]
        space, _ = setting.space.around(np.ones(len(setting.space.nodes), dtype=bool))
        matrices = Matrices(space, terms, laws)
        with self.group.together():
            integrate(space, Rule(setting.rule.gauss_points, []), [matrices])
        assembly, size = matrices.assembly, len(space.nodes)
        # The last row serves the nodes that are in no cell.
        entries = assembly.values[:, 0], assembly.columns, np.append(assembly.indptr, assembly.indptr[-1])
        self._matrix = sp.csr_matrix(entries, shape=(size + 1, size))[space.local(nodes)]
        self._columns = space.nodes
        sums, sizes = (np.asarray(m.sum(axis=1)).ravel() for m in (self._matrix, abs(self._matrix)))
        self.masses = np.where(sums > 1e-13 * sizes, sums, 0.0)  # a negative reaction is left out
        self.stiffness = self.group.total(sizes.sum()) / self.group.total(len(nodes))

    def shares(self, block: Array) -> Array:
        """Each node's share in the sum of the columns' squared norms. Differences keep an offset out."""
        matrix, around = self._matrix, fetched(self.group, self._nodes, block, self._columns)
        rows = np.repeat(np.arange(len(block)), np.diff(matrix.indptr))
        steps = np.zeros(len(rows))
        for own, others in zip(block.T, around.T, strict=True):
            steps += np.square(own[rows] - others[matrix.indices])
        within = self.masses * np.einsum("ij,ij->i", block, block)
        return within - np.bincount(rows, matrix.data * steps, len(block)) / 2

    def gram(self, block: Array) -> Array:
        """The inner products of the columns."""
        return self.group.sum(
            block.T @ (self._matrix @ fetched(self.group, self._nodes, block, self._columns))
        )

    def __call__(self, block: Array) -> float:
        """The root of the sum of the columns' squared norms."""
        return math.sqrt(max(self.group.total(self.shares(block).sum()), 0.0))

    def without_offset(self, whole: LowRank, rows: int) -> float:
        """The norm of a solution with orthonormal z, less an offset such as 293 K if that lowers it.

        The offset is the constant nearest to it within the range of the Dirichlet data.
        """
        group, mean = self.group, whole.y @ whole.z[0]
        offset = group.total(self.masses @ mean) / (group.total(self.masses.sum()) or 1.0)
        high, low = (group.max(side[rows:].max(initial=-np.inf)) for side in (mean, -mean))
        offset = min(max(offset, -low), high) if np.isfinite(high) else offset
        saving = group.total(self.masses @ (offset * (2 * mean - offset)))
        floor = ROUNDING_FLOOR * group.max(np.abs(mean).max(initial=0)) * math.sqrt(self.stiffness)
        return max(math.sqrt(max(self(whole.y) ** 2 - max(saving, 0.0), 0.0)), floor, 1e-150)


def energy_survey(comparison: Comparison, norm: EnergyNorm) -> Survey:
    """The difference of the two meshes in the fine one's `norm`. Collective."""
    group, parts, difference = comparison.group, comparison.fine.bench.parts, comparison.difference
    shares = norm.shares(difference)
    size = math.sqrt(max(group.total(shares.sum()), 0.0))
    scale = norm.without_offset(LowRank(comparison.carried.y + difference, comparison.carried.z), parts.rows)
    of_mean = norm(difference @ comparison.carried.z[:1].T)
    nodal = on_root(group, parts.nodes, np.abs(shares), parts.n_x)
    return Survey(
        {ENERGY: Reading([scale], [of_mean], [size], size, 1e-4 * scale, scale)},
        {ENERGY: comparison.by_coarse_cell(nodal)} if group.is_root else {},
    )


def stochastic_errors(bench: Workbench, norm: EnergyNorm, whole: LowRank, rms: Array) -> tuple[float, float]:
    """The energy norms of the errors from the iteration and the rank, and from the basis. Collective.

    They are random sketches of `K^-1 R`, in the basis and in its margin. The mean K can understate them, so
    they are enlarged until they explain `rms`, the solve's own estimate of the error at each local node.
    """
    group, parts, chaos = bench.group, bench.parts, bench.chaos
    assert chaos is not None
    y = whole.y[: parts.rows]
    lengths = np.sqrt(group.sum(np.einsum("ij,ij->j", y, y)))

    def probes() -> list[Array]:
        margin = first_margin(parts, chaos, whole.z, lengths)[1] if chaos.variables else None
        couplings = Couplings.between(parts, margin.chaos if margin else chaos, chaos)
        inside = _sketch(chaos.size, _PROBES[0])
        beyond = _sketch(couplings.size - chaos.size, _PROBES[1]) / math.sqrt(
            margin.coverage if margin else 1
        )
        omega = np.block(
            [
                [inside, np.zeros((len(inside), beyond.shape[1]))],
                [np.zeros((len(beyond), inside.shape[1])), beyond],
            ]
        )
        return [couplings.sandwiched(whole.z, omega), couplings.loads.T @ omega, np.array(inside.shape[1])]

    couplings, loads, first = group.decide(probes)
    errors = bench.solver.solve(residual_along(bench.operator, y, couplings, loads))[: parts.rows]
    found, known = group.sum(np.array([np.vdot(errors, errors), rms[: parts.rows] @ rms[: parts.rows]]))
    gain = min(max(math.sqrt(known / found), 1.0), _MOST_UNDERSTATEMENT) if found else 1.0
    gain *= _BEYOND_MARGIN
    errors = np.pad(errors, ((0, len(parts.fixed_nodes)), (0, 0)))
    return gain * norm(errors[:, :first]), gain * norm(errors[:, first:])


def _sketch(size: int, columns: int) -> Array:
    """A matrix that keeps the Frobenius norm of what it multiplies, exactly or on average."""
    if size <= columns:
        return np.eye(size)
    return np.random.default_rng(0).choice([-1.0, 1.0], (size, columns)) / math.sqrt(columns)
