"""Wells and quantities' points on a field, with names that keep clear of each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox

from lrsg_mpi.arrays import Array
from lrsg_mpi.output.plot_style import plain

_MOST_NAMES = 16  # with more marks, their names would hide the field
_LONGEST_NAME, _LETTER = 20, 6.5  # in letters; and the room for one, in points
_SIZE = 7  # of a mark, in points
_HALO = [withStroke(linewidth=1.8, foreground="white")]
_SIDES = [(0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0)]


@dataclass(frozen=True)
class Mark:
    point: Array
    name: str
    is_source: bool = False


def draw_marks(axes: Axes, marks: Sequence[tuple[Mark, Array, bool]]) -> Callable[[], None]:
    """Each has its place in the axes, and whether it is in sight. Returns the step that adds the names."""
    for mark, place, in_sight in marks:
        colour = "#ff5a4d" if mark.is_source else "white"
        axes.plot(
            *place,
            "v" if mark.is_source else "o",
            markersize=(_SIZE + 2 if mark.is_source else _SIZE - 2)
            * (1 if len(marks) <= _MOST_NAMES else 0.7),
            markerfacecolor=colour if in_sight else "none",
            markeredgecolor="black" if in_sight else colour,
            markeredgewidth=0.8,
            clip_on=False,
            scalex=False,
            scaley=False,
            zorder=4 if mark.is_source else 5,
        )
    names: dict[tuple[float, float], str] = {}
    for mark, place, _ in sorted(marks, key=lambda entry: entry[0].is_source):
        names.setdefault((place[0], place[1]), mark.name)
    return lambda: _add_names(axes, names) if len(names) <= _MOST_NAMES else None


def _add_names(axes: Axes, names: dict[tuple[float, float], str]) -> None:
    """Each goes to the nearest free spot within the axes, and is left out if there is none."""
    unit, frame = axes.figure.dpi / 72, axes.get_window_extent()
    fitting = max(int(frame.width / (_LETTER * unit)), 4)
    centres = [axes.transData.transform(place) for place in names]
    taken = [Bbox([centre, centre]).padded(unit * _SIZE / 2) for centre in centres]
    for (place, name), centre in zip(names.items(), centres, strict=True):
        box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.85, "linewidth": 0}
        label = axes.annotate(
            plain(name, min(fitting, _LONGEST_NAME), 1 if fitting >= _LONGEST_NAME else 2),
            place,
            (0, 0),
            textcoords="offset points",
            ha="center",
            va="center",
            size=8,
            bbox=box,
            zorder=6,
            annotation_clip=False,
        )
        half = np.array(label.get_window_extent().size) / 2 + 1.5 * unit
        for reach, side in product((1, 2.8, 4.6), _SIDES):
            offset = (half + reach * _SIZE * unit) * side
            spot = Bbox([centre + offset - half, centre + offset + half])
            if frame.contains(*spot.min) and frame.contains(*spot.max) and not spot.count_overlaps(taken):
                label.set_position(tuple(offset / unit))
                taken.append(spot)
                end = axes.transData.inverted().transform(np.clip(centre, spot.min, spot.max))
                line = np.column_stack([place, end])
                axes.plot(*line, color="black", linewidth=0.6, path_effects=_HALO, scalex=False, scaley=False)
                break
        else:
            label.remove()
