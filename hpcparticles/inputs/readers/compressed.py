"""HDF5 datasets in large compressed chunks, of which HDF5 would unpack a whole one for every slice."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import h5py
import numpy as np

_CACHED_BYTES = 1 << 20  # HDF5 keeps so much unpacked by itself
_COPIES_TO_UNPACK = 3  # of a chunk: the packed bytes, and a buffer that doubles until the rest fit


class UnpackedRows:
    """It keeps the rows of the last chunks that it unpacked."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.dataset, self.shape, self.dtype = dataset, dataset.shape, dataset.dtype
        self.is_used = False
        self._height = dataset.chunks[0]
        self._first = -1
        self._rows: np.ndarray | None = None

    def __len__(self) -> int:
        return int(self.shape[0])

    def _rows_from(self, first: int) -> np.ndarray:
        if self._rows is None or first != self._first:
            self._rows = None  # before the next are unpacked
            self._rows = self.dataset[first : first + self._height]
            self._first = first
        return self._rows

    def __getitem__(self, rows: slice) -> np.ndarray:
        self.is_used = True
        start, stop, _ = rows.indices(len(self))
        if not 0 < stop - start < self._height:
            return self.dataset[rows]
        values = np.empty((stop - start, *self.shape[1:]), self.dtype)
        for first in range(start - start % self._height, stop, self._height):
            low, high = max(start, first), min(stop, first + self._height)
            values[low - start : high - start] = self._rows_from(first)[low - first : high - first]
        return values


def _kept_bytes(dataset: h5py.Dataset) -> int:
    return int(dataset.chunks[0] * math.prod(dataset.shape[1:]) * dataset.dtype.itemsize)


def _has_large_packed_chunks(array: object) -> bool:
    if not isinstance(array, h5py.Dataset) or not array.chunks or array.dtype.subdtype:
        return False
    return array.id.get_create_plist().get_nfilters() > 0 and _kept_bytes(array) > _CACHED_BYTES


def unpacked_once(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """For arrays that will be read a slice at a time."""
    return {name: UnpackedRows(array) if _has_large_packed_chunks(array) else array for name, array in arrays.items()}


def bytes_to_unpack(arrays: Iterable[object]) -> int:
    """For those that have been read from, if only for no rows. One is unpacked at a time."""
    used = [array.dataset for array in arrays if isinstance(array, UnpackedRows) and array.is_used]
    largest_chunk = max((math.prod(each.chunks) * each.dtype.itemsize for each in used), default=0)
    return int(sum(map(_kept_bytes, used)) + _COPIES_TO_UNPACK * largest_chunk)
