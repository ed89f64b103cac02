"""Output files that appear whole or not at all, and never replace another by accident."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lrsg_mpi.errors import InputError
from lrsg_mpi.text import PathLike


def cannot_write(path: PathLike, error: OSError) -> InputError:
    return InputError(
        f"Cannot write {os.fspath(path)}: {error.strerror or error}. "
        "Choose a folder that you may write to and that has room."
    )


def _target(path: PathLike, force: bool) -> Path:
    """The file that `path` stands for, links followed."""
    name = os.fspath(path)
    if not name or "\0" in name:
        raise InputError(f"{name!r} is not a file name. Name the file to write.")
    target = Path(os.path.realpath(name))
    if target.is_dir() or name.endswith(os.sep):
        raise InputError(f"{name} is a folder. Name a file in it.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {name}: the folder {target.parent} does not exist. Create it first.")
    if target.exists():
        if not target.is_file():
            raise InputError(f"{name} is not a regular file. Choose another name.")
        if not force:
            raise InputError(
                f"{name} exists. Choose another name, or replace it with --force (force=True in Python)."
            )
    return target


def _create_temporary(target: Path) -> Path:
    temporary = target.with_name(f".{target.name[:40]}.{os.urandom(4).hex()}.tmp")
    temporary.touch(exist_ok=False)
    return temporary


def check_writable(path: PathLike, force: bool) -> None:
    """Raise `InputError` now if writing `path` is bound to fail later. Not collective: call it on rank 0."""
    try:
        _create_temporary(_target(path, force)).unlink()
    except OSError as error:
        raise cannot_write(path, error) from error


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: PathLike, force: bool) -> Iterator[Path]:
    """An empty temporary file, which becomes `path` if the block succeeds and is removed if not."""
    temporary = None
    try:
        target = _target(path, force)
        temporary = _create_temporary(target)
        yield temporary
        _flush(temporary)
        if _target(path, force).exists():  # asked again, since the file may have appeared meanwhile
            with suppress(OSError):
                temporary.chmod(target.stat().st_mode & 0o777)
        os.replace(temporary, target)
        with suppress(OSError):  # some file systems cannot flush a folder
            _flush(target.parent)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        if temporary is not None:
            with suppress(OSError):
                temporary.unlink()
