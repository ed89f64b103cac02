"""The benchmark: `python benchmarks/speed.py [SECTION ...] [--quick] [--out FOLDER]`.

Whole commands are timed from start to exit, with warm kernel caches, in units (see unit.py) that are
measured in turn with them; the best of three of each counts. Writes speed.md, speed.png and speed.json.
Sections that are not run keep their figures from FOLDER/speed.json. `sampling` needs the extra `benchmark`.
"""

import argparse
import math
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from runs import HERE, benchmark_arguments, checked, load_results, lrsg_solve, machine, run_json, save_results
from speed_report import draw, write_tables
from tetrahedra import write_problem

from lrsg_mpi.options import METHODS

Figures = dict[str, Any]
CASES = {
    "diffusion, M = 5": (5, ""),
    "diffusion, M = 15": (15, ""),
    "convection-diffusion, M = 15": (15, "1/200"),
}
_REPEAT_BELOW_SECONDS = 20  # longer runs average out their own noise


class Bench:
    def __init__(self, args: argparse.Namespace, scratch: Path) -> None:
        self.level, self.processes, self.quick = (6 if args.quick else 9), args.processes, args.quick
        self.scratch = scratch

    def solve(
        self, case: str, level: int, *more: object, processes: int | None = None
    ) -> Callable[[], Figures]:
        terms, nu = CASES[case]
        return partial(
            lrsg_solve, [*benchmark_arguments(terms, level, nu), *more], processes or self.processes
        )

    def best(self, commands: dict[str, Callable[[], Figures]], unit_level: int | None = None) -> Figures:
        """Run the commands and the unit in turn; keep each one's fastest run."""
        best: Figures = {}
        unit: Figures = {"seconds": math.inf}
        for _ in range(1 if self.quick else 3):
            if unit_level:
                measured = checked(run_json([HERE / "unit.py", unit_level], self.processes))
                unit = min(unit, measured, key=lambda run: run["seconds"])
            for name, command in commands.items():
                if name not in best or best[name]["wall"] < _REPEAT_BELOW_SECONDS:
                    run = checked(command())
                    print(f"{name}: {run['wall']:.2f} s", file=sys.stderr)
                    best[name] = min(best.get(name, run), run, key=lambda run: run["wall"])
        return {"runs": best, "unit": unit if unit_level else None, "level": unit_level}


def headline(bench: Bench) -> Figures:
    return bench.best({case: bench.solve(case, bench.level) for case in CASES}, bench.level)


def scaling(bench: Bench) -> Figures:
    case, level = "diffusion, M = 15", bench.level
    sizes = [(level, 1), (level, bench.processes), (level - 1, bench.processes), (level + 1, bench.processes)]
    return bench.best(
        {f"level {at} on {count}": bench.solve(case, at, processes=count) for at, count in sizes}
    )


def largest(bench: Bench) -> Figures:
    return bench.best({f"level {bench.level + 2}": bench.solve("diffusion, M = 15", bench.level + 2)})


def methods(bench: Bench) -> Figures:
    level = bench.level - 1
    commands = {
        f"{case}: {name}": bench.solve(case, level, "--method", name) for case in CASES for name in METHODS
    }
    return bench.best(commands, level)


def plain(bench: Bench) -> Figures:
    commands = {}
    for case, (terms, nu) in CASES.items():
        if not nu:
            arguments = [HERE / "plain_petsc.py", *benchmark_arguments(terms, bench.level)[1:]]
            commands[case] = partial(run_json, arguments, bench.processes)
    return bench.best(commands, bench.level)


def sampling(bench: Bench) -> Figures:
    return checked(run_json([HERE / "sampling.py", "--level", 3 if bench.quick else 4], None))


def results(bench: Bench) -> Figures:
    path = bench.scratch / "result.h5"
    checked(bench.solve("diffusion, M = 15", bench.level, "-o", path)())
    threads = {"OPENBLAS_NUM_THREADS": str(bench.processes)}
    commands = {
        "solve": bench.solve("diffusion, M = 15", bench.level),
        "report": partial(run_json, ["-m", "lrsg_mpi", "report", path, "--json"], None),
        "statistics": partial(run_json, [HERE / "postprocessing.py", path], None, threads),
    }
    return bench.best(commands, bench.level)


def meshes(bench: Bench) -> Figures:
    sizes = (2_500, 25_000) if bench.quick else (25_000, 250_000)
    files = {f"tetrahedra, {nodes:,} nodes": [write_problem(bench.scratch, nodes)] for nodes in sizes}
    cookie = [HERE.parent / "examples" / "cookie.toml", "--degree", 2 if bench.quick else 4, "--tol", 1e-6]
    files |= {f"cookie, {name}": [*cookie, "--method", name] for name in ("multilevel", "full")}
    return bench.best(
        {name: partial(lrsg_solve, arguments, bench.processes) for name, arguments in files.items()}
    )


def kernels(bench: Bench) -> Figures:
    cold = {"LRSG_CACHE_DIR": str(bench.scratch / "cache")}
    first, second = (checked(lrsg_solve(["diffusion"], bench.processes, cold))["wall"] for _ in range(2))
    return checked(run_json([HERE / "kernel_limits.py", bench.level], None)) | {"cold_cache": first - second}


SECTIONS = {
    run.__name__: run
    for run in (headline, scaling, largest, methods, plain, sampling, results, meshes, kernels)
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"default all: {', '.join(SECTIONS)}")
    parser.add_argument("--quick", action="store_true", help="three levels coarser, and one run of each")
    parser.add_argument("-n", "--processes", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("out/speed"))
    args = parser.parse_args()
    for name in set(args.sections) - set(SECTIONS):
        parser.error(f"there is no section {name!r}; choose from {', '.join(SECTIONS)}")
    figures = load_results(args.out / "speed.json")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(args, Path(scratch))
        for case in CASES:
            checked(bench.solve(case, 6)())  # fills the kernel cache
        for name in args.sections or SECTIONS:
            figures[name] = SECTIONS[name](bench)
            save_results(args.out / "speed.json", figures)
    text = f"Measured on {machine()}, with {args.processes} processes.\n{write_tables(figures)}"
    (args.out / "speed.md").write_text(text)
    draw(figures, args.out / "speed.png")
    print(text)


if __name__ == "__main__":
    main()
