"""`lrsg solve`."""

import argparse
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import fields
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lrsg_mpi.errors import InputError, Interrupted
from lrsg_mpi.options import BACKENDS, METHODS, Options
from lrsg_mpi.progress import showing_progress
from lrsg_mpi.status import Status

if TYPE_CHECKING:
    from lrsg_mpi.backends.group import Group
    from lrsg_mpi.problems.problem import Problem

_BENCHMARKS = ("diffusion", "convection-diffusion")
_BENCHMARK_OPTIONS = ("level", "corr_length", "sigma", "nu", "terms")


def _number(text: str) -> float:
    numerator, slash, denominator = text.partition("/")
    try:
        return float(numerator) / (float(denominator) if slash else 1.0)
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.005, 1e-5 or 1/200") from None


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "problem",
        nargs="?",
        default="diffusion",
        help="diffusion (default), convection-diffusion, or a problem file",
    )
    add = parser.add_argument_group("the benchmarks").add_argument
    add("--level", type=int, help="2^LEVEL cells a side (default 7)")
    add("--corr-length", type=_number, metavar="C", help="correlation length (default 4)")
    add("--sigma", type=_number, help="standard deviation of the coefficient (default 0.05)")
    add("--nu", type=_number, help="viscosity of convection-diffusion (default 1/20)")
    add("--terms", type=int, metavar="M", help="KL terms (default: enough for 95%% of the variance)")
    add = parser.add_argument_group("the solver (these override a problem file)").add_argument
    add("--accuracy", type=_number, metavar="A", help="error of means and spreads, relative to the spread")
    add("--adapt-mesh", action=argparse.BooleanOptionalAction, help="refine the mesh too, to that accuracy")
    add("--max-nodes", type=int, metavar="N", help="limit on the nodes of an adapted mesh")
    add("--degree", type=int, metavar="P", help="total degree of the chaos (default 3)")
    add(
        "--tol", type=_number, help="bound on the true relative residual (default 1e-5; none with --accuracy)"
    )
    add("--method", choices=METHODS, help="default multilevel")
    add("--coarse-level", type=int, metavar="L", help="the benchmarks' coarse grid (default: automatic)")
    add("--restart", type=int, metavar="N", help="Krylov vectors kept, where the method keeps any")
    add("--max-rank", type=int, metavar="R", help="limit on the rank")
    add("--max-iterations", type=int, metavar="N", help="limit on the iterations")
    add("--backend", choices=BACKENDS, help="default auto: PETSc where it is installed")
    add("--petsc-options", metavar='"..."', help="passed to PETSc, as is PETSC_OPTIONS")
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", type=Path, metavar="FILE", help="write the result file (HDF5)")
    add("--force", action="store_true", help="replace an existing result file")
    add(
        "--checkpoint", type=Path, metavar="FILE", help="save progress there, and resume from it if it exists"
    )
    add(
        "--checkpoint-interval",
        type=_number,
        metavar="SECONDS",
        help="between checkpoints (default: 60 or more)",
    )
    add("--stop-file", type=Path, metavar="FILE", help="once it exists: save, remove it and exit with 4")
    add("--json", action="store_true", help="print the summary as one JSON object")
    add("-q", "--quiet", action="store_true", help="show no progress")


def _given(args: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _problem(args: argparse.Namespace, group: "Group") -> "Problem":
    given = _given(args, _BENCHMARK_OPTIONS)
    if args.problem in _BENCHMARKS:
        from lrsg_mpi.problems.benchmarks import ConvectionDiffusion, Diffusion

        if args.problem == "diffusion" and "nu" in given:
            raise InputError("--nu belongs to convection-diffusion. Leave it out, or solve that benchmark.")
        return (Diffusion if args.problem == "diffusion" else ConvectionDiffusion)(
            **given, **_given(args, ("degree",))
        )
    if not Path(args.problem).suffix and not group.from_root(Path(args.problem).exists):
        nearest = "".join(
            f" Did you mean {name}?" for name in get_close_matches(args.problem, _BENCHMARKS, 1)
        )
        raise InputError(
            f"{args.problem!r} is neither a benchmark ({', '.join(_BENCHMARKS)}) nor a file.{nearest}"
        )
    if Path(args.problem).suffix.lower() in (".h5", ".hdf5"):
        raise InputError(f"{args.problem} is a result, not a problem file. Read it with `lrsg report`.")
    for name in given:
        raise InputError(
            f"--{name.replace('_', '-')} belongs to the benchmarks. Edit {args.problem} instead."
        )
    from lrsg_mpi.problem_files.reader import read_problem

    return read_problem(args.problem, degree=args.degree, comm=group)


def _check_files(args: argparse.Namespace) -> None:
    from lrsg_mpi.storage.hdf import check_writable

    if args.stop_file is not None and args.checkpoint is None:
        raise InputError("--stop-file needs --checkpoint. Give one, or leave the stop file out.")
    if args.stop_file is not None and args.stop_file.exists() and args.stop_file.stat().st_size:
        raise InputError(f"The stop file {args.stop_file} would be removed, but is not empty. Name another.")
    if args.output is not None:
        for other, what in ((args.checkpoint, "checkpoint"), (Path(args.problem), "problem file")):
            if (
                other is not None
                and args.output.resolve() == other.resolve()
                and str(other) not in _BENCHMARKS
            ):
                raise InputError(f"The result would replace the {what}, {other}. Give -o another name.")
        check_writable(args.output, args.force)


@contextmanager
def _obeying_stop_file(path: Path | None) -> Iterator[None]:
    """Removing the file tells whoever made it that the checkpoint is whole, whatever the launcher reports."""
    if path is None:
        yield
        return
    from lrsg_mpi.storage.signals import catching_signals

    with catching_signals() as caught:
        caught.stop_file = str(path)
        try:
            yield
        except Interrupted:
            with suppress(OSError):
                if not path.stat().st_size:  # else it has become one of the solve's own files
                    path.unlink()
            raise


def run(args: argparse.Namespace, group: "Group") -> int:
    overrides = _given(args, tuple(field.name for field in fields(Options)))
    Options(**overrides)
    group.from_root(lambda: _check_files(args))
    problem = _problem(args, group)
    from lrsg_mpi.api import solve
    from lrsg_mpi.output.summary_text import format_summary

    with (
        showing_progress(group.is_root and not args.quiet) as progress,
        redirect_stdout(sys.stderr if args.json else sys.stdout),
        _obeying_stop_file(args.stop_file if group.is_root else None),
    ):
        solution = solve(
            problem,
            comm=group,
            checkpoint=args.checkpoint,
            checkpoint_interval=args.checkpoint_interval,
            progress=progress,
            **overrides,
        )
        if args.output is not None:
            if progress:
                progress(f"writing {args.output}", None)
            solution.save(args.output, force=args.force)
    summary = solution.as_dict()
    if group.is_root:
        # The readable summary holds them too, but nobody may be reading a file that it is sent to.
        for warning in summary["warnings"] if args.json or not sys.stdout.isatty() else ():
            print(f"lrsg: warning: {warning}", file=sys.stderr)
        if not solution.converged:
            verdict = "not accurate enough" if solution.status == Status.INACCURATE else "not converged"
            print(f"lrsg: {verdict}. {solution.reason}", file=sys.stderr)
        print(json.dumps(summary, allow_nan=False) if args.json else format_summary(summary))
    return 0 if solution.converged else 3
