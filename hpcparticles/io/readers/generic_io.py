"""HACC's GenericIO. Rows go by writer, and each writer's variables follow each other."""

from __future__ import annotations

import functools
import struct
from typing import NamedTuple

import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.io.readers.request import (
    CHUNK_ROWS,
    Cell,
    Columns,
    Request,
    Segment,
    find_name,
    first_of,
    particles_from,
    read_records,
    require_size,
)
from hpcparticles.particles import Particles
from hpcparticles.units import Units

_FLOAT, _SIGNED, _AXIS_FLAGS = 1, 2, (4, 8, 16)
_CHECKSUM_BYTES = 8
_NAME_BYTES, _FILTER_BYTES = 256, 32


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
        kind = "f" if self.flags & _FLOAT else "i" if self.flags & _SIGNED else "u"
        return np.dtype((f"{order}{kind}{self.element_size}", (self.size // self.element_size,)))


class _Layout(NamedTuple):
    order: str
    cell: Cell
    variables: list[_Variable]
    rows: np.ndarray  # of each writer
    starts: np.ndarray  # by writer and variable


def _scan(request: Request) -> _Layout:
    with request.path.open("rb") as stream:
        head = stream.read(256)
        if head[:8] not in (b"HACC01L\0", b"HACC01B\0"):
            raise InputError(f"it is the GenericIO variant {head[:7].decode('latin-1')!r}, which is not supported")
        order = "<" if head[6:7] == b"L" else ">"
        require_size(request.path, 152)
        header = _Header(*struct.unpack_from(f"{order}2Q24x7Q", head, 8))
        require_size(request.path, header.size)
        stream.seek(0)
        data = stream.read(min(header.size, 1 << 30))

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
    if variables[0].name.startswith("$"):
        raise InputError("it is the map of a partitioned GenericIO output, which is not supported; read a part, NAME#N")
    rows, first_bytes = words(records(header.writer_start, header.writers, header.writer_size, 40), 24, 2).T
    if rows.min() < 0 or sum(rows.tolist()) != header.rows:
        raise InputError(f"its header is damaged: it counts {header.rows} rows, and its writers do not")
    require_size(request.path, header.rows * min(sum(variable.size for variable in variables), 1))
    sizes = rows[:, None] * [variable.size for variable in variables] + _CHECKSUM_BYTES
    starts = first_bytes[:, None] + np.cumsum(sizes, axis=1) - sizes
    block_size, block_start = struct.unpack_from(f"{order}2Q", head, 152) if header.global_size >= 168 else (0, 0)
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
    require_size(request.path, int((starts + sizes).max()))
    origin, scale = np.frombuffer(head, f"{order}f8", 6, 104).astype(float).reshape(2, 3)
    return _Layout(order, Cell.upright(origin, origin + scale, (True,) * 3), variables, rows, starts)


def read_generic_io(request: Request) -> Particles:
    request.allow("GenericIO")
    layout = request.comm.broadcast(_scan(request) if request.comm.rank == 0 else None)
    names = [variable.name for variable in layout.variables]
    flagged = [
        next((each.name for each in layout.variables if each.flags & flag), axis)
        for flag, axis in zip(_AXIS_FLAGS, "xyz")
    ]
    axes = [find_name(name, names) for name in flagged]
    found = {"masses": first_of(["mass"], names), "ids": first_of(["id"] * request.ids, names)}
    others = {key: name for key, name in found.items() if name} | {field: field for field in request.fields}

    def column(writer: int, name: str, first: int, stop: int) -> np.ndarray:
        base, _, entry = name.rpartition(":") if name.rpartition(":")[2].isdecimal() else (name, "", "")
        place = names.index(find_name(base, names))
        rows = read_records(
            request.path, int(layout.starts[writer, place]), layout.variables[place].dtype(layout.order), first, stop
        )
        if int(entry or 0) >= rows.shape[1] or (rows.shape[1] > 1 and not entry):
            raise InputError(f"{base} has {rows.shape[1]} columns; choose one, from {base}:0 on")
        return rows[:, int(entry or 0)]

    def read_rows(writer: int, first: int, stop: int) -> Columns:
        positions = np.column_stack([column(writer, axis, first, stop) for axis in axes])
        return {"positions": positions} | {key: column(writer, name, first, stop) for key, name in others.items()}

    segments = [
        Segment(rows, functools.partial(read_rows, writer), 2 * CHUNK_ROWS)
        for writer, rows in enumerate(layout.rows.tolist())
    ]
    particles = particles_from(request.assemble(segments), "HACC GenericIO", layout.cell, [f"{len(segments)} writers"])
    mass = None if particles.masses is None else "Msun/h"
    particles.units = Units("Mpc/h", mass, None, None, "HACC's comoving Mpc/h, since GenericIO names no units")
    return particles
