"""The program: arguments in, exit status out."""

import argparse
import gc
import sys
import traceback
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from importlib import import_module
from typing import NoReturn

from lrsg_mpi import __version__
from lrsg_mpi.backends.failure import fail_together
from lrsg_mpi.backends.launcher import launched_rank, world_group
from lrsg_mpi.backends.threads import default_thread_environment
from lrsg_mpi.errors import InputError, Interrupted

COMMANDS = {
    "solve": "solve a benchmark or a problem file",
    "report": "summarise a result file",
    "export": "write a result's fields for ParaView",
    "plot": "draw a result",
    "sample": "evaluate a result at parameter values, as CSV",
    "verify": "recompute a result's residual and test it against deterministic solves",
    "doctor": "check MPI, PETSc, BLAS threads and the kernel cache",
}
_STARTS_MPI = ("solve", "verify", "doctor")
_EXIT_STATUS = (
    "exit status: 0 converged, 1 internal error, 2 bad input or environment, 3 not converged, "
    "4 stopped by a signal after a checkpoint"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if any(f" -{prefix}_" in message for prefix in ("pc", "ksp", "mg", "log")):
            message += '. PETSc\'s options go inside --petsc-options "..."'
        raise InputError(f"{message}. See '{self.prog} --help'.")

    def _print_message(self, message: str, file: object = None) -> None:
        if launched_rank() == 0:
            sys.stdout.write(message)


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="lrsg",
        description="Solve PDEs with random coefficients in low rank. Without a command, solve `diffusion`.",
        epilog=_EXIT_STATUS,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"lrsg-mpi {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    first = argv[0] if argv else "-"
    is_problem = first.endswith("diffusion") or "." in first
    if is_problem or (first.startswith("-") and first not in ("-h", "--help", "--version")):
        argv = ["solve", *argv]
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", allow_abbrev=False
        )
        if name == argv[0]:
            import_module(f"lrsg_mpi.cli.{name}").configure(command)
    return parser.parse_args(_join_petsc_options(argv))


def _join_petsc_options(argv: Sequence[str]) -> list[str]:
    """argparse would take a value such as `-log_view` for another option."""
    words = list(argv)
    while "--petsc-options" in words[:-1]:
        at = words.index("--petsc-options")
        words[at : at + 2] = [f"--petsc-options={words[at + 1]}"]
    return words


def _report(error: BaseException, *, silently: bool = False) -> int:
    """Print one message for `error`, and return its exit status."""
    if isinstance(error, Interrupted):
        status, message = 4, str(error)
    elif isinstance(error, KeyboardInterrupt):
        status, message = 130, "interrupted. With --checkpoint, a stopped solve can be resumed."
    elif isinstance(error, MemoryError):
        status, message = 2, f"error: out of memory ({error}). Use more nodes, a coarser grid or --max-rank."
    elif isinstance(error, InputError | OSError):
        status, message = 2, f"error: {error}"
    else:
        status, message = (
            1,
            f"internal error, please report it:\n{''.join(traceback.format_exception(error)).rstrip()}",
        )
    if not silently:
        with suppress(OSError):
            print(f"lrsg: {message}", file=sys.stderr, flush=True)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    default_thread_environment()
    rank = launched_rank()
    try:
        with ExitStack() as stack:
            try:
                args = _parse(sys.argv[1:] if argv is None else argv)
            except InputError:
                with suppress(InputError):
                    world_group(
                        False
                    )  # else the first process to exit could end the job before rank 0 has spoken
                raise
            if getattr(args, "checkpoint", None):
                from lrsg_mpi.storage.signals import catching_signals

                stack.enter_context(catching_signals())
            group = world_group(args.command in _STARTS_MPI and getattr(args, "backend", None) != "serial")
            rank = group.rank
            stack.enter_context(fail_together(group, _report))
            return import_module(f"lrsg_mpi.cli.{args.command}").run(args, group)
    except SystemExit as done:  # --help and --version
        return int(done.code or 0)
    except (Exception, KeyboardInterrupt) as error:
        return _report(error, silently=rank != 0)


def program() -> int:
    """`main` as a process of its own."""
    status = main()
    gc.freeze()  # spares the exit its collections, which take 0.2 s
    return status
