"""Gadget snapshots in the binary formats 1 and 2. Rows go by particle type, then by part."""

from __future__ import annotations

import functools
import itertools
import struct
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.io.readers.gadget_hdf5 import TYPE_NAMES
from hpcparticles.io.readers.parts import all_parts
from hpcparticles.io.readers.request import (
    Columns,
    Particles,
    Request,
    Segment,
    find_name,
    particles_from,
    read_records,
)

_HEADER_BYTES = 256


class _Record(NamedTuple):
    offset: int
    size: int


class _Part(NamedTuple):
    path: Path
    order: str
    labelled: bool
    counts: tuple[int, ...]
    masses: tuple[float, ...]
    files: int
    side: float
    records: dict[str, _Record]

    def column(self, label: str, width: int, kinds: list[int], kind: int, first: int, stop: int) -> np.ndarray:
        """Rows of one type from a block that holds `kinds`. The width of a number follows from the block's length."""
        values = width * sum(self.counts[each] for each in kinds)
        if label not in self.records:
            raise InputError(f"{self.path.name} is truncated: it has no {label} block")
        offset, size = self.records[label]
        if size not in (4 * values, 8 * values):
            raise InputError(
                f"the header of {self.path.name} claims {values // width} particles, "
                f"which a {label} block of {size} bytes does not hold"
            )
        dtype = np.dtype((f"{self.order}{'u' if label == 'ID' else 'f'}{size // values}", (width,)))
        before = sum(self.counts[each] for each in kinds if each < kind)
        return read_records(self.path, offset, dtype, before + first, before + stop)


def byte_order(head: bytes) -> str | None:
    for order in "<>":
        size = struct.unpack(f"{order}I", head[:4].ljust(4, b"\1"))[0]
        if size == _HEADER_BYTES or (size == 8 and head[4:8] == b"HEAD"):
            return order
    return None


def has_other_header(head: bytes) -> bool:
    """Whether it starts with a short Fortran record, as Gadget-4's own binary format does."""
    sizes = struct.unpack("<I", head[:4].ljust(4)) + struct.unpack(">I", head[:4].ljust(4))
    return any(40 <= size <= 1024 and head[4 + size : 8 + size] == head[:4] for size in sizes)


def _next_record(stream: IO[bytes], order: str, name: str) -> _Record | None:
    guard = stream.read(4)
    if not guard:
        return None
    record = _Record(stream.tell(), struct.unpack(f"{order}I", guard.ljust(4))[0])
    stream.seek(record.size, 1)
    if stream.read(4) != guard:
        raise InputError(f"{name} is truncated or damaged in the record at byte {record.offset - 4}")
    return record


def _scan(path: Path) -> _Part:
    with path.open("rb") as stream:
        head = stream.read(8)
        order, labelled = byte_order(head), head[4:8] == b"HEAD"
        if order is None:
            raise InputError(f"the part {path.name} is not a Gadget binary file")
        stream.seek(0)
        found = list(itertools.islice(iter(lambda: _next_record(stream, order, path.name), None), 200))

        def content(record: _Record, size: int) -> bytes:
            stream.seek(record.offset)
            return stream.read(size)

        if len(found) <= labelled or found[labelled].size != _HEADER_BYTES:
            raise InputError("its header is not the 256-byte one; for Gadget-4, write HDF5 or the legacy header")
        header = content(found[labelled], _HEADER_BYTES)
        counts, masses = struct.unpack_from(f"{order}6I", header), struct.unpack_from(f"{order}6d", header, 24)
        if labelled:
            records = {
                content(label, 4).decode("latin-1").strip(): record for label, record in zip(found[::2], found[1::2])
            }
        else:
            has_masses = any(count and not mass for count, mass in zip(counts, masses))
            records = dict(zip(["HEAD", "POS", "VEL", "ID", *["MASS"] * has_masses, "U", "RHO"], found))
    files, box = struct.unpack_from(f"{order}id", header, 124)
    return _Part(path, order, labelled, counts, masses, files, box, records)


def _read_rows(request: Request, part: _Part, kind: int, first: int, stop: int) -> Columns:
    everyone, place = list(range(6)), (kind, first, stop)
    columns = {"positions": part.column("POS", 3, everyone, *place)}
    if part.masses[kind]:
        columns["masses"] = np.full(stop - first, part.masses[kind])
    else:
        columns["masses"] = part.column("MASS", 1, [each for each in everyone if not part.masses[each]], *place)[:, 0]
    others = [label for label in part.records if label not in ("HEAD", "POS", "VEL", "ID", "MASS")]
    gas_only = [
        label for label in others if part.records[label].size < 4 * sum(part.counts) or label in ("U", "RHO", "HSML")
    ]
    names = ["vx", "vy", "vz", "ID", *(label for label in others if kind == 0 or label not in gas_only)]
    for field in request.fields:
        name = find_name(field, names, f"particle type {kind} (see --types)")
        if name in names[:3]:
            columns[field] = part.column("VEL", 3, everyone, *place)[:, names.index(name)]
        else:
            columns[field] = part.column(name, 1, [0] if name in gas_only else everyone, *place)[:, 0]
    return columns


def read_gadget_binary(request: Request) -> Particles:
    request.allow("Gadget binary", "types")
    parts = (
        [_scan(path) for path in all_parts(request.path, _scan(request.path).files)] if request.comm.rank == 0 else None
    )
    parts = request.comm.broadcast(parts)
    for part in parts:
        # This checks the counts against the blocks before anything is sized by them.
        if any(part.counts):
            part.column("POS", 3, list(range(6)), 0, 0, 0)
    present = {kind for part in parts for kind in range(6) if part.counts[kind]}
    kinds = request.chosen_types(TYPE_NAMES | {str(kind): kind for kind in range(6)}, present)
    segments = [
        Segment(part.counts[kind], functools.partial(_read_rows, request, part, kind))
        for kind in kinds
        for part in parts
    ]
    box = np.zeros(3), np.full(3, parts[0].side)
    return particles_from(request.assemble(segments), f"Gadget binary format {1 + parts[0].labelled}", box)
