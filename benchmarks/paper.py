"""Rerun the tables of Lee and Elman's paper, and write our figures beside the published ones.

    python benchmarks/paper.py [TABLE ...] [--quick] [--out FOLDER]

Finished runs are kept in FOLDER/runs.json, so the same command resumes. `published.csv` holds the paper's
figures; its seconds are totals of the coarse stage, the AMG set-up and the fine iteration.
"""

import argparse
import csv
import math
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from paper_figures import draw_boundary_layer, draw_mean_solutions
from runs import (
    CORRELATION_LENGTH,
    HERE,
    benchmark_arguments,
    load_results,
    lrsg_solve,
    machine,
    markdown_table,
    save_results,
)

from lrsg_mpi import Diffusion

TABLES = {
    "diffusion": "Diffusion (the paper's Tables 1 to 4)",
    "degree": "Polynomial degree (Table 5)",
    "sigma": "Standard deviation (Table 6)",
    "methods": "SVD truncation and PGD (Tables 7 and 8)",
    "convection": "Convection-diffusion (Tables 9 and 10)",
    "convection-methods": "SVD truncation for convection-diffusion (Table 11)",
    "frequencies": "Coarse levels (Table 12)",
    "figures": "Mean solutions (Figures 1 and 2)",
}
PUBLISHED_FREQUENCIES = {5: (6.36, 4), 7: (9.49, 4), 10: (12.63, 5), 15: (18.90, 5), 20: (25.19, 6)}
Published = list[dict[str, str]]


@dataclass(frozen=True)
class Case:
    nu: str
    sigma: str
    terms: str
    degree: str
    tol: str

    def label(self, table: str) -> str:
        varied = {"degree": f"p = {self.degree}", "sigma": f"sigma = {self.sigma}, M = {self.terms}"}
        return (
            f"{self.tol}, "
            + (f"nu = {self.nu}, " if self.nu else "")
            + varied.get(table, f"M = {self.terms}")
        )


class Runner:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self._path = args, args.out / "runs.json"
        self._runs = load_results(self._path)

    def run(self, case: Case, method: str, level: int) -> dict[str, Any]:
        arguments = benchmark_arguments(int(case.terms), level, case.nu)
        arguments += ["--sigma", case.sigma, "--degree", case.degree, "--tol", case.tol, "--method", method]
        key = " ".join(map(str, [*arguments, "on", self.args.processes]))
        if "residual" not in self._runs.get(key, {}):
            self._runs[key] = lrsg_solve(arguments, self.args.processes)
            save_results(self._path, self._runs)
            print(f"{key}: {self._runs[key].get('reason') or self._runs[key]['error']}", file=sys.stderr)
        return self._runs[key]


def cases(table: str, most_terms: int) -> dict[Case, Published]:
    found: dict[Case, Published] = {}
    with (HERE / "published.csv").open() as file:
        for row in csv.DictReader(file):
            if row["table"] == table and int(row["terms"]) <= most_terms:
                found.setdefault(Case(*(row[name] for name in Case.__annotations__)), []).append(row)
    return found


def series(runs: list[dict[str, Any]], key: str, form: str = "") -> str:
    """One figure for each run; a star marks a run that did not converge."""
    values = [run["seconds"]["total"] if key == "seconds" and key in run else run.get(key) for run in runs]
    return " / ".join(
        "failed" if value is None else f"{value:{form}}{'' if run['converged'] else '*'}"
        for value, run in zip(values, runs, strict=True)
    )


def published_series(rows: Published, key: str) -> str:
    return " / ".join(f"{float(row[key]):.0f}" if row[key][:1].isdigit() else row[key] or "-" for row in rows)


def scaling_table(table: str, runner: Runner) -> str:
    args, lines = runner.args, []
    for case, published in cases(table, args.most_terms).items():
        levels = [level for level in args.levels if level <= int(published[-1]["level"])]
        lrp = [runner.run(case, "lrp", args.slow_level)]
        ours = [runner.run(case, "multilevel", level) for level in levels]
        cycles = published_series(published, "cycles") if published[0]["cycles"] else "-"
        paper = [published[0]["rank"] or "-", cycles, published_series(published, "seconds")]
        same = [series(lrp, "working_rank"), series(lrp, "iterations"), series(lrp, "residual", ".1e")]
        worst = max(ours, key=lambda run: run.get("residual", math.inf))
        new = [series(ours, "rank"), series([worst], "residual", ".2e"), series(ours, "seconds", ".1f")]
        memory = f"{ours[-1].get('peak_memory_bytes', math.nan) / 1e9:.1f}"
        lines.append([case.label(table), *paper, *same, series(lrp, "seconds", ".1f"), *new, memory])
    header = ["case", "paper: rank", "cycles", "seconds", f"`lrp`, level {args.slow_level}: rank", "cycles"]
    header += ["residual", "seconds", f"`multilevel`, level {' / '.join(map(str, args.levels))}: rank"]
    return markdown_table([*header, "largest residual", "seconds", "GB"], lines)


