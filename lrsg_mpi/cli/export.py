"""Write the statistics, the flux, the random field's modes and chosen realisations for ParaView."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.checks import whole_number
from lrsg_mpi.cli import result_commands as common

if TYPE_CHECKING:
    from lrsg_mpi.results.result import Result

MAX_REALISATIONS = 1000
_SLOW_FLUX = 100_000  # nodes, which take some seconds


def configure(parser: ArgumentParser) -> None:
    common.add_file(parser)
    parser.add_argument("output", metavar="OUT.vtu|OUT.xdmf", help="the file to write")
    common.add_force(parser)
    common.add_sampling(parser, None, "add N random realisations: the first N rows of `lrsg sample`")
    common.add_parameter_file(parser)
    parser.add_argument(
        "--modes",
        type=int,
        metavar="N",
        help="of the field's modes, write the first N only (default: 12 shapes, all Sobol indices)",
    )
    parser.add_argument("--no-flux", action="store_true", help="leave out the flux, which takes the longest")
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
    from lrsg_mpi.problems.nodal_coefficient import has_model

    files = files_of(args.output)
    for path in files:
        common.check_output(path, args)
    fields = {f"covariance_{q.name}": result.covariance(q) for q in common.named_quantities(result, args)}
    choice = Choice(args.modes, not args.no_flux, _realised_rows(result, args))
    if choice.flux and result.n_x > _SLOW_FLUX and has_model(result.record):
        common.say(f"note: sampling the flux at {result.n_x:,} nodes. --no-flux is much faster.")
    export(result, args.output, fields, choice, force=args.force)
    common.say(f"Wrote {' and '.join(map(str, files))}")


def run(args: Namespace, group: Group) -> int:
    return common.run_on_root(args, group, _export)
