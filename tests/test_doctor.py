import json
from types import SimpleNamespace

import numpy as np
import pytest

from lrsg_mpi.cli import diagnosis
from lrsg_mpi.cli.main import main


def test_a_working_installation_is_healthy(capsys):
    assert main(["doctor", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    topics = {finding["topic"] for finding in report["findings"]}
    assert report["healthy"] and topics >= {"PETSc", "processes", "BLAS threads", "kernel cache"}


def test_a_fault_is_printed_with_its_remedy(monkeypatch, capsys):
    def broken():
        raise ImportError("libLLVM.so is missing")

    monkeypatch.setattr(diagnosis, "_kernel_cache", broken)
    assert main(["doctor"]) == 2
    fault, remedy = capsys.readouterr().out.split("FAULT")[1].splitlines()[:2]
    assert "libLLVM.so is missing" in fault and "Remedy: Reinstall" in remedy


@pytest.mark.parametrize(
    ("answer", "library", "verdict"),
    [
        ("mpirun (Open MPI) 4.1.4", "Open MPI v4.1.4", "ok"),
        ("HYDRA build details:", "Open MPI v4.1.4", "fault"),
        ("mpiexec (OpenRTE) 4.1.4", "MPICH Version: 4.0", "fault"),
        ("something else", "MPICH Version: 4.0", "warning"),
    ],
)
def test_the_launcher_on_path_is_compared_with_the_library(tmp_path, monkeypatch, answer, library, verdict):
    (tmp_path / "mpirun").write_text(f"#!/bin/sh\necho '{answer}'\n")
    (tmp_path / "mpirun").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    finding = diagnosis._launcher(library)
    assert (finding.verdict, bool(finding.remedy)) == (verdict, verdict != "ok")


@pytest.mark.parametrize(
    ("scalar", "version", "verdict"),
    [(np.float64, (3, 18, 0), "ok"), (np.complex128, (3, 22, 0), "fault"), (np.float64, (3, 15, 5), "fault")],
)
def test_petsc_must_be_recent_and_real(scalar, version, verdict):
    petsc = SimpleNamespace(
        ScalarType=scalar, IntType=np.int64, Sys=SimpleNamespace(getVersion=lambda: version)
    )
    (finding,) = diagnosis.describe_petsc(petsc)
    assert finding.verdict == verdict and "64-bit" in finding.text


@pytest.mark.parametrize(
    ("processes", "warned"),
    [
        ([("a", [0], 1), ("a", [1], 1), ("b", [0], 1)], set()),
        ([("a", [0, 1, 2, 3], 2), ("a", [0, 1, 2, 3], 2)], set()),
        ([("a", [0, 1], 2), ("a", [0, 1], 2)], {"BLAS threads"}),
        ([("a", [0], 1), ("b", [0], 1), ("b", [0], 1)], {"processes"}),
    ],
)
def test_crowded_cores_are_noticed(processes, warned):
    findings = diagnosis.describe_placement([[*process, 8e9] for process in processes])
    assert {finding.topic for finding in findings if finding.remedy} == warned
