"""Changes a file in place, so that a run that is killed leaves it either as it was or wholly changed.

HDF5 rewrites its tables in several steps, and a file that has only some of them is unreadable. So the changes are first
put behind the file's end, as a journal. Whoever finds a whole journal there reads the file through it.
"""

from __future__ import annotations

import io
import os
import struct
import zlib
from pathlib import Path
from typing import Any

_MAGIC = b"hpcparticles journal"
_ENTRY = struct.Struct("<qq")  # the offset and the length of the bytes that follow it
_TRAILER = struct.Struct(f"<qqI{len(_MAGIC)}s")  # the file's new size, and the length and checksum of the entries


class JournaledFile(io.RawIOBase):
    """A file for h5py. What is written to it stays in memory until `commit`."""

    def __init__(self, path: Path, writable: bool = False) -> None:
        self._stream = path.open("rb+" if writable else "rb")
        self._place = 0
        self.size = self._stream.seek(0, os.SEEK_END)
        self.changes: list[tuple[int, bytes]] = []
        self._read_journal()
        if writable and self.changes:
            self._apply()

    def _stored(self, offset: int, length: int) -> bytes:
        return os.pread(self._stream.fileno(), length, offset)

    def _read_journal(self) -> None:
        end = self.size - _TRAILER.size
        if end < 0:
            return
        size, length, checksum, magic = _TRAILER.unpack(self._stored(end, _TRAILER.size).ljust(_TRAILER.size))
        if (
            magic != _MAGIC
            or not 0 <= length <= end
            or zlib.crc32(journal := self._stored(end - length, length)) != checksum
        ):
            return
        self.size = size
        entries = io.BytesIO(journal)
        while header := entries.read(_ENTRY.size):
            offset, count = _ENTRY.unpack(header)
            self.changes.append((offset, entries.read(count)))

    def _store(self, offset: int, data: bytes) -> None:
        self._stream.seek(offset)
        self._stream.write(data)

    def _sync(self) -> None:
        self._stream.flush()
        os.fsync(self._stream.fileno())

    def store_changes(self) -> None:
        """With no journal, which suits a file that nobody sees yet."""
        for offset, data in self.changes:
            self._store(offset, data)
        self._stream.flush()
        if self._stream.seek(0, os.SEEK_END) < self.size:
            self._stream.truncate(self.size)

    def _apply(self) -> None:
        self.store_changes()
        self._sync()
        self._stream.truncate(self.size)
        self.changes = []

    def commit(self) -> None:
        journal = b"".join(_ENTRY.pack(offset, len(data)) + data for offset, data in self.changes)
        end = max(self._stream.seek(0, os.SEEK_END), self.size)
        self._store(end, journal + _TRAILER.pack(self.size, len(journal), zlib.crc32(journal), _MAGIC))
        self._sync()
        self._apply()

    def readinto(self, buffer: Any) -> int:  # noqa: ANN401 - any writable buffer
        start, length = self._place, len(buffer)
        data = bytearray(self._stored(start, length).ljust(length, b"\0"))
        for offset, change in self.changes:
            first, stop = max(offset, start), min(offset + len(change), start + length)
            if first < stop:
                data[first - start : stop - start] = change[first - offset : stop - offset]
        memoryview(buffer).cast("B")[:] = data
        self._place += length
        return length

    def write(self, buffer: Any) -> int:  # noqa: ANN401
        self.changes.append((self._place, bytes(buffer)))
        self._place += len(buffer)
        self.size = max(self.size, self._place)
        return len(buffer)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = offset + (0, self._place, self.size)[whence]
        return self._place

    def truncate(self, size: int | None = None) -> int:
        self.size = self._place if size is None else size
        return self.size

    def close(self) -> None:
        if hasattr(self, "_stream"):
            self._stream.close()
        super().close()
