"""Recompute a result's residual, and test its surrogate against deterministic solves."""

import json
import math
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from lrsg_mpi.backends.group import Group
from lrsg_mpi.cli import result_commands as common

if TYPE_CHECKING:
    from lrsg_mpi.verification.verify import Verification


def configure(parser: ArgumentParser) -> None:
    common.add_file(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    common.add_sampling(parser, 5, "the number of random parameter values to solve at (default 5)")


def _error(value: float) -> str:
    return f"{value:.2e}" if math.isfinite(value) else "unsolved"


def _text(name: str, result: "Verification") -> str:
    from lrsg_mpi.output.summary_text import row, table
    from lrsg_mpi.text import printable

    lines = [
        f"{printable(name)}: {'intact and converged' if result.passed else 'FAILED'}",
        row(
            "residual",
            f"{result.residual:.3e} recomputed, {result.stored_residual:.3e} on file, "
            f"tolerance {result.tol:g}",
        ),
        *(row("fault", fault) for fault in result.faults),
    ]
    if result.error is not None:
        lines.append(
            row("surrogate", f"largest relative error {result.error:.2e} against deterministic solves")
        )
    lines.append(row("advice", result.advice))
    errors = [
        [str(number), *(_error(value) for value in (check.error, check.from_degree, check.from_tol))]
        for number, check in enumerate(result.samples, 1)
    ]
    if errors:
        lines += ["", *table([["sample", "error", "from the degree", "from the tolerance"], *errors])]
    return "\n".join(lines)


def run(args: Namespace, group: Group) -> int:
    from lrsg_mpi.verification.verify import verify_on

    result = verify_on(group, args.file, args.samples, args.seed)
    if group.is_root:
        print(json.dumps(result.as_dict()) if args.json else _text(args.file, result))
    return 0 if result.passed else common.NOT_CONVERGED
