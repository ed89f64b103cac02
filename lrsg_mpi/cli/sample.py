"""Evaluate quantities at random or given parameter values, by the surrogate or by solving, and write CSV."""

import json
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.cli import result_commands as common
from lrsg_mpi.cli.pipes import reader_may_leave
from lrsg_mpi.errors import InputError
from lrsg_mpi.progress import reporting
from lrsg_mpi.storage.files import replacing

if TYPE_CHECKING:
    from lrsg_mpi.readers.parameter_csv import ParameterTable
    from lrsg_mpi.results.result import Result
    from lrsg_mpi.verification.exact import ExactSamples

_DEFAULT_SAMPLES = 1000


def configure(parser: ArgumentParser) -> None:
    common.add_file(parser)
    parser.add_argument(
        "-o", "--output", metavar="OUT.csv", help="the file to write (default: standard output)"
    )
    common.add_force(parser)
    common.add_sampling(parser, None, f"the number of rows (default {_DEFAULT_SAMPLES}; with --exact 256)")
    common.add_parameter_file(parser)
    common.add_places(parser, "to evaluate, in place of the problem's own")
    exact = parser.add_argument_group("true values")
    exact.add_argument(
        "--exact",
        action="store_true",
        help="solve the deterministic problem at each row, and report means and standard deviations",
    )
    exact.add_argument("--json", action="store_true", help="print those as one JSON object; -o has the rows")


def _carried(args: Namespace, given: "ParameterTable", quantities: Iterable[str]) -> list[int]:
    """Which of the file's other columns go into the output: all but earlier values of the quantities."""
    stale = {f"{name}{mark}".casefold() for name in quantities for mark in ("", " (quantity)")}
    dropped = [heading for heading in given.ignored if heading.casefold() in stale]
    if dropped:
        common.say(
            f"note: {args.parameters}: leaving out columns that name no variable: {', '.join(dropped)}. "
            "They have the names of quantities; rename them to keep them."
        )
    return [column for column, heading in enumerate(given.ignored) if heading not in dropped]


def _write(
    args: Namespace,
    result: "Result",
    quantities: Sequence[str],
    blocks: Iterable[Array],
    given: "ParameterTable | None",
) -> None:
    from lrsg_mpi.output.csv_table import write_table

    # A quantity may share its name with a variable; the table must still read back.
    taken = {name.casefold() for name in result.variable_names}
    names = result.variable_names + [f"{q} (quantity)" if q.casefold() in taken else q for q in quantities]
    texts = None
    if given is not None:
        carried = _carried(args, given, [*quantities, *result.quantities])
        names += [given.ignored[column] for column in carried]
        texts = ([cells[column] for column in carried] for cells in given.other_cells) if carried else None
    if args.output is None:
        write_table(sys.stdout, names, blocks, texts)
        return
    with (
        reporting(not args.quiet, "writing the rows"),
        replacing(args.output, args.force) as path,
        path.open("w", encoding="utf-8", newline="") as stream,
    ):
        write_table(stream, names, blocks, texts)
    common.say(f"Wrote {args.output}")


def _sample(result: "Result", args: Namespace) -> None:
    from lrsg_mpi.results.parameters import draw, require_chaos
    from lrsg_mpi.results.quantity import values_at

    if args.json:
        raise InputError("--json prints the statistics of --exact. For the surrogate's, use `lrsg report`.")
    if args.output is not None:
        common.check_output(args.output, args)
    chaos = require_chaos(result.chaos, "Sampling")
    given = None if args.parameters is None else common.given_parameters(result, args)
    parts: Iterable[Array]
    if given is not None:
        parts = np.array_split(given.rows, 1 + given.rows.size // 2**18)
    else:
        parts = draw(chaos, _DEFAULT_SAMPLES if args.samples is None else args.samples, args.seed)
    quantities = common.named_quantities(result, args) or common.default_quantities(result)
    blocks = (np.column_stack([part, *(values_at(q, part) for q in quantities)]) for part in parts)
    _write(args, result, [quantity.name for quantity in quantities], blocks, given)


def _statistics(found: "ExactSamples", args: Namespace) -> str:
    from lrsg_mpi.output.summary_text import interval_cells, table

    lines = [["quantity", "mean", "95% interval", "std", "95% interval"]]
    for name, unit in found.units.items():
        cells = (*interval_cells(*found.mean[name]), *interval_cells(*found.std[name]))
        lines.append([f"{name} ({unit})" if unit else name, *cells])
    if args.parameters is None:
        where = f"scrambled Sobol points, seed {args.seed}; the mesh's error is not included"
    else:
        where, lines = "the given rows, which have no intervals", [[a, b, c] for a, b, _, c, _ in lines]
    return "\n".join([f"From {len(found.parameters):,} deterministic solves at {where}", *table(lines)])


def _sample_exact(args: Namespace, group: Group) -> int:
    from lrsg_mpi.storage.result_file import read_result
    from lrsg_mpi.verification.exact import sample_on
    from lrsg_mpi.verification.stored_problem import StoredProblem

    result: Any = None
    given = None

    def prepare() -> list[Any]:
        nonlocal result, given
        if args.output is not None:
            common.check_output(args.output, args)
        result, _ = read_result(args.file)  # the doubts are about its surrogate, which is not used
        given = None if args.parameters is None else common.given_parameters(result, args, exact=True)
        common.named_quantities(result, args)
        return args.places or list(result.quantities) or [common.most_uncertain_node(result)]

    places = group.from_root(prepare)
    rows = None if args.parameters is None else group.broadcast(given.rows if given else None)
    stored = StoredProblem.read(args.file, group, "sample")
    found = sample_on(group, stored, rows, args.samples, args.seed, places, not args.quiet)
    with group.together():
        if group.is_root:
            with reader_may_leave():
                if args.output is not None or not args.json:
                    table = np.column_stack([found.parameters, *found.values.values()])
                    _write(args, result, list(found.values), [table], given)
            for warning in found.warnings:
                common.say(f"warning: {warning}")
            text = json.dumps(found.as_dict()) if args.json else _statistics(found, args)
            print(text, file=sys.stdout if args.json or args.output is not None else sys.stderr)
    return common.NOT_CONVERGED if found.warnings else 0


def run(args: Namespace, group: Group) -> int:
    return _sample_exact(args, group) if args.exact else common.run_on_root(args, group, _sample)
