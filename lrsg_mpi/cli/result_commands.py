"""What the commands that read a result file have in common."""

import os
import re
import sys
import warnings
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.cli.pipes import reader_may_leave
from lrsg_mpi.errors import InputError
from lrsg_mpi.storage.files import check_writable
from lrsg_mpi.text import PathLike, printable

if TYPE_CHECKING:
    from lrsg_mpi.results.quantity import Quantity
    from lrsg_mpi.solution import Solution

NOT_CONVERGED = 3


def say(text: str) -> None:
    print(printable(text), file=sys.stderr)


def _point(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(part) for part in text.strip("()[] ").split(","))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a point. Write it like 0.5,0.25") from None


def add_file(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a result file of `lrsg solve`")
    # argparse would take -1e-3 and -0.5,0.5 for options.
    parser._negative_number_matcher = re.compile(r"-\.?\d")


def add_force(parser: ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace existing output")


def add_places(parser: ArgumentParser, purpose: str) -> None:
    options = parser.add_argument_group(f"quantities {purpose} (each option may be repeated)")
    for flag, kind, metavar, text in (
        ("--quantity", str, "NAME", "a quantity of the problem"),
        ("--point", _point, "X,Y[,Z]", "the solution at a point"),
        ("--node", int, "N", "the solution at a node or row, counted from 0"),
    ):
        options.add_argument(flag, dest="places", action="append", type=kind, metavar=metavar, help=text)


def add_sampling(parser: ArgumentParser, default: int | None, text: str) -> None:
    parser.add_argument("--samples", type=int, default=default, metavar="N", help=text)
    parser.add_argument("--seed", type=int, default=0, help="of the random samples (default 0)")


def add_parameter_file(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--parameters", metavar="CSV", help="values of the variables, in place of random ones"
    )
    parser.add_argument("--decimal", choices=("point", "comma"), help="the CSV's decimal mark, if unclear")


def check_output(path: PathLike, args: Namespace) -> None:
    for source in (args.file, getattr(args, "parameters", None)):
        if source and os.path.exists(source) and os.path.exists(path) and os.path.samefile(source, path):
            raise InputError(f"{os.fspath(path)} is an input of this command. Choose another name to write.")
    check_writable(path, args.force)


def named_quantities(solution: "Solution", args: Namespace) -> list["Quantity"]:
    chosen = {}
    for place in args.places or []:
        if isinstance(place, str) and place not in solution.quantities:
            known = f"Choose from {', '.join(solution.quantities)}, or use" if solution.quantities else "Use"
            raise InputError(printable(f"{args.file} has no quantity {place!r}. {known} --point or --node."))
        quantity = solution.quantities[place] if isinstance(place, str) else solution.at(place)
        chosen[quantity.name] = quantity
    return list(chosen.values())


def default_quantities(solution: "Solution") -> list["Quantity"]:
    """The problem's own, or else the value where the variance is largest."""
    if solution.quantities:
        return list(solution.quantities.values())
    node = int(solution.variance().argmax())
    quantity, points = solution.at(node), solution._record.points
    if points is not None:
        quantity.name = f"u({', '.join(f'{x:.6g}' for x in points[node])})"
    say(f"note: using {quantity.name}, where the variance is largest. Choose another with --point or --node.")
    return [quantity]


def given_parameters(solution: "Solution", args: Namespace) -> Array:
    """The rows of `--parameters`."""
    from lrsg_mpi.readers.parameter_csv import read_parameters
    from lrsg_mpi.results.surrogate import range_warnings, require_chaos

    if args.samples is not None:
        raise InputError("--samples draws parameters and --parameters reads them. Give only one.")
    chaos = require_chaos(solution._chaos, "--parameters")
    table = read_parameters(args.parameters, list(solution.variables), args.decimal)
    if table.ignored:
        say(f"note: {args.parameters}: ignoring columns that name no variable: {', '.join(table.ignored)}")
    if table.ends_with_totals:
        say(
            f"warning: {args.parameters}: the last row is the sum of the others. If it is a total, remove it."
        )
    for message in range_warnings(chaos, table.rows):
        say(f"warning: {message}")
    return table.rows


def run_on_root(args: Namespace, group: Group, work: Callable[["Solution", Namespace], None]) -> int:
    """Load the file and do the work on rank 0 alone. Every process gets the exit status, or the error."""
    status = 0
    with group.together():
        if group.is_root:
            from lrsg_mpi.storage.result_file import load

            with warnings.catch_warnings(record=True) as doubts:
                warnings.simplefilter("always", RuntimeWarning)
                solution = load(args.file)
            for doubt in doubts:
                say(f"warning: {doubt.message}")
            with reader_may_leave():
                work(solution, args)
            status = NOT_CONVERGED if any(doubt.category is RuntimeWarning for doubt in doubts) else 0
    return int(group.max(status))
