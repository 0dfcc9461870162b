"""Checkpoints in a file, written at intervals and on a signal."""

from __future__ import annotations

import contextlib
import json
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcparticles.data.types import Comm, PathLike
from hpcparticles.errors import InputError, Interrupted
from hpcparticles.outputs.fields import StoredResult
from hpcparticles.outputs.hdf5 import Replicated, open_result, write_result
from hpcparticles.outputs.output import remove_leftovers
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.restart import Checkpoints, State

_LARGE_JOBS = ("density", "stamps")  # whose state may be larger than memory


class Checkpoint(Checkpoints):
    """A file in which a job saves its state every `interval` seconds; pass it as the job's `checkpoint`.

    With `resume`, the job goes on from the file, if there is one. Within a `with` block, SIGUSR1 or SIGTERM on any
    rank makes the job save at its next step and raise `Interrupted`, and a block that ends well removes the file.
    """

    @collective()
    def __init__(
        self, path: PathLike, *, interval: float = 600, resume: bool = False, comm: Comm | None = None
    ) -> None:
        self._comm, self.path, self.interval = Communicator.of(comm), Path(path), interval
        self._job, self._runs, self._settings = "", list[Any](), dict[str, Any]()
        self._saved_at, self._signalled = time.monotonic(), False
        with self._comm.guard():
            if not interval >= 0:
                raise InputError("the checkpoint interval must not be negative")
            self.resumed = self._unread = resume and self._comm.broadcast(self.path.exists())

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        numbers = (signal.SIGUSR1, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, lambda *_: setattr(self, "_signalled", True)) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def __enter__(self) -> Checkpoint:
        self._listener = self.listening()
        self._listener.__enter__()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._listener.__exit__(None, None, None)
        if kind is None:
            self.discard()

    def discard(self) -> None:
        """Removes the file, unless this run neither read nor wrote it, and what a killed run left half written."""
        if self._comm.rank == 0:
            remove_leftovers(self.path.resolve())
            if self.resumed:
                self.path.unlink(missing_ok=True)

    def _notes(self, job: str) -> dict[str, Any]:
        with open_result(self.path) as file:
            if file.attrs["kind"] != "checkpoint" or file.attrs["job"] != job:
                raise InputError(f"it is not a checkpoint of {job}")
            return json.loads(file["notes"][:].tobytes())

    def finished_runs(self, job: str) -> list[Any]:
        self._runs = self._notes(job)["extras"].get("runs", []) if self._unread else []
        return self._runs

    def restore(self, job: str, settings: dict[str, Any]) -> State | None:
        self._job, self._settings = job, json.loads(json.dumps(settings))
        if not self._unread:
            return None
        saved, self._unread = self._notes(job), False
        with open_result(self.path) as file:
            differing = [name for name, value in self._settings.items() if saved["settings"].get(name) != value]
            if differing:
                raise InputError(
                    f"this checkpoint is of another run, with other {', '.join(differing)}; "
                    "remove it or leave out --resume"
                )
            stored = StoredResult(file, self._comm, mapped=job in _LARGE_JOBS)
            return State(stored.group("rows"), saved["notes"])

    def due(self) -> bool:
        return self._comm.any(self._signalled or time.monotonic() - self._saved_at >= self.interval)

    def save(self, state: State) -> None:
        notes = json.dumps({"settings": self._settings, "notes": state.notes, "extras": {"runs": self._runs}})
        datasets = {f"rows/{name}": rows for name, rows in state.rows.items()} | {
            "notes": Replicated(np.frombuffer(notes.encode(), np.uint8))
        }
        write_result(self._comm, self.path, "checkpoint", {"job": self._job}, datasets)
        self._saved_at, self.resumed = time.monotonic(), True
        if self._comm.any(self._signalled):
            raise Interrupted(f"stopped by a signal; the checkpoint is {self.path}, and --resume goes on from it")
