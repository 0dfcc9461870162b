"""Checkpoints in a file, written at intervals and on a signal."""

from __future__ import annotations

import json
import signal
import time
from pathlib import Path
from typing import Any

import numpy as np

from hpcparticles.errors import InputError, Interrupted
from hpcparticles.io.results import Whole, open_result, write_result
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.restart import Checkpoints, State


class CheckpointFile(Checkpoints):
    """SIGUSR1 or SIGTERM, on any rank, makes all ranks save at their next step and stop."""

    def __init__(self, comm: Communicator, path: Path, job: str, interval: float, resume: bool) -> None:
        self.comm, self.path, self.job, self.interval = comm, path, job, interval
        self.extras: dict[str, Any] = {}  # what the command itself needs to go on
        self._settings: dict[str, Any] = {}
        self._saved_at, self._signalled = time.monotonic(), False
        self._saved = self._read_notes() if resume and comm.broadcast(path.exists()) else None
        self.resumed = self._saved is not None
        for number in (signal.SIGUSR1, signal.SIGTERM):
            signal.signal(number, lambda *_: setattr(self, "_signalled", True))

    def _read_notes(self) -> dict[str, Any]:
        with open_result(self.path) as file:
            if file.attrs["kind"] != "checkpoint" or file.attrs["job"] != self.job:
                raise InputError(f"it is not a checkpoint of {self.job}")
            saved: dict[str, Any] = json.loads(file["notes"][:].tobytes())
            self.extras = saved["extras"]
            return saved

    def restore(self, settings: dict[str, Any]) -> State | None:
        self._settings, saved, self._saved = json.loads(json.dumps(settings)), self._saved, None
        if saved is None:
            return None
        with open_result(self.path) as file:
            differing = [name for name, value in self._settings.items() if saved["settings"].get(name) != value]
            if differing:
                raise InputError(
                    f"this checkpoint is of another run, with other {', '.join(differing)}; "
                    "remove it or leave out --resume"
                )
            return State(
                {name: rows[self.comm.share(len(rows))] for name, rows in file["rows"].items()}, saved["notes"]
            )

    def due(self) -> bool:
        return self.comm.any(self._signalled or time.monotonic() - self._saved_at >= self.interval)

    def save(self, state: State) -> None:
        notes = json.dumps({"settings": self._settings, "notes": state.notes, "extras": self.extras})
        datasets = {f"rows/{name}": rows for name, rows in state.rows.items()} | {
            "notes": Whole(np.frombuffer(notes.encode(), np.uint8))
        }
        write_result(self.comm, self.path, "checkpoint", {"job": self.job}, datasets)
        self._saved_at, self.resumed = time.monotonic(), True
        if self.comm.any(self._signalled):
            raise Interrupted(f"stopped by a signal; the checkpoint is {self.path}, and --resume goes on from it")

    def discard(self) -> None:
        """Once the result is safe. A checkpoint that this run neither read nor wrote is left alone."""
        if self.comm.rank == 0 and self.resumed:
            self.path.unlink(missing_ok=True)
