"""What a job reports while it runs: progress, the time of each phase, counts, and what it ran on."""

from __future__ import annotations

import contextlib
import contextvars
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass


class Monitor:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.counts: Counter[str] = Counter()
        self.on_progress: Callable[[str, float], None] = self._note_share
        self.on_phase: Callable[[str], None] | None = None
        self.share = 0.0  # of the current phase, that is done
        self.current_phase = ""
        self.frames: tuple[str, int, int] | None = None  # in a run over several: their noun, those done, and all
        self.planned = self.planned_on_device = 0.0  # the most bytes that a plan has foreseen for one rank
        self.backend = ""  # as the last job describes it
        self.blocks = 0  # of the last job

    def _note_share(self, phase: str, share: float) -> None:
        self.share = share

    @property
    def is_watched(self) -> bool:
        return _watcher.get() is self

    @contextlib.contextmanager
    def watching(self) -> Iterator[Monitor]:
        """Jobs that start in this block report here."""
        token = _watcher.set(self)
        try:
            yield self
        finally:
            _watcher.reset(token)

    def phase(self, name: str, finish: Callable[[], None] | None = None) -> contextlib.AbstractContextManager[None]:
        """Times a block. `finish` waits for the device, which is worth it only if someone watches."""
        return _Phase(self, name, finish if self.is_watched else None)


@dataclass
class _Phase:
    """A class, since a generator would cost a small call several times as much."""

    monitor: Monitor
    name: str
    finish: Callable[[], None] | None

    def __enter__(self) -> None:
        monitor = self.monitor
        self._outer = monitor.current_phase, monitor.share
        monitor.current_phase, monitor.share = self.name, 0.0
        if monitor.on_phase:
            monitor.on_phase(self.name)
        self._start = time.perf_counter()

    def __exit__(self, error_type: type | None, *_: object) -> None:
        self.monitor.current_phase, self.monitor.share = self._outer
        if error_type is None:
            if self.finish:
                self.finish()
            seconds = self.monitor.seconds
            seconds[self.name] = seconds.get(self.name, 0) + time.perf_counter() - self._start


_watcher: contextvars.ContextVar[Monitor | None] = contextvars.ContextVar("watcher", default=None)


def current_monitor() -> Monitor:
    return _watcher.get() or Monitor()
