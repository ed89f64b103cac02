"""What rank 0 does alone in `lrsg solve -o`, and its peak memory beside that of the other processes.

    python benchmarks/rank_zero.py [--nodes 1000000] [--processes 8] [--dim 2] [--terms 10] [--kinds box file]

Each process's processor time is summed by the place where it next waits for the others, without the waiting.
Rank 0's own time is its lead over the busiest other process, at the places where it works half as long
again. The same on a much smaller mesh tells which places grow, and by how much. The total is the processor
time of the command on one process. Processes may be oversubscribed.
"""

import argparse
import io
import json
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from cases import Simplices, write_on_mesh
from runs import checked, markdown_table, run_json

KINDS = ("box", "refined", "file")
_HALVINGS = {2: 4, 3: 2}  # of the refined mesh
_SMALLER = {2: 16, 3: 8}
_ALONE = 1.5
_WAITS = ("sum", "max", "broadcast", "allgather", "offsets", "send", "receive", "exchange")


def write_case(folder: Path, kind: str, dim: int, nodes: int, smaller: bool, terms: int = 10) -> Path:
    """The same problem on each kind of mesh. A smaller refined mesh comes from the same file."""
    halvings = _HALVINGS[dim] if kind == "refined" else 0
    wanted = nodes // _SMALLER[dim] if smaller and not halvings else nodes
    in_file = round((wanted ** (1 / dim) - 1) / 2**halvings + 1) ** dim
    path = write_on_mesh(folder, Simplices(dim, order=1), 100 if kind == "box" else in_file)
    mesh, _, rest = path.read_text().partition("\n[equation]")
    if kind == "box":
        mesh = f"[mesh]\nbox = {[[0, 1]] * dim}\ncells = {round(wanted ** (1 / dim)) - 1}\n"
        rest = rest.replace("boundary.wall", "boundary.all")
    elif halvings:
        mesh += f"refine = {halvings // 2 if smaller else halvings}\n"
    path.write_text(f"{mesh}\n[equation]{rest}".replace("terms = 10", f"terms = {terms}"))
    return path


def _place() -> str:
    frame: Any = sys._getframe(2)
    while "backends" in frame.f_code.co_filename or "contextlib" in frame.f_code.co_filename:
        frame = frame.f_back
    return f"{Path(frame.f_code.co_filename).name}:{frame.f_code.co_name}"


def solve_here(problem: str) -> None:
    """Under mpirun: print each process's seconds by place, and its peak bytes."""
    from lrsg_mpi.backends.group import Group
    from lrsg_mpi.backends.launcher import world_group
    from lrsg_mpi.backends.memory import peak_memory
    from lrsg_mpi.cli.main import main

    group, seconds = world_group(start_mpi=True), Counter[str]()
    since = time.process_time()

    def timed(wait: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            nonlocal since
            seconds[_place()] += time.process_time() - since  # type: ignore[assignment]
            try:
                return wait(*arguments)
            finally:
                since = time.process_time()

        return call

    for name in _WAITS if group.size > 1 else ():
        setattr(type(group), name, timed(getattr(type(group), name)))
    with redirect_stdout(io.StringIO()) as printed:
        main(["solve", problem, "-o", f"{problem}.h5", "--force", "--json", "--quiet"])
    own = {"seconds": dict(seconds), "total": time.process_time(), "bytes": peak_memory(Group())}
    processes = group.allgather(own)
    if group.is_root:
        summary = json.loads(printed.getvalue())
        print(json.dumps({"converged": summary["converged"], "nodes": summary["n_x"], "ranks": processes}))


def _alone(run: dict[str, Any]) -> dict[str, float]:
    first, *others = (rank["seconds"] for rank in run["ranks"])
    busiest = {place: max(other.get(place, 0.0) for other in others) for place in first}
    return {place: own - busiest[place] for place, own in first.items() if own > _ALONE * busiest[place]}


def measure(kind: str, nodes: int, processes: int = 8, dim: int = 2, terms: int = 10) -> dict[str, Any]:
    """Rank 0's seconds and bytes for one of `KINDS`. The `growing` seconds are those of all `nodes`."""

    def run(count: int, smaller: bool = False) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as folder:
            problem = write_case(Path(folder), kind, dim, nodes, smaller, terms)
            return checked(run_json([__file__, "--solve", problem], count))

    run(2, smaller=True)  # compiles what is missing
    small, large = run(processes, smaller=True), run(processes)
    before, alone = _alone(small), _alone(large)
    growth = Counter({place: round(own - before.get(place, 0), 3) for place, own in alone.items()})
    per_node = sum(max(more, 0) for more in growth.values()) / (large["nodes"] - small["nodes"])
    first, *others = (rank["bytes"] for rank in large["ranks"])
    return {
        "nodes": large["nodes"],
        "total_seconds": run(1)["ranks"][0]["total"],
        "alone_seconds": sum(alone.values()),
        "growing_seconds": per_node * large["nodes"],
        "seconds_per_node": per_node,
        "growing_most": dict(growth.most_common(5)),
        "alone_most": {place: round(own, 3) for place, own in Counter(alone).most_common(5)},
        "first_bytes": first,
        "other_bytes": sum(others) / len(others),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nodes", type=int, default=1_000_000)
    parser.add_argument("--processes", type=int, default=8)
    parser.add_argument("--dim", type=int, choices=(2, 3), default=2)
    parser.add_argument("--terms", type=int, default=10)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--solve", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.solve:
        solve_here(args.solve)
        return
    rows = []
    for kind in args.kinds:
        found = measure(kind, args.nodes, args.processes, args.dim, args.terms)
        print(kind, json.dumps(found), file=sys.stderr)
        seconds = [f"{found[f'{name}_seconds']:.3g}" for name in ("total", "alone", "growing")]
        share = f"{found['growing_seconds'] / found['total_seconds']:.2%}"
        megabytes = [round(found[name] / 1e6) for name in ("first_bytes", "other_bytes")]
        rows.append([kind, f"{found['nodes']:,}", *seconds, share, *megabytes])
    header = [
        "mesh",
        "nodes",
        "total, s",
        "rank 0 alone, s",
        "growing, s",
        "share",
        "rank 0, MB",
        "others, MB",
    ]
    print(markdown_table(header, rows), end="")


if __name__ == "__main__":
    main()
