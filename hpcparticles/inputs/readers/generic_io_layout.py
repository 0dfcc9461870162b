"""The header of one GenericIO file, and its checksums."""

from __future__ import annotations

import functools
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcparticles.backend.cpu import CpuBackend
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.request import FileBox, read_records, require_size

_FLOAT = 1
_SIGNED = 2
AXIS_FLAGS = (4, 8, 16)
_POLYNOMIAL = 0xC96C5795D7870F42  # of ECMA-182, bit-reversed
_ONES = (1 << 64) - 1
_CHECKED_BYTES = 1 << 20
_CHECKSUM_BYTES = 8
_NAME_BYTES = 256
_FILTER_BYTES = 32
# Where these lie in the global header. Its first version ends before the place of the block records.
_DIMS_AT = 24
_BOX_AT = 104
_BLOCKS_AT = 152
_MOST_HEADER_BYTES = 1 << 30


class _Header(NamedTuple):
    size: int
    rows: int
    variables: int
    variable_size: int
    variable_start: int
    writers: int
    writer_size: int
    writer_start: int
    global_size: int


class _Variable(NamedTuple):
    name: str
    flags: int
    size: int
    element_size: int

    def dtype(self, order: str) -> np.dtype:
        kind = {0: "u", _SIGNED: "i"}.get(self.flags & (_FLOAT | _SIGNED), "f")
        return np.dtype((f"{order}{kind}{self.element_size}", (self.size // self.element_size,)))


class Layout(NamedTuple):
    path: Path
    order: str
    box: FileBox
    variables: list[_Variable]
    rows: np.ndarray  # of each writer
    starts: np.ndarray  # by writer and variable
    dims: np.ndarray  # of the whole run's grid of writers
    coordinates: np.ndarray  # of each writer in that

    def read(self, writer: int, place: int, first: int, stop: int) -> np.ndarray:
        """Some rows of a variable. Whoever reads a block's first row checks all of the block."""
        variable = self.variables[place]
        start = int(self.starts[writer, place])
        if first == 0 < stop:
            verify(self.path, start, int(self.rows[writer]) * variable.size, f"{variable.name} of writer {writer}")
        return read_records(self.path, start, variable.dtype(self.order), first, stop)


@functools.cache
def _checksum_tables() -> np.ndarray:
    """For eight bytes at a time: row n is what a byte adds that has n bytes after it."""
    tables = np.zeros((8, 256), np.uint64)
    state = np.arange(256, dtype=np.uint64)
    for table in tables:
        for _ in range(8):
            state = (state >> np.uint64(1)) ^ np.where(state & np.uint64(1), np.uint64(_POLYNOMIAL), np.uint64(0))
        table[:] = state
    return tables


def verify(path: Path, start: int, size: int, what: str) -> None:
    """The eight bytes behind a block are chosen so that the CRC of both is all ones. Zeros stand for no checksum."""
    state = np.full(1, _ONES, np.uint64)
    if not read_records(path, start + size, np.uint8, 0, _CHECKSUM_BYTES).any():
        return
    for first in range(0, size + _CHECKSUM_BYTES, _CHECKED_BYTES):
        data = read_records(path, start, np.uint8, first, min(first + _CHECKED_BYTES, size + _CHECKSUM_BYTES))
        CpuBackend().launch("inputs.update_checksum", 1, data, len(data), _checksum_tables(), state)
    if state[0]:
        raise InputError(f"{path.name} is damaged: the checksum of {what} is wrong")


def scan(path: Path) -> Layout:
    with path.open("rb") as stream:
        head = stream.read(256)
        if head[:8] not in (b"HACC01L\0", b"HACC01B\0"):
            raise InputError(f"it is the GenericIO variant {head[:7].decode('latin-1')!r}, which is not supported")
        order = "<" if head[6:7] == b"L" else ">"
        require_size(path, _BLOCKS_AT)
        header = _Header(*struct.unpack_from(f"{order}2Q24x7Q", head, 8))
        require_size(path, header.size)
        stream.seek(0)
        data = stream.read(min(header.size, _MOST_HEADER_BYTES))

    def records(start: int, count: int, size: int, least: int) -> np.ndarray:
        if size < least or not count or start + count * size > len(data):
            raise InputError("its GenericIO header is damaged")
        return np.frombuffer(data, np.uint8, count * size, start).reshape(count, size)

    def words(rows: np.ndarray, first: int, count: int) -> np.ndarray:
        return rows[:, first : first + 8 * count].copy().view(f"{order}u8").astype(np.int64)

    variables = []
    for record in records(header.variable_start, header.variables, header.variable_size, _NAME_BYTES + 16):
        flags, size, *more = words(record[None], _NAME_BYTES, min((len(record) - _NAME_BYTES) // 8, 3))[0].tolist()
        name = record[:_NAME_BYTES].tobytes().partition(b"\0")[0].decode("latin-1")
        variables.append(_Variable(name, flags, size, (more and more[0]) or size))
    writers = words(records(header.writer_start, header.writers, header.writer_size, 40), 0, 5)
    rows, first_bytes = writers[:, 3:].T
    if rows.min() < 0 or sum(rows.tolist()) != header.rows:
        raise InputError(f"its header is damaged: it counts {header.rows} rows, and its writers do not")
    require_size(path, header.rows * min(sum(variable.size for variable in variables), 1))
    sizes = rows[:, None] * [variable.size for variable in variables] + _CHECKSUM_BYTES
    starts = first_bytes[:, None] + np.cumsum(sizes, axis=1) - sizes
    has_blocks = header.global_size >= _BLOCKS_AT + 16
    block_size, block_start = struct.unpack_from(f"{order}2Q", head, _BLOCKS_AT) if has_blocks else (0, 0)
    if block_size:
        blocks = records(block_start, starts.size, block_size, _FILTER_BYTES + 16)
        if blocks[:, :_FILTER_BYTES].any():
            name = bytes(blocks[blocks[:, :_FILTER_BYTES].any(axis=1)][0, :8]).rstrip(b"\0").decode("latin-1")
            raise InputError(
                f"it is GenericIO with compressed blocks ({name}), which is not supported; rewrite it with "
                f"GenericIORewrite"
            )
        starts = words(blocks, _FILTER_BYTES, 1).reshape(starts.shape)
    if starts.min() < header.size or sizes.min() < 0:
        raise InputError("its GenericIO header is damaged")
    require_size(path, int((starts + sizes).max()))
    origin, scale = np.frombuffer(head, f"{order}f8", 6, _BOX_AT).astype(float).reshape(2, 3)
    verify(path, 0, header.size, "its header")
    box = FileBox.upright(origin, origin + scale, (True,) * 3)
    dims = np.array(struct.unpack_from(f"{order}3q", head, _DIMS_AT))
    return Layout(path, order, box, variables, rows, starts, dims, writers[:, :3])
