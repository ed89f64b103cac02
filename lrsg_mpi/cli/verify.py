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
    parser.add_argument(
        "--no-mesh", action="store_true", help="spare the finer mesh that shows the mesh's error"
    )


def _error(value: float | None) -> str:
    return f"{value:.2e}" if value is not None and math.isfinite(value) else "unsolved"


def _text(name: str, result: "Verification") -> str:
    from lrsg_mpi.output.summary_text import row, table
    from lrsg_mpi.text import printable

    tolerance = "" if result.tol is None else f", tolerance {result.tol:g}"
    lines = [
        f"{printable(name)}: {'intact and converged' if result.passed else 'FAILED'}",
        row("residual", f"{result.residual:.3e} recomputed, {result.stored_residual:.3e} on file{tolerance}"),
        *(row("fault", fault) for fault in result.faults),
    ]
    if result.error is not None:
        worst = f"largest error {result.error:.2e} of the standard deviation, against deterministic solves"
        parts = [("the field", result.field_error), *result.quantity_errors.items()]
        lines.append(row("surrogate", worst))
        if result.quantity_errors:
            lines.append(row("of which", ", ".join(f"{part} {_error(error)}" for part, error in parts)))
    if mesh := result.mesh_errors:
        parts = [("the field", mesh.field), *mesh.quantities.items()]
        statistics = ", ".join(f"{part} {error:.1e}" for part, error in parts)
        text = f"estimated error {mesh.energy:.1e} in energy; of the standard deviation: {statistics}"
        lines.append(row("mesh", text))
    elif result.mesh_note:
        lines.append(row("mesh", f"its error is not estimated. {result.mesh_note}"))
    lines.append(row("advice", result.advice))
    errors = [
        [str(number), *(_error(value) for value in (check.error, check.from_degree, check.from_tol))]
        for number, check in enumerate(result.samples, 1)
    ]
    if errors:
        lines += ["", *table([["sample", "error", "from the basis", "from the solver"], *errors])]
    return "\n".join(lines)


def run(args: Namespace, group: Group) -> int:
    from lrsg_mpi.verification.verify import verify_on

    result = verify_on(
        group, args.file, args.samples, args.seed, mesh=not args.no_mesh, progress=not args.quiet
    )
    if group.is_root:
        print(json.dumps(result.as_dict()) if args.json else _text(args.file, result))
    return 0 if result.passed else common.NOT_CONVERGED
