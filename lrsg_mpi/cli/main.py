"""The program: arguments in, exit status out."""

import argparse
import gc
import socket
import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, NoReturn

from lrsg_mpi import __version__
from lrsg_mpi.backends.failure import fail_together
from lrsg_mpi.backends.launcher import (
    FORWARD_ENVIRONMENT,
    INDEPENDENT,
    launched_processes,
    launched_rank,
    world_group,
)
from lrsg_mpi.backends.spokesman import TURN_SECONDS, turn_to_speak
from lrsg_mpi.backends.threads import default_thread_environment
from lrsg_mpi.cli.pipes import prepare_streams, reserve_stdout
from lrsg_mpi.errors import InputError, Interrupted, LauncherError

if TYPE_CHECKING:
    from lrsg_mpi.backends.group import Group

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
    "exit status: 0 converged, 1 internal error, 2 bad input or environment, 3 not converged or "
    "not accurate enough, 4 stopped on request after a checkpoint"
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


def _verdict(error: BaseException) -> tuple[int, str, str]:
    """The exit status for `error`, and its message in two parts: its kind and its text."""
    if isinstance(error, Interrupted):
        return 4, "", str(error)
    if isinstance(error, KeyboardInterrupt):
        return 130, "", "interrupted. With --checkpoint, a stopped solve can be resumed."
    if isinstance(error, MemoryError):
        return 2, "error", f"out of memory ({error}). Use more nodes, a coarser grid or --max-rank."
    if isinstance(error, InputError | OSError):
        return 2, "error", str(error)
    if isinstance(error, ImportError) and not (error.name or "").startswith("lrsg_mpi"):
        remedy = "Install it again." + f" {FORWARD_ENVIRONMENT}" * (launched_processes() > 1)
        return 2, "error", f"a package does not load ({' '.join(str(error).split())}). {remedy}"
    return 1, "internal error", f"please report it:\n{''.join(traceback.format_exception(error)).rstrip()}"


def _report(error: BaseException, *, silently: bool = False, with_host: bool = False) -> int:
    """Print one message for `error`, and return its exit status."""
    status, kind, text = _verdict(error)
    if kind:
        text = f"{kind}: on {socket.gethostname()}: {text}" if with_host else f"{kind}: {text}"
    if not silently:
        with suppress(OSError):
            print(f"lrsg: {text}", file=sys.stderr, flush=True)
    return status


def _report_without_mpi(error: BaseException) -> int:
    """`_report` for a process that could not join the others."""
    rank = launched_rank()
    if isinstance(error, LauncherError | KeyboardInterrupt) or (rank == 0 and launched_processes() == 1):
        time.sleep(TURN_SECONDS if rank else 0)  # the first exit ends the job, and rank 0 has yet to say why
        return _report(error, silently=rank != 0)
    with turn_to_speak(rank) as speaks:
        return _report(error, silently=not speaks, with_host=True)


def _prepare_output(args: argparse.Namespace) -> None:
    if args.command == "sample" or getattr(args, "json", False):
        reserve_stdout()


def _join(words: list[str], stack: ExitStack) -> "Group":
    """The group of all launched processes. Bad arguments wait for it, so that they are reported once."""
    try:
        args = _parse(words)
    except InputError:
        return world_group(start_mpi=False)
    _prepare_output(args)  # MPI's start may print
    if getattr(args, "checkpoint", None):
        from lrsg_mpi.storage.signals import catching_signals

        stack.enter_context(catching_signals())
    return world_group(args.command in _STARTS_MPI and getattr(args, "backend", None) != "serial")


def _agreed_arguments(words: list[str], group: "Group") -> argparse.Namespace:
    """Those of rank 0, on all processes."""
    remedy = f"Install the same one on all hosts. {FORWARD_ENVIRONMENT}"
    group.require_same(__version__, "their version of lrsg-mpi", remedy)
    first = group.from_root(lambda: words)
    if group.any(words != first) and group.is_root:
        print(
            "lrsg: warning: The processes were given different arguments; all use those of process 0. "
            f"For separate runs, set {INDEPENDENT}=1.",
            file=sys.stderr,
        )
    return _parse(first)


def main(argv: Sequence[str] | None = None) -> int:
    default_thread_environment()
    prepare_streams()
    words = list(sys.argv[1:] if argv is None else argv)
    group = None
    try:
        with ExitStack() as stack:
            group = _join(words, stack)
            stack.enter_context(fail_together(group, partial(_report, with_host=True)))
            args = _agreed_arguments(words, group)
            _prepare_output(args)
            status = import_module(f"lrsg_mpi.cli.{args.command}").run(args, group)
        sys.stdout.flush()  # a full disk must not pass for success
        return status
    except SystemExit as done:  # --help and --version
        return int(done.code or 0)
    except (Exception, KeyboardInterrupt) as error:
        return _report_without_mpi(error) if group is None else _report(error, silently=not group.is_root)


def program() -> int:
    """`main` as a process of its own."""
    gc.set_threshold(50_000)  # the imports alone would start hundreds of collections, for 0.1 s
    status = main()
    gc.freeze()  # spares the exit its collections, which take 0.2 s
    return status
