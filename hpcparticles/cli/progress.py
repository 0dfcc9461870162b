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
_TELLING_SHARE, _TELLING_SECONDS = 0.02, 5  # one of which a stretch must have shown before its pace is believed
_ALL_FRAMES = object()
_GAP_SHARE = 0.2  # of the time so far, which keeps a day's log to some 160 lines


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"


class _Pace:
    """Of one stretch of work, from when it was first seen."""

    def __init__(self, share: float, now: float) -> None:
        self._first_share = self.share = share
        self._since = self._last_change = now

    def note(self, share: float, now: float) -> None:
        if share < self.share:  # the phase has started another loop
            self._first_share, self._since = share, now
        if share != self.share:
            self.share, self._last_change = share, now

    def seconds_left(self, now: float) -> float | None:
        gain, seconds = self.share - self._first_share, self._last_change - self._since
        if not gain or self.share >= 1 or (gain < _TELLING_SHARE and seconds < _TELLING_SECONDS):
            return None
        return max((1 - self.share) * seconds / gain - (now - self._last_change), 1)


class Gauge:
    """The time left, by the widest stretch of work whose pace is known: all frames, the phase, or one kernel."""

    def __init__(self, monitor: Monitor, start: float) -> None:
        self._monitor, self._start = monitor, start
        self._paces: dict[Hashable, _Pace] = {}

    def read(self, now: float) -> tuple[float, str]:
        """The share that is done, and a line about it."""
        monitor = self._monitor
        name = phase = monitor.current_phase or "working"
        shares: dict[Hashable, float] = {}
        if frames := monitor.frames:
            noun, done, count = frames
            name, shares[_ALL_FRAMES] = f"{noun} {done + 1} of {count}", done / count
        shares[phase] = monitor.share
        shares |= {launch: claimed() for launch, claimed in launches_under_way.copy().items()}
        self._paces = {stretch: self._paces.get(stretch) or _Pace(share, now) for stretch, share in shares.items()}
        for stretch, share in shares.items():
            self._paces[stretch].note(share, now)
        so_far = f"{_clock(now - self._start)} so far"
        for stretch, pace in self._paces.items():
            if left := pace.seconds_left(now):
                scope = "" if stretch is _ALL_FRAMES else " of this step"
                return pace.share, f"{name}, {pace.share:.0%}, {so_far}, about {_clock(left)} left{scope}"
        return 0, f"{name}, {so_far}, time left not known yet"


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
