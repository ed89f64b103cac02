"""A quantity's density with its limits, and the quantiles of the solution along a line."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from lrsg_mpi.arrays import Array
from lrsg_mpi.checks import whole_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.locate import checked_point, format_point, interpolation_matrix
from lrsg_mpi.output.plot_style import BLUE, MIDDLE, PALE, RED, chart, remark, scale_axis
from lrsg_mpi.output.summary_text import interval_cells, right_digits
from lrsg_mpi.results.error_model import NOISE
from lrsg_mpi.results.parameters import MAX_SAMPLES, require_chaos, sobol_rows
from lrsg_mpi.results.quantity import Quantity, has_spread, tails_of, values_at
from lrsg_mpi.results.result import Result
from lrsg_mpi.results.surrogate import Surrogate
from lrsg_mpi.stochastic.chaos import Chaos

_CURVE_POINTS, _STEPS = 2**17, 240  # of a density's curve
_SMOOTHING = 0.4  # the window's share of the steps, times the fifth root of the number of samples
_STIFFNESS = 0.4  # keeps the fit from bending to the few samples at an end
_TAIL = 5e-4  # the probability that a density leaves out on each side
_LINE_POINTS, _LINE_SAMPLES = 301, 8192


@dataclass(frozen=True)
class Limit:
    value: float
    below: bool


def smooth_density(ordered: Array) -> tuple[Array, Array]:
    """Values and the density at them, from ascending samples.

    It smooths the gaps between quantiles. Unlike a kernel of one width, that keeps the edge of a bounded
    range and the peak beside a long tail.
    """
    levels = np.sin(np.linspace(math.asin(_TAIL**0.5), math.acos(_TAIL**0.5), _STEPS + 1)) ** 2
    quantiles = np.interp(levels * len(ordered) - 0.5, np.arange(len(ordered)), ordered)
    steps = np.arange(_STEPS)
    offsets = (steps[:, None] - steps) / (_STEPS * _SMOOTHING / len(ordered) ** 0.2)
    window, masses = np.exp(-(offsets**2) / 2), np.diff(levels)
    logs = np.log(masses / np.maximum(np.diff(quantiles), 1e-9 * np.ptp(quantiles) + 1e-300))
    # A local parabola, since a mean would flatten peaks and fatten tails.
    powers = offsets[..., None] ** np.arange(3)
    moments = np.einsum("ij,ijk,ijl->ikl", window * masses, powers, powers)
    moments[:, 2, 2] += _STIFFNESS * moments[:, 0, 0]
    sums = np.einsum("ij,ijk->ik", window * masses * logs, powers)
    density = np.exp(np.linalg.solve(moments, sums[..., None])[:, 0, 0])
    return (quantiles[1:] + quantiles[:-1]) / 2, density


def limits_near(quantity: Quantity, limits: Sequence[Limit]) -> list[Limit]:
    """Those that can be meant for this quantity, and not for another with other units."""
    return [limit for limit in limits if abs(limit.value - quantity.mean()) <= 8 * quantity.std()]


def _probabilities(quantity: Quantity, limits: Sequence[Limit], samples: "DensitySamples") -> Iterator[str]:
    if not limits:
        return
    tails = tails_of(quantity, samples.count, samples.seed)
    for limit in limits:
        found = tails.exceedance(np.array(limit.value), limit.below)
        value, interval = interval_cells(*(100 * number for number in found.estimate))
        text = f"P({'<' if limit.below else '>'} {limit.value:.9g}) = {value}% ({interval}%)"
        yield f"{text}\nUNRELIABLE: see lrsg report" if found.doubts else text


@dataclass(frozen=True)
class DensitySamples:
    """Sobol points give the curves, being smoother. Probabilities come from the samples of `lrsg report`."""

    rows: Array
    count: int
    seed: int

    @classmethod
    def of(cls, chaos: Chaos, count: int, seed: int) -> "DensitySamples":
        whole_number("The number of samples", count, 100, MAX_SAMPLES)
        points = _CURVE_POINTS if len(chaos.variables) <= 64 else _CURVE_POINTS // 4
        return cls(sobol_rows(chaos.variables, points, whole_number("The seed", seed, 0), 0), count, seed)


def draw_density(
    quantity: Quantity, unit: str, limits: Sequence[Limit], samples: DensitySamples, axes: Axes
) -> None:
    title, mean, std = f"Density of {quantity.name}", quantity.mean(), quantity.std()
    values = np.sort(values_at(quantity, samples.rows))
    if not (math.isfinite(mean) and np.isfinite(values).all()):
        return remark(axes, title, "it is not finite for some values of the variables")
    if not has_spread(std, max(quantity.std_error or 0, NOISE * abs(mean))):
        value = f"{right_digits(mean, quantity.mean_error, 8)} {unit}".strip()
        return remark(axes, title, f"{value}, with no spread beyond its error" if std else f"always {value}")
    chart(axes, title)
    where, density = smooth_density(values)
    axes.plot(where, density, color=BLUE, linewidth=1.4)
    axes.fill_between(where, density, color=PALE, linewidth=0)
    axes.vlines(
        mean,
        0,
        np.interp(mean, where, density),
        color="0.3",
        linestyle="--",
        linewidth=1,
        label=_moments(quantity),
    )
    low, high, top = where[0], where[-1], density.max()
    for limit, label in zip(limits, _probabilities(quantity, limits, samples), strict=True):
        beyond = np.append(where[where < limit.value if limit.below else where > limit.value], limit.value)
        beyond.sort()
        axes.fill_between(beyond, np.interp(beyond, where, density, 0, 0), color=RED, alpha=0.4, linewidth=0)
        axes.vlines(limit.value, 0, top, color=RED, linewidth=1.3, label=label)
        if limits_near(quantity, [limit]):
            low, high = min(low, limit.value), max(high, limit.value)
    legend = axes.legend(loc="upper left", handlelength=1.2, borderaxespad=0.1)
    lines = sum(1 + text.get_text().count("\n") for text in legend.get_texts())
    low, high = low - 0.04 * (high - low), high + 0.04 * (high - low)
    axes.set(xlim=(low, high), ylim=(0, top / max(0.93 - 0.085 * lines, 0.3)))
    axes.set_xlabel(scale_axis(axes.xaxis, "value", unit, low, high))
    axes.set_ylabel(scale_axis(axes.yaxis, "probability density", "", 0, top))
    return None


def _moments(quantity: Quantity) -> str:
    mean, std = quantity.mean(), quantity.std()
    # To about a hundredth of the spread, unless the errors allow less.
    shown = right_digits(mean, max(quantity.mean_error or 0, std / 300), 12)
    return f"mean {shown}, std {right_digits(std, quantity.std_error, 3)}"


@dataclass(frozen=True)
class Line:
    """The solution's factor at even steps from `start` to `end`; NaN outside the mesh."""

    start: Array
    end: Array
    y: Array  # (points, components, rank)

    @classmethod
    def through(cls, result: Result, start: Sequence[float], end: Sequence[float]) -> "Line":
        points = result.mesh_points()
        first, last = (checked_point(point, points.shape[1]) for point in (start, end))
        targets = np.linspace(first, last, _LINE_POINTS)
        matrix, inside = interpolation_matrix(points, result.record.cells, targets, "skip")
        if np.array_equal(first, last) or not inside.any():
            raise InputError(
                f"The line from {format_point(first)} to {format_point(last)} has no length within the mesh, "
                f"which lies between {format_point(points.min(axis=0))} and "
                f"{format_point(points.max(axis=0))}. Choose other ends."
            )
        y = matrix @ result.ordered.y.reshape(len(points), -1)
        y[~inside] = np.nan
        return cls(first, last, y.reshape(len(y), -1, result.z.shape[1]))


