"""The checks of `lrsg doctor`."""

import os
import platform
import re
import shutil
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import astuple, dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import numpy as np

from lrsg_mpi import __version__
from lrsg_mpi.backends import launcher
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.memory import format_bytes, node_memory
from lrsg_mpi.backends.selection import petsc_load_problem
from lrsg_mpi.backends.threads import limited_threads

_REBUILD = "Build mpi4py, PETSc and petsc4py with the same mpicc; docs/clusters.md shows how."


@dataclass(frozen=True)
class Finding:
    topic: str
    text: str
    verdict: Literal["ok", "warning", "fault"] = "ok"
    remedy: str = ""


def _versions() -> Iterator[Finding]:
    import numba
    import scipy

    libraries = ", ".join(f"{module.__name__} {module.__version__}" for module in (np, scipy, numba))
    yield Finding("versions", f"lrsg-mpi {__version__}, Python {platform.python_version()}, {libraries}")


def _family(description: str) -> str | None:
    """Launchers and libraries of one family work together."""
    if re.search("Open ?MPI|OpenRTE|Spectrum", description):
        return "Open MPI"
    return "MPICH" if re.search("HYDRA|MPICH|Intel|MVAPICH", description) else None


def _launcher(library: str) -> Finding:
    if found := launcher.launch():
        return Finding("launcher", f"{found.launcher}; MPI joined all of its processes")
    path = shutil.which("mpirun") or shutil.which("mpiexec")
    if path is None:
        return Finding(
            "launcher", "no mpirun on PATH", "warning", f"Load the module of {library}, or use srun."
        )
    answer = ""
    with suppress(OSError, subprocess.TimeoutExpired):
        answer = subprocess.run(
            [path, "--version"], stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=20
        ).stdout
    theirs, ours = _family(answer), _family(library)
    if theirs is None or ours is None:
        remedy = "Run `mpirun -n 2 lrsg doctor` to see whether it fits."
        return Finding("launcher", f"{path} is of an unknown kind", "warning", remedy)
    if theirs != ours:
        remedy = f"Put the mpirun of {library} first on PATH; in a checkout, `. scripts/env.sh` does."
        return Finding("launcher", f"{path} belongs to {theirs}, but mpi4py uses {library}", "fault", remedy)
    return Finding("launcher", f"{path}, of the {theirs} family like the library")


def _loaded_mpi_libraries() -> list[str]:
    with suppress(OSError):
        return sorted(
            set(re.findall(r"/.*/libmpi(?:ch)?\.so[.\d]*$", Path("/proc/self/maps").read_text(), re.M))
        )
    return []


def _missing_petsc(problem: str) -> Finding:
    if find_spec("petsc4py") is not None and find_spec("mpi4py") is not None:
        return Finding("PETSc", problem, "fault", f"Load the modules that it was built with. {_REBUILD}")
    remedy = "For several processes install lrsg-mpi[petsc], or run `. scripts/env.sh` in a checkout."
    for folder in Path("/usr/lib/petscdir").glob("*/*-real"):
        if sys.base_prefix == "/usr":
            remedy += f" The distribution's petsc4py needs PETSC_DIR={folder}."
    return Finding("PETSc", f"{problem}; the embedded backend solves on one process", "warning", remedy)


def describe_petsc(petsc: Any) -> Iterator[Finding]:
    version, scalar = petsc.Sys.getVersion(), np.dtype(petsc.ScalarType)
    bits = 8 * np.dtype(petsc.IntType).itemsize
    text = f"{'.'.join(map(str, version))}, {scalar} scalars, {bits}-bit indices"
    if scalar != np.float64:
        yield Finding("PETSc", text, "fault", "Point PETSC_DIR at a build for real double precision.")
    elif version < (3, 18):
        yield Finding("PETSc", text, "fault", "Use PETSc 3.18 or newer.")
    else:
        yield Finding("PETSc", text + (" (up to 2.1e9 grid nodes)" if bits == 32 else ""))


