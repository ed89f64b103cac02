"""Writing and reading result files, whole, damaged and on a full disk."""

import dataclasses
import resource
import signal
import zlib

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from result_support import chaos_of, linear_solution, mesh_record, solution_of

from lrsg_mpi import Beta, InputError, Normal, Status, load
from lrsg_mpi.backends.group import Group
from lrsg_mpi.storage import hdf, result_file


@pytest.fixture
def path(tmp_path):
    linear_solution().save(tmp_path / "result.h5")
    return tmp_path / "result.h5"


def test_everything_comes_back_in_the_users_order(tmp_path, monkeypatch):
    monkeypatch.setattr(hdf, "CHUNK_BYTES", 4 * 16)
    random, path = np.random.default_rng(0), tmp_path / "résultat 1.h5"
    chaos = chaos_of({"k/é": Beta(2, 3, 1, 2), "q": Normal(1, 2)}, 2)
    y, z, nodes = random.random((6, 2)), random.random((6, 2)), random.permutation(6)
    arrays = {"z/last": np.array(3), "empty": np.zeros((0, 2)), "a": np.array([True, False])}
    record = dataclasses.replace(mesh_record("mixed"), arrays=arrays)
    solution = solution_of(y, z, chaos, nodes=nodes, record=record, functionals={"a/b": np.ones(6)})
    solution.save(path)

    with h5py.File(path) as file:
        assert (file.attrs["format_version"], file.attrs["converged"], file.attrs["residual"]) == (
            2,
            True,
            1e-12,
        )
        assert_array_equal(file["solution/Y"][()][nodes], y)
        assert file["solution/Y"].attrs["crc32"] == zlib.crc32(file["solution/Y"][()].tobytes())
        assert_array_equal(file["solution/Z"], z)
        assert_array_equal(file["chaos/indices"], chaos.indices)
        assert_array_equal(file["mesh/points"], record.points)
        loaded = load(path)  # while another reader has it open
    assert loaded.as_dict() == solution.as_dict()
    assert (loaded.variables, loaded.history) == (solution.variables, solution.history)
    assert [*loaded._result.record.cells, *loaded._result.record.arrays] == ["triangle", "quad", *arrays]
    for name, array in arrays.items():
        assert_array_equal(loaded._result.record.arrays[name], array, strict=True)
    assert_array_equal(hdf.read_rows(path, "solution/Y", nodes[:5], Group()), y[:5])
    assert list(tmp_path.iterdir()) == [path]


def test_a_bare_system_has_no_mesh_and_no_chaos(tmp_path):
    solution_of([[2.0]], [[1], [3]], None).save(tmp_path / "bare.h5")
    with h5py.File(tmp_path / "bare.h5") as file:
        assert "mesh" not in file and "chaos" not in file
    assert load(tmp_path / "bare.h5").variance() == [36]


def test_a_factor_too_large_for_memory_stays_on_disk(path, monkeypatch):
    monkeypatch.setattr(result_file, "MAPPED_SHARE", 0)
    loaded = load(path)
    assert isinstance(loaded.y.base, np.memmap)
    loaded.save(path, force=True)
    assert_array_equal(loaded.sobol_total(), linear_solution().sobol_total())
    assert_array_equal(load(path).y, linear_solution().y)


def test_only_force_replaces_a_file_and_it_keeps_links_and_permissions(path):
    other, link = linear_solution("quad"), path.with_name("link.h5")
    link.symlink_to(path)
    path.chmod(0o640)
    with pytest.raises(InputError, match="--force"):
        other.save(link)
    assert load(path).n_x == 6
    other.save(link, force=True)
    assert (load(path).n_x, link.is_symlink(), path.stat().st_mode & 0o777) == (4, True, 0o640)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("missing/out.h5", "does not exist"),
        (".", "is a folder"),
        ("x" * 300, "too long"),
        ("a\0", "not a file name"),
    ],
)
def test_unwritable_paths_are_found_early(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        hdf.check_writable(tmp_path / name, force=True)


@pytest.mark.parametrize("room", [0, 500, 9000, 100_000, 240_000])
def test_a_failed_write_leaves_the_earlier_file(path, room):
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    large = solution_of(np.ones((10_000, 3)), np.eye(3), None)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(InputError, match=r"Cannot write .*result\.h5: File too large"):
            large.save(path, force=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_rows_that_are_missing_are_never_written(tmp_path):
    with pytest.raises(RuntimeError, match="exactly once"):
        solution_of([[1.0], [2.0]], [[1]], None, nodes=[0, 0]).save(tmp_path / "out.h5")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.unlink(), "No such file"),
        (lambda p: p.write_bytes(b""), "is empty"),
        (lambda p: p.write_text("[mesh]\nbox = 1\n"), "not an HDF5 file"),
        (lambda p: p.write_bytes(p.read_bytes()[:-100]), "is truncated"),
        (lambda p: p.write_bytes(p.read_bytes()[:20]), "Copy it again"),
        (
            lambda p: p.write_bytes(p.read_bytes().replace(b"made-up", b"made-ip")),
            "summary fails its checksum",
        ),
        (lambda p: h5py.File(p, "w").close(), "another program"),
    ],
)
def test_other_files_are_named_for_what_they_are(path, spoil, message):
    spoil(path)
    with pytest.raises(InputError, match=message):
        load(path)


def replace(file, name, value):
    del file[name]
    file[name] = value


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f.attrs.modify("format_version", 3), "version 3, newer.*Upgrade"),
        (lambda f: f.attrs.update(format="lrsg-mpi checkpoint"), "is a checkpoint file"),
        (lambda f: f.attrs.modify("converged", False), "contradicts"),
        (lambda f: f.pop("solution/Z"), "damaged"),
        (lambda f: replace(f, "solution/Z", np.ones((3, 2))), "shape"),
        (lambda f: replace(f, "chaos/indices", np.ones((3, 2), dtype=int)), "chaos basis"),
        (lambda f: replace(f, "mesh/cells/quad", [[0, 1, 2, 6]]), "node that is missing"),
        (lambda f: replace(f, "solver/summary", "{"), "damaged"),
        (lambda f: replace(f, "solver/options", "{}"), "damaged"),
        (lambda f: f["solution/Y"].__setitem__(0, np.nan), "not finite"),
    ],
)
def test_newer_and_damaged_files_are_refused(path, spoil, message):
    with h5py.File(path, "r+") as file:
        spoil(file)
    with pytest.raises(InputError, match=message):
        load(path)


def test_loading_warns_of_an_altered_or_unconverged_file(path):
    with h5py.File(path, "r+") as file:
        file["solution/Y"][1, 1] += 1e-12
    with pytest.warns(RuntimeWarning, match="ALTERED after the solve, in Y"):
        assert "ALTERED" in load(path).as_dict()["warnings"][0]
    linear_solution(status=Status.MAX_RANK, residual=0.5).save(path, force=True)
    with pytest.warns(RuntimeWarning, match="NOT CONVERGED"):
        assert load(path).status == Status.MAX_RANK