def draw_band(
    result: Result, line: Line, component: int, name: str, units: tuple[str, str], axes: Axes
) -> None:
    """`units` are those of the solution and of lengths."""
    chaos, y = require_chaos(result.chaos, "A band of quantiles"), line.y[:, component]
    samples = Surrogate(chaos).project(result.z, sobol_rows(chaos.variables, _LINE_SAMPLES, 0, 0)) @ y.T
    lowest, low, high, highest = np.quantile(samples, [0.05, 0.25, 0.75, 0.95], axis=0)
    moving = np.flatnonzero(line.start != line.end)
    if len(moving) == 1:
        across, where = "xyz"[moving[0]], np.linspace(line.start, line.end, len(y))[:, moving[0]]
    else:
        across, where = "distance", np.linspace(0, np.linalg.norm(line.end - line.start), len(y))
    ends = [format_point(end).replace(" ", "\N{NO-BREAK SPACE}") for end in (line.start, line.end)]
    chart(axes, "From {} to {}".format(*ends))
    mean = y @ result.z[0]
    axes.fill_between(where, lowest, highest, color=PALE, linewidth=0, label="5 to 95%")
    axes.fill_between(where, low, high, color=MIDDLE, linewidth=0, label="25 to 75%")
    axes.plot(where, mean, color=BLUE, linewidth=1.2, label="mean")
    bottom, top = np.nanmin([lowest, mean]), np.nanmax([highest, mean])
    span = max(top - bottom, NOISE * abs(top)) or 1.0
    axes.set(xlim=(where.min(), where.max()), ylim=(bottom - 0.05 * span, top + 0.2 * span))
    axes.set_xlabel(scale_axis(axes.xaxis, across, units[1], where.min(), where.max()))
    axes.set_ylabel(scale_axis(axes.yaxis, name, units[0], bottom, bottom + span))
    axes.legend(loc="upper center", ncols=3, columnspacing=0.9, handlelength=1.1, borderaxespad=0.1)
