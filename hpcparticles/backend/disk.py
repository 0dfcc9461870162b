"""Scratch files, and arrays that lie in them."""

from __future__ import annotations

import contextlib
import errno
import math
import mmap
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from hpcparticles.backend.arrays import Array, to_host
from hpcparticles.errors import InputError, format_bytes

CHUNK_BYTES = 1 << 23
_MOST_BYTES_A_CALL = 1 << 30


class ScratchFile:
    """It has no name, so the system frees its space however the process ends."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder or Path(tempfile.gettempdir())
        with self._explaining():
            self.stream = tempfile.TemporaryFile(dir=self.folder, buffering=0)  # noqa: SIM115 - closed with this object
        weakref.finalize(self, self.stream.close)

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            cause = "its disk is full" if full else os.strerror(error.errno or 0).lower()
            raise InputError(
                f"cannot write to the scratch folder {self.folder}: {cause}; give another `scratch`"
            ) from None

    def write(self, offset: int, data: memoryview) -> None:
        with self._explaining():
            while len(data):
                done = os.pwrite(self.stream.fileno(), data[:_MOST_BYTES_A_CALL], offset)
                offset, data = offset + done, data[done:]

    def read(self, offset: int, target: memoryview) -> None:
        self.stream.seek(offset)
        while len(target):
            done = self.stream.readinto(target[:_MOST_BYTES_A_CALL])
            if not done:
                raise OSError(f"a scratch file in {self.folder} was cut short")
            target = target[done:]


def require_scratch(folder: Path | None, size: float, what: str) -> None:
    folder = folder or Path(tempfile.gettempdir())
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{what} does not fit in memory, so it needs {format_bytes(size)} in the scratch folder {folder}, "
            f"whose disk has {format_bytes(free)} free; ask for less, or give another `scratch`"
        )


class DiskRows:
    """An array of doubles in a scratch file. Index it by rows to read them."""

    dtype = np.dtype(np.float64)

    def __init__(self, folder: Path | None, shape: tuple[int, ...]) -> None:
        self.file, self.shape, self.ndim, self.size = ScratchFile(folder), shape, len(shape), math.prod(shape)
        self._row_bytes = 8 * math.prod(shape[1:])
        if self.size:
            self.file.write(8 * self.size - 1, memoryview(bytes(1)))  # the rest is a hole, which reads as zeros

    def __len__(self) -> int:
        return self.shape[0]

    def __setitem__(self, rows: slice, values: np.ndarray) -> None:
        self.file.write(rows.start * self._row_bytes, np.ascontiguousarray(values).ravel().view(np.uint8).data)

    def __getitem__(self, rows: slice | int) -> np.ndarray:
        chosen = range(len(self))[rows]
        if isinstance(chosen, int):
            return self[chosen : chosen + 1][0]
        values = np.empty((len(chosen), *self.shape[1:]))
        for row, target in [(chosen.start, values)] if chosen.step == 1 else zip(chosen, values):
            self.file.read(row * self._row_bytes, target.reshape(-1).view(np.uint8).data)
        return values

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def mapped(self) -> Array:
        """As a NumPy array that is read from the disk where it is used, unless `ulimit -v` forbids that."""
        try:
            return (
                np.memmap(self.file.stream, self.dtype, "r+", shape=self.shape) if self.size else np.empty(self.shape)
            )
        except (OSError, MemoryError):
            return self  # type: ignore[return-value]


def row_chunks(values: Array, size: float = CHUNK_BYTES) -> Iterator[tuple[int, np.ndarray]]:
    """A first row, and the rows from there on the host. An array that lies in a file never fills the memory."""
    step = max(int(size // max(values.dtype.itemsize * math.prod(values.shape[1:]), 1)), 1)
    mapping = getattr(values, "_mmap", None) if isinstance(values, np.memmap) and values.mode != "c" else None
    for start in range(0, len(values), step):
        yield start, to_host(values[start : start + step])
        if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)
