"""Draw fields, convergence, singular values, Sobol indices and densities."""

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from lrsg_mpi.backends.group import Group
from lrsg_mpi.cli import result_commands as common
from lrsg_mpi.errors import InputError

if TYPE_CHECKING:
    from lrsg_mpi.results.result import Result

PANELS = ("mean", "std", "density", "sobol", "history", "singular-values", "field-sobol")


def _plane(text: str) -> tuple[int, float]:
    axis, _, position = text.lower().partition("=")
    try:
        if math.isfinite(float(position)):
            return ["x", "y", "z"].index(axis.strip()), float(position)
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a plane. Write it like z=0.5")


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
    common.add_sampling(parser, 1_000_000, "samples of the surrogate for a density (default 1000000)")
    common.add_places(parser, "to draw, in place of the problem's first")


def _plot(result: "Result", args: Namespace) -> None:
    if Path(args.output).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"Cannot tell the format of {args.output}. End the name in .png, .pdf or .svg.")
    common.check_output(args.output, args)
    from lrsg_mpi.output.plots import plot

    kinds = args.show or [
        *(["mean", "std"] if result.record.points is not None or args.slice else []),
        *(["density", "sobol"] if result.variable_names else []),
        "history",
        "singular-values",
    ]
    quantities = common.named_quantities(result, args)
    if not quantities and {"density", "sobol"} & set(kinds):
        quantities = common.default_quantities(result)[:1]
    plot(
        result,
        args.output,
        kinds,
        quantities=quantities,
        slices=args.slice,
        samples=args.samples,
        seed=args.seed,
        force=args.force,
    )
    common.say(f"Wrote {args.output}")


def run(args: Namespace, group: Group) -> int:
    return common.run_on_root(args, group, _plot)
