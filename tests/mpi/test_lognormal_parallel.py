"""A lognormal field on several processes."""

import numpy as np
import pytest
from lognormal_truth import FEW, TURNED, aquifer, check, flow_cell, lognormal

from lrsg_mpi import sample_exact
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.selection import group_of
from lrsg_mpi.verification import exact

pytestmark = pytest.mark.mpi


def test_the_fits_do_not_depend_on_the_processes(comm):
    shared, alone = (
        aquifer(lognormal(1, TURNED), 4, leakage=2e-7)[0].discretise(g) for g in (group_of(comm), Group())
    )
    xi, rows = np.cos(np.arange(len(alone.variables))), np.argsort(alone.row_nodes)
    own = rows[np.searchsorted(alone.row_nodes[rows], shared.row_nodes)]
    assert len(shared.factors) == len(alone.factors) and shared.warnings == alone.warnings
    assert shared.loads.at(xi) == pytest.approx(alone.loads.at(xi)[own], rel=1e-6, abs=1e-12)


def test_a_solve_and_exact_samples_on_shared_nodes(comm, shared_path, monkeypatch):
    monkeypatch.setattr(exact, "_WHOLE_PROBLEM", 0)
    problem, reference = flow_cell(lognormal(0.5, FEW), 12, source=1)
    check(problem, reference, count=512, accuracy=0.03, comm=comm).save(shared_path / "cell.h5")
    rows = np.random.default_rng(0).standard_normal((2, 6))
    found = sample_exact(shared_path / "cell.h5", parameters=rows, comm=comm)
    truth = np.array([*reference.samples(problem.expansion.modes, rows)])
    assert found.values["right"] == pytest.approx(truth[:, -2], rel=3e-3)
