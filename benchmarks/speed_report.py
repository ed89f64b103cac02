"""The tables and the plot of speed.py."""

import math
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from runs import markdown_table

Figures = dict[str, Any]
_PHASES = ("assembly", "preconditioner", "coarse", "solve", "estimate")


def _gigabytes(run: Figures) -> str:
    return f"{run['peak_memory_bytes'] / 1e9:.2f}"


def _units(seconds: float, section: Figures) -> str:
    return f"{seconds / section['unit']['seconds']:,.1f}"


def _unit_line(section: Figures) -> str:
    unit = section["unit"]
    return f"Level {section['level']}; one unit is {unit['seconds']:.4f} s (PETSc {unit['petsc']}).\n\n"


def _shares(run: Figures) -> list[str]:
    """The coarse stage's share of the command, and what the estimates add to the rest of it."""
    estimates = run["seconds"]["estimate"]
    return [f"{run['seconds']['coarse'] / run['wall']:.0%}", f"{estimates / (run['wall'] - estimates):.0%}"]


def _solves(section: Figures) -> str:
    rows = [
        [
            name,
            f"{run['wall']:.2f}",
            _units(run["wall"], section),
            _gigabytes(run),
            *_shares(run),
            run["iterations"],
            f"{run['rank']} of {run['n_xi']}",
            f"{run['residual']:.2e}",
            f"{run['errors']['total'] or math.nan:.1e}",
        ]
        for name, run in section["runs"].items()
    ]
    header = ["case", "seconds", "units", "GB", "coarse stage", "estimates add", "iterations", "rank"]
    return _unit_line(section) + markdown_table([*header, "residual", "estimated error"], rows)


def _phases(section: Figures) -> str:
    rows = []
    for name, run in section["runs"].items():
        seconds = [run["seconds"][phase] for phase in _PHASES]
        rows.append([name, *(f"{value:.2f}" for value in (run["wall"] - sum(seconds), *seconds))])
    return markdown_table(["seconds of", "start, exit and the rest", *_PHASES], rows)


def _headline(section: Figures) -> str:
    runs, case = section["runs"], "diffusion, M = 15"
    text = f"{_solves(section)}\n{_phases(section)}"
    if case in runs and (file := runs.get(f"{case}, as a problem file")):
        text += f"\nThe file takes {file['wall'] / runs[case]['wall']:.2f} times the built-in's time.\n"
    return text


def _against(section: Figures) -> str:
    rows, runs = [], section["runs"]
    for case in dict.fromkeys(name.rpartition(": ")[0] for name in runs):
        other, this = runs.get(f"{case}: other"), runs.get(f"{case}: this")
        if other and this:
            seconds = [
                f"{value:.2f}" for value in (other["wall"], this["wall"], this["wall"] / other["wall"])
            ]
            changes = [f"{abs(this[key] / other[key] - 1):.0e}" for key in ("max_mean", "max_variance")]
            sizes = [f"{other[key]} / {this[key]}" for key in ("n_xi", "rank")]
            rows.append([case, *seconds, f"{_gigabytes(other)} / {_gigabytes(this)}", *sizes, *changes])
    header = ["case", "other, s", "this, s", "ratio", "GB", "polynomials", "rank"]
    return markdown_table([*header, "change of the largest mean", "of the largest variance"], rows)


def _meshes(section: Figures) -> str:
    rows, smallest = [], {}
    for run in section["runs"].values():
        first = smallest.setdefault(run["kind"], run)
        growth = " / ".join(f"{run[key] / first[key]:.1f}" for key in ("n_x", "wall", "peak_memory_bytes"))
        figures = [f"{run['wall']:.2f}", _units(run["wall"], run), _gigabytes(run)]
        figures += [f"{run['seconds']['assembly'] / run['wall']:.0%}", *_shares(run), run["iterations"]]
        rank = f"{run['rank']} of {run['n_xi']}"
        rows.append([run["kind"], f"{run['n_x']:,}", *figures, rank, "" if run is first else growth])
    header = ["mesh", "nodes", "seconds", "units", "GB", "assembly", "coarse stage", "estimates add"]
    return markdown_table([*header, "iterations", "rank", "growth of nodes / time / memory"], rows)


def _sizes(section: Figures) -> str:
    rows = []
    for name, run in section["runs"].items():
        unknowns, seconds = run["n_x"] * run["n_xi"], run["seconds"]
        per_unknown = [f"{1e9 * run['wall'] / unknowns:.1f}", f"{run['peak_memory_bytes'] / unknowns:.1f}"]
        phases = [
            f"{value:.2f}"
            for value in (run["wall"], seconds["assembly"], seconds["total"] - seconds["assembly"])
        ]
        rows.append(
            [name, f"{unknowns:,}", *phases, _gigabytes(run), *per_unknown, run["iterations"], run["rank"]]
        )
    header = ["case", "unknowns", "seconds", "reading to assembly", "solver", "GB", "ns per unknown"]
    return markdown_table([*header, "bytes per unknown", "iterations", "rank"], rows)


