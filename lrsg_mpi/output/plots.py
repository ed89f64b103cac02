"""Pictures of a solution. They use no display and leave pyplot's global state alone."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.output import charts, sections
from lrsg_mpi.output.distribution_charts import (
    DensitySamples,
    Limit,
    Line,
    draw_band,
    draw_density,
    limits_near,
)
from lrsg_mpi.output.field_maps import FieldLook, Scene, View, draw_field, shown_shape
from lrsg_mpi.output.marks import Mark
from lrsg_mpi.output.plot_style import RED, STYLE, Panel, plain
from lrsg_mpi.output.surface_view import SurfaceView
from lrsg_mpi.problems.model import Form, Model
from lrsg_mpi.problems.nodal_coefficient import has_model, recorded_model
from lrsg_mpi.results.model_fields import ModelFields
from lrsg_mpi.results.parameters import draw, require_chaos
from lrsg_mpi.results.quantity import Quantity
from lrsg_mpi.results.result import Result
from lrsg_mpi.storage.files import replacing
from lrsg_mpi.text import PathLike
from lrsg_mpi.verification.flux_errors import CheckedFlux

_VIEW = -55.0, 28.0  # azimuth and elevation
_MODES, _REALISATIONS = 6, 3
_MOST_BAR_CHARTS = 2  # more quantities share a table of Sobol indices
_MOST_PANELS = 240
_PANEL = 4.3, 3.1  # inches
_MAP_WIDTH, _MAP_MARGIN = 3.0, 1.0
_DPI, _MOST_PIXELS = 150, 16e6


@dataclass(frozen=True)
class Request:
    """What to draw."""

    kinds: Sequence[str]
    quantities: Sequence[Quantity]
    points: Sequence[Sequence[float]]  # to mark, beside the problem's own
    slices: Sequence[tuple[int, float]]
    views: Sequence[Sequence[float]]
    lines: Sequence[Sequence[Sequence[float]]]
    limits: Sequence[Limit]
    units: Mapping[str, str]  # of u, length, flux and coefficient
    samples: int
    seed: int
    flux: Callable[[], CheckedFlux]


class _Panels:
    def __init__(self, result: Result, request: Request) -> None:
        self.result, self.request = result, request

    @cached_property
    def fields(self) -> ModelFields:
        return ModelFields(self.result)

    @cached_property
    def model(self) -> Model:
        record = self.result.record
        return recorded_model(record).model if has_model(record) else Model("", ())

    @cached_property
    def values_of_u(self) -> dict[str, str]:
        """The units of the problem's quantities that are values of u, by name."""
        at_points = {term.output for term in self.model.terms if term.form == Form.POINT_LOAD}
        kinds = ("average", "maximum", "minimum")
        return {o.name: o.unit for o in self.model.outputs if o.name in at_points or o.kind in kinds}

    @cached_property
    def unit(self) -> str:
        """Of u: as given, or else the one that its values share."""
        own = set(filter(None, self.values_of_u.values()))
        return self.request.units.get("u", own.pop() if len(own) == 1 else "")

    def unit_of(self, quantity: Quantity) -> str:
        is_u = quantity.name in self.values_of_u or quantity.name not in self.result.quantities
        return quantity.unit or (self.unit if is_u else "")

    @cached_property
    def scene(self) -> Scene:
        points = self.result.mesh_points()
        placed = [(t.point, t.output) for t in self.model.terms if t.form == Form.POINT_LOAD]
        placed += [(tuple(point), ", ".join(f"{x:.9g}" for x in point)) for point in self.request.points]
        marks = [Mark(np.array(at[: points.shape[1]]), name or "source", not name) for at, name in placed]
        return Scene(points, marks, self.request.units.get("length", ""))

    @cached_property
    def views(self) -> list[View]:
        """In 3D, those asked for, or else the surface and a cut."""
        points, cells, request = self.scene.points, self.result.record.cells, self.request
        if points.shape[1] == 2:
            if request.slices or request.views:
                raise InputError("Only a 3D mesh has slices and views, and this one is 2D. Leave them out.")
            return [sections.whole(points, cells)]
        cuts = [sections.cut(points, cells, *plane) for plane in request.slices]
        if cuts and not request.views:
            return [*cuts]
        surface = sections.surface(points, cells)
        if not request.views:
            cuts = [sections.middle_cut(points, cells)]
            nodes = np.unique(surface.weights.indices)
            if not self.result.variance.reshape(len(points), -1)[nodes].any():  # u is given all over it
                return [*cuts]
        return [*(SurfaceView(points, surface, *view) for view in request.views or [_VIEW]), *cuts]

    def maps(self, looks: Sequence[FieldLook]) -> list[Panel]:
        return [partial(draw_field, self.scene, view, look) for look in looks for view in self.views]

    def components(self, values: Array) -> Iterator[tuple[str, Array]]:
        columns = values.reshape(len(self.scene.points), -1).T
        return (
            (f" of component {k}" if len(columns) > 1 else "", column) for k, column in enumerate(columns)
        )

    def mean(self) -> list[Panel]:
        parts = self.components(self.result.mean())
        return self.maps(
            [FieldLook(f"Mean{of}", values, "viridis", self.unit, is_marked=True) for of, values in parts]
        )

    def std(self) -> list[Panel]:
        parts = self.components(self.result.std())
        return self.maps(
            [FieldLook(f"Standard deviation{of}", x, "magma", self.unit, is_marked=True) for of, x in parts]
        )

    def flux(self) -> list[Panel]:
        flux, unit = self.request.flux(), self.request.units.get("flux", "")
        sizes, spreads, errors = np.linalg.norm([flux.mean, flux.std, flux.error], axis=2)
        doubt = " (UNRELIABLE)" * flux.is_doubtful
        return self.maps(
            [
                FieldLook(
                    f"Mean flux{doubt}", sizes, "viridis", unit, may_be_logarithmic=True, arrows=flux.mean
                ),
                FieldLook(f"Spread of the flux{doubt}", spreads, "magma", unit, may_be_logarithmic=True),
                FieldLook("Estimated error of the flux", errors, "magma", unit, may_be_logarithmic=True),
            ]
        )

    def coefficient(self) -> list[Panel]:
        chaos, unit = (
            require_chaos(self.result.chaos, "A realisation"),
            self.request.units.get("coefficient", ""),
        )
        fields = self.fields.coefficients(np.concatenate(list(draw(chaos, _REALISATIONS, self.request.seed))))
        title = "Coefficient"
        if fields.ndim > 2:
            title, fields = "Mean of the tensor's diagonal", np.einsum("snii->sn", fields) / fields.shape[2]
        return self.maps(
            [
                FieldLook(f"{title}, realisation {number}", field, "cividis", unit, fields.T, True)
                for number, field in enumerate(fields, 1)
            ]
        )

    def modes(self) -> list[Panel]:
        modes, shares = self.fields.modes(_MODES).T, self.fields.expansion.shares
        unit = "" if self.model.is_lognormal else self.request.units.get("coefficient", "")
        return self.maps(
            [
                FieldLook(
                    f"Mode {k + 1}, {shares[k]:.1%} of the variance",
                    mode,
                    "RdBu_r",
                    unit,
                    np.outer(mode, [1, -1]),
                )
                for k, mode in enumerate(modes)
            ]
        )

    def eigenvalues(self) -> list[Panel]:
        return [
            partial(
                charts.draw_eigenvalues, self.fields.eigenvalues(), self.fields.expansion.variance_captured
            )
        ]

    def line(self) -> list[Panel]:
        if not self.request.lines:
            raise InputError("The picture 'line' needs the line. Give its ends, as in --line 0,0.5 1,0.5.")
        lines = [Line.through(self.result, *ends) for ends in self.request.lines]
        count, units = lines[0].y.shape[1], (self.unit, self.scene.length_unit)
        return [
            partial(draw_band, self.result, line, k, f"component {k}" if count > 1 else "u", units)
            for line in lines
            for k in range(count)
        ]

    def density(self) -> list[Panel]:
        chaos, request = require_chaos(self.result.chaos, "The picture 'density'"), self.request
        samples = DensitySamples.of(chaos, request.samples, request.seed)
        near = [limits_near(quantity, request.limits) for quantity in request.quantities]
        far = [limit for limit in request.limits if not any(limit in own for own in near)]
        return [
            partial(draw_density, quantity, self.unit_of(quantity), own + far, samples)
            for quantity, own in zip(request.quantities, near, strict=True)
        ]

    def sobol(self) -> list[Panel]:
        require_chaos(self.result.chaos, "The picture 'sobol'")
        shares = [charts.Shares.of(quantity, self.result) for quantity in self.request.quantities]
        if len(shares) <= _MOST_BAR_CHARTS or not self.result.variable_names:
            return [partial(charts.draw_sobol, one) for one in shares]
        step = math.ceil(len(shares) / math.ceil(len(shares) / charts.ROWS_OF_A_TABLE))
        return [
            partial(charts.draw_sobol_table, shares[at : at + step]) for at in range(0, len(shares), step)
        ]

    def height(self, panel: Panel) -> float:
        """In inches. The map of a wide plane domain needs less than others."""
        if getattr(panel, "func", None) is not draw_field or self.scene.points.shape[1] == 3:
            return _PANEL[1]
        width, height = np.ptp(self.scene.points, axis=0)
        return min(_PANEL[1], _MAP_MARGIN + _MAP_WIDTH / shown_shape(width / height))

    def of(self, kind: str) -> list[Panel]:
        makers: dict[str, Callable[[], list[Panel]]] = {
            "mean": self.mean,
            "std": self.std,
            "flux": self.flux,
            "coefficient": self.coefficient,
            "modes": self.modes,
            "eigenvalues": self.eigenvalues,
            "line": self.line,
            "density": self.density,
            "sobol": self.sobol,
            "field-sobol": lambda: [partial(charts.draw_sobol, charts.Shares.of_all_nodes(self.result))],
            "history": lambda: [partial(charts.draw_history, self.result)],
            "singular-values": lambda: [partial(charts.draw_singular_values, self.result)],
        }
        return makers[kind]()


