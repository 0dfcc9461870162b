"""Checkpoints in a file, written at intervals and on a signal."""

from __future__ import annotations

import contextlib
import json
import signal
import threading
import time
import warnings
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.data.result import without_folders
from hpcparticles.data.types import Comm, PathLike
from hpcparticles.errors import InputError, InputWarning, Interrupted
from hpcparticles.outputs.fields import StoredResult
from hpcparticles.outputs.hdf5 import Layout, Replicated, open_result, write_result
from hpcparticles.outputs.output import OutputFiles
from hpcparticles.outputs.partial_files import Leftovers
from hpcparticles.outputs.protection import explaining, refusal, require_place, require_writable, stored_kind
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.restart import Checkpoints, State
from hpcparticles.parallel.summaries import crc32_of

_LARGE_JOBS = ("density", "stamps")  # whose state may be larger than memory
# A checkpoint with no checksum is compared on the settings that it has. These it leaves out where they are not used.
_LEFT_OUT_IF_UNUSED = ("weight", "mean", "jitter", "inks", "mixture", "walls", "goal", "fills_walls")
# No option makes these the same as in another release: how the work was cut, and how an estimator treats open walls.
_OF_THE_RELEASE = {"blocks", "memory", "fills_walls"}
_DAMAGED = "this checkpoint is damaged, since it does not match its checksum; remove it to start anew"


def _differing_settings(notes: Mapping[str, Any], settings: Mapping[str, Any]) -> list[str]:
    saved = without_folders(notes["settings"])
    names = list(dict.fromkeys([*settings, *saved]))
    if "checksums" not in notes:
        names = [name for name in names if name in _LEFT_OUT_IF_UNUSED or (name in saved and name in settings)]
    return [name for name in names if not _are_equal(saved.get(name), settings.get(name))]


def _are_equal(first: object, second: object) -> bool:
    return first == second or json.dumps(first) == json.dumps(second)  # the texts of NaNs are equal


