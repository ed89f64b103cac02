"""Compiled kernels on disk, safe for many processes that start together.

Each version is one checksummed file that appears by a rename, so no lock is needed for safety.
One is used, where it works, to compile only once.
"""

import fcntl
import hashlib
import os
import stat
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from lrsg_mpi.progress import reporter

FOLDER_VARIABLE = "LRSG_CACHE_DIR"
_HERE = Path(__file__).parent
_PATIENCE_SECONDS = 120  # with a process that holds the lock and has been suspended
_COMPILING = "compiling kernels for this processor; later runs load them from the cache"


def _folders() -> Iterator[Path]:
    if os.environ.get(FOLDER_VARIABLE):
        yield Path(os.environ[FOLDER_VARIABLE])
    else:
        yield _HERE / "__pycache__" / "kernels"
        yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "lrsg-mpi")
    # The cache holds code, so a temporary folder serves only if no other user can write to it.
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"lrsg-mpi-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o022:
            yield folder


def cache_directory() -> Path | None:
    """The first folder that new kernels can be written to."""
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@cache
def _digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def _read(name: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            if stored[:32] == hashlib.sha256(stored[32:]).digest():
                return stored[32:]
    return None


def _write(path: Path, code: bytes) -> None:
    temporary = path.with_suffix(f".{os.urandom(8).hex()}.tmp")
    try:
        temporary.write_bytes(hashlib.sha256(code).digest() + code)
        temporary.replace(path)
    except OSError:  # a full disk costs the next run a compilation, and this one nothing
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def _turn(path: Path) -> Iterator[None]:
    """Wait until no other process is in a block with this path. Without file locks, do not wait."""
    with ExitStack() as stack:
        with suppress(OSError):
            lock = stack.enter_context(path.open("a"))
            deadline = time.monotonic() + _PATIENCE_SECONDS
            while time.monotonic() < deadline:
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    time.sleep(0.05)
        yield


def cached_code(function: Callable[..., Any], version: str, build: Callable[[], bytes]) -> bytes:
    """The code of one version of `function`: from disk, or else from `build`."""
    import llvmlite

    tools = (str(_HERE / f"{name}.py") for name in ("jit", "compiler", "plain", "target", "lanes", "simd"))
    key = repr([version, llvmlite.__version__, *map(_digest, (function.__code__.co_filename, *tools))])
    name = f"{function.__name__.strip('_')}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.kernel"
    if code := _read(name):
        return code
    reporter().say_once(_COMPILING)
    folder = cache_directory()
    if folder is None:
        return build()
    with _turn((folder / name).with_suffix(".lock")):
        if not (code := _read(name)):
            code = build()
            _write(folder / name, code)
    return code
