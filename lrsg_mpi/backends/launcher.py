"""What the launcher's environment says about this run, and whether MPI agrees with it."""

import os
import sys
import warnings
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from lrsg_mpi.backends import open_mpi, slurm
from lrsg_mpi.errors import InputError, LauncherError

if TYPE_CHECKING:
    from lrsg_mpi.backends.group import Group

INDEPENDENT = "LRSG_INDEPENDENT"

# The innermost launcher comes first: mpirun starts its own daemons with srun, whose variables leak through.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MVAPICH's mpirun_rsh", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("a PMI launcher (mpiexec of MPICH or Intel MPI, or srun --mpi=pmi2)", "PMI_SIZE", "PMI_RANK"),
    ("Cray's PALS", "PALS_LOCAL_SIZE", "PALS_RANKID"),  # it tells only how many processes this node has
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_PROCESS_MANAGERS = {"PMIX_RANK", "PMI_RANK", "OMPI_COMM_WORLD_RANK", "PALS_RANKID"}
FORWARD_ENVIRONMENT = (
    "If it works on the first host, give the others its environment: `mpirun -x PATH -x PYTHONPATH "
    "-x LD_LIBRARY_PATH -x PETSC_DIR` with Open MPI, or `srun --export=ALL`."
)


@dataclass(frozen=True)
class Launch:
    launcher: str
    variable: str  # the one that gave the size
    size: int  # under PALS, a lower bound
    rank: int


def _is_independent() -> bool:
    return os.environ.get(INDEPENDENT, "0") not in ("", "0")


def _environment() -> dict[str, str]:
    misleading = slurm.misleading_variables()
    return {name: value for name, value in os.environ.items() if name not in misleading}


def launch() -> Launch | None:
    """How this process was started, or None if it stands alone."""
    if _is_independent():
        return None
    environment = _environment()
    for launcher, size_name, rank_name in _LAUNCHERS:
        size, rank = environment.get(size_name, ""), environment.get(rank_name, "0")
        if size.isdecimal() and rank.isdecimal():
            return Launch(launcher, size_name, max(int(size), int(rank) + 1), int(rank))
    return None


def launched_processes() -> int:
    """How many processes the launcher started. A batch script or a shell in an allocation counts as one."""
    found = launch()
    return found.size if found else 1


def launched_rank() -> int:
    found = launch()
    if found or _is_independent():
        return found.rank if found else 0
    environment = _environment()  # some launchers give a rank but no size
    ranks = [environment[name] for name in sorted(_PROCESS_MANAGERS & environment.keys())]
    return next((int(rank) for rank in ranks if rank.isdecimal()), 0)


def _process_managers() -> set[str]:
    return _PROCESS_MANAGERS & _environment().keys()


def load_mpi() -> Any:
    """The module `mpi4py.MPI`, without starting MPI: a launcher that would crash it can still be refused."""
    import mpi4py

    if "mpi4py.MPI" not in sys.modules:
        mpi4py.rc.initialize = False
        mpi4py.rc.finalize = True
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # mpi4py's wheels raise the latter when they find no library
        cause = str(error).splitlines()[0]
        raise InputError(
            f"mpi4py cannot load its MPI library ({cause}). Load the site's MPI module, or reinstall mpi4py. "
            + FORWARD_ENVIRONMENT * (launched_processes() > 1)
        ) from None
    return MPI


def mpi_library(mpi: Any) -> str:
    """The library's name and version."""
    return " ".join(mpi.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split())


def _can_join(mpi: Any) -> bool:
    """False where there is no process manager that Open MPI could talk to."""
    if mpi.get_vendor()[0] != "Open MPI":
        return True
    managers = _process_managers()
    if managers == {"PMI_RANK"} and "SLURM_STEP_ID" in _environment():
        return open_mpi.speaks_pmi(mpi)
    return bool(managers)


def _separate_worlds(found: Launch, mpi: Any) -> str:
    remedy = "Launch with the mpirun of that library"
    if "SLURM_STEP_NUM_TASKS" in _environment():
        remedy += ", or give srun a process manager that it knows (`srun --mpi=list`; try --mpi=pmix)"
    return (
        f"{found.size} processes were started by {found.launcher} ({found.variable}={found.size}), but "
        f"mpi4py's library, {mpi_library(mpi)}, cannot join them, so each would solve alone. {remedy}. "
        f"If separate one-process runs are what you want, set {INDEPENDENT}=1."
    )


def _initialise(found: Launch | None, mpi: Any) -> None:
    several = found is not None and found.size > 1
    by_mpirun = "OMPI_COMM_WORLD_SIZE" in os.environ
    # These pairs of launcher and library make MPI_Init crash or hang.
    if found and several and by_mpirun and mpi.get_vendor()[0] in ("MPICH", "Intel MPI"):
        raise InputError(_separate_worlds(found, mpi))  # perhaps on this host alone
    joinable = _can_join(mpi)
    if found and several and not joinable:
        raise LauncherError(_separate_worlds(found, mpi))
    # A step's process manager serves each task once, and a task that is alone may run several commands.
    lone_task = _environment().get("SLURM_STEP_NUM_TASKS") == "1" and not several and not by_mpirun
    alone = not joinable or (lone_task and mpi.get_vendor()[0] == "Open MPI")
    on_one_node = found is not None and os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") == str(found.size)
    if mpi.get_vendor()[0] == "Open MPI" and (alone or on_one_node):
        open_mpi.skip_network(alone=alone)
    names = slurm.step_variables() if alone else slurm.misleading_variables()
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        with warnings.catch_warnings():  # on every process, of what `start_world` reports once
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            mpi.Init_thread(mpi.THREAD_FUNNELED)
    finally:
        os.environ.update(hidden)


def start_world() -> Any:
    """COMM_WORLD, once it is known to hold all the processes that the launcher started."""
    found = launch()
    mpi = load_mpi()
    if not mpi.Is_initialized():
        _initialise(found, mpi)
    if found and found.size > 1 and mpi.COMM_WORLD.Get_size() == 1:
        raise LauncherError(_separate_worlds(found, mpi))
    return mpi.COMM_WORLD


def world_group(start_mpi: bool) -> "Group":
    """The group of all launched processes. A process that is alone starts MPI only if `start_mpi`."""
    from lrsg_mpi.backends.group import Group

    found = launch()
    processes = found.size if found else 1
    # Where the launcher gives a rank but not the whole size, only MPI can tell.
    has_size = found is not None and found.variable != "PALS_LOCAL_SIZE"
    needed = processes > 1 or (not has_size and not _is_independent() and bool(_process_managers()))
    if find_spec("mpi4py") is None and processes > 1:
        raise InputError(
            f"A run on {processes} processes needs mpi4py, which {sys.executable} does not find. Install the "
            "extra `lrsg-mpi[petsc]` against the launcher's MPI (in a checkout, `. scripts/env.sh` does it), "
            f"or run on one process without a launcher. {FORWARD_ENVIRONMENT}"
        )
    if find_spec("mpi4py") is None or not (needed or (start_mpi and find_spec("petsc4py"))):
        return Group()
    try:
        world = start_world()
    except InputError:
        if needed:
            raise
        return Group()  # an mpi4py without a library need not stop the embedded backend
    from lrsg_mpi.backends.mpi_group import MpiGroup

    group = MpiGroup(world)
    return MpiGroup(load_mpi().COMM_SELF) if group.from_root(_is_independent) else group
