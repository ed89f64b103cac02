"""Count a solve's messages, or its memory, on several numbers of processes.

    python benchmarks/communication.py count --level 8 --processes 2 4 8 16 [--table]
    python benchmarks/communication.py memory --level 9 --processes 1 2 4 8

The problem is the diffusion benchmark with 15 terms, or the file `--problem`. Neither figure depends on the
cores, so the processes may be oversubscribed.
"""

import argparse
import json
import math
from collections import Counter, defaultdict
from typing import Any

from runs import checked, run_json

from lrsg_mpi.backends.launcher import world_group
from lrsg_mpi.backends.threads import default_thread_environment

COLLECTIVES = ("Allreduce", "Reduce", "Bcast", "Allgather", "Allgatherv", "Alltoall")
PHASES = ("set-up", "iterations", "finish")


class Tally:
    """One process's traffic, by the phase that the solve is in."""

    def __init__(self) -> None:
        self.phase = "set-up"
        self.counts: dict[str, Counter[str]] = defaultdict(Counter)

    def add(self, **counts: float) -> None:
        self.counts[self.phase].update(counts)

    def watch_phases(self) -> None:
        from lrsg_mpi.solvers.monitor import PHASES as ANNOUNCEMENTS
        from lrsg_mpi.solvers.monitor import Monitor

        def say(_monitor: Any, text: str, _fraction: float | None = None) -> None:
            if text == ANNOUNCEMENTS["solve"]:
                self.phase = "iterations"
            elif text.startswith("compressing"):
                self.phase = "finish"
            elif text.startswith("iteration") and self.phase == "finish":
                self.phase = "iterations"

        Monitor.say = say

    def watch_collectives(self, group: Any) -> None:
        def counted(name: str) -> Any:
            def call(comm: Any, *buffers: Any, **options: Any) -> None:
                last = buffers[-1][0] if isinstance(buffers[-1], list) else buffers[-1]
                self.add(collectives=1, reductions="educe" in name, collective_bytes=last.nbytes)
                getattr(base, name)(comm, *buffers, **options)

            return call

        base = type(group.comm)
        # petsc4py knows a communicator by its class's module.
        members = {name: counted(name) for name in COLLECTIVES} | {"__module__": base.__module__}
        group.comm = type("Counting", (base,), members)(group.comm)

    def watch_halos(self) -> None:
        import numpy as np

        from lrsg_mpi.backends.petsc import PetscBackend

        create = PetscBackend.halo

        def halo(backend: Any, ghosts: Any, offsets: Any) -> Any:
            made = create(backend, ghosts, offsets)
            exchange, owners = made.exchange, len(np.unique(np.searchsorted(offsets, ghosts, side="right")))

            def counted(block: Any) -> None:
                self.add(exchanges=1, messages=owners, bytes=len(ghosts) * block.shape[1] * block.itemsize)
                exchange(block)

            made.exchange = counted
            return made

        PetscBackend.halo = halo

    def watch_gamg(self) -> None:
        """GAMG's set-up talks inside PETSc, whose own log has the counts."""
        from petsc4py import PETSc

        from lrsg_mpi.backends.petsc import PetscBackend

        log, build = PETSc.Log, PetscBackend.levels
        log.begin()

        def levels(*arguments: Any, **options: Any) -> Any:
            with log.Event("levels") as event:
                built = build(*arguments, **options)
            info = event.getPerfInfo()
            self.add(messages=info["numMessages"], bytes=info["messageLength"])
            self.add(collectives=info["numReductions"], reductions=info["numReductions"])
            return built

        PetscBackend.levels = levels


def _problem(args: argparse.Namespace, group: Any) -> Any:
    from lrsg_mpi import Diffusion, read_problem

    if args.problem:
        return read_problem(args.problem, comm=group)
    return Diffusion(level=args.level, corr_length=2, terms=15)


def count_here(args: argparse.Namespace) -> Any:
    """Under mpirun: the largest count of any process, by phase."""
    group, tally = world_group(start_mpi=True), Tally()
    from lrsg_mpi import solve

    tally.watch_phases()
    tally.watch_collectives(group)
    tally.watch_halos()
    tally.watch_gamg()
    solution = solve(_problem(args, group), comm=group)
    most: dict[str, Counter[str]] = defaultdict(Counter)
    for counts in group.allgather(tally.counts):
        for phase, found in counts.items():
            most[phase] |= Counter(found)
    run = {"processes": group.size, "steps": solution.iterations, **most}
    return run if group.is_root else None


def memory_here(args: argparse.Namespace) -> Any:
    """Under mpirun: each process's peak above what it holds after a tiny solve has loaded all the code."""
    group = world_group(start_mpi=True)
    import psutil

    from lrsg_mpi import Diffusion, solve
    from lrsg_mpi.backends.group import Group
    from lrsg_mpi.backends.memory import peak_memory

    solve(Diffusion(level=6), comm=group)
    base = psutil.Process().memory_info().rss
    solve(_problem(args, group), comm=group)
    found = group.allgather([base, peak_memory(Group()) - base])
    return found if group.is_root else None


def launched(task: str, problem: list[Any], processes: int) -> Any:
    return checked(run_json([__file__, task, *problem, "--here"], processes))["found"]


def print_memory(problem: list[Any], counts: list[int]) -> None:
    print("processes  interpreter  rank 0  others (most)  mean x P   (MB)")
    for processes in counts:
        bases, peaks = zip(*launched("memory", problem, processes), strict=True)
        figures = (max(bases), peaks[0], max(peaks[1:], default=math.nan), sum(peaks))
        print(f"{processes:9d}" + "".join(f"{value / 1e6:12.0f}" for value in figures), flush=True)


def print_counts(runs: list[Any]) -> None:
    names = ("exchanges", "messages", "bytes", "reductions", "collectives", "collective_bytes")
    for phase in PHASES:
        print(f"\n{'per iteration' if phase == 'iterations' else phase}, on the busiest process")
        print("processes iterations" + "".join(f"{name:>17}" for name in names))
        for run in runs:
            divisor = run["steps"] if phase == "iterations" else 1
            figures = "".join(f"{run[phase].get(name, 0) / divisor:17,.0f}" for name in names)
            print(f"{run['processes']:9d}{run['steps']:11d}{figures}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=("count", "memory"))
    parser.add_argument("--level", type=int, default=8)
    parser.add_argument("--problem", help="a problem file, in place of the benchmark")
    parser.add_argument("--processes", type=int, nargs="+", default=[2, 4, 8])
    parser.add_argument("--table", action="store_true", help="print the counts as tables, not JSON")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    default_thread_environment()
    problem = ["--problem", args.problem] if args.problem else ["--level", args.level]
    if args.here:
        if found := (count_here if args.task == "count" else memory_here)(args):
            print(json.dumps({"found": found}))
    elif args.task == "memory":
        print_memory(problem, args.processes)
    else:
        runs = [launched("count", problem, processes) for processes in args.processes]
        if args.table:
            print_counts(runs)
        else:
            print(json.dumps(runs))


if __name__ == "__main__":
    main()