def methods_table(table: str, runner: Runner) -> str:
    """Times as multiples of `lrp`'s, since the paper's come from another machine."""
    level, lines, others = runner.args.slow_level, [], []
    for case, published in cases(table, runner.args.most_terms).items():
        baseline, line = runner.run(case, "lrp", level), [case.label(table)]
        others = [row["method"] for row in published[1:]]
        for row in published[1:]:
            run = runner.run(case, row["method"], level)
            ratio = (
                "OoM"
                if row["seconds"] == "OoM"
                else f"{float(row['seconds']) / float(published[0]['seconds']):.1f}"
            )
            line += [f"{ratio} ({row['rank']})" if row["rank"] else ratio, relative_time(run, baseline)]
        lines.append([*line, relative_time(runner.run(case, "multilevel", level), baseline)])
    header = [text for method in others for text in (f"`{method}`: paper, level 8", f"here, level {level}")]
    return "Time as a multiple of `lrp`'s (working rank, residual).\n\n" + markdown_table(
        ["case", *header, "`multilevel`"], lines
    )


def relative_time(run: dict[str, Any], baseline: dict[str, Any]) -> str:
    if "error" in run or "error" in baseline:
        return "failed"
    ratio = run["seconds"]["total"] / baseline["seconds"]["total"]
    return f"{ratio:.2g} ({run['working_rank']}, {series([run], 'residual', '.1e')})"


def frequency_table() -> str:
    lines = []
    for terms, (frequency, level) in PUBLISHED_FREQUENCIES.items():
        problem = Diffusion(corr_length=CORRELATION_LENGTH[terms], terms=terms)
        ours, grid = problem.as_model().expansion.highest_frequency, problem.coarse_grid(None)
        lines.append([terms, f"{frequency:.2f}", f"{ours:.2f}", level, grid.level])
    return markdown_table(["M", "highest frequency: paper", "here", "coarse level: paper", "here"], lines)


def section(table: str, runner: Runner) -> str:
    if table == "frequencies":
        return frequency_table()
    if table == "figures":
        draw_mean_solutions(runner.args.out / "mean-solutions.png")
        draw_boundary_layer(runner.args.out / "boundary-layer.png", max(min(runner.args.levels[-1], 8), 6))
        return "![Mean solutions](mean-solutions.png)\n\n![The boundary layer](boundary-layer.png)\n"
    return (methods_table if table.endswith("methods") else scaling_table)(table, runner)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"default all: {', '.join(TABLES)}")
    parser.add_argument("--quick", action="store_true", help="level 5 and M <= 7, unless given otherwise")
    parser.add_argument("--levels", type=int, nargs="+", help="of multilevel (default 7 8 9)")
    parser.add_argument("--slow-level", type=int, help="of lrp, lrp-svd and pgd (default 7)")
    parser.add_argument("--most-terms", type=int, help="leave out cases with a larger M")
    parser.add_argument("-n", "--processes", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("out/paper"))
    args = parser.parse_args()
    for table in set(args.tables) - set(TABLES):
        parser.error(f"there is no table {table!r}; choose from {', '.join(TABLES)}")
    args.levels = sorted(args.levels or ([5] if args.quick else [7, 8, 9]))
    args.slow_level = args.slow_level or (5 if args.quick else 7)
    args.most_terms = args.most_terms or (7 if args.quick else 20)
    args.out.mkdir(parents=True, exist_ok=True)
    runner = Runner(args)
    text = f"Measured on {machine()}, with {args.processes} processes.\n"
    for table in args.tables or TABLES:
        text += f"\n## {TABLES[table]}\n\n{section(table, runner)}"
    (args.out / "tables.md").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
