"""How far dividing by a lognormal field moves the statistics, from a few solves in both forms."""

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Backend
from lrsg_mpi.backends.group import Group
from lrsg_mpi.problems.discretisation import Discretisation, FormulaOutput
from lrsg_mpi.results.parameters import draw, germs
from lrsg_mpi.verification.exact_solves import ExactSolver
from lrsg_mpi.verification.realisations import Realisations

_SAMPLES, _SAMPLES_WHEN_SMALL = 16, 48
_SMALL = 2000  # nodes
_NO_SPREAD = 1e-8  # of a value's size


def form_warnings(problem: Discretisation, accuracy: float | None, backend: Backend) -> list[str]:
    """A sentence if the divided and the symmetric form differ by more than `accuracy`. Collective."""
    if problem.realise is None or accuracy is None or problem.most_form_gap <= accuracy:
        return []
    gaps = _gaps(problem, backend)
    worst = max(gaps, key=gaps.__getitem__, default="")
    if not worst or gaps[worst] <= accuracy:
        return []
    return [
        f"The mesh is too coarse for the lognormal field at this accuracy. The solver divides the equation "
        f"by the field, and on this mesh that moves the statistics of {worst} by roughly "
        f"{100 * gaps[worst]:.2g}% of the spread from those of `lrsg sample --exact`. The estimated errors "
        "leave that out. Refine the mesh, or use order 2 or --adapt-mesh."
    ]


def _gaps(problem: Discretisation, backend: Backend) -> dict[str, float]:
    """For u and each quantity that is no formula. Both forms get the same rows, so few are enough."""
    group, chaos = backend.group, problem.chaos(0)
    assert chaos is not None
    count = _SAMPLES_WHEN_SMALL if problem.n_x <= _SMALL else _SAMPLES
    (rows,) = group.decide(lambda: [np.concatenate(list(draw(chaos, count, 0)))])
    found = []
    for solver, form in (
        (ExactSolver(problem, backend), Realisations.of),
        (ExactSolver.for_true(problem, backend), Realisations.true),
    ):
        batches = []
        for batch in np.array_split(rows, -(-count // solver.batch)):
            xi = germs(problem.variables, batch)
            variables = {variable.name: batch[:, i] for i, variable in enumerate(problem.variables)}
            cases = form(problem, xi)
            u = solver.solve(cases).u
            batches.append(np.vstack([u, cases.dirichlet, cases.values(u, xi, variables, group, {})]))
        found.append(np.hstack(batches))
    nodes = len(problem.nodes)
    solved = group.sum(~np.isfinite(found)[:, :nodes].all(axis=(0, 1))) == 0
    if solved.sum() < count / 2:
        return {}
    both = np.array(found)[:, :, solved]
    gaps = {"u": _gap(both[:, :nodes], group)}
    for row, (name, output) in enumerate(problem.outputs.items(), nodes):
        if not isinstance(output, FormulaOutput):  # its terms may cancel, and leave no spread to compare with
            gaps[repr(name)] = _gap(both[:, row : row + 1], group)
    return gaps


def _gap(both: Array, group: Group) -> float:
    """`both` is (2 forms, values, samples). In the measure of the accuracy."""
    means, stds = both.mean(axis=2), both.std(axis=2)
    miss = group.max(np.abs([means[0] - means[1], stds[0] - stds[1]]).max(initial=0))
    spread, size = (group.max(np.abs(part).max(initial=0)) for part in (stds, means))
    return miss / spread if spread > _NO_SPREAD * size else 0.0
