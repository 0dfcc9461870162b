"""Puts values aside on the disk, unseen by the job, when memory is short."""

from __future__ import annotations

import functools
import io
import itertools
import pickle
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, MutableMapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcparticles.backend.base import Backend
from hpcparticles.backend.disk import ScratchFile

_LEAST_SPILLED_BYTES = 1 << 12  # of an array; smaller ones stay in their pickle
_MOST_KEPT_BYTES = 1 << 8  # of a pickle that stays in memory

Extent = tuple[int, int]  # an offset in the file, and a length


class SpillStore:
    """One scratch file. The space of a value is used again once nothing refers to it."""

    def __init__(self, folder: Path | None) -> None:
        self.folder, self.size = folder, 0
        self.free: list[Extent] = []
        self.free_slots: dict[int, list[int]] = defaultdict(list)  # their offsets, by length
        self._loaded: Sequence[SpilledTable] = ()

    @functools.cached_property
    def file(self) -> ScratchFile:
        return ScratchFile(self.folder)

    def list_of(self, values: Iterable[object] = ()) -> SpilledList:
        return SpilledList(self, values)

    def block_tables(self, count: int) -> list[MutableMapping[str, Any]]:
        """They come into memory together, when any is used."""
        siblings: list[SpilledTable] = []
        return [SpilledTable(self, siblings, {}) for _ in range(count)]

    def claim(self, length: int) -> list[Extent]:
        extents = []
        while length and self.free:
            offset, free = self.free.pop()
            if free > length:
                self.free.append((offset + length, free - length))
            extents.append((offset, min(free, length)))
            length -= min(free, length)
        self.size += length
        return [*extents, (self.size - length, length)] if length else extents

    def claim_slot(self, length: int) -> Extent:
        """For a pickle. Those are small and many, and would cut the arrays' space into crumbs."""
        length = 1 << (length - 1).bit_length()
        if self.free_slots[length]:
            return self.free_slots[length].pop(), length
        self.size += length
        return self.size - length, length

    def load(self, tables: Sequence[SpilledTable]) -> None:
        """One block's tables are in memory at a time."""
        if tables is not self._loaded:
            for table in self._loaded:
                table.unload()
            self._loaded = tables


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
    """Any value, which lies in a store."""

    __slots__ = ("_arrays", "_backends", "_frame", "_slot", "_store")  # there is one for each letter between blocks

    def __init__(self, store: SpillStore, value: object) -> None:
        self._store, self._arrays = store, list[list[Extent]]()
        self._backends: list[Backend] = []
        self._slot: Extent | None = None
        pickler = _Pickler(frame := io.BytesIO(), 5, buffer_callback=self._keeps_in_frame)
        pickler.backends = self._backends
        pickler.dump(value)
        self._frame = frame.getvalue()
        if len(self._frame) > _MOST_KEPT_BYTES:
            self._slot = offset, length = store.claim_slot(len(self._frame))
            store.file.write(offset, memoryview(self._frame.ljust(length, b"\0")))
            self._frame = b""

    def _keeps_in_frame(self, buffer: pickle.PickleBuffer) -> bool:
        data = buffer.raw()
        if len(data) < _LEAST_SPILLED_BYTES:
            return True
        self._arrays.append(self._store.claim(len(data)))
        for offset, length in self._arrays[-1]:
            self._store.file.write(offset, data[:length])
            data = data[length:]
        return False

    def _read(self, extents: list[Extent]) -> np.ndarray:
        array, done = np.empty(sum(length for _, length in extents), np.uint8), 0
        for offset, length in extents:
            self._store.file.read(offset, array[done : done + length].data)
            done += length
        return array

    def take(self) -> Any:  # noqa: ANN401 - whatever was put there
        frame = self._read([self._slot]).data if self._slot else self._frame
        unpickler = _Unpickler(io.BytesIO(frame), buffers=map(self._read, self._arrays))
        unpickler.backends = self._backends
        return unpickler.load()

    def __del__(self) -> None:
        self._store.free += itertools.chain(*self._arrays)
        if self._slot:
            offset, length = self._slot
            self._store.free_slots[length].append(offset)


class SpilledList(Sequence[Any]):
    """Each entry is read when it is asked for, so a change to one does not last."""

    def __init__(self, store: SpillStore, values: Iterable[object] = ()) -> None:
        self._store, self._entries = store, list[Spilled]()
        self.extend(values)

    def extend(self, values: Iterable[object]) -> None:
        self._entries += map(functools.partial(Spilled, self._store), values)

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, place: int | slice) -> Any:  # noqa: ANN401
        if isinstance(place, slice):
            return [entry.take() for entry in self._entries[place]]
        return self._entries[place].take()


class SpilledTable(MutableMapping[str, Any]):
    """One of a block's tables. A value that is changed in place must be assigned again."""

    def __init__(self, store: SpillStore, siblings: list[SpilledTable], values: Mapping[str, Any]) -> None:
        self._store, self._siblings = store, siblings
        self._held: dict[str, Any] = {}
        self._spilled: dict[str, Spilled | None] = {}  # None for what has changed since it was put aside
        siblings.append(self)
        self.update(values)

    def unload(self) -> None:
        for name, value in self._held.items():
            self._spilled[name] = self._spilled[name] or Spilled(self._store, value)
        self._held.clear()

    def __getitem__(self, name: str) -> Any:  # noqa: ANN401
        spilled = self._spilled[name]
        if spilled and name not in self._held:
            self._store.load(self._siblings)
            self._held[name] = spilled.take()
        return self._held[name]

    def __setitem__(self, name: str, value: object) -> None:
        self._store.load(self._siblings)
        self._held[name], self._spilled[name] = value, None

    def __delitem__(self, name: str) -> None:
        del self._spilled[name]
        self._held.pop(name, None)

    def __contains__(self, name: object) -> bool:
        return name in self._spilled

    def __iter__(self) -> Iterator[str]:
        return iter(self._spilled)

    def __len__(self) -> int:
        return len(self._spilled)
