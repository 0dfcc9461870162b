"""Gadget snapshots in the binary formats 1 and 2. Rows go by particle type, then by part."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import os
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.gadget_gas import TEMPERATURE, Gas, require_gas
from hpcparticles.inputs.readers.gadget_hdf5 import TYPE_NAMES
from hpcparticles.inputs.readers.gadget_records import LEGACY_BYTES, Header, parse_header
from hpcparticles.inputs.readers.gadget_units import KILOMETER, GadgetSettings, apply_what_masses_prove, total_mass
from hpcparticles.inputs.readers.parts import all_parts, require_all_particles
from hpcparticles.inputs.readers.request import (
    ALL_ROWS,
    CHUNK_ROWS,
    TYPES,
    Columns,
    FileBox,
    ReadRequest,
    Segment,
    find_name,
    particles_from,
    read_records,
)

_MOST_HEADER_BYTES = 1024
_GUARD_RANGE = 1 << 32
_MOST_RECORDS = 200
_EVERYONE = tuple(range(16))
_GAS = (0,)
_STARS = (4,)
_KNOWN_BLOCKS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("U", "RHO", "NE", "NH", "HSML", "SFR", "ENDT", "TEMP", "VOL"), _GAS),
    **dict.fromkeys(("POT", "TSTP"), _EVERYONE),
    "AGE": _STARS,
    "Z": _GAS + _STARS,
}


class _Record(NamedTuple):
    offset: int
    size: int


class _Part(NamedTuple):
    path: Path
    order: str
    labelled: bool
    counts: tuple[int, ...]
    totals: tuple[int, ...]
    masses: tuple[float, ...]
    files: int
    side: float
    settings: GadgetSettings
    records: dict[str, _Record]

    def column(self, label: str, width: int, kinds: Sequence[int], kind: int, first: int, stop: int) -> np.ndarray:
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

    def masses_of(self, kind: int, first: int, stop: int) -> np.ndarray:
        if self.masses[kind]:
            return np.broadcast_to(self.masses[kind], stop - first)
        return self.column("MASS", 1, [each for each in _EVERYONE if not self.masses[each]], kind, first, stop)[:, 0]

    def holders(self, label: str) -> Sequence[int]:
        """The types that a block of one number a particle covers. Its numbers are as wide as the velocities'."""
        size = self.records[label].size
        width = self.records.get("VEL", self.records["POS"]).size // (3 * sum(self.counts))
        choices = [_KNOWN_BLOCKS[label]] if label in _KNOWN_BLOCKS else []
        for number_bytes in (width, 8 if width == 4 else 4):
            for kinds in [*choices, _EVERYONE, _GAS, _GAS + _STARS, _STARS]:
                if size == number_bytes * sum(self.counts[kind] for kind in kinds):
                    return kinds
        return ()


def byte_order(head: bytes) -> str | None:
    for order in "<>":
        size = struct.unpack(f"{order}I", head[:4].ljust(4, b"\1"))[0]
        is_header = size <= _MOST_HEADER_BYTES and head[4 + size : 8 + size] == head[:4]
        if (
            size == LEGACY_BYTES
            or (size == 8 and head[4:8] == b"HEAD")
            or (is_header and parse_header(head[4 : 4 + size], order))
        ):
            return order
    return None


def has_other_header(head: bytes) -> bool:
    """Whether it starts with a short Fortran record."""
    sizes = struct.unpack("<I", head[:4].ljust(4)) + struct.unpack(">I", head[:4].ljust(4))
    return any(40 <= size <= 1024 and head[4 + size : 8 + size] == head[:4] for size in sizes)


def _next_record(
    stream: IO[bytes], order: str, name: str, counts: Sequence[int] = (), vectors: bool = False
) -> _Record | None:
    """The guards of a record over 4 GiB wrap. Lengths that suit the particle counts are tried first."""
    guard = stream.read(4)
    if not guard:
        return None
    offset = stream.tell()
    end = os.fstat(stream.fileno()).st_size
    sizes = range(struct.unpack(f"{order}I", guard.ljust(4))[0], end - offset - 3, _GUARD_RANGE)
    if len(sizes) > 1:
        totals = {
            sum(some) for length in range(1, 7) for some in itertools.combinations(filter(None, counts), length)
        } - {0}
        likely = {total * width for total in totals for width in ((12, 24) if vectors else (4, 8))}
        sizes = sorted(sizes, key=lambda size: size not in likely)  # type: ignore[assignment]
    for size in sizes:
        stream.seek(offset + size)
        if stream.read(4) == guard:
            return _Record(offset, size)
    raise InputError(f"{name} is truncated or damaged in the record at byte {offset - 4}")


def _usual_labels(header: Header) -> list[str]:
    """Format 1 has its blocks in this order."""
    labels = ["HEAD", "POS", "VEL", "ID"]
    if any(count and not mass for count, mass in zip(header.counts, header.masses)):
        labels.append("MASS")
    if header.counts[0]:
        labels += ["U", "RHO", "NE", "NH", "HSML"] if header.cooling else ["U", "RHO", "HSML"]
    return labels


