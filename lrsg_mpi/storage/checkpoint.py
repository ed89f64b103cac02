"""Saving a solve's progress, and resuming it on any number of processes. docs/clusters.md has the format."""

import glob
import hashlib
import json
import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.checks import positive_number
from lrsg_mpi.errors import InputError, Interrupted
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.options import Options
from lrsg_mpi.problems.problem import Record
from lrsg_mpi.solvers.monitor import Monitor
from lrsg_mpi.storage import hdf
from lrsg_mpi.storage.signals import catching_signals
from lrsg_mpi.text import PathLike

KIND = "checkpoint"
FORMAT_VERSION = 1
# Without a given interval: a minute, or longer where saving would take over a twentieth of the run.
_LEAST_INTERVAL = 60.0
_WORK_PER_SAVE = 20.0
_START_AFRESH = "Name another checkpoint file, or delete this one to start afresh."


def digest(record: Record) -> str:
    """A fingerprint of the problem, the same on any platform and for any width of its integers."""
    arrays = {f"array {name}": array for name, array in record.arrays.items()}
    arrays |= {f"cells {name}": array for name, array in record.cells.items()}
    if record.points is not None:
        arrays["points"] = record.points
    shapes = {name: np.shape(array) for name, array in arrays.items()}
    sha = hashlib.sha256(json.dumps([record.kind, record.description, shapes], sort_keys=True).encode())
    for name in sorted(arrays):
        flat = np.ravel(arrays[name])
        for start in range(0, len(flat), 2**20):
            sha.update(np.ascontiguousarray(flat[start : start + 2**20], dtype="<f8").data)
    return sha.hexdigest()


def _places(nodes: Array, n_x: int, group: Group) -> tuple[Array, int]:
    """Where each local node stands among all processes' nodes in ascending order, and their count."""
    order = np.argsort(nodes)
    ascending = nodes[order].astype(np.int64)
    bounds = n_x * np.arange(1, group.size) // group.size
    asked = group.exchange(np.split(ascending, np.searchsorted(ascending, bounds)))
    held = np.sort(np.concatenate(asked))
    offsets = group.offsets(len(held))
    answers = group.exchange([offsets[group.rank] + np.searchsorted(held, part) for part in asked])
    places = np.empty(len(nodes), dtype=np.int64)
    places[order] = np.concatenate(answers)
    return places, int(offsets[-1])


def _remove_temporaries(path: PathLike) -> None:
    """Delete what a run that was killed while saving left behind."""
    target = Path(os.path.realpath(path))
    # A temporary keeps 40 characters of the name, so that of a long name may belong to another, live run.
    least_age = 0 if len(target.name) < 40 else 3600
    for stale in target.parent.glob(f".{glob.escape(target.name[:40])}.{'[0-9a-f]' * 8}.tmp"):
        with suppress(OSError):
            if not least_age or time.time() - stale.stat().st_mtime > least_age:
                stale.unlink()


def _verified(file: Any, name: str) -> Any:
    if hdf.checksum(file[name]) != file[name].attrs["crc32"]:
        raise ValueError(f"/{name} does not have the checksum that it was written with")
    return file[name]


