"""The arithmetic of benchmarks/scaling_model.py, against Amdahl's law."""

import importlib

import pytest
from cluster_support import ROOT
from support import run_command


@pytest.fixture
def scaling(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("scaling_model")


def model(scaling, fixed=0.0, alone=0.0, file_bytes=0):
    return scaling.Model(fixed, 1e-5, alone, file_bytes, scaling.Traffic(1000, 0, 0, 0, 0))


def test_a_serial_share_bounds_the_efficiency(scaling):
    assert model(scaling, alone=1e-5 / 63).reach(64) == "never: at most 50%"


def test_a_fixed_part_is_outgrown(scaling):
    # (1 + w) / (64 + w) = 0.7 at w = 146 seconds of shared work
    assert model(scaling, fixed=1.0).reach(64) == "15 million nodes"


def test_one_writer_costs_its_link_and_its_disk(scaling):
    seconds = model(scaling, file_bytes=600).seconds
    assert seconds(1e7, 64, all_write=False) - seconds(1e7, 64) == pytest.approx(0.5 + 3 - 0.3)


@pytest.mark.slow
def test_the_model_is_fitted_to_real_runs():
    arguments = ["--nodes", 20_000, "--processes", 2, "--kinds", "file"]
    job = run_command(*arguments, program=[ROOT / "benchmarks" / "scaling_model.py"], timeout=230)
    assert job.returncode == 0 and job.stdout.count("| file |") == 5, job.stderr
