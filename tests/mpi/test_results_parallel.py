"""Results whose rows are spread over processes, some of which have none."""

import json
import resource
import signal

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from result_support import circle_solution, linear_solution, mesh_record, rod, rod_solution, solution_of

from lrsg_mpi import Dirichlet, InputError, Mesh, PDEProblem, RandomField, Uniform, load, solve, verify
from lrsg_mpi.backends.selection import group_of
from lrsg_mpi.cli.main import main
from lrsg_mpi.storage import hdf

pytestmark = pytest.mark.mpi


@pytest.fixture(params=["dealt", "root has none"])
def spread(request, comm):
    """`linear_solution`, with its nodes shuffled over the processes."""
    whole, nodes = linear_solution(), np.array([4, 0, 5, 2, 1, 3])
    if request.param == "dealt":
        nodes = nodes[comm.rank :: comm.size]
    elif comm.rank < comm.size - 1:
        nodes = nodes[:0]
    where = {"nodes": nodes, "n_x": 6, "group": group_of(comm), "record": mesh_record("mixed")}
    return solution_of(
        whole.y[nodes], whole.z, whole._result.chaos, functionals={"origin": 1.0 * (nodes == 0)}, **where
    )


def test_fields_are_local_and_quantities_are_shared(spread):
    x, y = spread.points().T
    assert_array_equal(np.column_stack([x, y]), mesh_record("mixed").points[spread.nodes])
    assert_allclose(spread.mean(), 1 + y + 2 * x)
    assert_allclose(spread.sobol_total()[:, 1], 1 / (x**2 + 1))
    assert_allclose(spread.covariance((1.5, 0.5)), (1.5 * x + 1) / 3)
    assert_allclose(spread.evaluate([3, 1]), 2 + y + 3 * x)
    assert spread.as_dict() == linear_solution().as_dict()
    with pytest.raises(InputError, match="outside the mesh"):
        spread.at((5, 5))


def test_the_file_is_the_same_on_any_number_of_processes(spread, comm, shared_path, monkeypatch):
    monkeypatch.setattr(hdf, "CHUNK_BYTES", 2 * 3 * 8)
    path, whole = shared_path / "out.h5", linear_solution()
    spread.save(path)
    assert_array_equal(load(path).y, whole.y)
    wanted = np.array([5, comm.rank, 5, 0])[: 4 * comm.rank or 1]
    assert_array_equal(hdf.read_rows(path, "solution/Y", wanted, group_of(comm)), whole.y[wanted])
    with pytest.raises(InputError, match="--force"):
        spread.save(path)


def test_a_full_disk_on_rank_0_stops_everyone(comm, shared_path, monkeypatch):
    monkeypatch.setattr(hdf, "CHUNK_BYTES", 2**14)
    path, nodes = shared_path / "out.h5", np.arange(30_000)[comm.rank :: comm.size]
    solution = solution_of(
        np.ones((len(nodes), 1)), [[1]], None, nodes=nodes, n_x=30_000, group=group_of(comm)
    )
    solution.save(path)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(InputError, match="Cannot write"):
            solution.save(path, force=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    comm.Barrier()
    assert [file.read_bytes() for file in shared_path.iterdir()] == [before]


def test_verify_agrees_with_one_process_and_finds_an_altered_row(comm, shared_path):
    path, solution = shared_path / "rod.h5", solve(rod(degree=3), comm=comm, tol=1e-4)
    row = [0.1, 0, 2]
    assert_allclose(solution.evaluate(row), rod_solution(solution.points()[:, 0], *row), rtol=2e-3)
    solution.save(path)
    together, alone = verify(path, samples=2, comm=comm), verify(path, samples=2)
    assert together.passed and alone.passed
    for ours, theirs in zip(together.samples, alone.samples, strict=True):
        assert_allclose([ours.error, ours.from_tol], [theirs.error, theirs.from_tol], rtol=1e-4)
    comm.Barrier()
    if comm.rank == 0:
        with h5py.File(path, "r+") as file:
            file["solution/Y"][-1, 0] += 1e-3
    comm.Barrier()
    assert ["checksum" in f or "Dirichlet" in f for f in verify(path, comm=comm).faults] == [True, True]


def test_commands_speak_once_and_agree_on_their_status(spread, comm, shared_path, capsys):
    path, table = str(shared_path / "out.h5"), str(shared_path / "out.csv")
    spread.save(path)
    assert main(["report", path, "--json"]) == 0
    text = capsys.readouterr().out
    assert json.loads(text)["max_mean"] == 6 if comm.rank == 0 else text == ""
    assert [main(["sample", path, "-o", table]) for _ in range(2)] == [0, 2]
    assert capsys.readouterr().err.count("--force") == (comm.rank == 0)


@pytest.mark.parametrize("count", [2, 3000])
def test_an_extreme_is_the_same_on_any_number_of_processes(comm, count):
    nodes = np.array_split(np.arange(count), comm.size)[comm.rank]
    peak = circle_solution(count, nodes=nodes, group=group_of(comm)).quantities["peak"]
    alone = circle_solution(count).quantities["peak"]
    assert len(set(comm.allgather((peak.mean(), peak.std(), peak.std_error)))) == 1
    assert_allclose([peak.std(), *peak.sample(50)], [alone.std(), *alone.sample(50)], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The flux's error")
@pytest.mark.parametrize("order", [1, 2])
def test_the_flux_and_the_inputs_do_not_depend_on_the_processes(comm, shared_path, order):
    problem = PDEProblem(
        Mesh.box([[0, 2], [0, 1]], [6, 3], "triangle").with_order(order),
        coefficient=["where(x < 1, k, 3)", "2 + y"],
        field=RandomField("separable-exponential", 0.1, 1.0, terms=2),
        boundary={"left": Dirichlet(1), "top": Dirichlet("1 + x")},
        variables={"k": Uniform(1, 2)},
        degree=1,
    )
    solution = solve(problem, comm=comm)
    solution.save(shared_path / "out.h5")
    rows = solution.sample_parameters(2)

    def fields(of):
        realised = of.evaluate_flux(rows).swapaxes(0, 1), of.evaluate_coefficient(rows).swapaxes(0, 1)
        solved = of.flux_std(solves=32), of.flux_error(solves=32)
        return of.flux_mean(), of.flux_std(), of.flux_error(), *solved, of.field_modes(), *realised

    for own, whole in zip(fields(solution), fields(load(shared_path / "out.h5")), strict=True):
        assert whole.any()
        assert_allclose(own, whole[solution.nodes], atol=1e-8)
