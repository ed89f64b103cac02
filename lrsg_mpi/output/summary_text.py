"""The summary of a solve, for people."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

from lrsg_mpi.backends.memory import format_bytes
from lrsg_mpi.results.error_model import ROUNDING_FLOOR, SPREAD_FLOOR
from lrsg_mpi.results.quantity import has_spread
from lrsg_mpi.text import printable

_LABEL_WIDTH = 14
_LINE_WIDTH = 100
_CAUSES = {
    "solver": "the iteration and the rank",
    "chaos": "the chaos basis",
    "field": "the field's modes left out",
    "mesh": "the mesh",
}


def number(value: float | None, form: str = ".6g") -> str:
    return "not finite" if value is None else format(value, form)


def _to_place(value: float, place: int) -> str:
    """Rounded to a multiple of 10**place, with its trailing zeros."""
    rounded = round(value, -place)
    if not rounded:
        return "0"
    digits = min(math.floor(math.log10(abs(rounded))) - place + 1, 16)
    if digits <= 6 and 1e-4 <= abs(rounded) < 1e6:
        return f"{rounded:.{max(-place, 0)}f}"
    return f"{rounded:#.{digits}g}".replace(".e", "e").rstrip(".")


def right_digits(value: float | None, error: float | None, most: int = 6) -> str:
    """At most `most` digits, the last of which the error changes by no more than 1."""
    if not value or not error:
        return number(value, f".{most}g")
    place = math.ceil(math.log10(error))
    if math.floor(math.log10(abs(value))) - place + 1 >= most:
        return number(value, f".{most}g")
    # The order of magnitude stays, however large the error, unless the error hides the sign.
    return _to_place(value, min(place, math.floor(math.log10(max(abs(value), error)))))


def interval_cells(value: float, error: float, low: float, high: float) -> tuple[str, str]:
    """A value and its interval, to the first digit of the standard error."""
    if math.isnan(low):
        return f"{value:.6g}", "-"
    if not error > 0:
        return f"{value:.6g}", f"{low:.6g} to {high:.6g}"
    place = math.floor(math.log10(max(error, 1e-12 * abs(value))))
    outwards = math.floor(low / 10.0**place) * 10.0**place, math.ceil(high / 10.0**place) * 10.0**place
    return _to_place(value, place), " to ".join(_to_place(end, place) for end in outwards)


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


def _leaders(summary: dict[str, Any], quantity: dict[str, Any]) -> str:
    if not has_spread(quantity["std"], quantity["std_error"]):
        return "-"
    shares = list(zip(summary["variables"], quantity["sobol_total"] or [], strict=False))
    if shares and 1 < summary["field_modes"] < len(shares):
        shares[: summary["field_modes"]] = [("the field", quantity["sobol_field"]["total"])]
    ranked = sorted(shares, key=lambda pair: -(pair[1] or 0))
    return ", ".join(f"{name} {share:.0%}" for name, share in ranked[:3] if share and share >= 0.005) or "-"


def _quantity_cells(name: str, quantity: dict[str, Any]) -> list[str]:
    mean, std, errors = quantity["mean"], quantity["std"], (quantity["mean_error"], quantity["std_error"])
    # Beside a large offset, six digits would hide the spread.
    most = min(max(6, 3 + math.ceil(math.log10(abs(mean) / std))), 12) if mean and std else 6
    return [
        name + (f" ({quantity['unit']})" if quantity["unit"] else "") + "*" * quantity["sampled"],
        right_digits(mean, errors[0], most),
        right_digits(std, errors[1]),
        ", ".join("-" if error is None else f"{error:.1g}" for error in errors),
    ]


def _quantities(summary: dict[str, Any]) -> list[str]:
    quantities = summary["quantities"]
    if not quantities:
        return []
    lines = [["quantity", "mean", "std", "estimated errors", "largest total Sobol indices"]]
    lines += [[*_quantity_cells(name, q), _leaders(summary, q)] for name, q in quantities.items()]
    if all(q["mean_error"] is None for q in quantities.values()):
        lines = [line[:3] + line[4:] for line in lines]
    sampled = any(q["sampled"] for q in quantities.values())
    return [
        "",
        *table(lines),
        *["  * not linear, so sampled from the surrogate; its errors include that"] * sampled,
    ]


def _share(error: float) -> str:
    return f"{float(f'{100 * error:.2g}'):g}%" if 1e-4 <= error < 100 else f"{error:.1g}"


def _errors(summary: dict[str, Any]) -> str:
    errors, total = summary["errors"], summary["errors"]["total"]
    if total is None:
        return "not estimated; `lrsg verify` compares a saved result with deterministic solves"
    causes = {cause: errors[cause] for cause in _CAUSES if errors[cause] is not None}
    # Where the user fixed the number of modes, those left out are not part of the model.
    left_out = causes.pop("field") if causes.get("field", 0) > total else None
    measure = "in the energy norm" if summary["error_measure"] == "energy" else "of the standard deviation"
    text = f"estimated at {_share(total)} {measure}"
    if summary["terms"] == 0 and summary["error_measure"] != "energy":  # so errors are relative to the floor
        text = (
            f"nothing is random; estimated at {total * SPREAD_FLOOR:.1g} of the solution's variation, "
            f"or {total * ROUNDING_FLOOR:.1g} of its size if that is more"
        )
        return text if "mesh" in causes else f"{text}; the mesh's error is not included"
    if summary["accuracy"] is not None:
        text += f" (asked: {_share(summary['accuracy'])})"
    if total and causes:
        text += f", most from {_CAUSES[max(causes, key=causes.__getitem__)]}"
    sampling = max(
        (quantity["sampling_error"] or 0 for quantity in summary["quantities"].values()), default=0
    )
    if sampling > total:
        text += f"; sampling adds up to {_share(sampling)} to those marked *"
    if left_out is not None:
        text += f"; more modes of the field would add {_share(left_out)}"
    return text if "mesh" in causes else f"{text}; the mesh's error is not included"


def _field_rows(summary: dict[str, Any]) -> list[str]:
    mean, variance, share = summary["max_mean"], summary["max_variance"], summary["errors"]["total"] or 0.0
    least = summary["min_mean"] or 0.0
    size = max(mean or 0.0, -least)
    error = share * (size if summary["error_measure"] == "energy" else math.sqrt(variance or 0.0))
    lines = [
        row("max mean", right_digits(mean, error, 7)),
        *[row("min mean", right_digits(least, error, 7))] * (-least > (mean or 0.0)),
        row("max variance", right_digits(variance, 2 * share * (variance or 0.0))),
    ]
    if summary["energy"] is not None:
        energy_error = summary["energy"] * error / size if size else None
        lines.append(row("energy", right_digits(summary["energy"], energy_error, 8)))
    return lines


def format_summary(summary: dict[str, Any]) -> str:
    """The text for a `Solution.as_dict()`, without a final newline."""
    seconds = summary["seconds"]
    outcome = "converged" if summary["converged"] else f"NOT CONVERGED ({summary['status']})"
    residual = f"true residual {number(summary['residual'], '.2e')}"
    if summary["tol"] is not None:
        residual += f", tolerance {summary['tol']:g}"
    else:
        residual = f"{'within the accuracy; ' * summary['converged']}{residual} (no bound was set)"
    lines = [
        printable(summary["title"]),
        row(
            "status",
            f"{outcome}: {residual}, " + _counted(summary["iterations"], "iteration", "iterations"),
        ),
    ]
    if not summary["converged"]:
        lines.append(row("reason", summary["reason"]))
    lines.append(row("errors", _errors(summary)))
    lines.append(
        row(
            "unknowns",
            f"{summary['n_x'] * summary['n_xi']:,} = {_counted(summary['n_x'], 'node', 'nodes')} x "
            + _counted(summary["n_xi"], "polynomial", "polynomials"),
        )
    )
    if summary["degree"] is not None:
        chaos = f"{_counted(summary['terms'], 'variable', 'variables')}, degree {summary['degree']}"
        if summary["n_xi"] < math.comb(summary["terms"] + summary["degree"], summary["degree"]):
            chaos += " at most, sparse"
        if summary["variance_captured"] is not None:
            chaos += f"; {summary['variance_captured']:.1%} of the random field's variance"
        lines.append(row("chaos", chaos))
    lines += [row("rank", _storage(summary)), *_field_rows(summary)]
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