def _scan(path: Path) -> _Part:
    with path.open("rb") as stream:
        head = stream.read(2 * _MOST_HEADER_BYTES)
        order = byte_order(head)
        labelled = head[4:8] == b"HEAD"
        if order is None:
            raise InputError(f"the part {path.name} is not a Gadget binary file")
        stream.seek(0)

        def content(record: _Record, size: int) -> bytes:
            return os.pread(stream.fileno(), size, record.offset)

        found = list(itertools.islice(iter(lambda: _next_record(stream, order, path.name), None), 1 + labelled))
        is_short = len(found) > labelled and found[labelled].size <= _MOST_HEADER_BYTES
        header = parse_header(content(found[labelled], found[labelled].size), order) if is_short else None
        if header is None:
            raise InputError("its header is neither Gadget-2's of 256 bytes nor Gadget-4's")
        absent = (0,) * (len(_EVERYONE) - len(header.counts))
        counts = header.counts + absent
        totals = header.totals + absent
        masses = header.masses + absent
        while len(found) < _MOST_RECORDS:
            is_label = labelled and len(found) % 2 == 0
            record = _next_record(stream, order, path.name, () if is_label else counts, len(found) < 3 * (1 + labelled))
            if record is None:
                break
            found.append(record)
        if labelled:
            records = {
                content(label, 4).decode("latin-1").strip(): record for label, record in zip(found[::2], found[1::2])
            }
        else:
            records = dict(zip(_usual_labels(header), found))
    return _Part(path, order, labelled, counts, totals, masses, header.files, header.side, header.settings, records)


def _temperatures(part: _Part, kind: int, first: int, stop: int) -> np.ndarray:
    require_gas(kind)
    stored = [label for label in ("TEMP", "U", "NE") if label in part.records]
    if not {"TEMP", "U"} & set(stored):
        raise InputError("it has neither a block TEMP nor a block U, so it gives no temperature")
    values = {label: part.column(label, 1, _GAS, kind, first, stop)[:, 0] for label in stored}
    return values["TEMP"] if "TEMP" in values else Gas(KILOMETER**2).temperature(values["U"], values.get("NE"))


def _read_rows(request: ReadRequest, several_types: bool, part: _Part, kind: int, first: int, stop: int) -> Columns:
    place = kind, first, stop
    columns = {"positions": part.column("POS", 3, _EVERYONE, *place), "masses": part.masses_of(*place)}
    if request.ids:
        columns["ids"] = part.column("ID", 1, _EVERYONE, *place)[:, 0]
    if request.ids and several_types:
        columns[TYPES] = np.full(stop - first, kind, np.int8)
    for field in request.fields:
        if field == TEMPERATURE:
            columns[field] = _temperatures(part, *place)
            continue
        others = [label for label in part.records if label not in ("HEAD", "POS", "VEL", "ID", "MASS")]
        names = ["vx", "vy", "vz", "ID", "type", *(label for label in others if kind in part.holders(label))]
        name = find_name("HSML" if field == "smoothing" else field, names, f"particle type {kind} (see `types`)")
        if name in names[:3]:
            columns[field] = part.column("VEL", 3, _EVERYONE, *place)[:, names.index(name)]
        elif name == "type":
            columns[field] = np.full(stop - first, kind)
        else:
            columns[field] = part.column(name, 1, _EVERYONE if name == "ID" else part.holders(name), *place)[:, 0]
    return columns


def read_gadget_binary(request: ReadRequest) -> Particles:
    request.allow("Gadget binary", "types")
    comm = request.comm
    parts = comm.broadcast(
        [_scan(path) for path in all_parts(request.path, _scan(request.path).files)] if comm.rank == 0 else None
    )
    request = dataclasses.replace(
        request, ids=request.ids and all("ID" in part.records for part in parts if any(part.counts))
    )
    # A glass has one type, and ends with its ids.
    glass = all(
        len(part.records) == 4 and not any(part.masses) and np.count_nonzero(part.counts) == 1 for part in parts
    )
    notes = []
    if glass:
        notes.append("it has no masses, so each particle has mass 1")
        parts = [part._replace(masses=(1.0,) * len(_EVERYONE)) for part in parts]
    for part in parts:
        # This checks the counts against the blocks before anything is sized by them.
        if any(part.counts):
            part.column("POS", 3, _EVERYONE, 0, 0, 0)
    present = {kind for part in parts for kind in _EVERYONE if part.counts[kind]}
    kinds = request.chosen_types(TYPE_NAMES | {str(kind): kind for kind in range(6)}, present)
    found = [sum(part.counts[kind] for part in parts) for kind in _EVERYONE]
    if all(count <= total <= 1e5 * count for count, total in zip(found, parts[0].totals)):  # else they are garbage
        notes += require_all_particles(request.path, len(parts), parts[0].totals, found)
    step = ALL_ROWS if len(kinds) == len(parts) == 1 and parts[0].order == "<" else 4 * CHUNK_ROWS
    segments = [
        Segment(part.counts[kind], functools.partial(_read_rows, request, len(kinds) > 1, part, kind), step)
        for kind in kinds
        for part in parts
    ]
    box = FileBox.upright(np.zeros(3), np.full(3, parts[0].side))
    format = "Gadget binary format 2" if parts[0].labelled else "Gadget binary format 1"
    particles = particles_from(request.assemble(segments), format, box, notes)
    if not glass:
        particles.units = parts[0].settings.units
        particles.field_units = {
            name: parts[0].settings.velocity_unit for name in request.fields if name.lower() in ("vx", "vy", "vz")
        }
        known = {TEMPERATURE: "K", "u": parts[0].settings.energy_unit, "sfr": "Msun/yr"}
        particles.field_units |= {name: known[name.lower()] for name in request.fields if name.lower() in known}
        particles.parameters |= parts[0].settings.times(particles.units)
        masses = [
            [(part.counts[kind], functools.partial(part.masses_of, kind)) for part in parts if part.counts[kind]]
            for kind in present
        ]
        apply_what_masses_prove(particles, lambda: comm.broadcast(total_mass(masses) if comm.rank == 0 else None))
    return particles