def _columns(panels: int) -> int:
    if panels <= 4:
        return 2 if panels == 4 else panels
    if panels > 30:
        return 6
    return min((3, 4), key=lambda count: (-panels % count, -count * (panels > 9)))


def plot(result: Result, path: PathLike, request: Request, *, force: bool) -> None:
    """One figure with the panels asked for: one for each view or quantity, where a kind shows those."""
    maker, summary = _Panels(result, request), result.summary
    panels = [panel for kind in request.kinds for panel in maker.of(kind)]
    if len(panels) > _MOST_PANELS:
        raise InputError(f"{len(panels)} panels are too many for one picture. Choose some with --quantity.")
    columns = _columns(len(panels))
    heights = [max(map(maker.height, panels[at : at + columns])) for at in range(0, len(panels), columns)]
    size = _PANEL[0] * columns, sum(heights) + 0.4
    with matplotlib.rc_context(STYLE):  # type: ignore[arg-type, unused-ignore]
        figure = Figure(
            size, dpi=min(_DPI, int(math.sqrt(_MOST_PIXELS / math.prod(size)))), layout="constrained"
        )
        figure.get_layout_engine().set(w_pad=0.1, h_pad=0.08)  # type: ignore[union-attr, call-arg]
        title = plain(summary.title, 42 * columns)
        if not result.converged:
            title += f"\nNOT CONVERGED ({summary.status.value}): residual {summary.residual:.2e}"
        figure.suptitle(title, color="black" if result.converged else RED)
        # Each in a figure of its own, so that one's long labels do not narrow the others.
        grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
        last_steps = [panel(figure.add_subfigure(grid[k]).add_subplot()) for k, panel in enumerate(panels)]
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        for step in filter(None, last_steps):
            step()
        with replacing(path, force) as temporary:
            figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi="figure", bbox_inches="tight")
