"""Finding what a stochastic basis lacks, by a randomised SVD of a sample of the residual's rows.

The range finder is that of Halko, Martinsson and Tropp (SIAM Review 53, 2011).
"""

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.bases import complement, random_complement, spatial_complement
from lrsg_mpi.linalg.tensor import Tensor, residual_tensor
from lrsg_mpi.solvers.projected import ProjectedProblem, precision_for

_RANK_EXPONENT = 0.3  # ranks grow like the residual to the minus this: they double for each digit
_MOST_GROWTH = 3  # times the rank: directions further down would be found better after a correction
_FEWEST = 8  # columns added at once: fewer would not pay for another round
_OVERSAMPLING = 1.25  # more trial columns find better directions, and so fewer will do
_FIRST_TRY = 48  # trial columns at least, where a guess at many more may prove too generous
_HELD_OUT = 8  # random columns that measure what the trial ones miss
_ROWS_PER_COLUMN = 8  # with fewer, directions fit the sampled rows and not the others


def likely_lacking(problem: ProjectedProblem, allowed: float) -> int:
    """A generous guess at the columns that would bring the residual outside Z down to `allowed`."""
    growth = min((problem.outside / allowed) ** _RANK_EXPONENT - 1, _MOST_GROWTH)
    # Each term brings a direction of its own, even to the mean alone.
    return max(round(problem.rank * growth), problem.operator.terms - problem.rank, 2 * _FEWEST)


def samples_all_rows(problem: ProjectedProblem, columns: int) -> bool:
    """Whether the rows that show this many columns, with their neighbours, are the whole grid. Collective."""
    operator = problem.operator
    return _ROWS_PER_COLUMN * columns * operator.group.max(operator.costs.stencil) > operator.all_rows


def lacking_directions(problem: ProjectedProblem, most: int, allowed: float) -> Array:
    """The fewest orthonormal columns outside Z, up to `most`, that leave only `allowed` of the residual."""
    group, z = problem.operator.group, problem.solution.z
    widest = min(round(_OVERSAMPLING * most) + _FEWEST, len(z) - problem.rank)
    trials = widest if widest < 2 * _FIRST_TRY else max(_FIRST_TRY, widest // 4)
    while True:
        residual, span, missed = _find_range(problem, trials)
        if missed <= allowed**2 or trials == widest:
            break
        trials = min(2 * trials, widest) if missed <= (3 * allowed) ** 2 else widest
    weights = residual.transpose_times(span) / problem.operator.rhs_norm

    def choose() -> list[Array]:
        lacking = _outside(z, weights)
        if not lacking.any() or not np.isfinite(lacking).all():
            return [random_complement(z, min(most, _FEWEST), problem.rank)]
        squares, vectors = np.linalg.eigh(lacking.T @ lacking)
        needed = np.count_nonzero(missed + np.cumsum(squares) > allowed**2)
        chosen = vectors[:, ::-1][:, : min(max(needed, _FEWEST), most)]
        return [complement(z, lacking @ chosen.copy())]  # NumPy passes no reversed view to BLAS

    return group.decide(choose)[0]


def _find_range(problem: ProjectedProblem, trials: int) -> tuple[Tensor, Array, float]:
    """Sampled rows of the residual, a basis for their part outside Z, and the square of what it misses."""
    group, z = problem.operator.group, problem.solution.z
    sampled = problem.operator.sampled(problem.sample(_ROWS_PER_COLUMN * trials, outside=True))
    residual, dtype = residual_tensor(sampled, problem.solution), precision_for(sampled, 3 * problem.outside)

    def draw() -> list[Array]:
        random = np.random.default_rng(problem.rank).standard_normal((len(z), trials + _HELD_OUT))
        return [_outside(z, random) / sampled.rhs_norm]

    sketch = residual.times(group.decide(draw)[0], dtype).astype(np.float64)
    span = spatial_complement(sketch[:, :0], sketch[:, :trials], group)
    held_out = sketch[:, trials:] - span @ group.sum(span.T @ sketch[:, trials:])
    return residual, span.astype(dtype), group.total(np.vdot(held_out, held_out)) / _HELD_OUT


def _outside(z: Array, columns: Array) -> Array:
    return columns - z @ (z.T @ columns)
