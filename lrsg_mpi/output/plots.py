"""Pictures of a solution. They use no display and leave pyplot's global state alone."""

import math
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.output import sections
from lrsg_mpi.results import statistics
from lrsg_mpi.results.parameters import require_chaos
from lrsg_mpi.results.quantity import Quantity
from lrsg_mpi.results.result import Result
from lrsg_mpi.storage.files import replacing
from lrsg_mpi.text import PathLike, printable

_BLUE, _PALE, _RED = "#1f5f9e", "#a9c9e8", "#b3261e"
_MOST_BARS = 12
_STYLE = {
    "axes.titlesize": 11,
    "axes.formatter.limits": (-3, 5),
    "font.size": 9.5,
    "legend.frameon": False,
}

Panel = Callable[[Axes], None]


def _plain(text: str, width: int = 44) -> str:
    """A user's text, which matplotlib must not take for a formula."""
    return textwrap.fill(printable(text), width, max_lines=2, placeholder="...").replace("$", r"\$")


def _chart(axes: Axes, title: str, x: str, y: str) -> None:
    axes.set(title=title, xlabel=x, ylabel=y, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92")


def _field(
    points: Array, section: sections.Section, field: Array, title: str, colours: str, axes: Axes
) -> None:
    x, y = (section.values(points[:, axis]) for axis in section.axes)
    values = section.values(field)
    low, high = values.min(), values.max()
    constant = high - low <= 1e-12 * max(abs(low), abs(high))
    if constant:
        title, low, high = (
            f"{title}: {low:.6g} everywhere",
            low - (abs(low) or 1),
            low + 1.1 * (abs(low) or 1),
        )
    levels = MaxNLocator(18).tick_values(low, high)
    values = np.clip(values, levels[0], levels[-1])
    bands = axes.tricontourf(Triangulation(x, y, section.triangles), values, levels, cmap=colours)
    slender = not 0.4 < np.ptp(x) / np.ptp(y) < 6
    axes.set(aspect="auto" if slender else "equal", title=", ".join(filter(None, [title, section.label])))
    axes.set(xlabel=sections.AXES[section.axes[0]], ylabel=sections.AXES[section.axes[1]])
    axes.locator_params(nbins=5)
    if not constant:
        axes.figure.colorbar(bands, cax=axes.inset_axes((1.04, 0, 0.045, 1)), ticks=MaxNLocator(6))


def _history(result: Result, axes: Axes) -> None:
    _chart(axes, "Convergence", "iteration", "relative residual")
    steps = [(step.iteration, step.residual) for step in result.summary.history if step.residual > 0]
    tolerance = result.summary.options["tol"]
    if steps:
        axes.plot(*zip(*steps, strict=True), "o-", color=_BLUE, markersize=4, label="during the solve")
    if tolerance is not None:
        axes.axhline(tolerance, color="0.4", linestyle="--", linewidth=1, label="tolerance")
    final = [result.summary.residual or math.nan]
    axes.plot(
        result.summary.iterations,
        final,
        "*",
        color=_RED,
        markersize=11,
        label=f"final: {result.summary.residual:.2e}",
    )
    axes.set(yscale="log", xlim=(-0.5, result.summary.iterations + 0.5))
    axes.set_ylim(min([tolerance or 1, *(r for _, r in steps), result.summary.residual or 1]) / 4, None)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend()


def _singular_values(result: Result, axes: Axes) -> None:
    _chart(
        axes,
        f"Singular values, rank {result.z.shape[1]} of {len(result.z)}",
        "number",
        "relative to the largest",
    )
    values = statistics.singular_values(result.ordered.y, result.z)
    values = values[values > 1e-15 * values[0]]
    if len(values):
        axes.semilogy(np.arange(1, len(values) + 1), values / values[0], "o", color=_BLUE, markersize=3.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _sobol(names: Sequence[str], first: Array, total: Array, subject: str, axes: Axes) -> None:
    order = np.argsort(-total, kind="stable")[:_MOST_BARS]
    shown = f", largest {len(order)} of {len(names)}" if len(order) < len(names) else ""
    _chart(axes, _plain(f"Sobol indices of {subject}"), f"share of the variance{shown}", "")
    places = np.arange(len(order))
    axes.barh(places - 0.2, first[order], 0.4, color=_BLUE, label="first order")
    bars = axes.barh(places + 0.2, total[order], 0.4, color=_PALE, label="total")
    axes.bar_label(
        bars, [f"{share:.3f}" if share >= 5e-4 else "" for share in total[order]], padding=3, size=8
    )
    axes.set_yticks(places, [_plain(names[i], 20) for i in order])
    axes.set(xlim=(0, 1.15 * total.max(initial=0) or 1), ylim=(max(len(order), 3) - 0.4, -0.6))
    axes.grid(False, axis="y")
    axes.legend(loc="lower right")


def _density(quantity: Quantity, samples: int, seed: int, axes: Axes) -> None:
    _chart(
        axes, _plain(f"Density of {quantity.name}"), _plain(quantity.unit) or "value", "probability density"
    )
    if not math.isfinite(quantity.mean()):
        raise InputError(f"{quantity.name} is not finite everywhere, so it has no density. Choose another.")
    if not quantity.variance():
        axes.text(0.5, 0.5, f"always {quantity.mean():.6g}", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    low, high = np.quantile(quantity.sample(min(samples, 50_000), seed=seed), [0.0002, 0.9998])
    where = np.linspace(low - 0.04 * (high - low), high + 0.04 * (high - low), 120)
    density = quantity.density(where, samples=samples, seed=seed)
    axes.fill_between(
        where, density.low, density.high, color=_PALE, linewidth=0, label="95% sampling interval"
    )
    axes.plot(where, density.value, color=_BLUE, linewidth=1.2)
    axes.axvline(quantity.mean(), ymax=0.8, color="0.4", linestyle="--", linewidth=1, label="mean")
    axes.set_ylim(0, 1.25 * density.high.max())
    axes.locator_params(nbins=5)
    axes.legend(loc="upper center", ncols=2, columnspacing=1)


def _sections(result: Result, slices: Sequence[tuple[int, float]]) -> list[sections.Section]:
    points, cells = result.mesh_points(), result.record.cells
    if points.shape[1] == 3:
        return [sections.cut(points, cells, *plane) for plane in slices] or [
            sections.middle_cut(points, cells)
        ]
    if slices:
        raise InputError("Only a 3D mesh has slices, and this one is 2D. Leave out --slice.")
    return [sections.whole(cells)]


def _panels(
    result: Result,
    kind: str,
    quantities: Sequence[Quantity],
    slices: Sequence[tuple[int, float]],
    samples: int,
    seed: int,
) -> list[Panel]:
    if kind == "history":
        return [partial(_history, result)]
    if kind == "singular-values":
        return [partial(_singular_values, result)]
    if kind in ("mean", "std"):
        look = (
            (result.mean(), "Mean", "viridis")
            if kind == "mean"
            else (result.std(), "Standard deviation", "magma")
        )
        return [partial(_field, result.mesh_points(), part, *look) for part in _sections(result, slices)]
    indices, names = require_chaos(result.chaos, f"The picture {kind!r}").indices, result.variable_names
    if kind == "density":
        return [partial(_density, quantity, samples, seed) for quantity in quantities]
    if kind == "sobol":
        return [partial(_sobol, names, q.sobol_first(), q.sobol_total(), q.name) for q in quantities]
    shares = statistics.pooled_sobol_indices(result.ordered.y, result.z, indices)
    return [partial(_sobol, names, *shares, "the whole field")]


def plot(
    result: Result,
    path: PathLike,
    kinds: Sequence[str],
    *,
    quantities: Sequence[Quantity],
    slices: Sequence[tuple[int, float]],
    samples: int,
    seed: int,
    force: bool,
) -> None:
    """One figure with the panels `kinds`: one for each slice or quantity, where the kind shows those."""
    panels = [panel for kind in kinds for panel in _panels(result, kind, quantities, slices, samples, seed)]
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type, unused-ignore]
        figure = Figure(figsize=(4.3 * columns, 3.4 * rows + 0.4), layout="constrained")
        figure.get_layout_engine().set(w_pad=0.1, h_pad=0.08)  # type: ignore[union-attr, call-arg]
        title = _plain(result.summary.title, 44 * columns)
        if not result.converged:
            title += (
                f"\nNOT CONVERGED ({result.summary.status.value}): residual {result.summary.residual:.2e}"
            )
        figure.suptitle(title, color="black" if result.converged else _RED)
        for number, panel in enumerate(panels, 1):
            panel(figure.add_subplot(rows, columns, number))
        with replacing(path, force) as temporary:
            figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=110, bbox_inches="tight")
