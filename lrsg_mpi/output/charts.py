"""Charts of the solve, of the random field's spectrum, and of Sobol indices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lrsg_mpi.arrays import Array
from lrsg_mpi.output.plot_style import BLUE, MIDDLE, RED, chart, plain, remark
from lrsg_mpi.results import statistics
from lrsg_mpi.results.parameters import group_mask, require_chaos
from lrsg_mpi.results.quantity import Quantity, has_spread
from lrsg_mpi.results.result import Result

_MOST_BARS = 12
_MOST_COLUMNS = 6
ROWS_OF_A_TABLE = 12


@dataclass(frozen=True)
class Shares:
    """Sobol indices of one subject. Beside other variables, a random field's modes count as one."""

    subject: str
    names: list[str]
    first: Array
    total: Array

    @classmethod
    def of(cls, quantity: Quantity, result: Result) -> "Shares":
        if not has_spread(quantity.std(), quantity.std_error):
            return cls._grouped(quantity.name, result, np.zeros((2, len(result.variable_names))), (0, 0))
        each = np.stack([quantity.sobol_first(), quantity.sobol_total()])
        return cls._grouped(quantity.name, result, each, quantity.sobol_group(result.field_variables))

    @classmethod
    def of_all_nodes(cls, result: Result) -> "Shares":
        chaos = require_chaos(result.chaos, "A Sobol index")
        factors = result.ordered.y, result.z, chaos.indices
        field = statistics.pooled_group_shares(*factors, group_mask(chaos, result.field_variables))
        return cls._grouped("all nodes", result, np.stack(statistics.pooled_sobol_indices(*factors)), field)

    @classmethod
    def _grouped(cls, subject: str, result: Result, each: Array, field: tuple[float, float]) -> "Shares":
        names, modes = result.variable_names, len(result.field_variables)
        if 1 < modes < len(names):
            names, each = ["the field", *names[modes:]], np.column_stack([field, each[:, modes:]])
        return cls(subject, names, *each)


def draw_history(result: Result, axes: Axes) -> None:
    summary = result.summary
    steps = [(step.iteration, step.residual) for step in summary.history if step.residual > 0]
    tolerance = summary.options["tol"]
    title = "Convergence" if tolerance is not None else "Residual (no bound was set)"
    chart(axes, title, "iteration", "relative residual")
    if steps:
        axes.plot(*zip(*steps, strict=True), "o-", color=BLUE, markersize=4, label="during the solve")
    if tolerance is not None:
        axes.axhline(tolerance, color="0.4", linestyle="--", linewidth=1, label="tolerance")
    final, label = [summary.residual or math.nan], f"final: {summary.residual:.2e}"
    label += ", within the accuracy" * (tolerance is None and result.converged)
    axes.plot(summary.iterations, final, "*", color=RED, markersize=11, label=label)
    shown = [value for value in (tolerance, *(r for _, r in steps), summary.residual) if value] or [1.0]
    low, high = min(shown) / 4, max(shown) * 2
    axes.set(yscale="log", xlim=(-0.5, summary.iterations + 0.5), ylim=(low, high * (high / low) ** 0.35))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.legend(loc="upper right")


def _draw_spectrum(values: Array, axes: Axes) -> None:
    values = values[values > 1e-15 * values[0]]
    if len(values):
        axes.semilogy(np.arange(1, len(values) + 1), values / values[0], "o", color=BLUE, markersize=3.5)
        axes.set_ylim(min(values[-1] / values[0] / 2, 0.08), 2)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


def draw_singular_values(result: Result, axes: Axes) -> None:
    title = f"Singular values, rank {result.z.shape[1]} of {len(result.z)}"
    chart(axes, title, "number", "relative to the largest")
    _draw_spectrum(statistics.singular_values(result.ordered.y, result.z), axes)


def draw_eigenvalues(eigenvalues: Array, captured: float, axes: Axes) -> None:
    across = f"mode; together {captured:.1%} of the variance"
    chart(axes, "Eigenvalues of the random field", across, f"relative to the largest, {eigenvalues[0]:.3g}")
    _draw_spectrum(eigenvalues, axes)


def draw_sobol(shares: Shares, axes: Axes) -> None:
    names, first, total, title = (
        shares.names,
        shares.first,
        shares.total,
        f"Sobol indices of {shares.subject}",
    )
    if not total.any():
        return remark(axes, title, "it has no spread beyond its error")
    order = np.argsort(-total, kind="stable")[:_MOST_BARS]
    shown = f", largest {len(order)} of {len(names)}" if len(order) < len(names) else ""
    chart(axes, title, f"share of the variance{shown}")
    places = np.arange(len(order))
    axes.barh(places - 0.2, first[order], 0.4, color=BLUE, label="first order")
    bars = axes.barh(places + 0.2, total[order], 0.4, color=MIDDLE, label="total")
    labels = [f"{share:.3f}" if share >= 5e-4 else "" for share in total[order]]
    axes.bar_label(bars, labels, padding=3, size=8)
    axes.set_yticks(places, [plain(names[i], 16, 1) for i in order])
    rows = max(len(order), 3)
    axes.set(xlim=(0, 1.2 * total.max()), ylim=(1.13 * rows - 0.4, -0.6))
    axes.grid(False, axis="y")
    axes.legend(loc="lower right", ncols=2, borderaxespad=0.1)
    return None


def draw_sobol_table(rows: Sequence[Shares], axes: Axes) -> None:
    """The total indices of several quantities, for the variables that matter most to any."""
    totals, names = np.array([row.total for row in rows]), rows[0].names
    order = np.argsort(-totals.max(axis=0), kind="stable")[:_MOST_COLUMNS]
    axes.imshow(totals[:, order], cmap="Blues", vmin=0, vmax=1.15, aspect="auto")
    for (row, column), share in np.ndenumerate(totals[:, order]):
        text = f"{100 * share:.0f}" if totals[row].any() else "-"
        axes.text(
            column, row, text, ha="center", va="center", size=8, color="white" if share > 0.6 else "black"
        )
    labels = [plain(names[i], 16, 1) for i in order]
    slant: dict[str, Any] = (
        {"rotation": 30, "ha": "right"} if max(map(len, labels)) * len(labels) > 26 else {}
    )
    axes.set_xticks(range(len(order)), labels, **slant)
    axes.set_yticks(range(len(rows)), [plain(row.subject, 18, 1) for row in rows])
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    shown = f", largest {len(order)} of {len(names)}" if len(order) < len(names) else ""
    axes.set_title(f"Total Sobol indices (%){shown}")
