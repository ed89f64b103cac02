"""The summary of a solve, for people."""

import textwrap
from collections.abc import Sequence
from typing import Any

from lrsg_mpi.backends.memory import format_bytes
from lrsg_mpi.text import printable

_LABEL_WIDTH = 14
_LINE_WIDTH = 100


def number(value: float | None, form: str = ".6g") -> str:
    return "not finite" if value is None else format(value, form)


def row(label: str, text: str) -> str:
    """A labelled line, wrapped under its text."""
    return textwrap.fill(
        printable(text),
        _LINE_WIDTH,
        initial_indent=f"  {label:<{_LABEL_WIDTH}}",
        subsequent_indent=" " * (_LABEL_WIDTH + 2),
        break_long_words=False,
        break_on_hyphens=False,
    )


def table(lines: Sequence[Sequence[str]]) -> list[str]:
    cells = [[printable(cell) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "   ".join(map(str.ljust, line, widths)).rstrip() for line in cells]


def _counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def _size(count: float) -> str:
    return format_bytes(count) if count >= 1e6 else f"{count / 1e3:.3g} kB"


def _storage(summary: dict[str, Any]) -> str:
    full, ratio = 8 * summary["n_x"] * summary["n_xi"], summary["storage_ratio"]
    saving = f"{100 - 100 * ratio:.3g}% saved" if ratio < 1 else "nothing saved"
    return f"{summary['rank']}: {_size(full * ratio)} in place of {_size(full)}, {saving}"


def _leaders(names: Sequence[str], shares: Sequence[float | None] | None) -> str:
    ranked = sorted(zip(names, shares or [], strict=False), key=lambda pair: -(pair[1] or 0))
    return ", ".join(f"{name} {share:.0%}" for name, share in ranked[:3] if share and share >= 0.005) or "-"


def _quantities(summary: dict[str, Any]) -> list[str]:
    lines = [
        [name, number(q["mean"]), number(q["std"]), _leaders(summary["variables"], q["sobol_total"])]
        for name, q in summary["quantities"].items()
    ]
    return ["", *table([["quantity", "mean", "std", "largest total Sobol indices"], *lines])] if lines else []


def format_summary(summary: dict[str, Any]) -> str:
    """The text for a `Solution.as_dict()`, without a final newline."""
    seconds = summary["seconds"]
    outcome = "converged" if summary["converged"] else f"NOT CONVERGED ({summary['status']})"
    lines = [
        printable(summary["title"]),
        row(
            "status",
            f"{outcome}: true residual {number(summary['residual'], '.2e')}, tolerance {summary['tol']:g}, "
            + _counted(summary["iterations"], "iteration", "iterations"),
        ),
    ]
    if not summary["converged"]:
        lines.append(row("reason", summary["reason"]))
    lines.append(
        row(
            "unknowns",
            f"{summary['n_x'] * summary['n_xi']:,} = {_counted(summary['n_x'], 'node', 'nodes')} x "
            + _counted(summary["n_xi"], "polynomial", "polynomials"),
        )
    )
    if summary["degree"] is not None:
        chaos = f"{_counted(summary['terms'], 'variable', 'variables')}, degree {summary['degree']}"
        if summary["variance_captured"] is not None:
            chaos += f"; {summary['variance_captured']:.1%} of the random field's variance"
        lines.append(row("chaos", chaos))
    lines += [
        row("rank", _storage(summary)),
        row("max mean", number(summary["max_mean"], ".7g")),
        row("max variance", number(summary["max_variance"])),
    ]
    if summary["energy"] is not None:
        lines.append(row("energy", number(summary["energy"], ".8g")))
    stages = ", ".join(f"{stage} {time:.2f}" for stage, time in seconds.items() if stage != "total")
    processes = _counted(summary["processes"], "process", "processes")
    lines += [
        row("method", f"{summary['method']}, {summary['backend']} backend, {processes}"),
        row("time", f"{seconds['total']:.2f} s ({stages})"),
        row("peak memory", format_bytes(summary["peak_memory_bytes"])),
        *(row("note", note) for note in summary["notes"]),
        *(row("warning", warning) for warning in summary["warnings"]),
        *_quantities(summary),
    ]
    return "\n".join(lines)
