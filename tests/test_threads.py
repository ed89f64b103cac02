import os
import sys

import pytest
import scipy.linalg  # noqa: F401  (loads both copies of BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

from lrsg_mpi import Diffusion, solve
from lrsg_mpi.backends.threads import default_thread_environment, limited_threads


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    clean = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    monkeypatch.setattr(os, "environ", clean)
    with threadpool_limits(2, user_api="blas"):
        yield clean


def most_threads():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def test_threads_are_limited_for_the_solve_only():
    during = set()
    solve(Diffusion(level=3), backend="serial", progress=lambda *_: during.add(most_threads()))
    assert during == {1}
    assert most_threads() == 2


@pytest.mark.parametrize("names", [["OMP"], ["OPENBLAS", "MKL", "BLIS"]])
def test_the_users_setting_wins(environment, names):
    environment.update({f"{name}_NUM_THREADS": "2" for name in names})
    with limited_threads():
        assert most_threads() == 2


def test_the_command_line_fills_in_only_what_is_unset(environment, monkeypatch):
    default_thread_environment()
    assert "OPENBLAS_NUM_THREADS" not in environment, "too late, since NumPy is loaded"
    environment["MKL_NUM_THREADS"] = "8"
    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, "numpy")
        default_thread_environment()
    assert (environment["OPENBLAS_NUM_THREADS"], environment["MKL_NUM_THREADS"]) == ("1", "8")
