import os

import pytest

from lrsg_mpi.backends import launcher, open_mpi
from lrsg_mpi.errors import InputError


@pytest.fixture(autouse=True)
def environment(monkeypatch, tmp_path):
    """A copy, since starting MPI writes to it."""
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMI", "SLURM_", "LRSG_"))}
    monkeypatch.setattr(os, "environ", clean)
    clean["HOME"] = str(tmp_path)
    (tmp_path / ".openmpi").mkdir()
    (tmp_path / "openmpi-mca-params.conf").write_text("# btl = tcp\nbtl = ^uct,openib\npml = ^ucx\n")
    monkeypatch.setattr(open_mpi, "_site_folders", lambda: [tmp_path])
    return clean


class Library:
    """mpi4py's MPI module, for a library whose world has `size` processes."""

    THREAD_FUNNELED = 1

    def __init__(self, vendor, size):
        self.started_with = None
        self.COMM_WORLD = self
        self.Get_size = lambda: size
        self.get_vendor = lambda: (vendor, (4, 1, 0))
        self.Get_library_version = lambda: f"{vendor} v4.1, package\nmore\0"
        self.Is_initialized = lambda: False

    def Init_thread(self, _level):
        self.started_with = dict(os.environ)


def library(monkeypatch, vendor, size):
    mpi = Library(vendor, size)
    monkeypatch.setattr(launcher, "load_mpi", lambda: mpi)
    return mpi


SRUN = {"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "5", "SLURM_STEP_ID": "0"}
MPIRUN = {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "3"}
HYDRA = {"PMI_SIZE": "4", "PMI_RANK": "1"}


@pytest.mark.parametrize(
    ("variables", "size", "rank"),
    [
        ({}, 1, 0),
        (MPIRUN, 4, 3),
        (HYDRA, 4, 1),
        (SRUN, 8, 5),
        (SRUN | MPIRUN, 4, 3),
        ({"SLURM_NTASKS": "64", "SLURM_PROCID": "0", "SLURM_JOB_ID": "7"}, 1, 0),
        ({"PALS_LOCAL_SIZE": "4", "PALS_RANKID": "1"}, 4, 1),
        ({"PALS_LOCAL_SIZE": "1", "PALS_RANKID": "2"}, 3, 2),
        ({"PALS_RANKID": "2"}, 1, 2),
        (SRUN | {"LRSG_INDEPENDENT": "1"}, 1, 0),
        (SRUN | {"LRSG_INDEPENDENT": "0"}, 8, 5),
        ({"PMI_SIZE": "many"}, 1, 0),
    ],
)
def test_size_and_rank_come_from_the_innermost_launcher(environment, variables, size, rank):
    environment.update(variables)
    assert (launcher.launched_processes(), launcher.launched_rank()) == (size, rank)


@pytest.mark.parametrize(
    ("variables", "vendor", "started"),
    [(SRUN, "Open MPI", False), (MPIRUN, "MPICH", False), (SRUN, "MPICH", True), (HYDRA, "Open MPI", True)],
)
def test_separate_worlds_are_refused(environment, monkeypatch, variables, vendor, started):
    environment.update(variables)
    mpi = library(monkeypatch, vendor, size=1)
    with pytest.raises(InputError, match=f"{vendor} v4.1, cannot join them") as refusal:
        launcher.start_world()
    assert ("--mpi=list" in str(refusal.value)) == (variables is SRUN)
    assert (mpi.started_with is not None) == started


def test_one_task_of_srun_starts_open_mpi_as_a_lone_process(environment, monkeypatch):
    environment.update(SRUN | {"SLURM_STEP_NUM_TASKS": "1", "SLURM_PROCID": "0"})
    mpi = library(monkeypatch, "Open MPI", size=1)
    launcher.start_world()
    assert "SLURM_STEP_ID" not in mpi.started_with
    assert environment["SLURM_STEP_ID"] == "0"


@pytest.mark.parametrize(
    ("variables", "pml"),
    [
        (MPIRUN | {"OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, "ob1"),
        (MPIRUN | {"OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, None),
        (MPIRUN | {"OMPI_COMM_WORLD_LOCAL_SIZE": "4", "OMPI_MCA_pml": "ucx"}, "ucx"),
        (SRUN | {"PMIX_RANK": "5"}, None),
        ({"PMIX_RANK": "5"}, None),
    ],
)
def test_the_network_is_skipped_only_on_one_node(environment, monkeypatch, variables, pml):
    environment.update(variables)
    mpi = library(monkeypatch, "Open MPI", size=4)
    launcher.start_world()
    assert mpi.started_with.get("OMPI_MCA_pml") == pml


@pytest.mark.parametrize("file", ["openmpi-mca-params.conf", ".openmpi/mca-params.conf"])
@pytest.mark.parametrize("setting", ["pml = ucx", "btl=self,tcp", " btl = ^vader", "mtl = psm2", None])
def test_a_sites_settings_are_not_overridden(environment, monkeypatch, tmp_path, file, setting):
    environment.update(MPIRUN | {"OMPI_COMM_WORLD_LOCAL_SIZE": "4"})
    if setting:
        (tmp_path / file).write_text(f"{setting}\n")
    else:  # they are kept somewhere else
        (tmp_path / "openmpi-mca-params.conf").unlink()
    mpi = library(monkeypatch, "Open MPI", size=4)
    launcher.start_world()
    assert not {"OMPI_MCA_pml", "OMPI_MCA_btl"} & mpi.started_with.keys()


def test_several_processes_without_mpi4py_are_refused(environment, monkeypatch):
    monkeypatch.setattr(launcher, "find_spec", lambda name: None if name == "mpi4py" else name)
    assert launcher.world_group(start_mpi=True).size == 1
    environment.update(MPIRUN)
    with pytest.raises(InputError, match=r"4 processes needs mpi4py.*lrsg-mpi\[petsc\]"):
        launcher.world_group(start_mpi=False)


def test_an_mpi4py_without_a_library_leaves_one_process_working(environment, monkeypatch):
    def broken():
        raise InputError("no library")

    monkeypatch.setattr(launcher, "find_spec", lambda name: name)
    monkeypatch.setattr(launcher, "load_mpi", broken)
    assert launcher.world_group(start_mpi=True).size == 1
    environment.update(HYDRA)
    with pytest.raises(InputError, match="no library"):
        launcher.world_group(start_mpi=True)
