"""What the commands that read a result file have in common."""

import os
import re
import sys
import warnings
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from lrsg_mpi.backends.group import Group
from lrsg_mpi.cli.pipes import reader_may_leave
from lrsg_mpi.errors import InputError
from lrsg_mpi.storage.files import check_writable
from lrsg_mpi.text import PathLike, printable

if TYPE_CHECKING:
    from lrsg_mpi.readers.parameter_csv import ParameterTable
    from lrsg_mpi.results.quantity import Quantity
    from lrsg_mpi.results.result import ComponentAt, Result
    from lrsg_mpi.verification.flux_errors import CheckedFlux

NOT_CONVERGED = 3
_MISSING_LETTERS = "The font lacks some letters of the names. Set font.family in matplotlibrc."


def say(text: str) -> None:
    print(printable(text), file=sys.stderr)


def point(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(part) for part in text.strip("()[] ").split(","))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a point. Write it like 0.5,0.25") from None


def _place(text: str) -> "tuple[float, ...] | ComponentAt":
    from lrsg_mpi.results.result import ComponentAt

    coordinates, colon, component = text.partition(":")
    at = point(coordinates)
    return ComponentAt(at, int(component) if component.isdecimal() else component) if colon else at


def add_file(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a result file of `lrsg solve`")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    # argparse would take -1e-3 and -0.5,0.5 for options.
    parser._negative_number_matcher = re.compile(r"-\.?\d")


def add_force(parser: ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace existing output")


def add_places(parser: ArgumentParser, purpose: str) -> None:
    options = parser.add_argument_group(f"quantities {purpose} (each option may be repeated)")
    for flag, kind, metavar, text in (
        ("--quantity", str, "NAME", "a quantity of the problem"),
        ("--point", _place, "X,Y[,Z]", "the solution at a point; X,Y:C for its component C"),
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


def add_solves(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--solves",
        type=int,
        metavar="N",
        help="add the flux, from N deterministic solves without the surrogate",
    )


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Python's warnings become one line each."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph")
        yield
    messages = (_MISSING_LETTERS if "Glyph" in str(found.message) else found.message for found in caught)
    for message in dict.fromkeys(map(str, messages)):
        say(f"warning: {message}")


def flux_of(result: "Result", args: Namespace) -> "CheckedFlux":
    from lrsg_mpi.results.model_fields import ModelFields
    from lrsg_mpi.verification.flux_errors import checked_flux

    flux = checked_flux(ModelFields(result), args.solves)
    say(f"{'warning' if flux.is_doubtful else 'note'}: {flux.message}")
    return flux


def check_output(path: PathLike, args: Namespace) -> None:
    for source in (args.file, getattr(args, "parameters", None)):
        if source and os.path.exists(source) and os.path.exists(path) and os.path.samefile(source, path):
            raise InputError(f"{os.fspath(path)} is an input of this command. Choose another name to write.")
    check_writable(path, args.force)


def named_quantities(result: "Result", args: Namespace) -> list["Quantity"]:
    chosen = {}
    for place in args.places or []:
        if isinstance(place, str) and place not in result.quantities:
            known = f"Choose from {', '.join(result.quantities)}, or use" if result.quantities else "Use"
            raise InputError(printable(f"{args.file} has no quantity {place!r}. {known} --point or --node."))
        quantity = result.quantities[place] if isinstance(place, str) else result.at([place])[0]
        chosen[quantity.name] = quantity
    return list(chosen.values())


def _name_of_node(result: "Result", node: int) -> str:
    points, count = result.record.points, result.record.components
    if points is None:
        return f"u[{node}]"
    return f"u{node % count if count > 1 else ''}({', '.join(f'{x:.6g}' for x in points[node // count])})"


def most_uncertain_node(result: "Result") -> int:
    node = int(result.variance.argmax())
    name = _name_of_node(result, node)
    say(f"note: using {name}, where the variance is largest. Choose another with --point or --node.")
    return node


def default_quantities(result: "Result") -> list["Quantity"]:
    """The problem's own, or else the value where the variance is largest."""
    if result.quantities:
        return list(result.quantities.values())
    node = most_uncertain_node(result)
    [quantity] = result.at([node])
    quantity.name = _name_of_node(result, node)
    return [quantity]


def given_parameters(result: "Result", args: Namespace, *, exact: bool = False) -> "ParameterTable":
    """The table of `--parameters`. `exact` solves are right outside the variables' ranges too."""
    from lrsg_mpi.readers.parameter_csv import read_parameters
    from lrsg_mpi.results.parameters import EXTRAPOLATES, range_warnings, require_chaos, require_germs

    if args.samples is not None:
        raise InputError("--samples draws parameters and --parameters reads them. Give only one.")
    chaos = require_chaos(result.chaos, "--parameters")
    table = read_parameters(args.parameters, result.variable_names, args.decimal)
    units = [
        f"{name} in {unit}" for name, unit in zip(result.variable_names, table.units, strict=True) if unit
    ]
    if units:
        say(f"note: {args.parameters} gives {', '.join(units)}. Nothing is converted to the problem's units.")
    if table.ends_with_totals:
        say(
            f"warning: {args.parameters}: the last row is the sum of the others. If it is a total, remove it."
        )
    require_germs(chaos, table.rows)
    for message in range_warnings(chaos, table.rows):
        say(f"warning: {message}" + ("" if exact else f" {EXTRAPOLATES}"))
    return table


def run_on_root(args: Namespace, group: Group, work: Callable[["Result", Namespace], None]) -> int:
    """Load the file and do the work on rank 0 alone. Every process gets the exit status, or the error."""
    status = 0
    with group.together():
        if group.is_root:
            from lrsg_mpi.storage.result_file import read_result

            result, doubts = read_result(args.file)
            for doubt in doubts:
                say(f"warning: {doubt}")
            with reader_may_leave():
                work(result, args)
            status = NOT_CONVERGED if doubts else 0
    return int(group.max(status))
