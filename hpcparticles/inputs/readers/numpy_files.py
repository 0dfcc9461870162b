"""NumPy's .npy and .npz."""

from __future__ import annotations

import dataclasses
import io
import math
import zipfile
from typing import IO

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.named_arrays import read_named
from hpcparticles.inputs.readers.request import ReadRequest

_CHUNK_BYTES = 1 << 24


class _NpyArray:
    """An array in .npy form, in a stream that can seek. Only the rows asked for are read."""

    def __init__(self, stream: IO[bytes], size: int) -> None:
        head = io.BytesIO(stream.read(1 << 16))  # NumPy would allocate whatever length the header claims
        reader = (
            np.lib.format.read_array_header_1_0
            if np.lib.format.read_magic(head) == (1, 0)
            else np.lib.format.read_array_header_2_0
        )
        self.shape, self.by_column, self.dtype = reader(head)
        self.stream = stream
        self.offset = head.tell()
        if min(self.shape, default=0) < 0 or (
            not self.dtype.hasobject and self.offset + math.prod(self.shape) * self.dtype.itemsize > size
        ):
            raise InputError(f"the file is truncated: its header claims an array of shape {self.shape}")

    def _values(self, start: int, count: int) -> np.ndarray:
        values = np.empty(count, self.dtype)
        self.stream.seek(self.offset + start * self.dtype.itemsize)
        data = values.view(np.uint8)
        for first in range(0, len(data), _CHUNK_BYTES):
            part = data[first : first + _CHUNK_BYTES]
            if self.stream.readinto(part) != len(part):  # type: ignore[attr-defined]
                raise InputError("the file is truncated")
        return values

    def __getitem__(self, rows: slice) -> np.ndarray:
        count = rows.stop - rows.start
        width = math.prod(self.shape[1:])
        if self.by_column and width > 1:
            values = np.empty((count, width), self.dtype)
            for column in range(width):
                values[:, column] = self._values(column * self.shape[0] + rows.start, count)
            return values
        return self._values(rows.start * width, count * width).reshape(count, *self.shape[1:])


def read_npy(request: ReadRequest) -> Particles:
    with request.holding(request.path.open("rb")) as stream:
        stored = _NpyArray(stream, request.path.stat().st_size)
        if not stored.dtype.names:
            request.allow("NumPy .npy")
        if stored.dtype.names and request.dataset:
            request = dataclasses.replace(
                request, dataset=",".join(f"the array/{name}" for name in request.dataset.split(","))
            )
        return read_named(request, {"the array": stored}, "NumPy .npy", is_sliceable=True)


def read_npz(request: ReadRequest) -> Particles:
    with zipfile.ZipFile(request.path) as archive:
        if any(name.startswith(("xl/", "content.xml")) for name in archive.namelist()):
            raise InputError("it is a spreadsheet; save the sheet as CSV")
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        return read_named(
            request,
            {each.filename[:-4]: _NpyArray(archive.open(each), each.file_size) for each in members},
            "NumPy .npz",
        )
