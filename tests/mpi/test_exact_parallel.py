"""Exact samples on several processes, which share the samples or the nodes."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from result_support import clay_head, clay_walls, rod, rod_solution

from lrsg_mpi import solve
from lrsg_mpi.cli.main import main
from lrsg_mpi.verification import exact

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("whole_problem", [0, 10**9], ids=["nodes", "samples"])
def test_only_rank_0_needs_the_file(comm, shared_path, monkeypatch, capsys, whole_problem):
    monkeypatch.setattr(exact, "_WHOLE_PROBLEM", whole_problem)
    path = shared_path / "out.h5"
    solve(rod(degree=1), comm=comm, method="pgd", max_iterations=1).save(path)
    seen = path if comm.rank == 0 else shared_path / "elsewhere.h5"
    rows = np.array([[0.4, 0, 2], [-2, 0, 2], [-0.999, 0.5, 1]])  # the last is too far off for the mean's AMG
    with pytest.warns(RuntimeWarning, match="1 of 3 rows, first at row 2"):
        found = exact.sample_exact(seen, parameters=rows, comm=comm)
    assert_allclose(found.values["middle"], rod_solution(0.5, *rows.T) * [1, np.nan, 1], rtol=1e-9)

    assert main(["sample", str(path), "--exact", "--samples", "2", "--json"]) == 0
    text, alone = capsys.readouterr().out, exact.sample_exact(path, 2)
    if comm.rank == 0:
        mean = json.loads(text)["quantities"]["middle"]["mean"]["value"]
        assert mean == pytest.approx(alone.mean["middle"].value, rel=1e-9)
    else:
        assert text == ""


@pytest.mark.slow
def test_shared_nodes_with_contrast_and_an_offset(comm, shared_path, monkeypatch):
    monkeypatch.setattr(exact, "_WHOLE_PROBLEM", 0)
    path = shared_path / "out.h5"
    solve(clay_walls(20, wall=293, degree=1), comm=comm, method="pgd", max_iterations=1).save(path)
    found = exact.sample_exact(path, 2, comm=comm)
    assert_allclose(found.values["head"] - 293, clay_head(found.parameters[:, 0]), atol=1e-5)
