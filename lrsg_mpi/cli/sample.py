"""Evaluate quantities at random or given parameter values, and write CSV."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.cli import result_commands as common
from lrsg_mpi.storage.files import replacing

if TYPE_CHECKING:
    from lrsg_mpi.results.result import Result

_DEFAULT_SAMPLES = 1000


def configure(parser: ArgumentParser) -> None:
    common.add_file(parser)
    parser.add_argument(
        "-o", "--output", metavar="OUT.csv", help="the file to write (default: standard output)"
    )
    common.add_force(parser)
    common.add_sampling(parser, None, f"the number of random rows (default {_DEFAULT_SAMPLES})")
    common.add_parameter_file(parser)
    common.add_places(parser, "to evaluate, in place of the problem's own")


def _sample(result: "Result", args: Namespace) -> None:
    from lrsg_mpi.output.csv_table import write_table
    from lrsg_mpi.results.parameters import draw, require_chaos
    from lrsg_mpi.results.quantity import values_at

    if args.output is not None:
        common.check_output(args.output, args)
    chaos = require_chaos(result.chaos, "Sampling")
    parts: Iterable[Array]
    if args.parameters is not None:
        rows = common.given_parameters(result, args)
        parts = np.array_split(rows, 1 + rows.size // 2**18)
    else:
        parts = draw(chaos, _DEFAULT_SAMPLES if args.samples is None else args.samples, args.seed)
    quantities = common.named_quantities(result, args) or common.default_quantities(result)
    blocks = (np.column_stack([part, *(values_at(q, part) for q in quantities)]) for part in parts)
    names = result.variable_names
    # A quantity may share its name with a variable; the table must still read back.
    taken = {name.casefold() for name in names}
    names += [f"{q.name} (quantity)" if q.name.casefold() in taken else q.name for q in quantities]
    if args.output is None:
        write_table(sys.stdout, names, blocks)
        return
    with replacing(args.output, args.force) as path, path.open("w", encoding="utf-8", newline="") as stream:
        write_table(stream, names, blocks)
    common.say(f"Wrote {args.output}")


def run(args: Namespace, group: Group) -> int:
    return common.run_on_root(args, group, _sample)
