"""HACC's GenericIO, in one file or in parts, NAME#N. Rows go by part, then by writer."""

from __future__ import annotations

import functools
import glob
import math
import re
from pathlib import Path

import numpy as np

from hpcparticles.data.particles import Particles, RowIndex
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.generic_io_layout import AXIS_FLAGS, Layout, scan
from hpcparticles.inputs.readers.named_arrays import name_and_column, per_particle
from hpcparticles.inputs.readers.request import (
    CHUNK_ROWS,
    Columns,
    ReadRequest,
    Segment,
    find_name,
    first_of,
    particles_from,
)

_DRIFT = 0.125  # of a writer's region, by which its particles may have left it


def _parts(path: Path) -> list[Layout]:
    """All the parts of the output that a file belongs to."""
    named = scan(path)
    is_map = named.variables[0].name.startswith("$")
    writers = math.prod(named.dims.tolist())
    if not is_map and len(named.rows) >= writers:
        return [named]
    base = re.sub(r"#\d+$", "", path.name)
    suffixes = [each.name[len(base) + 1 :] for each in path.parent.glob(f"{glob.escape(base)}#*")]
    parts = [scan(path.with_name(f"{base}#{suffix}")) for suffix in sorted(filter(str.isdecimal, suffixes), key=int)]
    if not is_map and base == path.name:
        parts = [named]
    found = sum(len(part.rows) for part in parts)
    if found != writers:
        raise InputError(
            f"the parts {base}#N of this GenericIO output have {found} of its {writers} writers; "
            "put every part in this folder"
        )
    return parts


def _read_rows(request: ReadRequest, part: Layout, writer: int, first: int, stop: int) -> Columns:
    names = [variable.name for variable in part.variables]

    def column(name: str) -> np.ndarray:
        base = find_name(name_and_column(name)[0], names)
        rows = part.read(writer, names.index(base), first, stop)
        return per_particle({base: rows}, name, len(rows), slice(0, len(rows)))

    flagged = {flag: each.name for each in reversed(part.variables) for flag in AXIS_FLAGS if each.flags & flag}
    axes = [flagged.get(flag, axis) for flag, axis in zip(AXIS_FLAGS, "xyz")]
    found = {"masses": first_of(["mass"], names), "ids": first_of(["id"], names) if request.ids else None}
    others = {key: name for key, name in found.items() if name} | request.kind_columns(names)
    others |= {field: field for field in request.fields}
    positions = np.column_stack([column(axis) for axis in axes])
    return {"positions": positions} | {key: column(name) for key, name in others.items()}


def _writer_index(parts: list[Layout]) -> RowIndex | None:
    """Each writer has one block of the box."""
    dims = parts[0].dims
    box = parts[0].box
    coordinates = np.concatenate([part.coordinates for part in parts])
    if len(np.unique(coordinates, axis=0)) < len(coordinates) or not ((coordinates >= 0) & (coordinates < dims)).all():
        return None
    lo, hi = (box.origin + (coordinates + step) * box.edges.diagonal() / dims for step in (-_DRIFT, 1 + _DRIFT))
    return RowIndex(np.concatenate([part.rows for part in parts]), lo, hi)


def read_generic_io(request: ReadRequest) -> Particles:
    request.allow("GenericIO")
    parts = request.comm.broadcast(_parts(request.path) if request.comm.rank == 0 else None)
    if request.types is not None:
        request = request.at_once()
    segments = [
        Segment(rows, functools.partial(_read_rows, request, part, writer), 2 * CHUNK_ROWS)
        for part in parts
        for writer, rows in enumerate(part.rows.tolist())
    ]
    if request.deferred:
        request.deferred.index = functools.partial(_writer_index, parts)
    notes = [f"{len(segments)} writers in {len(parts)} parts" if len(parts) > 1 else f"{len(segments)} writers"]
    particles = particles_from(request.assemble(segments), "HACC GenericIO", parts[0].box, notes)
    mass = None if particles.masses is None else "Msun/h"
    particles.units = Units("Mpc/h", mass, None, None, "HACC's comoving Mpc/h, since GenericIO names no units")
    return particles
