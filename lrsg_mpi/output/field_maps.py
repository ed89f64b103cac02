"""A field in colour: on a 2D mesh, on a plane cut, or on the surface of a 3D part."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, MaxNLocator, NullLocator
from matplotlib.tri import Triangulation

from lrsg_mpi.arrays import Array
from lrsg_mpi.output.marks import Mark, draw_marks
from lrsg_mpi.output.plot_style import plain, scale_axis
from lrsg_mpi.output.sections import AXES, Section
from lrsg_mpi.output.surface_view import SurfaceView

_BANDS = 18
_TRUE_SHAPES = 0.3, 4.5  # width over height; other domains are stretched
_WIDE_RANGE = 10  # a positive field whose peak is this far above its lowest fifth may get a logarithmic scale
_MOST_DECADES = 12
_ARROWS = 16  # along the longer side
_NEAR_A_CUT = 0.01  # of the mesh's size
_ROUNDING = 1e-10

View = Section | SurfaceView


@dataclass(frozen=True)
class FieldLook:
    """A field at the mesh's points, and how to show it."""

    title: str
    values: Array
    colours: str
    unit: str = ""
    peers: Array | None = None  # (points, fields) that share its scale
    may_be_logarithmic: bool = False
    arrows: Array | None = None  # (points, dim)
    is_marked: bool = False


@dataclass(frozen=True)
class Scene:
    """What all maps of one figure share."""

    points: Array
    marks: Sequence[Mark]
    length_unit: str


class _Scale:
    def __init__(self, look: FieldLook, view: View) -> None:
        nodal = look.values if look.peers is None else look.peers
        # Between the nodes of second-order cells, even a standard deviation may dip below 0.
        values = view.values(nodal).clip(0 if nodal.min() >= 0 else -np.inf)
        self.low, self.high = low, high = values.min(), values.max()
        self.is_constant = high - low <= _ROUNDING * max(abs(low), abs(high))
        least, typical, most = np.quantile(values, [0.01, 0.2, 1])
        self.is_logarithmic = look.may_be_logarithmic and low >= 0 and most > _WIDE_RANGE * typical > 0
        if self.is_constant:
            low, high = low - (abs(low) or 1), low + 1.1 * (abs(low) or 1)
        self.levels = np.asarray(MaxNLocator(_BANDS).tick_values(low, high))
        if self.is_logarithmic:
            self.levels = np.geomspace(max(least, typical / 10, high / 10**_MOST_DECADES), high, _BANDS + 1)
        colours = colormaps[look.colours]
        self.colouring = ScalarMappable(BoundaryNorm(self.levels, colours.N), colours)

    def clipped(self, values: Array) -> Array:
        return np.clip(values, self.levels[0], np.nextafter(self.levels[-1], -np.inf))

    def draw_bar(self, axes: Axes, unit: str, height: float) -> None:
        """`height` is the axes' over their width."""
        most = 3 if height < 0.35 else 6
        room = axes.inset_axes((1 + 0.04 * max(1, height), 0, 0.04 * max(1, height), 1))
        bar = axes.figure.colorbar(self.colouring, cax=room)
        bar.ax.yaxis.set_minor_locator(NullLocator())
        if self.is_logarithmic:
            decades = np.log10(self.levels[-1] / self.levels[0])
            bar.locator = LogLocator(subs=(1, 3) if 2 * decades < most else (1,), numticks=most + 2)
            bar.formatter = LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf))
            bar.set_label(plain(unit, 24))
        else:
            bar.set_label(scale_axis(bar.ax.yaxis, "", unit, self.levels[0], self.levels[-1], most))


def shown_shape(shape: float) -> float:
    """The width over the height with which a domain of this shape is drawn."""
    return shape if _TRUE_SHAPES[0] <= shape <= _TRUE_SHAPES[1] else 2.0 if shape > 1 else 0.6


def draw_field(scene: Scene, view: View, look: FieldLook, axes: Axes) -> Callable[[], None]:
    scale = _Scale(look, view)
    title = ", ".join(filter(None, [look.title, view.label]))
    if scale.is_constant:
        title += f": {scale.low:.6g} {look.unit}".rstrip() + " everywhere"
    axes.set_title(plain(title))
    if isinstance(view, SurfaceView):
        height = _draw_surface(scene, view, look, scale, axes)
        marks = [(mark, *view.place_of(mark.point)) for mark in scene.marks]
    else:
        height = _draw_section(scene, view, look, scale, axes)
        reach = _NEAR_A_CUT * np.ptp(scene.points, axis=0).max()
        near = [
            m for m in scene.marks if not view.plane or abs(m.point[view.plane[0]] - view.plane[1]) <= reach
        ]
        marks = [(mark, mark.point[list(view.axes)], True) for mark in near]
    if not scale.is_constant:
        scale.draw_bar(axes, look.unit, height)
    return draw_marks(axes, marks if look.is_marked else [])


