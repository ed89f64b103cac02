"""Draw fields, densities, Sobol indices, the random inputs and the convergence."""

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from lrsg_mpi.backends.group import Group
from lrsg_mpi.checks import finite_number
from lrsg_mpi.cli import result_commands as common
from lrsg_mpi.errors import InputError
from lrsg_mpi.progress import reporting

if TYPE_CHECKING:
    from lrsg_mpi.results.result import Result

PANELS = (
    "mean",
    "std",
    "density",
    "sobol",
    "line",
    "flux",
    "coefficient",
    "modes",
    "eigenvalues",
    "history",
    "singular-values",
    "field-sobol",
)
_MEASURED = ("u", "length", "flux", "coefficient")


def _plane(text: str) -> tuple[int, float]:
    axis, _, position = text.lower().partition("=")
    try:
        if math.isfinite(float(position)):
            return ["x", "y", "z"].index(axis.strip()), float(position)
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a plane. Write it like z=0.5")


def _view(text: str) -> tuple[float, ...]:
    with suppress(ArgumentTypeError):
        angles = common.point(text)
        if len(angles) == 2 and all(map(math.isfinite, angles)):
            return angles
    raise ArgumentTypeError(f"{text!r} is not a view. Write two angles in degrees, like -55,30")


def _unit(text: str) -> tuple[str, str]:
    subject, _, label = text.rpartition("=")
    if subject and subject not in _MEASURED:
        raise ArgumentTypeError(f"{subject!r} has no unit. Choose from {', '.join(_MEASURED)}")
    return subject or "u", label


def configure(parser: ArgumentParser) -> None:
    common.add_file(parser)
    parser.add_argument("-o", "--output", required=True, metavar="OUT.png", help="a .png, .pdf or .svg file")
    common.add_force(parser)
    parser.add_argument(
        "--show", nargs="+", action="extend", choices=PANELS, metavar="PANEL", help=f"of {', '.join(PANELS)}"
    )
    parser.add_argument(
        "--slice",
        type=_plane,
        action="append",
        default=[],
        metavar="z=0.5",
        help="a plane in 3D; may be repeated",
    )
    parser.add_argument(
        "--view",
        type=_view,
        action="append",
        default=[],
        metavar="AZIMUTH,ELEVATION",
        help="the surface in 3D, seen from these angles in degrees; may be repeated",
    )
    parser.add_argument(
        "--line",
        type=common.point,
        nargs=2,
        action="append",
        default=[],
        metavar="X,Y[,Z]",
        help="a band of quantiles between two points; may be repeated",
    )
    for flag, side in (("--exceed", "above"), ("--below", "below")):
        text = f"mark LIMIT and the probability {side} it on a density; may be repeated"
        parser.add_argument(flag, type=float, action="append", default=[], metavar="LIMIT", help=text)
    parser.add_argument(
        "--unit",
        type=_unit,
        action="append",
        default=[],
        metavar="[OF=]LABEL",
        help=f"the solution's unit, or that of {', '.join(_MEASURED[1:])}, as in length=m; may be repeated",
    )
    common.add_sampling(
        parser, 100_000, "samples of the surrogate for a limit's probability (default 100000)"
    )
    common.add_solves(parser)
    common.add_places(parser, "to draw, in place of the problem's own")


def _kinds(result: "Result", args: Namespace) -> list[str]:
    """Those asked for, and those that the other options need."""
    kinds = args.show or [
        *(["mean", "std"] if result.record.points is not None or args.slice or args.view else []),
        *(["line"] if args.line else []),
        *(["density", "sobol"] if result.variable_names else []),
        "history",
        "singular-values",
    ]
    needed = ["line"] * bool(args.line) + ["density"] * bool(args.exceed or args.below)
    needed += ["flux"] * (args.solves is not None)
    return kinds + [kind for kind in needed if kind not in kinds]


def _plot(result: "Result", args: Namespace) -> None:
    if Path(args.output).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"Cannot tell the format of {args.output}. End the name in .png, .pdf or .svg.")
    common.check_output(args.output, args)
    from lrsg_mpi.output.distribution_charts import Limit
    from lrsg_mpi.output.plots import Request, plot

    kinds, quantities = _kinds(result, args), common.named_quantities(result, args)
    if not quantities and {"density", "sobol"} & set(kinds):
        quantities = common.default_quantities(result)
    places = [getattr(place, "point", place) for place in args.places or []]
    sides = (args.exceed, False), (args.below, True)
    request = Request(
        kinds=kinds,
        quantities=quantities,
        points=[place for place in places if isinstance(place, tuple)],
        slices=args.slice,
        views=args.view,
        lines=args.line,
        limits=[Limit(finite_number("A limit", value), below) for values, below in sides for value in values],
        units=dict(args.unit),
        samples=args.samples,
        seed=args.seed,
        flux=partial(common.flux_of, result, args),
    )
    with common.plain_warnings(), reporting(not args.quiet, "drawing"):
        plot(result, args.output, request, force=args.force)
    common.say(f"Wrote {args.output}")


def run(args: Namespace, group: Group) -> int:
    return common.run_on_root(args, group, _plot)
