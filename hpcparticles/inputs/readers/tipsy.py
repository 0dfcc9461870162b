"""Tipsy snapshots: gas, then dark matter, then stars."""

from __future__ import annotations

import functools
import struct

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.gadget_gas import TEMPERATURE, require_gas
from hpcparticles.inputs.readers.request import (
    CHUNK_ROWS,
    TYPES,
    Columns,
    ReadRequest,
    Segment,
    find_name,
    particles_from,
    read_records,
    require_size,
)

_COMMON = ("mass", "x", "y", "z", "vx", "vy", "vz")
_RECORDS = (
    (*_COMMON, "rho", "temp", "eps", "metals", "phi"),
    (*_COMMON, "eps", "phi"),
    (*_COMMON, "metals", "tform", "eps", "phi"),
)
_HEADER_BYTES = 32
_UNPADDED_HEADER_BYTES = 28  # only native files of old machines have it
_TYPE_NAMES = {"gas": 0, "dark": 1, "dm": 1, "star": 2, "stars": 2}


def byte_order(head: bytes) -> str | None:
    for order in "<>" if len(head) >= _UNPADDED_HEADER_BYTES else "":
        total, dims, *counts = struct.unpack_from(f"{order}5I", head, 8)
        if dims == 3 and total == sum(counts):
            return order
    return None


def read_tipsy(request: ReadRequest, head: bytes) -> Particles:
    request.allow("tipsy", "types")
    order = byte_order(head)
    counts = struct.unpack_from(f"{order}3I", head, 16)
    sizes = [4 * count * len(names) for count, names in zip(counts, _RECORDS)]
    require_size(request.path, _UNPADDED_HEADER_BYTES + sum(sizes))
    header = request.path.stat().st_size - sum(sizes)
    if header != _HEADER_BYTES and (header, order) != (_UNPADDED_HEADER_BYTES, "<"):
        raise InputError(
            "its size does not match its header; it is damaged, or tipsy with double precision, which is not supported"
        )

    def read_rows(kind: int, first: int, stop: int) -> Columns:
        names = _RECORDS[kind]
        rows = read_records(request.path, header + sum(sizes[:kind]), (f"{order}f4", (len(names),)), first, stop)
        places: dict[str, slice | int] = {"positions": slice(1, 4), "masses": 0}
        numbered = {"type": np.full(stop - first, kind)} if "type" in request.fields else {}
        for field in request.fields:
            if field == TEMPERATURE:
                require_gas(kind)
                places[field] = names.index("temp")
            elif field not in numbered:
                places[field] = names.index(find_name(field, names, f"particle type {kind} (see `types`)"))
        if request.ids and len(kinds) > 1:
            numbered[TYPES] = np.full(stop - first, kind, np.int8)
        return {name: rows[:, place] for name, place in places.items()} | numbered

    kinds = request.chosen_types(_TYPE_NAMES, [kind for kind in range(3) if counts[kind]])
    segments = [Segment(counts[kind], functools.partial(read_rows, kind), CHUNK_ROWS // 4) for kind in kinds]
    particles = particles_from(request.assemble(segments), "tipsy")
    particles.field_units = {name: "K" for name in request.fields if name in (TEMPERATURE, "temp")}
    particles.parameters["time"] = struct.unpack_from(f"{order}d", head)[0]
    return particles
