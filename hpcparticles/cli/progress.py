"""Shows how far a command has come: as a bar on a terminal, and as plain lines in a log."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Hashable, Iterator

from hpcparticles.backend.cpu import launches_under_way
from hpcparticles.parallel.monitor import Monitor

_TICK_SECONDS = 0.5
_FIRST_BAR_SECONDS = 1
_FIRST_LINE_SECONDS = 9  # so that any run of ten, with its start, has one
_LEAST_GAP_SECONDS, _MOST_GAP_SECONDS = 10, 600  # between lines
_GAP_SHARE = 0.2  # of the time so far, which keeps a day's log to some 160 lines


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"


class Gauge:
    """The time left, from the pace of the widest stretch of work that tells its share.

    That is the run over all frames, else the phase, and else the kernel that is running.
    """

    def __init__(self, monitor: Monitor, start: float) -> None:
        self._monitor, self._start = monitor, start
        self._stretch: Hashable = None
        self._since = self._last_look = start
        self._first_share = self._share = 0.0

    def _look(self) -> tuple[Hashable, str, float | None]:
        """Which stretch it is, its name, and the share of it that is done."""
        monitor = self._monitor
        phase = monitor.current_phase or "start"
        if frames := monitor.frames:
            name, done, count = frames
            if done:
                return name, f"{name} {min(done + 1, count)} of {count}", done / count
        if monitor.share:
            return phase, phase, monitor.share
        for launch, share in list(launches_under_way.items()):
            return (phase, launch), phase, share()
        return phase, phase, None

    def read(self, now: float) -> tuple[float, str]:
        """The share that is done, and a line about it."""
        stretch, name, share = self._look()
        share = min(share or 0, 1)
        if stretch != self._stretch or share < self._share:
            self._stretch, self._since, self._first_share = stretch, now, share
        if share != self._share or self._since == now:
            self._last_look = now
        self._share = share
        so_far = f"{_clock(now - self._start)} so far"
        if share == self._first_share:
            return share, f"{name}, {so_far}, time left not known yet"
        pace = (share - self._first_share) / (self._last_look - self._since)
        left = max((1 - share) / pace - (now - self._last_look), 1)
        scope = " of this step" if name == self._monitor.current_phase else ""
        return share, f"{name}, {share:.0%}, {so_far}, about {_clock(left)} left{scope}"


def _show_bar(gauge: Gauge, has_ended: threading.Event) -> None:
    if has_ended.wait(_FIRST_BAR_SECONDS):
        return
    from tqdm import tqdm

    with tqdm(total=1.0, leave=False, dynamic_ncols=True, bar_format="{bar:20} {desc}") as bar:
        while not has_ended.wait(_TICK_SECONDS):
            bar.n, line = gauge.read(time.perf_counter())
            bar.set_description_str(line)


def _show_lines(gauge: Gauge, has_ended: threading.Event, start: float) -> None:
    due: float = _FIRST_LINE_SECONDS
    while not has_ended.wait(_TICK_SECONDS):
        now = time.perf_counter()
        _, line = gauge.read(now)
        if now - start >= due:
            with contextlib.suppress(OSError):  # a log that is full or closed need not end the run
                print(f"hpcparticles: progress: {line}", file=sys.stderr, flush=True)
            due = now - start + min(max(_GAP_SHARE * due, _LEAST_GAP_SECONDS), _MOST_GAP_SECONDS)


@contextlib.contextmanager
def showing_progress(monitor: Monitor, is_silent: bool) -> Iterator[None]:
    """From a thread of its own, since the main one may be in a long kernel."""
    if is_silent:
        yield
        return
    start, has_ended = time.perf_counter(), threading.Event()
    gauge = Gauge(monitor, start)
    if sys.stderr.isatty():
        thread = threading.Thread(target=_show_bar, args=[gauge, has_ended], daemon=True)
    else:
        thread = threading.Thread(target=_show_lines, args=[gauge, has_ended, start], daemon=True)
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()
