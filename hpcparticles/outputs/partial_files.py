"""The hidden files that outputs are written to: their names, and their removal when a run is stopped or was killed."""

from __future__ import annotations

import contextlib
import functools
import os
import re
import threading
import time
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

_NAME_BYTES = 200  # of an output's name, which with our token stays within the usual limit of 255
_PARTIAL = re.compile(r"\.(?P<name>.+)\.(?:(?P<machine>\w{8})-(?P<process>\d+)-)?[0-9a-f]{8}\.partial", re.DOTALL)
_ABANDONED_SECONDS = 24 * 3600
_PATIENCE_SECONDS = 10  # for a change under way, which may be waiting for a rank that is gone


@functools.cache
def _machine() -> str:
    """Where process numbers mean the same."""
    name = os.uname().nodename
    with contextlib.suppress(OSError):
        name += os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(name.encode()):08x}"


def _short_name(path: Path) -> str:
    return os.fsencode(path.name)[:_NAME_BYTES].decode(errors="ignore")


def partial_name(path: Path) -> Path:
    return path.with_name(f".{_short_name(path)}.{_machine()}-{os.getpid()}-{os.urandom(4).hex()}.partial")


def _has_ended(process: int) -> bool:
    import psutil  # here, since even --help loads this module

    try:
        return psutil.Process(process).status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return not psutil.pid_exists(process)


class Leftovers:
    """The partial files that killed runs left in a folder. It is listed once, however many outputs go there."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._by_output: dict[str, list[re.Match[str]]] = defaultdict(list)
        with contextlib.suppress(OSError):  # a folder may be closed to listing
            for name in os.listdir(folder):
                if name.endswith(".partial") and (match := _PARTIAL.fullmatch(name)):
                    self._by_output[match["name"]].append(match)

    def remove(self, output: Path) -> None:
        """Those of runs that are known to be dead: on this machine by their process, and elsewhere by a day's rest."""
        for match in self._by_output.pop(_short_name(output), []):
            partial = self._folder / match.string
            with contextlib.suppress(OSError):
                if match["machine"] == _machine():
                    is_dead = _has_ended(int(match["process"]))
                else:
                    is_dead = time.time() - partial.stat().st_mtime > _ABANDONED_SECONDS
                if is_dead:
                    partial.unlink()


class _LiveFiles:
    """The partial files of this process, which the command removes from another thread when a signal stops it."""

    def __init__(self) -> None:
        self.paths: set[Path] = set()
        self.changes_under_way = 0
        self._condition = threading.Condition()

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """For making a file or renaming several, which `abandon` must not cut short."""
        with self._condition:
            self.changes_under_way += 1
        try:
            yield
        finally:
            with self._condition:
                self.changes_under_way -= 1
                self._condition.notify_all()

    def abandon(self) -> None:
        """Removes them, and keeps other threads from making or renaming any. The process must then end."""
        self._condition.acquire()
        self._condition.wait_for(lambda: not self.changes_under_way, _PATIENCE_SECONDS)
        for path in list(self.paths):
            with contextlib.suppress(OSError):
                path.unlink()


LIVE_FILES = _LiveFiles()