def _plain(section: Figures) -> str:
    rows = []
    for name, run in section["runs"].items():
        seconds = run["seconds"]["iteration"]
        rows.append([name, f"{seconds:.1f}", _units(seconds, section), _gigabytes(run), run["iterations"]])
    return _unit_line(section) + markdown_table(["case", "seconds", "units", "GB", "iterations"], rows)


def _results(section: Figures) -> str:
    runs = section["runs"]
    parts = {"mean, variance and all Sobol fields": "fields", "a million samples": "million_samples"}
    found = [
        ("the solve", runs["solve"]["wall"], _gigabytes(runs["solve"])),
        ("`lrsg report`", runs["report"]["wall"], "-"),
    ]
    found += [
        (name, runs["statistics"][key]["seconds"], _gigabytes(runs["statistics"][key]))
        for name, key in parts.items()
    ]
    rows = [
        [name, f"{seconds:.2f}", _units(seconds, section), f"{seconds / runs['solve']['wall']:.2f}", memory]
        for name, seconds, memory in found
    ]
    return _unit_line(section) + markdown_table(
        ["work", "seconds", "units", "share of the solve", "GB"], rows
    )


def _kernels(section: Figures) -> str:
    limits = (
        f"One core reaches {section['single_flops'] / 1e9:.0f} GFLOP/s in single and "
        f"{section['double_flops'] / 1e9:.0f} in double precision, "
        f"and {section['bytes_per_second'] / 1e9:.0f} GB/s. "
        f"A cold kernel cache adds {section['cold_cache']:.0f} s, once.\n\n"
    )
    rows = [
        [name, f"{1e3 * kernel['seconds']:.1f}", kernel["limit"], f"{kernel['share']:.0%}"]
        for name, kernel in section["kernels"].items()
    ]
    return limits + markdown_table(["kernel", "ms", "limit", "share of it"], rows)


_TABLES = {
    "headline": ("Whole command", _headline),
    "against": ("Side by side with another checkout", _against),
    "methods": ("The five methods", _solves),
    "plain": ("Full-rank CG on plain petsc4py, the iteration alone", _plain),
    "scaling": ("Processes and levels, M = 15", _sizes),
    "largest": ("The largest case, M = 15", _sizes),
    "meshes": ("Unstructured meshes, each in its own units", _meshes),
    "results": ("After the solve, M = 15", _results),
    "kernels": ("Kernels", _kernels),
}


def _failures(section: Figures) -> str:
    return "".join(f"\n**Failed:** {name}: {cause}\n" for name, cause in section.get("failed", {}).items())


def write_tables(figures: Figures) -> str:
    return "".join(
        f"\n## {title}\n\n{table(figures[name])}{_failures(figures[name])}"
        for name, (title, table) in _TABLES.items()
        if name in figures
    )


def draw(figures: Figures, path: Path) -> None:
    panels = {}
    if ours := figures.get("headline"):
        bars = {
            f"{name}: multilevel": run["wall"] / ours["unit"]["seconds"] for name, run in ours["runs"].items()
        }
        if plain := figures.get("plain"):
            bars |= {
                f"{name}: plain PETSc": run["seconds"]["iteration"] / plain["unit"]["seconds"]
                for name, run in plain["runs"].items()
            }
        panels[f"Level {ours['level']}"] = dict(sorted(bars.items()))
    if methods := figures.get("methods"):
        unit = methods["unit"]["seconds"]
        panels[f"Level {methods['level']}"] = {
            name: run["wall"] / unit for name, run in methods["runs"].items()
        }
    if not panels:
        return
    figure = Figure(figsize=(8, 6.5), layout="constrained")
    axes = figure.subplots(
        len(panels), squeeze=False, sharex=True, height_ratios=[len(bars) for bars in panels.values()]
    )
    for (axis,), (title, bars) in zip(axes, panels.items(), strict=True):
        colours = ["tab:blue" if name.endswith("multilevel") else "silver" for name in bars]
        axis.bar_label(axis.barh(list(bars), list(bars.values()), color=colours), fmt="{:,.0f}", padding=3)
        axis.set(title=title, xscale="log")
        axis.invert_yaxis()
    axis.set(xlabel="time in deterministic solves on the same grid", xlim=(1, 3 * axis.get_xlim()[1]))
    figure.savefig(path, dpi=90)