def _mpi_and_petsc() -> Iterator[Finding]:
    if find_spec("mpi4py") is not None:
        import mpi4py

        library = launcher.mpi_library(launcher.load_mpi())
        yield Finding("MPI", f"{library}, through mpi4py {mpi4py.__version__}")
        yield _launcher(library)
    if problem := petsc_load_problem():
        yield _missing_petsc(problem)
        return
    import petsc4py
    from petsc4py.lib import ImportPETSc

    # Loaded but not started: starting it beside another MPI would crash.
    yield from describe_petsc(ImportPETSc())
    with suppress(OSError):
        header = Path(*petsc4py.get_config().values(), "include", "petscconf.h").read_text()
        if re.search(r"define PETSC_HAVE_MPIUNI\b", header):
            yield Finding("agreement", "PETSc was built without MPI", "fault", _REBUILD)
            return
    libraries = _loaded_mpi_libraries()
    if len(libraries) > 1:
        yield Finding("agreement", f"two MPI libraries are loaded: {', '.join(libraries)}", "fault", _REBUILD)
    elif libraries:
        yield Finding("agreement", f"mpi4py and PETSc both use {libraries[0]}")


def _kernel_cache() -> Iterator[Finding]:
    from lrsg_mpi.kernels.kernel_cache import cache_directory

    folder = cache_directory()
    if folder is None:
        remedy = "Set LRSG_CACHE_DIR to a folder that you may write to."
        yield Finding("kernel cache", "no writable folder, so every run compiles", "warning", remedy)
    else:
        filled = any(folder.glob("*.kernel"))
        yield Finding(
            "kernel cache", f"{folder} ({'in use' if filled else 'empty: the first solve compiles'})"
        )


def _blas_threads() -> int:
    """The most that any BLAS library would use during a solve."""
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS)
    from threadpoolctl import threadpool_info

    with limited_threads():
        return max(
            (pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"), default=1
        )


def describe_placement(reports: list[Any]) -> Iterator[Finding]:
    """From each process's node, allowed cores, BLAS threads and node memory."""
    nodes: dict[str, list[Any]] = {}
    for node, *rest in reports:
        nodes.setdefault(node, []).append(rest)
    loads = [
        (
            len(local),
            sum(threads for _, threads, _ in local),
            len({c for cores, _, _ in local for c in cores}),
        )
        for local in nodes.values()
    ]
    counts = sorted({len(local) for local in nodes.values()})
    processes, _, cores = max(loads, key=lambda load: load[0] / load[2])
    spread = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else str(counts[0])
    text = f"{len(reports)} on {len(nodes)} node{'s' * (len(nodes) > 1)}, {spread} per node"
    if processes > cores:
        remedy = "Start at most one process per core, and check the launcher's binding."
        yield Finding("processes", f"{text}; {processes} share {cores} cores", "warning", remedy)
    else:
        yield Finding("processes", f"{text}, with {cores} cores allowed")

    text = f"{max(threads for _, _, threads, _ in reports)} per process during a solve"
    if any(threads > max(cores, processes) for processes, threads, cores in loads):
        remedy = "Unset OMP_NUM_THREADS, OPENBLAS_NUM_THREADS and MKL_NUM_THREADS, or set them to 1."
        yield Finding("BLAS threads", f"{text}: more threads than cores", "warning", remedy)
    else:
        yield Finding("BLAS threads", text)
    share = min(local[0][2] / len(local) for local in nodes.values())
    yield Finding("memory", f"{format_bytes(share)} per process")


def _guarded(topic: str, check: Callable[[], Iterator[Finding]]) -> list[Finding]:
    """A doctor is called to broken installations, so a failing check is itself a finding."""
    findings: list[Finding] = []
    try:
        findings.extend(check())
    except Exception as error:
        remedy = "Reinstall the package that the error names."
        findings.append(Finding(topic, f"{type(error).__name__}: {error}", "fault", remedy))
    return findings


def examine(group: Group) -> list[Finding]:
    """Every distinct finding of any process. Collective."""
    checks = {"versions": _versions, "PETSc": _mpi_and_petsc, "kernel cache": _kernel_cache}
    mine = [finding for topic, check in checks.items() for finding in _guarded(topic, check)]
    reports = group.allgather([astuple(finding) for finding in mine])
    findings = list(dict.fromkeys(Finding(*found) for report in reports for found in report))
    for topic in ("versions", "MPI", "PETSc"):
        if len({tuple(found[1] for found in report if found[0] == topic) for report in reports}) > 1:
            findings.append(
                Finding(topic, "the processes differ", "fault", "Use one environment on all nodes.")
            )
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    placement = group.allgather([socket.gethostname(), list(cores), _blas_threads(), node_memory()])
    return [*findings, *describe_placement(placement)]
