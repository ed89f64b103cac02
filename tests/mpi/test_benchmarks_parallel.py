"""The benchmarks on PETSc, on however many processes the run has."""

import h5py
import numpy as np
import pytest
from benchmark_checks import METHODS, benchmark, check_against_dense_solve, whole

from lrsg_mpi import ConvectionDiffusion, Diffusion, InputError, solve

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("nu", [None, 1 / 50])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_matches_a_dense_kronecker_solve(method, nu, comm):
    summary = check_against_dense_solve(method, nu, comm).as_dict()
    assert (summary["backend"], summary["processes"]) == ("petsc", comm.size)


@pytest.mark.parametrize("nu", [None, 1 / 20, 1 / 600])
def test_result_and_file_agree_with_the_embedded_backend(nu, comm, shared_path):
    problem = benchmark(nu, level=6, terms=5)
    alone, shared = solve(problem, tol=1e-7), solve(problem, comm=comm, tol=1e-7, coarse_level=2)
    assert shared.converged
    shared.save(shared_path / "out.h5")
    with h5py.File(shared_path / "out.h5", locking=False) as file:
        stored = file["solution/Y"][:] @ file["solution/Z"][:].T
    assert np.abs(stored - whole(alone, 65**2)).max() < 1e-5 * np.abs(stored).max()


@pytest.mark.parametrize("method", METHODS)
def test_more_processes_than_rows(method, comm):
    problem = Diffusion(level=1, terms=2)
    assert np.allclose(
        whole(solve(problem, comm=comm, method=method), 9, comm), whole(solve(problem), 9), atol=1e-6
    )


@pytest.mark.parametrize("nu", [None, 1 / 50])
@pytest.mark.parametrize(
    ("options", "by_columns"),
    [
        ("-pc_type redundant -redundant_pc_type lu", True),
        ("-pc_type bjacobi -sub_pc_type ilu", True),
        ("-mg_levels_ksp_max_it 3", True),
        ("-pc_gamg_threshold 0.01", False),
    ],
)
def test_petsc_options_choose_the_preconditioner(options, by_columns, nu, comm):
    summary = check_against_dense_solve("multilevel", nu, comm, petsc_options=options).as_dict()
    assert any("column by column" in note for note in summary["notes"]) == by_columns
    assert not summary["warnings"]


def test_hypre(comm):
    solve(Diffusion(level=1), comm=comm)
    from petsc4py import PETSc

    if PETSc.Sys.hasExternalPackage("hypre"):
        check_against_dense_solve("multilevel", None, comm, petsc_options="-pc_type hypre")
    else:
        with pytest.raises(InputError, match="hypre"):
            solve(Diffusion(level=4), comm=comm, petsc_options="-pc_type hypre")


def test_no_option_is_silently_ignored(comm, monkeypatch):
    monkeypatch.setenv("PETSC_OPTIONS", "-pc_gamg_treshold 0.1")
    warning = " ".join(solve(Diffusion(level=5), comm=comm, petsc_options="-typo 3").as_dict()["warnings"])
    assert "-pc_gamg_treshold" in warning and "-typo" in warning
    with pytest.raises(InputError, match="nonesuch"):
        solve(Diffusion(level=4), comm=comm, petsc_options="-pc_type nonesuch")


def test_an_options_file_reaches_the_preconditioner(comm, tmp_path):
    (tmp_path / "options").write_text("# a comment\n-pc_type jacobi  # and another\n")
    summary = solve(
        Diffusion(level=4), comm=comm, petsc_options=f"-options_file {tmp_path}/options"
    ).as_dict()
    assert any("column by column" in note for note in summary["notes"]) and not summary["warnings"]


def test_options_do_not_outlive_their_solve(comm):
    solve(Diffusion(level=4), comm=comm, petsc_options="-pc_type jacobi")
    from petsc4py import PETSc

    assert not [name for name in PETSc.Options().getAll() if name.startswith("lrsg_")]


@pytest.mark.parametrize("problem", [Diffusion(level=5, sigma=1), ConvectionDiffusion(level=5, sigma=2)])
def test_an_indefinite_system_is_refused_on_all_processes(problem, comm):
    with pytest.raises(InputError, match="not positive definite"):
        solve(problem, comm=comm)
