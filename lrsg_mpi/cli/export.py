"""Write the mean, standard deviation, Sobol fields and chosen realisations for ParaView."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.checks import whole_number
from lrsg_mpi.cli import result_commands as common

if TYPE_CHECKING:
    from lrsg_mpi.solution import Solution

MAX_REALISATIONS = 1000


def configure(parser: ArgumentParser) -> None:
    common.add_file(parser)
    parser.add_argument("output", metavar="OUT.vtu|OUT.xdmf", help="the file to write")
    common.add_force(parser)
    common.add_sampling(parser, None, "add N random realisations: the first N rows of `lrsg sample`")
    common.add_parameter_file(parser)
    common.add_places(parser, "whose covariance field is added")


def _realisations(solution: "Solution", args: Namespace) -> dict[str, Array]:
    from lrsg_mpi.backends.memory import require_memory
    from lrsg_mpi.results.surrogate import Surrogate, require_chaos

    rows = None if args.parameters is None else common.given_parameters(solution, args)
    count = (args.samples or 0) if rows is None else len(rows)
    if not whole_number("The number of realisations", count, 0, MAX_REALISATIONS):
        return {}
    require_memory(Group(), 8 * count * solution.n_x, f"{count} realisations", "Export fewer at a time.")
    if rows is None:
        rows = solution.sample_parameters(count, seed=args.seed)
    fields = (
        Surrogate(require_chaos(solution._chaos, "A realisation")).project(solution.z, rows) @ solution.y.T
    )
    return {f"realisation_{number}": field for number, field in enumerate(fields, 1)}


def _export(solution: "Solution", args: Namespace) -> None:
    from lrsg_mpi.output.export import files_of

    files = files_of(args.output)
    for path in files:
        common.check_output(path, args)
    fields = {f"covariance_{q.name}": solution.covariance(q) for q in common.named_quantities(solution, args)}
    solution.export(args.output, fields=fields | _realisations(solution, args), force=args.force)
    common.say(f"Wrote {' and '.join(map(str, files))}")


def run(args: Namespace, group: Group) -> int:
    return common.run_on_root(args, group, _export)
