"""Usage: mpirun -n N python scripts/mpi_pytest.py FOLDER [PYTEST OPTIONS]

`pytest --with-mpi tests/mpi`, for scripts/test. Rank 0 prints and the other ranks log to FOLDER.
A skipped test fails the run. Each rank that passes leaves FOLDER/passed-RANK.
"""

import os
import sys
from pathlib import Path

import pytest
from mpi4py import MPI


class Skips:
    def __init__(self) -> None:
        self.tests: list[str] = []

    def pytest_collectreport(self, report: pytest.CollectReport | pytest.TestReport) -> None:
        if report.skipped:
            self.tests.append(report.nodeid)

    pytest_runtest_logreport = pytest_collectreport


def main(folder: Path, options: list[str]) -> int:
    rank = MPI.COMM_WORLD.Get_rank()
    if rank > 0:
        with (folder / f"rank-{rank}.log").open("w") as log:
            os.dup2(log.fileno(), sys.stdout.fileno())
    skips = Skips()
    status = pytest.main(
        ["--with-mpi", "--color=no", "-p", "no:cacheprovider", *options, "tests/mpi"], plugins=[skips]
    )
    if skips.tests:
        print("MPI tests must run on any number of processes, but these were skipped:", *skips.tests)
        return 1
    if status == 0:
        (folder / f"passed-{rank}").touch()
    return status


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2:]))
