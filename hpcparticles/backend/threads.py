"""The one pool of threads that all calls share, and how a caller that is interrupted stops its tasks."""

from __future__ import annotations

import contextlib
import ctypes
import os
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_WAIT_SECONDS = 0.25  # a signal that lands on another thread does not wake the main one
LONG_CALL_ENTRIES = 1 << 22  # a sort or an FFT of fewer is over within a second


class CancelledError(Exception):
    """Ends a task of the pool whose caller was interrupted. The caller never sees it."""


class _ThreadState(threading.local):
    cancelled: ctypes.c_int32 | None = None  # on a thread of the pool, the flag of the batch that it works on


this_thread = _ThreadState()


class _Batch:
    """Calls of one function, which threads take in order until none is left or one has failed."""

    def __init__(self, function: Callable[[Any], object], items: Sequence[object]) -> None:
        self._function = function
        self._waiting = enumerate(items)
        self._lock = threading.Lock()
        self.results: list[Any] = [None] * len(items)
        self.errors: dict[int, BaseException] = {}
        self.cancelled = ctypes.c_int32(0)
        self._departures: list[None] = []
        self._wakeups: queue.SimpleQueue[None] = queue.SimpleQueue()

    def _next(self) -> tuple[int, object] | None:
        with self._lock:
            return None if self.cancelled.value or self.errors else next(self._waiting, None)

    def run(self) -> None:
        this_thread.cancelled = self.cancelled
        while task := self._next():
            place, item = task
            try:
                self.results[place] = self._function(item)
            except BaseException as error:
                self.errors[place] = error

    def take_results(self) -> list[Any]:
        """The batch lets go of all arrays, since a worker may hold it for a moment longer."""
        results, errors = self.results, self.errors
        del self.results, self.errors, self._function, self._waiting
        if errors:
            raise errors[min(errors)]
        return results

    def leave(self) -> None:
        self._departures.append(None)
        self._wakeups.put(None)

    def has_left(self, workers: int) -> bool:
        """It waits a moment for them. Unlike a wait on a semaphore, it may be interrupted anywhere and called again."""
        if len(self._departures) < workers:
            with contextlib.suppress(queue.Empty):
                self._wakeups.get(timeout=_WAIT_SECONDS)
        return len(self._departures) >= workers

    def wait_for(self, workers: int) -> None:
        while not self.has_left(workers):
            pass


class _Worker:
    def __init__(self) -> None:
        self.batches: queue.SimpleQueue[_Batch] = queue.SimpleQueue()
        try:
            threading.Thread(target=self._serve, name="hpcparticles", daemon=True).start()
        except RuntimeError as error:
            raise MemoryError("there is no room for another thread; use fewer threads") from error

    def _serve(self) -> None:
        while True:
            self._work_on(self.batches.get())

    def _work_on(self, batch: _Batch) -> None:
        try:
            batch.run()
        finally:
            _idle_workers.append(self)
            batch.leave()


_idle_workers: list[_Worker] = []
os.register_at_fork(after_in_child=_idle_workers.clear)  # a forked child inherits no threads


def _idle_worker() -> _Worker:
    try:
        return _idle_workers.pop()
    except IndexError:
        return _Worker()


def map_in_threads(function: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """Of several errors, that of the first item is raised. The pool grows only to the most threads in use at once."""
    batch = _Batch(function, items)
    started = 0
    try:
        while started < min(threads, len(items)):
            _idle_worker().batches.put(batch)
            started += 1
        batch.wait_for(started)
    except BaseException:
        batch.cancelled.value = 1
        batch.wait_for(started)  # a task must not write to the caller's arrays afterwards
        raise
    return batch.take_results()


def interruptibly(function: Callable[[], Result], entries: int) -> Result:
    """For a call of a library that frees the interpreter but looks for no signals, on an array of so many entries.

    A long one runs on a thread of its own, which Ctrl-C abandons. So it must write to no array that is used again.
    """
    if entries < LONG_CALL_ENTRIES:
        return function()
    cancelled = this_thread.cancelled
    batch = _Batch(lambda _: function(), [None])
    _idle_worker().batches.put(batch)
    while not batch.has_left(1):
        if cancelled is not None and cancelled.value:
            raise CancelledError
    return batch.take_results()[0]
