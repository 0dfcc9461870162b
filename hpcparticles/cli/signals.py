"""Ends a command at once when a signal asks for that, and leaves no partial file."""

from __future__ import annotations

import contextlib
import ctypes
import os
import signal
import threading
import time
from types import FrameType
from typing import TYPE_CHECKING, NoReturn

from hpcparticles.outputs.partial_files import LIVE_FILES

if TYPE_CHECKING:
    from hpcparticles.parallel.communicator import Communicator

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
_FIRST_RANKS_LEAD = 1  # in seconds; a launcher signals all ranks, and only the first is to speak
_ABORT_SECONDS = 5  # after which an alarm ends a process whose MPI library hangs
_STANDARD_ERROR = 2


class StopOnSignals:
    """Python runs a handler only between steps of the main thread, which may be in a long call or wait for other ranks.

    So a second thread waits for the signals too. A checkpoint that listens has put its own handler in place of this
    one, and is left to save first.
    """

    def __init__(self) -> None:
        self.comm: Communicator | None = None
        self._restoring = contextlib.ExitStack()
        self._is_stopping = threading.Lock()

    def __enter__(self) -> StopOnSignals:
        reading_end, writing_end = os.pipe()
        self._restoring.callback(os.close, writing_end)  # which ends the thread
        os.set_blocking(writing_end, False)
        threading.Thread(target=self._watch, args=[reading_end], daemon=True).start()
        self._restoring.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writing_end))
        survives_hangup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN  # as under nohup
        for number in _SIGNALS if survives_hangup else (*_SIGNALS, signal.SIGHUP):
            self._restoring.callback(signal.signal, number, signal.signal(number, self._handle))
        return self

    def __exit__(self, *_: object) -> None:
        self._restoring.close()

    def _watch(self, reading_end: int) -> None:
        while received := os.read(reading_end, 1):
            if signal.getsignal(received[0]) == self._handle:
                self._stop(received[0])
        os.close(reading_end)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if not LIVE_FILES.changes_under_way:  # else the other thread waits until this one has finished them
            self._stop(number)

    def _stop(self, number: int) -> NoReturn:
        self._is_stopping.acquire()  # the second thread to come waits here for the end
        if self.comm and self.comm.rank > 0:
            time.sleep(_FIRST_RANKS_LEAD)
        LIVE_FILES.abandon()
        with contextlib.suppress(OSError):
            os.write(
                _STANDARD_ERROR, f"hpcparticles: error: stopped by a signal, {signal.Signals(number).name}\n".encode()
            )
        if self.comm:
            signal.alarm(_ABORT_SECONDS)
            self.comm.abort(1)
        if number == signal.SIGINT:
            # A shell leaves its loop only if the command died of the signal.
            # Python itself sets a handler only from the main thread.
            ctypes.CDLL(None).signal(number, ctypes.c_void_p(signal.SIG_DFL))
            signal.raise_signal(number)
        os._exit(1)
