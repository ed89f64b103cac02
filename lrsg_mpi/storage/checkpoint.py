"""Saving a solve's progress, and resuming it on any number of processes. docs/clusters.md has the format."""

import glob
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lrsg_mpi.adaptivity.answer import Answer, find_answer
from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.checks import positive_number
from lrsg_mpi.errors import InputError, Interrupted
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.mesh_adaptivity.history import History, Keeper
from lrsg_mpi.mesh_adaptivity.readings import Estimate, Reading
from lrsg_mpi.problems.fingerprints import fingerprints_match
from lrsg_mpi.stochastic.chaos import Chaos
from lrsg_mpi.stochastic.index_sets import basis_size, find
from lrsg_mpi.storage import hdf
from lrsg_mpi.storage.signals import catching_signals
from lrsg_mpi.text import PathLike

KIND = "checkpoint"
FORMAT_VERSION = 2
# Without a given interval: a minute, or longer where saving would take over a twentieth of the run.
_LEAST_INTERVAL = 60.0
_WORK_PER_SAVE = 20.0
# Format 1 has no usable identity, so its iterate must have about the residual that it was saved with.
_RESIDUAL_SLACK = 3.0
_LAGGING_STEPS = 12  # by which the iterate of `full` can trail its history, within a cycle of GMRES
_START_AFRESH = "Name another checkpoint file, or delete this one to start afresh."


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


def _write_meshes(file: Any, meshes: History) -> None:
    """The marks rebuild the mesh from the user's, with its regions and data."""
    marks = np.concatenate([np.empty(0), *meshes.marks])[:, None]
    file["mesh/marks"] = marks
    file["mesh/marks"].attrs["crc32"] = hdf.checksum(marks)
    estimates = {name: asdict(estimate) for name, estimate in meshes.estimates.items()}
    passes = [len(marked) for marked in meshes.marks]
    hdf.write_json(
        file, "mesh/state", {"passes": passes, "accuracy": meshes.accuracy, "estimates": estimates}
    )


@dataclass(frozen=True)
class _Head:
    """All of a checkpoint but Y."""

    z: Array
    history: Array
    has_y: bool
    indices: Array | None  # None in format 1, whose basis is a total degree, and where the user gave the G_l
    modes: int | None
    is_identified: bool


