"""What all panels share: colours, and text and ticks that fit."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, MaxNLocator

from lrsg_mpi.text import printable

BLUE, MIDDLE, PALE, RED = "#1f5f9e", "#74a7d6", "#c3dbf0", "#b3261e"
STYLE = {
    "axes.titlesize": 11,
    "font.size": 9.5,
    "legend.frameon": False,
    "legend.fontsize": 9,
}
_CHARACTERS_ON_AN_AXIS = 34
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

# It draws into the axes, and may return a step to take once the figure is laid out.
Panel = Callable[[Axes], Callable[[], None] | None]


def shortened(text: str, most: int) -> str:
    """Without its middle: long names tend to differ at their ends."""
    return text if len(text) <= most else f"{text[: (most - 1) // 2]}…{text[-(most // 2) :]}"


def plain(text: str, width: int = 42, lines: int = 2) -> str:
    """A user's text, which matplotlib must not take for a formula."""
    text = "\N{NO-BREAK SPACE}".join(map(printable, text.split("\N{NO-BREAK SPACE}")))
    most = len(text)
    while len(wrapped := textwrap.wrap(shortened(text, most), width)) > lines:
        most = min(most - 1, width * lines)
    return "\n".join(wrapped).replace("$", r"\$")


def labelled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if name and unit else name or unit


class _Ticks(Formatter):
    """In units of a power of ten, and with no offset, so that nothing is written beside the axis."""

    def __init__(self, power: int) -> None:
        self.power = power

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        scaled = [value / 10.0**self.power for value in values]
        step = abs(scaled[1] - scaled[0]) if len(scaled) > 1 else 1e-3
        places = next((n for n in range(14) if all(abs(round(x, n) - x) <= 1e-3 * step for x in scaled)), 14)
        return [self.fix_minus(f"{round(x, places) + 0.0:.{places}f}") for x in scaled]


def scale_axis(axis: Any, name: str, unit: str, low: float, high: float, most: int = 5) -> str:
    """Set the ticks for values from `low` to `high`. Returns the label, which holds any power of ten."""
    size = max(abs(low), abs(high))
    is_ordinary = not size or 1e-2 <= size < 1e5 or (1e5 <= size < 1e9 and high - low < size / 20)
    power = 0 if is_ordinary else 3 * math.floor(math.log10(size) / 3 + 0.1)
    ticks = _Ticks(power)
    while True:
        locator = MaxNLocator(most, steps=[1, 2, 2.5, 5, 10])
        labels = ticks.format_ticks([x for x in locator.tick_values(low, high) if low <= x <= high])
        if most <= 2 or axis.axis_name == "y" or sum(len(x) + 1 for x in labels) <= _CHARACTERS_ON_AN_AXIS:
            break
        most -= 1
    axis.set_major_locator(locator)
    axis.set_major_formatter(ticks)
    factor = f"10{str(power).translate(_RAISED)}" if power else ""
    return plain(
        labelled(name, f"{factor} {unit}".strip() if unit or not power else f"units of {factor}"), 40
    )


def chart(axes: Axes, title: str, x: str = "", y: str = "") -> None:
    axes.set(title=plain(title), xlabel=x, ylabel=y, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92")


def remark(axes: Axes, title: str, text: str) -> None:
    """A panel with nothing to draw."""
    axes.set_title(plain(title))
    axes.text(0.5, 0.5, plain(text, lines=4), ha="center", va="center", transform=axes.transAxes)
    axes.set_axis_off()