class Checkpoint:
    """One solve's checkpoint file. Everything here is collective.

    `nodes` are the user's numbers of this process's rows, out of `n_x`. `interval` is in seconds.
    """

    def __init__(
        self,
        path: PathLike,
        group: Group,
        record: Record,
        nodes: Array,
        n_x: int,
        options: Options,
        interval: float | None = None,
    ) -> None:
        if interval is not None:
            interval = positive_number("checkpoint-interval", interval, or_zero=True)
        self.path, self.group, self.options, self.interval = os.fspath(path), group, options, interval
        with group.together():
            self._digest = digest(record) if group.is_root else ""
        self._places, self._rows = _places(np.asarray(nodes), n_x, group)
        self._due = -np.inf

    def load(self, monitor: Monitor) -> LowRank | None:
        """The saved factors, with this process's rows, or None if there is no file. Restores the history."""
        found = self.group.decide(self._read_head)
        if not found:
            return None
        z, history, has_y = found
        if has_y:
            y = hdf.read_rows(self.path, "Y", self._places, self.group)
        else:
            y = np.zeros((len(self._places), z.shape[1]))
        monitor.history[:] = [(int(step), int(rank), float(residual)) for step, rank, residual in history]
        monitor.say(f"Resuming from {self.path} at iteration {monitor.iterations}, rank {z.shape[1]}")
        self._schedule(0.0)
        return LowRank(y, z)

    def _read_head(self) -> list[Array]:
        """On rank 0: Z, the history and whether Y is stored, once the whole file has passed its checks."""
        head = []
        if os.path.exists(self.path):
            with hdf.reading(self.path, KIND, FORMAT_VERSION) as file:
                z, history = _verified(file, "Z")[()], _verified(file, "history")[()]
                self._check_fit(hdf.read_json(file, "run"), z.shape[1])
                has_y = not file.attrs["y_is_zero"]
                if has_y != ("Y" in file) or history.shape[1] != 3:
                    raise ValueError("its parts do not fit together")
                if has_y and _verified(file, "Y").shape != (self._rows, z.shape[1]):
                    raise ValueError("/Y does not have the shape of its problem")
                head = [z, history, np.array(has_y)]
        hdf.check_writable(self.path, force=True)
        _remove_temporaries(self.path)
        return head

    def _check_fit(self, run: dict[str, Any], rank: int) -> None:
        """The tolerance and the limits may change between runs; what shaped the saved basis may not."""
        if run["problem"] != self._digest:
            raise InputError(f"{self.path} is the checkpoint of another problem. {_START_AFRESH}")
        for name in ("method", "coarse_level"):
            if run[name] != getattr(self.options, name):
                raise InputError(
                    f"{self.path} was written with {name.replace('_', '-')} {run[name] or 'unset'}. "
                    f"Keep that setting to resume. Otherwise: {_START_AFRESH.lower()}"
                )
        limit = self.options.max_rank
        if limit is not None and limit != run["max_rank"] and rank > limit:
            raise InputError(
                f"{self.path} already has rank {rank}, above max-rank {limit}. "
                f"Raise that limit to resume. Otherwise: {_START_AFRESH.lower()}"
            )

    def save(self, monitor: Monitor, factors: LowRank) -> None:
        """Replace the file atomically. `factors.y` may have ghost rows after this process's own."""
        started = time.monotonic()
        y = factors.y[: len(self._places)]
        has_y = self.group.any(y.any())

        def fill(file: Any) -> None:
            run = {name: getattr(self.options, name) for name in ("method", "coarse_level", "max_rank")}
            hdf.write_json(file, "run", run | {"problem": self._digest})
            file.attrs["y_is_zero"] = int(not has_y)
            for name, matrix in (("Z", factors.z), ("history", np.reshape(monitor.history, (-1, 3)))):
                file[name] = np.asarray(matrix, dtype="<f8")
                file[name].attrs["crc32"] = hdf.checksum(matrix)

        rows = {"Y": hdf.Rows(y, self._places, self._rows)} if has_y else {}
        hdf.write_file(
            self.path, self.group, kind=KIND, version=FORMAT_VERSION, fill=fill, rows=rows, force=True
        )
        self._schedule(time.monotonic() - started)

    def _schedule(self, saving_seconds: float) -> None:
        automatic = max(_LEAST_INTERVAL, _WORK_PER_SAVE * saving_seconds)
        self._due = time.monotonic() + (automatic if self.interval is None else self.interval)

    @contextmanager
    def watching(self, monitor: Monitor) -> Iterator[None]:
        """Save at the solver's first step and then at intervals. After a stop signal, save and raise."""
        with catching_signals() as caught:

            def on_step(factors: LowRank) -> None:
                # One reduction settles both questions, so neither clocks nor signals can split the group.
                due = self.group.is_root and time.monotonic() >= self._due
                verdict = int(self.group.max(2 * caught.number + due))
                if verdict:
                    self.save(monitor, factors)
                if verdict > 1:
                    raise Interrupted(
                        f"Stopped by {signal.Signals(verdict // 2).name} after iteration "
                        f"{monitor.iterations}. The same command resumes from {self.path}."
                    )

            previous, monitor.on_step = monitor.on_step, on_step
            try:
                yield
            finally:
                monitor.on_step = previous
