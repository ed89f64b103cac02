"""How much memory there is, and how much was used."""

import ctypes
import resource
import socket
import sys
from pathlib import Path

import psutil

from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError


def format_bytes(count: float) -> str:
    if count >= 1e15:
        return "over 1,000 TB"
    unit, scale = next(
        pair for pair in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)) if max(count, 1e6) >= pair[1]
    )
    return f"{count / scale:.3g} {unit}"


def _control_group_limits() -> list[int]:
    """The memory limits that containers and SLURM put on this process and its parents."""
    try:
        entries = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return []
    limits = []
    for _, controllers, path in entries:
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(path), *Path(path).parents):
                try:
                    limits.append(int(Path(f"/sys/fs/cgroup/{controllers}/{folder}/{name}").read_text()))
                except (OSError, ValueError):
                    continue
    return limits


def node_memory() -> int:
    """The bytes that the processes on this node may use between them."""
    return min([psutil.virtual_memory().total, *_control_group_limits()])


def require_memory(group: Group, needed: float, what: str, remedy: str) -> None:
    """Refuse, on all processes, unless every node holds the sum of the bytes `needed` by its processes."""
    reports = group.allgather([socket.gethostname(), float(min(needed, 1e300)), node_memory()])
    wanted: dict[str, float] = {}
    for node, count, _ in reports:
        wanted[node] = wanted.get(node, 0.0) + count
    for node, _, available in reports:
        if wanted[node] > available:
            raise InputError(
                f"{what} would not fit in memory: the estimate is {format_bytes(wanted[node])} "
                f"on a node that has {format_bytes(available)}. {remedy}"
            )


def release_free_memory() -> None:
    """Return the heap's gaps to the system, where the C library can: a large block would not fit in them."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def peak_memory(group: Group) -> int:
    """The peak resident bytes of each process, summed."""
    try:
        # Unlike ru_maxrss, this mark does not inherit the peak of the process that started us.
        status = Path("/proc/self/status").read_text()
        peak = int(status.split("VmHWM:")[1].split()[0]) * 1024
    except (OSError, IndexError):
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return int(group.total(peak))
