"""A model of large runs, from one process's times and counted messages. communication.py runs it."""

import math
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

# The model's network and storage are assumed, not measured: an InfiniBand that a node's processes share.
LATENCY = 2e-6
BYTES_PER_SECOND = 5e8
LINK_BYTES_PER_SECOND = 1.2e10  # for one process alone
WRITER_BYTES_PER_SECOND = 2e9  # to storage, from one process
STORAGE_BYTES_PER_SECOND = 2e10  # to a parallel file system, from all together
MODELLED = (64, 256, 1024, 4096)


def problem_at(level: int) -> Any:
    from lrsg_mpi import Diffusion

    return Diffusion(level=level, corr_length=2, terms=15)


@contextmanager
def timing(owner: Any, name: str, seconds: Counter[str]) -> Iterator[None]:
    """Add the processor time of each call of `owner.name` to `seconds[name]`."""
    function = getattr(owner, name)

    def timed(*arguments: Any) -> Any:
        started = time.process_time()
        result = function(*arguments)
        seconds[name] += time.process_time() - started
        return result

    with patch.object(owner, name, timed):
        yield


def measure_solve(level: int, repeats: int = 3) -> dict[str, float]:
    """Processor seconds of the parts of a one-process solve and save, at best, and the file's bytes."""
    from lrsg_mpi import solve
    from lrsg_mpi.solvers import driver
    from lrsg_mpi.storage import hdf

    runs = []
    for _ in range(repeats):
        seconds: Counter[str] = Counter()
        with ExitStack() as stack:
            for owner, name in ((driver, "coarse_basis"), (hdf, "_write_rows")):
                stack.enter_context(timing(owner, name, seconds))
            path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "result.h5")
            started = time.process_time()
            solution = solve(problem_at(level), backend="petsc")
            solved = time.process_time()
            solution.save(path)
            runs.append(
                {
                    "coarse": seconds["coarse_basis"],
                    "fine": solved - started - seconds["coarse_basis"],
                    "shared writing": seconds["_write_rows"],
                    "rank 0 writing": time.process_time() - solved - seconds["_write_rows"],
                    "row bytes": solution.y.nbytes,
                    "other bytes": path.stat().st_size - solution.y.nbytes,
                }
            )
    return {part: min(run[part] for run in runs) for part in runs[0]}


def print_writing(level: int) -> None:
    """How much of a run with a result file only rank 0 can do."""
    measure_solve(3, repeats=1)  # loads the code
    run = measure_solve(level, repeats=1)
    seconds = {part: cost for part, cost in run.items() if "bytes" not in part}
    for part, cost in seconds.items():
        print(f"{part:15}{cost:8.2f} s{cost / sum(seconds.values()):8.2%}")
    print(
        f"MB written by all processes {run['row bytes'] / 1e6:.0f}, by rank 0 {run['other bytes'] / 1e6:.0f}"
    )


def measure_start() -> float:
    """Processor seconds of the command for next to no work: imports, MPI, loading the kernels."""
    command = [sys.executable, "-m", "lrsg_mpi", "solve", "--level", "3", "--degree", "1", "--quiet"]
    seconds = []
    for _ in range(3):
        before = sum(os.times()[2:4])
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds.append(sum(os.times()[2:4]) - before)
    return min(seconds)


def network_seconds(run: Any, level: float, processes: int) -> float:
    """Counts as in `run`, grown with the AMG's depth; halos grow with a grid line, trees with log P."""
    total = sum((Counter(run[phase]) for phase in ("set-up", "iterations", "finish")), Counter())
    depth, line = (level - 3) / (run["level"] - 3), 2 ** (level - run["level"])
    halos = total["messages"] * depth * LATENCY + total["bytes"] * line / BYTES_PER_SECOND
    trees = total["collectives"] * depth * LATENCY + total["collective_bytes"] / BYTES_PER_SECOND
    return halos + trees * math.log2(processes)


def print_prediction(run: Any, fixed: float, per_node: Callable[[int], float]) -> None:
    """For `fixed` seconds, and the seconds per node on a given number of processes."""

    def seconds(level: float, processes: int) -> float:
        network = network_seconds(run, level, processes) if processes > 1 else 0.0
        return fixed + per_node(processes) * 4**level + network

    def efficiency(level: float, processes: int) -> float:
        return seconds(level, 1) / (processes * seconds(level, processes))

    print("level" + "".join(f"{count:>16}" for count in MODELLED))
    for level in range(10, 15):
        cells = [f"{seconds(level, count):.1f} s, {efficiency(level, count):.0%}" for count in MODELLED]
        print(f"{level:5d}" + "".join(f"{cell:>16}" for cell in cells))
    enough = [4 ** (level / 100) for level in range(600, 1600) if efficiency(level / 100, 64) >= 0.7]
    reach = f"from {enough[0]:.2g} nodes" if enough else f"at no size; the limit is {efficiency(16, 64):.0%}"
    print(f"64 processes are 70% efficient {reach}")


def print_model(runs: list[Any]) -> None:
    run = max(runs, key=lambda run: run["processes"])
    start, small, large = measure_start(), measure_solve(6), measure_solve(9)
    per_node = {part: (large[part] - small[part]) / (4**9 - 4**6) for part in large if part != "coarse"}
    replicated = max(small["fine"] - per_node["fine"] * 4**6, 0.0)
    print(f"\nseconds: start {start:.2f}, coarse stage {small['coarse']:.2f}, replicated {replicated:.2f}")
    for part, cost in per_node.items():
        print(f"per node: {part}", f"{cost:.0f}" if "bytes" in part else f"{cost * 1e6:.2f} microseconds")
    print("network at level 12:", ", ".join(f"{network_seconds(run, 12, p):.2f} s on {p}" for p in MODELLED))
    fixed, (fine, shared, rank_0, row_bytes, other_bytes) = (
        start + small["coarse"] + replicated,
        per_node.values(),
    )
    rank_0 += other_bytes / WRITER_BYTES_PER_SECOND

    def all_writing(processes: int) -> float:
        storage = min(processes * WRITER_BYTES_PER_SECOND, STORAGE_BYTES_PER_SECOND)
        return (fine + shared) / processes + rank_0 + row_bytes / storage

    def rank_0_writing(processes: int) -> float:
        sending = row_bytes / LINK_BYTES_PER_SECOND if processes > 1 else 0.0
        return (fine + shared) / processes + rank_0 + sending + row_bytes / WRITER_BYTES_PER_SECOND

    print("\nMODEL of the command without a result file: time, efficiency")
    print_prediction(run, fixed, lambda processes: fine / processes)
    print("\nMODEL with a result file on a parallel file system")
    print_prediction(run, fixed, all_writing)
    print("\nMODEL with a result file that only rank 0 can reach")
    print_prediction(run, fixed, rank_0_writing)
