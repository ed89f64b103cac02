"""The benchmark: `python benchmarks/speed.py [SECTION ...] [--against CHECKOUT] [--quick] [--out FOLDER]`.

Whole commands are timed from start to exit, with warm kernel caches, in units (see unit.py) that are
measured in turn with them; the best of three of each counts. Writes speed.md, speed.png and speed.json.
Sections that are not run keep their figures from FOLDER/speed.json. A run that fails is listed as such.
"""

import argparse
import math
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from cases import MESHES, ON_SQUARE, SIZES, write_on_mesh, write_on_square
from runs import (
    HERE,
    benchmark_arguments,
    checked,
    failure,
    load_results,
    lrsg_solve,
    machine,
    run_json,
    save_results,
)
from speed_report import draw, write_tables

from lrsg_mpi.methods import METHODS

Figures = dict[str, Any]
CASES = {
    "diffusion, M = 5": (5, ""),
    "diffusion, M = 15": (15, ""),
    "convection-diffusion, M = 15": (15, "1/200"),
}
ACCURACIES = {"headline": 1e-3, "many-modes": 1e-3, "flow-cell": 1e-2}
EXAMPLES = ("heat", "cosine", "groundwater", "cookie")
_REPEAT_BELOW_SECONDS = 20  # longer runs average out their own noise


class Bench:
    def __init__(self, args: argparse.Namespace, scratch: Path) -> None:
        self.level, self.processes, self.quick = (6 if args.quick else 9), args.processes, args.quick
        self.scratch, self.against = scratch, args.against and args.against.resolve()

    def solve(
        self, case: str, level: int, *more: object, processes: int | None = None
    ) -> Callable[[], Figures]:
        terms, nu = CASES[case]
        return partial(
            lrsg_solve, [*benchmark_arguments(terms, level, nu), *more], processes or self.processes
        )

    def command(self, *arguments: object, checkout: Path | None = None) -> Callable[[], Figures]:
        return partial(lrsg_solve, arguments, self.processes, checkout=checkout)

    def best(self, commands: dict[str, Callable[[], Figures]], unit_on: int | Path | None = None) -> Figures:
        """Run the commands and the unit, on a level or a problem's mesh, in turn; keep the fastest runs."""
        best: Figures = {}
        failed: dict[str, str] = {}
        unit: Figures = {"seconds": math.inf}
        for turn in range(1 if self.quick else 3):
            due = [name for name in commands if name not in failed]
            due = [name for name in due if name not in best or best[name]["wall"] < _REPEAT_BELOW_SECONDS]
            if due and unit_on and not (turn and isinstance(unit_on, Path)):
                measured = checked(run_json([HERE / "unit.py", unit_on], self.processes))
                unit = min(unit, measured, key=lambda run: run["seconds"])
            for name in due:
                run = commands[name]()
                if cause := failure(run):
                    failed[name] = cause
                else:
                    best[name] = min(best.get(name, run), run, key=lambda run: run["wall"])
                print(f"{name}: {cause or format(run['wall'], '.2f') + ' s'}", file=sys.stderr)
        level = unit_on if isinstance(unit_on, int) else None
        return {"runs": best, "failed": failed, "unit": unit if unit_on else None, "level": level}


def headline(bench: Bench) -> Figures:
    files = {name: write_on_square(bench.scratch, name, bench.level) for name in ON_SQUARE}
    commands = {case: bench.solve(case, bench.level) for case in CASES}
    commands["diffusion, M = 15, as a problem file"] = bench.command(files["headline"])
    for name, accuracy in ACCURACIES.items():
        commands[f"{name}, `--accuracy {accuracy:g}`"] = bench.command(files[name], "--accuracy", accuracy)
    return bench.best(commands, bench.level)


def against(bench: Bench) -> Figures:
    """The benchmarks and the other checkout's examples, by that checkout and by this one."""
    cases = {case: benchmark_arguments(terms, bench.level, nu) for case, (terms, nu) in CASES.items()}
    cases |= {name: [bench.against / "examples" / f"{name}.toml"] for name in EXAMPLES}
    sides = {"other": bench.against, "this": HERE.parent.resolve()}
    for terms, nu in CASES.values():  # fills the other's kernel cache
        bench.command(*benchmark_arguments(terms, 7, nu), checkout=bench.against)()
    return bench.best(
        {
            f"{case}: {side}": bench.command(*arguments, checkout=checkout)
            for case, arguments in cases.items()
            for side, checkout in sides.items()
        }
    )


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
    found: Figures = {"runs": {}, "failed": {}}
    for kind in MESHES:
        bench.command(write_on_mesh(bench.scratch, kind, 4000))()  # fills the kernel cache
        for nodes in SIZES:
            path = write_on_mesh(bench.scratch, kind, nodes // 25 if bench.quick else nodes)
            try:
                part = bench.best({path.stem: bench.command(path)}, path)
            except SystemExit as error:  # the unit cannot be measured
                part = {"runs": {}, "failed": {path.stem: str(error)}}
            found["failed"] |= part["failed"]
            for name, run in part["runs"].items():
                found["runs"][name] = run | {"unit": part["unit"], "kind": kind.name}
    return found


def kernels(bench: Bench) -> Figures:
    cold = {"LRSG_CACHE_DIR": str(bench.scratch / "cache")}
    first, second = (checked(lrsg_solve(["diffusion"], bench.processes, cold))["wall"] for _ in range(2))
    return checked(run_json([HERE / "kernel_limits.py", bench.level], None)) | {"cold_cache": first - second}


SECTIONS = {
    run.__name__: run
    for run in (headline, against, meshes, kernels, results, scaling, largest, methods, plain)
}
BRIEF = ("headline", "against", "meshes", "kernels")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}")
    parser.add_argument("--all", action="store_true", help=f"all sections, and not only {', '.join(BRIEF)}")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="a version to run side by side")
    parser.add_argument("--quick", action="store_true", help="three levels coarser, and one run of each")
    parser.add_argument("-n", "--processes", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("out/speed"))
    args = parser.parse_args()
    for name in set(args.sections) - set(SECTIONS):
        parser.error(f"there is no section {name!r}; choose from {', '.join(SECTIONS)}")
    if "against" in args.sections and not args.against:
        parser.error("the section against needs --against CHECKOUT")
    chosen = args.sections or (SECTIONS if args.all else BRIEF)
    figures = load_results(args.out / "speed.json")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(args, Path(scratch))
        for case in CASES:
            checked(bench.solve(case, 6)())  # fills the kernel cache
        for name, accuracy in ACCURACIES.items():
            path = write_on_square(bench.scratch, name, bench.level - 1)  # fine enough for a coarse stage
            bench.command(path, "--accuracy", accuracy)()
        for name in chosen:
            if name != "against" or args.against:
                figures[name] = SECTIONS[name](bench)
                save_results(args.out / "speed.json", figures)
    text = f"Measured on {machine()}, with {args.processes} processes.\n{write_tables(figures)}"
    (args.out / "speed.md").write_text(text)
    draw(figures, args.out / "speed.png")
    print(text)


if __name__ == "__main__":
    main()