class Checkpoint(Checkpoints):
    """A file in which a job saves its state; pass it as the job's `checkpoint`.

    Within a `with` block, SIGUSR1 or SIGTERM on any rank makes the job save at its next step and raise `Interrupted`,
    and a block that ends well removes the file.

    Parameters
    ----------
    path : str or path
    interval : float, default 600
        The seconds between two saves.
    resume : bool, default False
        Go on from the file, if there is one. One that is damaged, or of other input or settings, is refused.
    overwrite : bool, default False
        Start anew even if the file is write-protected, the checkpoint of another run, or no checkpoint.
    comm : mpi4py communicator, optional
        That of the job.

    Examples
    --------
    >>> import tempfile
    >>> import hpcparticles as hp
    >>> with tempfile.TemporaryDirectory() as folder, hp.Checkpoint(f"{folder}/disks", resume=True) as kept:
    ...     hp.pack("disk", 10, checkpoint=kept).saturated
    True
    """

    @collective()
    def __init__(
        self,
        path: PathLike,
        *,
        interval: float = 600,
        resume: bool = False,
        overwrite: bool = False,
        comm: Comm | None = None,
    ) -> None:
        self.path = Path(path)
        self.interval = interval
        self._comm = Communicator.of(comm)
        self._overwrite = overwrite
        self._job = ""
        self._settings: dict[str, Any] = {}
        self._runs: list[Any] = []
        self._saved_at = time.monotonic()
        self.signalled = False
        self._listener = contextlib.ExitStack()
        with self._comm.guard():
            if not interval >= 0:
                raise InputError(f"the checkpoint interval must be 0 seconds or more, not {interval}")
            self.resumed = resume and self._comm.broadcast(self.path.exists())  # or saved: the file is this run's
        self._unread = self.resumed

    def _note_signal(self, *_: object) -> None:
        self.signalled = True

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        with contextlib.ExitStack() as restoring:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGUSR1, signal.SIGTERM):
                    if signal.getsignal(number) is not None:  # Python could not put back a handler that C has set
                        restoring.callback(signal.signal, number, signal.signal(number, self._note_signal))
            yield

    def __enter__(self) -> Checkpoint:
        self._listener.enter_context(self.listening())
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._listener.close()
        if kind is None:
            self.discard()

    def discard(self) -> None:
        """Removes the file, unless this run neither read nor wrote it, and what a killed run left half written."""
        if self._comm.rank == 0:
            target = self.path.resolve()
            Leftovers(target.parent).remove(target)
            if self.resumed and not self._unread:
                self.path.unlink(missing_ok=True)

    def _notes(self, job: str) -> dict[str, Any]:
        with open_result(self.path) as file:
            if file.attrs["kind"] != "checkpoint" or file.attrs["job"] != job:
                raise InputError(f"it is not a checkpoint of {job}")
            text = file["notes"][:].tobytes()
            if "checksum" in file.attrs and file.attrs["checksum"] != zlib.crc32(text):
                raise InputError(_DAMAGED)
            return json.loads(text)

    def _checksums(self, rows: Mapping[str, Array]) -> dict[str, int]:
        return {name: crc32_of(self._comm, values) for name, values in rows.items()}

    def _is_of_this_run(self) -> bool:
        try:
            return not _differing_settings(self._notes(self._job), self._settings)
        except InputError:
            return False

    def _require_replaceable(self) -> None:
        with explaining(self.path):
            require_place(self.path)
            if self._overwrite or not self.path.exists():
                return
            require_writable(self.path)
            if self.resumed or not self.path.stat().st_size:
                return
        if stored_kind(self.path) != "checkpoint":
            raise refusal(f"{self.path} is not a checkpoint")
        if not self._is_of_this_run():
            raise refusal(f"{self.path} is the checkpoint of another run, which goes on from it with `resume=True`")

    def _settle(self) -> None:
        """A setting that takes a pass over the input comes as a function, which all ranks call once it is needed."""
        values = {name: value() if callable(value) else value for name, value in self._settings.items()}
        self._settings = json.loads(json.dumps(without_folders(values)))

    def finished_runs(self, job: str) -> list[Any]:
        self._runs = self._notes(job)["extras"].get("runs", []) if self._unread else []
        return self._runs

    def restore(self, job: str, settings: dict[str, Any]) -> State | None:
        is_first_run = not self._job
        self._job = job
        self._settings = settings
        if self._comm.broadcast(self.path.exists()):
            self._settle()
        if is_first_run and self._comm.rank == 0:
            self._require_replaceable()
        self._comm.check()
        if not self._unread:
            return None
        self._unread = False
        notes = self._notes(job)
        if differing := _differing_settings(notes, self._settings):
            if "checksums" in notes or not _OF_THE_RELEASE.issuperset(differing):
                raise self._of_another_run([name for name in differing if name not in _OF_THE_RELEASE] or differing)
            if self._comm.rank == 0:
                message = f"{self.path} is of a release that did this work in another way, so its part is done again"
                warnings.warn(message, InputWarning, stacklevel=2)
            return None
        with open_result(self.path) as file:
            rows = StoredResult(file, self.path, self._comm, mapped=job in _LARGE_JOBS).group("rows")
            if "checksums" in notes and notes["checksums"] != self._checksums(rows):
                raise InputError(_DAMAGED)
        return State(rows, notes["notes"])

    def pass_over(self, job: str, settings: dict[str, Any]) -> None:
        self._job, self._settings = job, settings
        self._settle()
        differing = _differing_settings(self._notes(job), self._settings)
        if differing := [name for name in differing if name not in (*_OF_THE_RELEASE, "ranks")]:
            raise self._of_another_run(differing)
        self._unread = False

    def _of_another_run(self, differing: list[str]) -> InputError:
        return InputError(
            f"{self.path}: this checkpoint is of another run, with other {', '.join(differing)}; "
            "to start anew, remove it, or give `overwrite=True` in place of `resume=True`"
        )

    def due(self) -> bool:
        return self._comm.any(self.signalled or time.monotonic() - self._saved_at >= self.interval)

    def save(self, state: State) -> None:
        self._settle()
        notes = {
            "settings": self._settings,
            "notes": state.notes,
            "extras": {"runs": self._runs},
            "checksums": self._checksums(state.rows),
        }
        text = json.dumps(notes).encode()
        datasets: dict[str, Array | Replicated] = {f"rows/{name}": rows for name, rows in state.rows.items()}
        datasets["notes"] = Replicated(np.frombuffer(text, np.uint8))
        if self._comm.rank == 0:
            self._require_replaceable()  # another run may have taken the name since
        with OutputFiles(self._comm, overwrite=True) as files:
            attributes: dict[str, Any] = {"job": self._job, "checksum": zlib.crc32(text)}
            write_result(files, self.path, Layout.of(files.comm, "checkpoint", attributes, datasets))
        self._saved_at = time.monotonic()
        self.resumed = True
        if self._comm.any(self.signalled):
            raise Interrupted(f"stopped by a signal; the checkpoint is {self.path}, and `resume=True` goes on from it")
