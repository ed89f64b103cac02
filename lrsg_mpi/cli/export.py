"""Write the statistics, the random field's modes, the flux and chosen realisations for ParaView."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.checks import whole_number
from lrsg_mpi.cli import result_commands as common
from lrsg_mpi.errors import InputError
from lrsg_mpi.progress import reporting

if TYPE_CHECKING:
    from lrsg_mpi.results.result import Result

MAX_REALISATIONS = 1000


def configure(parser: ArgumentParser) -> None:
    common.add_file(parser)
    name = "OUT.vtu|OUT.xdmf"
    # With nargs="?", argparse would refuse an option between FILE and OUT.
    parser.add_argument("outputs", action="append", metavar=name, help="the file to write").required = False
    parser.add_argument("-o", "--output", dest="outputs", action="append", metavar=name, help="the same")
    common.add_force(parser)
    common.add_sampling(parser, None, "add N random realisations: the first N rows of `lrsg sample`")
    common.add_parameter_file(parser)
    parser.add_argument(
        "--modes",
        type=int,
        metavar="N",
        help="of the field's modes, write the first N only (default: 12 shapes, all Sobol indices)",
    )
    parser.add_argument(
        "--flux", action="store_true", help="add the flux and its estimated error; it is slow"
    )
    common.add_solves(parser)
    common.add_places(parser, "whose covariance field is added")


def _realised_rows(result: "Result", args: Namespace) -> Array | None:
    from lrsg_mpi.results.parameters import draw, require_chaos

    rows = None if args.parameters is None else common.given_parameters(result, args).rows
    count = (args.samples or 0) if rows is None else len(rows)
    if not whole_number("The number of realisations", count, 0, MAX_REALISATIONS):
        return None
    if rows is None:
        rows = np.concatenate(list(draw(require_chaos(result.chaos, "A realisation"), count, args.seed)))
    return rows


def _export(result: "Result", args: Namespace) -> None:
    from lrsg_mpi.output.export import export, files_of
    from lrsg_mpi.output.export_fields import Choice

    if len(args.outputs or ()) != 1:
        raise InputError("Name one file to write, as in `lrsg export out.h5 -o out.vtu`.")
    files = files_of(args.outputs[0])
    for path in files:
        common.check_output(path, args)
    fields = {f"covariance_{q.name}": result.covariance(q) for q in common.named_quantities(result, args)}
    flux = partial(common.flux_of, result, args) if args.flux or args.solves is not None else None
    choice = Choice(args.modes, flux, _realised_rows(result, args))
    with common.plain_warnings(), reporting(not args.quiet, "exporting"):
        export(result, args.outputs[0], fields, choice, force=args.force)
    common.say(f"Wrote {' and '.join(map(str, files))}")


def run(args: Namespace, group: Group) -> int:
    return common.run_on_root(args, group, _export)
