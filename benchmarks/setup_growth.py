"""The set-up's processor time and memory on unstructured meshes of two sizes, on one process.

    python benchmarks/setup_growth.py [--nodes 25000 250000] [--meshes triangles tetrahedra-order-2 ...]

The set-up reads and checks the file, numbers the rows, expands the field, assembles, and builds the AMG's
levels and the coarse system. `--profile` prints where the larger mesh's time goes.
"""

import argparse
import cProfile
import json
import pstats
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from cases import MESHES, SIZES, write_on_mesh
from runs import checked, markdown_table, run_json

PHASES = ("reading", "numbering", "field", "assembly", "levels")


def set_up(path: str) -> dict[str, Any]:
    """Seconds by phase, the peak bytes so far, and the nodes."""
    from lrsg_mpi import Options, read_problem
    from lrsg_mpi.backends.group import Group
    from lrsg_mpi.backends.memory import peak_memory
    from lrsg_mpi.backends.selection import select_backend
    from lrsg_mpi.linalg.kronecker import KroneckerOperator
    from lrsg_mpi.linalg.mean import MeanProblem
    from lrsg_mpi.problems.setting import Setting
    from lrsg_mpi.solvers.algebraic import algebraic_system

    group, marks = Group(), [time.process_time()]

    def marked(value: Any) -> Any:
        marks.append(time.process_time())
        return value

    problem: Any = read_problem(path)
    bound = marked(problem.bind(group))
    problem.setting = marked(Setting.create(group, bound))
    expansion = marked(problem.expand(group, bound))
    problem.modes, problem.expand = expansion.terms, lambda *_: expansion  # so that both are kept
    parts = marked(problem.discretise(group))
    with select_backend(group, Options()) as backend:
        marked(algebraic_system(MeanProblem(KroneckerOperator(parts.system(parts.chaos(1)), backend))))
    seconds = {name: end - start for name, start, end in zip(PHASES, marks, marks[1:], strict=False)}
    return {"seconds": seconds, "bytes": peak_memory(group), "nodes": parts.n_x}


def run_here(warm_up: str, path: str, profile: bool) -> None:
    """A tiny problem first loads the libraries and kernels, so that they do not hide the growth."""
    before, profiler = set_up(warm_up)["bytes"], cProfile.Profile(time.process_time)
    found = profiler.runcall(set_up, path) if profile else set_up(path)
    if profile:
        pstats.Stats(profiler, stream=sys.stderr).strip_dirs().sort_stats("tottime").print_stats(
            15
        ).sort_stats("cumulative").print_stats(45)
    print(json.dumps(found | {"bytes": found["bytes"] - before}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nodes", type=int, nargs=2, default=SIZES)
    parser.add_argument("--meshes", nargs="+", choices=[kind.name for kind in MESHES])
    parser.add_argument("--profile", action="store_true")
    parser.add_argument("--run", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.run:
        run_here(*args.run, args.profile)
        return
    rows = []
    for kind in (kind for kind in MESHES if kind.name in (args.meshes or [kind.name])):
        with tempfile.TemporaryDirectory() as folder:
            tiny, *paths = (write_on_mesh(Path(folder), kind, nodes) for nodes in (3000, *args.nodes))
            if args.profile:
                run_here(str(tiny), str(paths[1]), profile=True)
                continue
            runs = [checked(run_json([__file__, "--run", tiny, path], None)) for path in paths]
        figures = [
            [run["nodes"], *run["seconds"].values(), sum(run["seconds"].values()), run["bytes"] / 1e6]
            for run in runs
        ]
        rows += [[kind.name, own[0], *(f"{value:.3g}" for value in own[1:])] for own in figures]
        rows.append(
            ["ratio", *(f"{large / max(small, 1e-9):.1f}" for small, large in zip(*figures, strict=True))]
        )
    print(markdown_table(["mesh", "nodes", *PHASES, "all, s", "added MB"], rows), end="")


if __name__ == "__main__":
    main()
