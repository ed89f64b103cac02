"""What has to be known of Open MPI before it starts."""

import ctypes
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

# For a job on one node. They spare it the search for network hardware, which takes about 0.2 s.
_SHARED_MEMORY = {"pml": "ob1", "btl": "self,vader"}
_FRAMEWORKS = ("pml", "btl", "mtl")
_SETTING = re.compile(r"^[ \t]*(pml|btl|mtl|mca_\w*file\w*)[ \t]*=(.*)$", re.MULTILINE)


def speaks_pmi(mpi: Any) -> bool:
    """Whether it was built for SLURM's PMI-1 or PMI-2, as few are. MPI's tool interface tells before Init."""
    library, number = ctypes.CDLL(mpi.__file__), ctypes.c_int()
    if library.MPI_T_init_thread(mpi.THREAD_FUNNELED, ctypes.byref(number)):
        return True  # no answer, so let it try
    names = (b"pmix_s1_major_version", b"pmix_s2_major_version")
    return any(library.MPI_T_cvar_get_index(name, ctypes.byref(number)) == 0 for name in names)


def _site_folders() -> Iterator[Path]:
    """Where the loaded library may keep its settings."""
    yield from (Path(os.environ[name]) for name in ("OPAL_SYSCONFDIR",) if name in os.environ)
    yield from (Path(os.environ[name], "etc") for name in ("OPAL_PREFIX",) if name in os.environ)
    with suppress(OSError):
        for library in set(re.findall(r"/.*/libmpi\.so[.\d]*$", Path("/proc/self/maps").read_text(), re.M)):
            yield Path(library).parent.parent / "etc"
            if library.startswith("/usr/lib"):
                yield from Path("/etc").glob("openmpi*")


def _settings_allow_shared_memory() -> bool:
    """Whether the site's files were found, and neither they nor the user choose a transport or bar ours."""
    chosen = re.compile(rf"OMPI_MCA_({'|'.join(_FRAMEWORKS)}|mca_\w*file\w*)")
    if any(chosen.fullmatch(name) for name in os.environ):
        return False
    files = [path for folder in _site_folders() for path in folder.glob("openmpi-mca-params*.conf")]
    if not files:
        return False
    files += Path(os.path.expanduser("~/.openmpi")).glob("mca-params.conf")
    try:
        settings = [found for path in files for found in _SETTING.findall(path.read_text("latin-1"))]
    except OSError:
        return False
    return all(
        value.strip().startswith("^") and not re.search(r"\b(ob1|self|vader|sm)\b", value)
        for _, value in settings
    )


def skip_network(*, alone: bool) -> None:
    """Shorten the start of a job that lies on one node, unless that would override a setting."""
    if alone:
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")  # a lone process needs no daemon
    if _settings_allow_shared_memory():
        os.environ.update({f"OMPI_MCA_{name}": value for name, value in _SHARED_MEMORY.items()})
