"""The samplers that lrsg_mpi is compared with solve the same problems, and converge."""

import importlib
import itertools
from pathlib import Path

import numpy as np
import pytest
from lognormal_truth import SMOOTH, flow_cell, lognormal


@pytest.fixture
def counts(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module("sample_counts")


def test_a_sample_is_scikit_fems(counts):
    sampler, (_, reference) = counts.Sampler("flow-cell", 3, 2), flow_cell(lognormal(1, SMOOTH), 8)
    germs = np.cos(np.arange(30))
    (truth,), found = reference.samples(sampler.modes, germs[None]), sampler.solve(germs)
    assert found == pytest.approx([*truth[np.lexsort(reference.basis.doflocs)], truth[-2]], abs=1e-10)


@pytest.mark.parametrize("family", ["Gauss", "Leja"])
def test_a_sparse_grid_reaches_the_galerkin_solution(counts, family, tmp_path, monkeypatch):
    monkeypatch.setattr(counts, "COARSE", 3)
    truth = counts.moments_of(counts.galerkin("headline", tmp_path, 1e-4))
    grids = counts.SparseGrid(counts.Sampler("headline", 3, 2), family).errors(truth)
    errors = [error for _, error in itertools.takewhile(lambda grid: grid[0] < 500, grids)]
    assert errors[0] > 1e-3 and min(errors) < 2e-4