class Checkpoint:
    """The checkpoint file of the solve on `bench`. `interval` is in seconds. All here is collective."""

    def __init__(
        self, path: PathLike, bench: Workbench, interval: float | None = None, meshes: History | None = None
    ) -> None:
        """`meshes` led to the bench's mesh, if that is adapted."""
        self._meshes = meshes or History()
        if interval is not None:
            interval = positive_number("checkpoint-interval", interval, or_zero=True)
        self.path, self.bench, self.group, self.interval = os.fspath(path), bench, bench.group, interval
        self._identity = bench.problem.fingerprint(self.group)
        self._places, self._rows = _places(bench.parts.row_nodes, bench.parts.n_x, self.group)
        self._due = -np.inf

    def load(self) -> LowRank | None:
        """The saved factors, or None if there is no file. Restores the modes, the basis and the history."""
        found = self.group.decide(self._read_head)
        if not found:
            return None
        z, history, (has_y, modes, is_identified), *indices = found
        head = _Head(
            z, history, bool(has_y), indices[0] if indices else None, int(modes) or None, is_identified
        )
        if head.has_y:
            y = hdf.read_rows(self.path, "Y", self._places, self.group)
        else:
            y = np.zeros((len(self._places), z.shape[1]))
        start = LowRank(y, self._in_current_basis(head))
        if head.has_y and not head.is_identified:
            self._check_residual(start, head.history)
        monitor = self.bench.monitor
        monitor.history[:] = [(int(step), int(rank), float(residual)) for step, rank, residual in history]
        monitor.say(f"Resuming from {self.path} at iteration {monitor.iterations}, rank {z.shape[1]}")
        self._schedule(0.0)
        return start

    def _in_current_basis(self, head: _Head) -> Array:
        """Takes up the stored modes and basis where the solve is free to; otherwise carries z over."""
        bench, truncation = self.bench, self.bench.parts.truncation
        if truncation and not truncation.is_fixed and head.modes not in (None, truncation.modes):
            bench.lengthen(head.modes or 0)
        if bench.chaos is None:
            if len(head.z) != bench.operator.n_xi:
                raise self._of_another_problem()
            return head.z
        variables, degree = bench.parts.variables, bench.problem.starting_degree()
        if head.indices is None and len(head.z) == basis_size(len(variables), degree):
            stored = Chaos.of_degree(variables, degree)
        elif head.indices is not None and head.indices.shape[1] == len(variables):
            stored = Chaos(variables, head.indices)
        else:
            raise self._of_another_problem()
        if bench.goal.may_grow and (find(stored.keys, bench.chaos.keys) >= 0).all():
            bench.use(stored)
        return bench.chaos.carried(head.z, stored)

    def _check_residual(self, start: LowRank, history: Array) -> None:
        recent = history[-_LAGGING_STEPS if self.bench.options.method == "full" else -1 :, 2]
        if not self.bench.operator.relative_residual(start) <= _RESIDUAL_SLACK * recent.max() + 1e-7:
            raise self._of_another_problem()

    def _of_another_problem(self) -> InputError:
        return InputError(f"{self.path} is the checkpoint of another problem. {_START_AFRESH}")

    def _read_head(self) -> list[Array]:
        """On rank 0: the fields of a `_Head`, once the whole file has passed its checks."""
        head = []
        if os.path.exists(self.path):
            with hdf.reading(self.path, KIND, FORMAT_VERSION) as file:
                z, history = _verified(file, "Z")[()], _verified(file, "history")[()]
                run, is_identified = hdf.read_json(file, "run"), file.attrs["format_version"] > 1
                has_y = not file.attrs["y_is_zero"]
                if has_y != ("Y" in file) or history.shape[1] != 3:
                    raise ValueError("its parts do not fit together")
                rows, rank = _verified(file, "Y").shape if has_y else (self._rows, z.shape[1])
                if "mesh" in file and len(file["mesh/marks"]) and not self.bench.options.adapt_mesh:
                    raise InputError(
                        f"{self.path} was written with adapt-mesh. Keep that setting to resume. Otherwise: "
                        f"{_START_AFRESH.lower()}"
                    )
                if rows != self._rows or (
                    is_identified and not fingerprints_match(run["problem"], self._identity)
                ):
                    raise self._of_another_problem()
                self._check_settings(run, z.shape[1])
                indices = [_verified(file, "indices")[()].astype(np.int16)] if "indices" in file else []
                if rank != z.shape[1] or any(len(part) != len(z) for part in indices):
                    raise ValueError("its factors and its basis do not fit together")
                head = [z, history, np.array([has_y, run.get("modes") or 0, is_identified]), *indices]
        hdf.check_writable(self.path, force=True)
        _remove_temporaries(self.path)
        return head

    def _check_settings(self, run: dict[str, Any], rank: int) -> None:
        """The tolerance, the accuracy and the limits may change between runs; what shaped Z may not."""
        options = self.bench.options
        for name in ("method", "coarse_level"):
            if run[name] != getattr(options, name):
                raise InputError(
                    f"{self.path} was written with {name.replace('_', '-')} {run[name] or 'unset'}. "
                    f"Keep that setting to resume. Otherwise: {_START_AFRESH.lower()}"
                )
        limit = options.max_rank
        if limit is not None and limit != run["max_rank"] and rank > limit:
            raise InputError(
                f"{self.path} already has rank {rank}, above max-rank {limit}. "
                f"Raise that limit to resume. Otherwise: {_START_AFRESH.lower()}"
            )

    def save(self, factors: LowRank) -> None:
        """Replace the file atomically. `factors.y` may have ghost rows after this process's own."""
        started, bench = time.monotonic(), self.bench
        y = factors.y[: len(self._places)]
        has_y = self.group.any(y.any())

        def fill(file: Any) -> None:
            run = {name: getattr(bench.options, name) for name in ("method", "coarse_level", "max_rank")}
            modes = bench.parts.truncation and bench.parts.truncation.modes
            hdf.write_json(file, "run", run | {"problem": self._identity, "modes": modes})
            if self._meshes.accuracy is not None:
                _write_meshes(file, self._meshes)
            file.attrs["y_is_zero"] = int(not has_y)
            matrices = {"Z": factors.z, "history": np.reshape(bench.monitor.history, (-1, 3)).astype(float)}
            for name, matrix in (
                matrices | ({"indices": bench.chaos.indices} if bench.chaos else {})
            ).items():
                file[name] = matrix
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
    def watching(self) -> Iterator[None]:
        """Save at the solver's first step and then at intervals. After a stop signal, save and raise."""
        monitor = self.bench.monitor
        with catching_signals() as caught:

            def on_step(factors: LowRank) -> None:
                # One reduction settles both questions, so neither clocks nor signals can split the group.
                due = self.group.is_root and time.monotonic() >= self._due
                verdict = int(self.group.max(2 * caught.number + due))
                if verdict:
                    self.save(factors)
                if verdict > 1:
                    raise Interrupted(
                        f"Stopped by {caught.cause(verdict // 2)} after iteration "
                        f"{monitor.iterations}. The same command resumes from {self.path}."
                    )

            previous, monitor.on_step = monitor.on_step, on_step
            try:
                yield
            finally:
                monitor.on_step = previous


class CheckpointKeeper(Keeper):
    """Keeps the solve on each mesh in the file `path`. `interval` is in seconds. All here is collective."""

    def __init__(self, path: PathLike, group: Group, interval: float | None) -> None:
        self._path, self._group, self._interval = os.fspath(path), group, interval

    def history(self) -> History:
        """That in the file, if there is one."""
        marks: list[Array] = []

        def read() -> list[Any] | None:
            if not os.path.exists(self._path):
                return None
            with hdf.reading(self._path, KIND, FORMAT_VERSION) as file:
                if "mesh" not in file:
                    return None
                state, cells = hdf.read_json(file, "mesh/state"), _verified(file, "mesh/marks")[()].ravel()
                marks.extend(np.split(cells.astype(np.int64), np.cumsum(state["passes"], dtype=int))[:-1])
                return [state["estimates"], state["accuracy"]]

        stored, accuracy = self._group.from_root(read) or ({}, None)
        estimates = {n: Estimate(**e | {"reading": Reading(**e["reading"])}) for n, e in stored.items()}
        return History(marks, estimates, accuracy)

    def answer(self, bench: Workbench, start: LowRank | None, history: History) -> Answer:
        """Solve from `start`, or else from the file."""
        checkpoint = Checkpoint(self._path, bench, self._interval, history)
        start = start or checkpoint.load()
        with checkpoint.watching():
            return find_answer(bench, start, checkpoint.save)

    def pause(self) -> None:
        """Raise `Interrupted` after a stop signal."""
        with catching_signals() as caught:
            if number := int(self._group.max(caught.number)):
                raise Interrupted(
                    f"Stopped by {caught.cause(number)} while estimating the mesh's error. The same command "
                    f"resumes from {self._path}."
                )
