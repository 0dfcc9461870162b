"""HACC's GenericIO, in one file or in parts, NAME#N. Rows go by part, then by writer."""

from __future__ import annotations

import dataclasses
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


def _parts(path: Path) -> tuple[list[Layout], str]:
    """All the parts of the output that a file belongs to, or else that file and what is missing."""
    named = scan(path)
    is_map, writers = named.variables[0].name.startswith("$"), math.prod(named.dims.tolist())
    if not is_map and len(named.rows) >= writers:
        return [named], ""
    base = re.sub(r"#\d+$", "", path.name)
    numbered = [each for each in path.parent.glob(f"{glob.escape(base)}#*") if each.name[len(base) + 1 :].isdecimal()]
    parts = [scan(each) for each in sorted(numbered, key=lambda each: int(each.name[len(base) + 1 :]))]
    found = sum(len(part.rows) for part in parts)
    if parts and found == writers and (is_map or base != path.name):
        return parts, ""
    if is_map:
        raise InputError(
            f"it is the map of a GenericIO output, whose parts {base}#N have {found} of its {writers} writers"
        )
    return [named], f"it is one part, with {len(named.rows)} of {writers} writers; the other parts {base}#N are missing"


def _read_rows(request: ReadRequest, part: Layout, writer: int, first: int, stop: int) -> Columns:
    names = [variable.name for variable in part.variables]

    def column(name: str) -> np.ndarray:
        base, _, entry = name.rpartition(":") if name.rpartition(":")[2].isdecimal() else (name, "", "")
        rows = part.read(writer, names.index(find_name(base, names)), first, stop)
        if int(entry or 0) >= rows.shape[1] or (rows.shape[1] > 1 and not entry):
            raise InputError(f"{base} has {rows.shape[1]} columns; choose one, from {base}:0 on")
        return rows[:, int(entry or 0)]

    axes = [
        next((each.name for each in part.variables if each.flags & flag), axis) for flag, axis in zip(AXIS_FLAGS, "xyz")
    ]
    found = {"masses": first_of(["mass"], names), "ids": first_of(["id"] * request.ids, names)}
    others = {key: name for key, name in found.items() if name} | request.kind_columns(names)
    others |= {field: field for field in request.fields}
    return {"positions": np.column_stack([column(axis) for axis in axes])} | {
        key: column(name) for key, name in others.items()
    }


def _writer_index(parts: list[Layout]) -> RowIndex | None:
    """Each writer has one brick of the box."""
    dims, cell = parts[0].dims, parts[0].cell
    coordinates = np.concatenate([part.coordinates for part in parts])
    if len(np.unique(coordinates, axis=0)) < len(coordinates) or not ((coordinates >= 0) & (coordinates < dims)).all():
        return None
    lo, hi = (cell.origin + (coordinates + step) * cell.edges.diagonal() / dims for step in (-_DRIFT, 1 + _DRIFT))
    return RowIndex(np.concatenate([part.rows for part in parts]), lo, hi)


def read_generic_io(request: ReadRequest) -> Particles:
    request.allow("GenericIO")
    parts, missing = request.comm.broadcast(_parts(request.path) if request.comm.rank == 0 else None)
    request.doubts.extend([missing] * bool(missing))
    request = dataclasses.replace(request, deferred=request.deferred if request.types is None else None)
    segments = [
        Segment(rows, functools.partial(_read_rows, request, part, writer), 2 * CHUNK_ROWS)
        for part in parts
        for writer, rows in enumerate(part.rows.tolist())
    ]
    if request.deferred:
        request.deferred.index = functools.partial(_writer_index, parts)
    notes = [f"{len(segments)} writers" + f" in {len(parts)} parts" * (len(parts) > 1)]
    particles = particles_from(request.assemble(segments), "HACC GenericIO", parts[0].cell, notes)
    mass = None if particles.masses is None else "Msun/h"
    particles.units = Units("Mpc/h", mass, None, None, "HACC's comoving Mpc/h, since GenericIO names no units")
    return particles
