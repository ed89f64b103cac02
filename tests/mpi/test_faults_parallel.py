import gc
import hashlib
import signal

import numpy as np
import psutil
import pytest
from cluster_support import distance

from lrsg_mpi import ConvectionDiffusion, Diffusion, InputError, Interrupted, load, solve
from lrsg_mpi.backends.failure import fail_together
from lrsg_mpi.backends.selection import group_of
from lrsg_mpi.options import METHODS
from lrsg_mpi.storage.signals import STOP_SIGNALS

pytestmark = pytest.mark.mpi
PROBLEM = Diffusion(level=5, terms=3, degree=2)


@pytest.fixture(scope="module")
def alone():
    return solve(PROBLEM, backend="serial")


@pytest.mark.parametrize("number", STOP_SIGNALS)
def test_a_signal_to_one_process_stops_all(comm, shared_path, monkeypatch, alone, number):
    from lrsg_mpi.solvers.monitor import Monitor

    def say(_monitor, text, _fraction=None):
        if text.startswith("iteration 2") and comm.rank == comm.size - 1:
            signal.raise_signal(number)

    path = shared_path / "checkpoint"
    with monkeypatch.context() as patch, pytest.raises(Interrupted, match=f"{number.name} after iteration 2"):
        patch.setattr(Monitor, "say", say)
        solve(PROBLEM, comm=comm, checkpoint=path)
    fewer = comm.Split(comm.rank > 0 or comm.size == 1)
    if comm.rank > 0 or comm.size == 1:
        saved = solve(PROBLEM, comm=fewer, checkpoint=path, max_iterations=2)
        assert saved.residual < 1e-3, "each row must come back to its node"
        assert distance(solve(PROBLEM, comm=fewer, checkpoint=path), alone) < 1e-4
    fewer.Free()


def test_all_refuse_another_problems_checkpoint(comm, shared_path):
    solve(Diffusion(level=1), comm=comm, checkpoint=shared_path / "checkpoint")  # fewer rows than processes
    assert solve(Diffusion(level=1), comm=comm, checkpoint=shared_path / "checkpoint").converged
    with pytest.raises(InputError, match="another problem"):
        solve(PROBLEM, comm=comm, checkpoint=shared_path / "checkpoint")


def test_an_error_on_all_processes_is_raised_on_all(comm):
    group = group_of(comm)
    with pytest.raises(KeyError), fail_together(group), fail_together(group):
        raise KeyError
    assert group.total(1) == comm.size


def test_numpys_numbers_travel_as_pythons(comm):
    group, values = group_of(comm), [np.int64(3), np.float32(0.5), np.bool_(True)]
    assert group.allgather(values) == [group.from_root(lambda: values)] * comm.size
    assert list(map(type, group.from_root(lambda: values))) == [int, float, bool]


def test_a_fault_in_rank_0s_coarse_stage_reaches_all(comm, monkeypatch):
    monkeypatch.setattr("lrsg_mpi.solvers.driver.coarse_basis", lambda *_: 1 / 0)
    with pytest.raises((ZeroDivisionError, RuntimeError), match="division by zero"):
        solve(PROBLEM, comm=comm)


@pytest.mark.parametrize("kind", [Diffusion, ConvectionDiffusion])
@pytest.mark.parametrize("level", [1, 5])
def test_processes_without_rows_on_any_level(comm, kind, level):
    problem = kind(level=level, terms=3, degree=2)
    crowded = "-pc_gamg_process_eq_limit 400 -pc_gamg_coarse_eq_limit 20" if level > 1 else ""
    shared = solve(problem, comm=comm, petsc_options=crowded)
    assert shared.converged and distance(shared, solve(problem, backend="serial")) < 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_replicated_results_agree_although_lapack_does_not(comm, monkeypatch, method):
    """Each process gets other last bits and other signs from LAPACK, as on nodes with different CPUs."""
    random = np.random.default_rng(comm.rank)

    def blur(array):
        return array * (1 + 4e-16 * random.standard_normal(np.shape(array)))

    def signs(count):
        return random.choice([-1.0, 1.0], count)

    originals = {name: getattr(np.linalg, name) for name in ("eigh", "svd", "qr", "inv", "pinv", "solve")}

    def eigh(matrix):
        values, vectors = originals["eigh"](matrix)
        return blur(values), blur(vectors) * signs(len(values))

    def blurred(name):
        def call(*args, **options):
            result = originals[name](*args, **options)
            return tuple(map(blur, result)) if isinstance(result, tuple) else blur(result)

        return call

    for name in originals:
        monkeypatch.setattr(np.linalg, name, eigh if name == "eigh" else blurred(name))
    solution = solve(Diffusion(level=4, terms=3, sigma=0.1), comm=comm, method=method, coarse_level=1)
    state = repr((solution.history, solution.status)).encode() + solution.z.tobytes()
    assert len(set(group_of(comm).allgather(hashlib.sha256(state).hexdigest()))) == 1


@pytest.mark.parametrize("count", [12, pytest.param(200, marks=pytest.mark.slow)])
def test_many_solves_on_a_sub_communicator_leave_nothing_behind(comm, count):
    def next_handle():
        """Handles are reused, so a leaked communicator moves the next one."""
        probes = [comm.Dup() for _ in range(20)]
        handles = {probe.py2f() for probe in probes}
        for probe in probes:
            probe.Free()
        return handles

    def solves(count):
        for number in range(count):
            half = comm.Split(comm.rank // 2)
            assert solve(Diffusion(level=4, terms=2, degree=1), comm=half, tol=1e-3).converged
            half.Free()
            if number % 20 == comm.rank:  # never at the same moment on two processes
                gc.collect()
        gc.collect()
        return psutil.Process().memory_info().rss, next_handle()

    (memory, handles), (later_memory, later_handles) = solves(3), solves(count)
    assert len(later_handles - handles) < 10
    assert later_memory - memory < 4e6


def test_messages_longer_than_a_count_travel_in_pieces(comm, shared_path, monkeypatch, alone):
    monkeypatch.setattr("lrsg_mpi.backends.mpi_group.MESSAGE_BYTES", 128)
    solve(PROBLEM, comm=comm, checkpoint=shared_path / "checkpoint").save(shared_path / "result.h5")
    assert distance(load(shared_path / "result.h5"), alone) < 1e-4
    assert distance(solve(PROBLEM, comm=comm, checkpoint=shared_path / "checkpoint"), alone) < 1e-4


@pytest.mark.parametrize("slack", [0, -1])
def test_rows_times_rank_may_exceed_petscs_indices(comm, monkeypatch, slack):
    from lrsg_mpi.backends.petsc import PetscBackend

    problem, rows = Diffusion(level=5), 31**2
    reference = solve(problem, comm=comm)
    monkeypatch.setattr(PetscBackend, "largest_index", rows * reference.history[0].rank + slack)
    assert np.allclose(solve(problem, comm=comm).y, reference.y, rtol=0, atol=1e-9)


def test_a_matrix_beyond_petscs_indices_is_refused_before_the_solve(comm, monkeypatch):
    from lrsg_mpi.backends.petsc import PetscBackend

    lines = []
    monkeypatch.setattr(PetscBackend, "largest_index", 31**2 - 1)
    with pytest.raises(InputError, match="64-bit"):
        solve(PROBLEM, comm=comm, progress=lambda text, _: lines.append(text))
    assert "coarse stage" not in lines
