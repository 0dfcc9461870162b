"""Puts values aside on the disk, unseen by the job, when memory is short."""

from __future__ import annotations

import functools
import io
import itertools
import pickle
from collections.abc import Iterable, Iterator, Mapping, MutableMapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcparticles.backend.base import Backend
from hpcparticles.backend.disk import ScratchFile

_LEAST_SHELVED_BYTES = 1 << 12

Extent = tuple[int, int]  # an offset in the file, and a length


class SpillStore:
    """One scratch file. The room of a value is used again once nothing refers to it."""

    def __init__(self, folder: Path | None) -> None:
        self.folder, self.size = folder, 0
        self.free: list[Extent] = []
        self._awake: Sequence[Columns] = ()

    @functools.cached_property
    def file(self) -> ScratchFile:
        return ScratchFile(self.folder)

    def claim(self, length: int) -> list[Extent]:
        extents = []
        while length and self.free:
            offset, room = self.free.pop()
            if room > length:
                self.free.append((offset + length, room - length))
            extents.append((offset, min(room, length)))
            length -= min(room, length)
        self.size += length
        return [*extents, (self.size - length, length)] if length else extents

    def wake(self, tables: Sequence[Columns]) -> None:
        """One block's tables are in memory at a time."""
        if tables is not self._awake:
            for table in self._awake:
                table.rest()
            self._awake = tables


class _Pickler(pickle.Pickler):
    """A back end, which may hold a device, stays where it is."""

    backends: list[Backend]

    def persistent_id(self, value: object) -> int | None:
        if not isinstance(value, Backend):
            return None
        self.backends.append(value)
        return len(self.backends) - 1


class _Unpickler(pickle.Unpickler):
    backends: list[Backend]

    def persistent_load(self, place: int) -> Backend:
        return self.backends[place]


class Spilled:
    """Any value, whose arrays lie on a shelf."""

    def __init__(self, shelf: SpillStore, value: object) -> None:
        self._shelf, self._arrays = shelf, list[list[Extent]]()
        self._backends: list[Backend] = []
        pickler = _Pickler(frame := io.BytesIO(), 5, buffer_callback=self._keeps_in_frame)
        pickler.backends = self._backends
        pickler.dump(value)
        self._frame = frame.getvalue()

    def _keeps_in_frame(self, buffer: pickle.PickleBuffer) -> bool:
        data = buffer.raw()
        if len(data) < _LEAST_SHELVED_BYTES:
            return True
        self._arrays.append(self._shelf.claim(len(data)))
        for offset, length in self._arrays[-1]:
            self._shelf.file.write(offset, data[:length])
            data = data[length:]
        return False

    def _read(self, extents: list[Extent]) -> np.ndarray:
        array, done = np.empty(sum(length for _, length in extents), np.uint8), 0
        for offset, length in extents:
            self._shelf.file.read(offset, array[done : done + length].data)
            done += length
        return array

    def take(self) -> Any:  # noqa: ANN401 - whatever was put there
        unpickler = _Unpickler(io.BytesIO(self._frame), buffers=map(self._read, self._arrays))
        unpickler.backends = self._backends
        return unpickler.load()

    def __del__(self) -> None:
        self._shelf.free += itertools.chain(*self._arrays)


class SpilledList(Sequence[Any]):
    """Each entry is read when it is asked for, so a change to one does not last."""

    def __init__(self, shelf: SpillStore, values: Iterable[object] = ()) -> None:
        self._shelf, self._entries = shelf, list[Spilled]()
        self.extend(values)

    def extend(self, values: Iterable[object]) -> None:
        self._entries += map(functools.partial(Spilled, self._shelf), values)

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, place: int | slice) -> Any:  # noqa: ANN401
        if isinstance(place, slice):
            return [entry.take() for entry in self._entries[place]]
        return self._entries[place].take()


class Columns(MutableMapping[str, Any]):
    """One of a block's tables. A value that is changed in place must be assigned again."""

    def __init__(self, shelf: SpillStore, siblings: list[Columns], values: Mapping[str, Any]) -> None:
        self._shelf, self._siblings = shelf, siblings
        self._held: dict[str, Any] = {}
        self._shelved: dict[str, Spilled | None] = {}  # None for what has changed since it was put aside
        siblings.append(self)
        self.update(values)

    def rest(self) -> None:
        for name, value in self._held.items():
            self._shelved[name] = self._shelved[name] or Spilled(self._shelf, value)
        self._held.clear()

    def __getitem__(self, name: str) -> Any:  # noqa: ANN401
        shelved = self._shelved[name]
        if shelved and name not in self._held:
            self._shelf.wake(self._siblings)
            self._held[name] = shelved.take()
        return self._held[name]

    def __setitem__(self, name: str, value: object) -> None:
        self._shelf.wake(self._siblings)
        self._held[name], self._shelved[name] = value, None

    def __delitem__(self, name: str) -> None:
        del self._shelved[name]
        self._held.pop(name, None)

    def __contains__(self, name: object) -> bool:
        return name in self._shelved

    def __iter__(self) -> Iterator[str]:
        return iter(self._shelved)

    def __len__(self) -> int:
        return len(self._shelved)