def _draw_section(scene: Scene, section: Section, look: FieldLook, scale: _Scale, axes: Axes) -> float:
    """Returns the axes' height over their width."""
    x, y = section.values(scene.points[:, section.axes]).T
    triangulation, colouring = Triangulation(x, y, section.triangles), scale.colouring
    values = scale.clipped(section.values(look.values))
    axes.tricontourf(triangulation, values, scale.levels, cmap=colouring.cmap, norm=colouring.norm)
    shape = np.ptp(x) / np.ptp(y)
    shown = shown_shape(shape)
    axes.set_aspect(shape / shown)
    most = 2 if shown < 0.7 else 5, 2 if shown > 3 else 3 if shown > 1.8 else 5
    for axis, number, where, count, stretch in zip(
        (axes.xaxis, axes.yaxis), section.axes, (x, y), most, (shown / shape, shape / shown), strict=True
    ):
        label = scale_axis(axis, AXES[number], scene.length_unit, where.min(), where.max(), count)
        axis.set_label_text(label + (f"\nstretched {stretch:.3g} times" if stretch > 1 else ""))
    if look.arrows is not None:
        _draw_arrows(
            axes, np.column_stack([x, y]), section.values(look.arrows[:, section.axes]), section, shown
        )
    return 1 / shown


def _draw_arrows(axes: Axes, places: Array, vectors: Array, section: Section, shape: float) -> None:
    """Of one length, at the triangle nearest to the centre of each box of a coarse grid."""
    places, vectors = places[section.triangles].mean(axis=1), vectors[section.triangles].mean(axis=1)
    counts = np.maximum(np.round(_ARROWS * np.array([min(shape, 1), min(1 / shape, 1)])), 1)
    low, span = axes.dataLim.min, axes.dataLim.size
    scaled = (places - low) / span * counts
    order = np.argsort(np.square(scaled % 1 - 0.5).sum(axis=1))
    chosen = order[np.unique(np.floor(scaled[order]) @ [1, _ARROWS + 1], return_index=True)[1]]
    headings = vectors[chosen] / span * [shape, 1]
    lengths = np.hypot(*headings.T)
    moving = lengths > _ROUNDING * lengths.max()
    if moving.any():
        axes.quiver(
            *places[chosen[moving]].T,
            *(headings[moving].T / lengths[moving]),
            color="white",
            edgecolor="0.2",
            linewidth=0.3,
            pivot="mid",
            units="inches",
            width=0.017,
            scale_units="inches",
            scale=8,
        )


def _draw_surface(scene: Scene, view: SurfaceView, look: FieldLook, scale: _Scale, axes: Axes) -> float:
    image = np.zeros((*view.shape, 4), dtype=np.uint8)
    colours = scale.colouring.to_rgba(scale.clipped(view.pixels(look.values)), bytes=True)
    colours[:, :3] = colours[:, :3] * view.brightness[:, None]
    image[view.covered] = colours
    axes.imshow(image, origin="lower")
    size = max(view.shape)
    rows, columns = np.maximum(view.shape, 0.55 * size)
    left, bottom = (view.shape[1] - columns) / 2 - 0.16 * size, (view.shape[0] - rows) / 2 - 0.06 * size
    axes.set(
        xlim=(left, left + columns + 0.18 * size),
        ylim=(bottom, bottom + rows + 0.08 * size),
        xticks=[],
        yticks=[],
    )
    axes.spines[:].set_visible(False)
    origin = np.array([left, bottom]) + 0.09 * size
    for name, step in zip(AXES, 0.07 * size * view.frame[:2].T, strict=True):
        if np.hypot(*step) > 0.01 * size:
            axes.plot(*np.column_stack([origin, origin + step]), color="0.3", linewidth=0.8)
            x, y = origin + step * (1 + 0.035 * size / np.hypot(*step))
            axes.text(x, y, name, ha="center", va="center", size=8)
    sides = " × ".join(f"{side:.4g}" for side in np.ptp(scene.points, axis=0))  # noqa: RUF001
    axes.set_xlabel(plain(f"{sides} {scene.length_unit}"), color="0.3")
    return float((rows + 0.08 * size) / (columns + 0.18 * size))
