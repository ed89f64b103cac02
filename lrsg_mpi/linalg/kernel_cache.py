"""Numba's disk cache, made safe and cheap for many processes that start together.

Numba numbers a function's compiled versions in one index file. Processes that add different versions at the
same moment can take the same number, and a later run then loads code for the wrong types. Here each version
has an index of its own, so no lock is needed for safety. One is used, where it works, to compile only once.
"""

import fcntl
import hashlib
import os
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

_PATIENCE_SECONDS = 120  # with a process that holds the lock and has been suspended


@cache
def _source_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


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


class KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba watches the kernel's own file only, not the options and intrinsics that are compiled in.
        here = Path(__file__).parent
        sources = (function.__code__.co_filename, str(here / "jit.py"), str(here / "simd.py"))
        self._stamp = [numba.__version__, sys.version, *map(_source_digest, sources)]

    def _select(self, signature: Any, codegen: Any) -> Path:
        """Turn to the files of one version; return their path without a suffix."""
        key = repr([*self._stamp, self._index_key(signature, codegen)])
        name = f"{self._py_func.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:24]}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, source_stamp=None)
        return Path(self.cache_path, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        self._select(signature, context.codegen())
        try:
            return super().load_overload(signature, context)
        except Exception:  # a file that a crash cut short raises whatever its reader met
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        self._select(signature, compiled.codegen)
        with suppress(OSError):  # a full disk costs the next run a compilation, and this one nothing
            super().save_overload(signature, compiled)

    def attach(self, dispatcher: Any) -> None:
        compile_or_load = dispatcher.compile

        def compile_once(signature: Any) -> Any:
            stem = self._select(signature, dispatcher.targetctx.codegen())
            code = stem.with_suffix(".1.nbc")
            if not code.exists():
                with _turn(stem.with_suffix(".lock")):
                    if not code.exists():
                        return compile_or_load(signature)
            return compile_or_load(signature)

        dispatcher._cache, dispatcher.compile = self, compile_once


def _private_folder() -> str:
    """A temporary folder that no other user can write to, since the cache holds code."""
    folder = Path(tempfile.gettempdir(), f"lrsg-mpi-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o022:
        raise PermissionError(f"{folder} is not private")
    return str(folder)


def keep_on_disk(dispatcher: Any) -> None:
    """Cache in the first writable place: NUMBA_CACHE_DIR, the installation, the home, a temporary folder."""
    with suppress(RuntimeError, OSError):  # numba found no place
        return KernelCache(dispatcher.py_func).attach(dispatcher)
    configured = numba.config.CACHE_DIR
    try:
        with suppress(RuntimeError, OSError):  # every run compiles
            numba.config.CACHE_DIR = _private_folder()
            KernelCache(dispatcher.py_func).attach(dispatcher)
    finally:
        numba.config.CACHE_DIR = configured
