"""Write the mean, standard deviation, Sobol fields and chosen realisations for ParaView."""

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


def configure(parser: ArgumentParser) -> None:
    common.add_file(parser)
    parser.add_argument("output", metavar="OUT.vtu|OUT.xdmf", help="the file to write")
    common.add_force(parser)
    common.add_sampling(parser, None, "add N random realisations: the first N rows of `lrsg sample`")
    common.add_parameter_file(parser)
    common.add_places(parser, "whose covariance field is added")


def _realisations(result: "Result", args: Namespace) -> dict[str, Array]:
    from lrsg_mpi.backends.memory import require_memory
    from lrsg_mpi.results.parameters import draw, require_chaos

    rows = None if args.parameters is None else common.given_parameters(result, args).rows
    count = (args.samples or 0) if rows is None else len(rows)
    if not whole_number("The number of realisations", count, 0, MAX_REALISATIONS):
        return {}
    require_memory(Group(), 8 * count * result.n_x, f"{count} realisations", "Export fewer at a time.")
    if rows is None:
        rows = np.concatenate(list(draw(require_chaos(result.chaos, "A realisation"), count, args.seed)))
    return {f"realisation_{number}": field for number, field in enumerate(result.realisations(rows), 1)}


def _export(result: "Result", args: Namespace) -> None:
    from lrsg_mpi.output.export import export, files_of

    files = files_of(args.output)
    for path in files:
        common.check_output(path, args)
    fields = {f"covariance_{q.name}": result.covariance(q) for q in common.named_quantities(result, args)}
    export(result, args.output, fields | _realisations(result, args), force=args.force)
    common.say(f"Wrote {' and '.join(map(str, files))}")


def run(args: Namespace, group: Group) -> int:
    return common.run_on_root(args, group, _export)
