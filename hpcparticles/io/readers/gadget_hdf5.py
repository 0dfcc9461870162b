"""Gadget, AREPO and SWIFT snapshots in HDF5. Rows go by particle type, then by part."""

from __future__ import annotations

import functools
import re
from pathlib import Path

import h5py
import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.io.readers.arrays import per_particle, require_stored
from hpcparticles.io.readers.parts import all_parts
from hpcparticles.io.readers.request import Columns, Particles, Request, Segment, particles_from

FORMAT = "Gadget HDF5"
TYPE_NAMES = {"gas": 0, "dark": 1, "dm": 1, "stars": 4, "star": 4, "bh": 5}


def is_snapshot(file: h5py.File) -> bool:
    return "Header" in file and (
        "NumPart_ThisFile" in file["Header"].attrs or any(name.startswith("PartType") for name in file)
    )


def _header_values(file: h5py.File, name: str, default: int | tuple[()] = ()) -> np.ndarray:
    return np.ravel(file["Header"].attrs.get(name, default))


def _counts(path: Path, virtual: bool) -> dict[int, int]:
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise InputError(f"the part {path.name} cannot be read: {error}") from None
    with file:
        groups = {int(match[1]): file[name] for name in file if (match := re.fullmatch(r"PartType(\d+)", name))}
        counts = {kind: len(group["Coordinates"]) for kind, group in groups.items() if "Coordinates" in group}
        for kind, claimed in enumerate([] if virtual else _header_values(file, "NumPart_ThisFile")):
            # Cut-outs often keep the header and drop a whole type's coordinates; too few rows mean damage.
            if claimed > counts.get(kind, claimed):
                raise InputError(
                    f"the header of {path.name} claims {claimed} particles of type {kind}, and it has {counts[kind]}"
                )
        return {kind: count for kind, count in counts.items() if count}


def _read_rows(request: Request, path: Path, kind: int, first: int, stop: int) -> Columns:
    with h5py.File(path, "r") as file:
        group, rows, where = file[f"PartType{kind}"], slice(first, stop), f"PartType{kind} (see --types)"
        coordinates, table = group["Coordinates"], _header_values(file, "MassTable")
        if coordinates.shape[1:] != (3,) or coordinates.dtype.kind != "f":
            raise InputError(
                f"{coordinates.name} must be floating point of shape (N, 3), "
                f"not {coordinates.dtype} of shape {coordinates.shape}"
            )
        require_stored(coordinates)
        datasets = {name: item for name, item in group.items() if isinstance(item, h5py.Dataset)}
        columns = {name: per_particle(datasets, name, len(coordinates), rows, where) for name in request.fields}
        stored = next((name for name in ("Masses", "DynamicalMasses") if name in datasets), None)
        if stored:
            require_stored(datasets[stored])
            masses = per_particle(datasets, stored, len(coordinates), rows)
        elif kind < len(table) and table[kind] > 0:
            masses = np.full(stop - first, table[kind])
        else:
            raise InputError(f"PartType{kind} has no Masses and no entry in MassTable; leave it out with --types")
        return {"positions": coordinates[rows], "masses": masses, **columns}


def read_snapshot(request: Request, file: h5py.File) -> Particles:
    request.allow(FORMAT, "types")
    virtual = bool(_header_values(file, "Virtual", 0)[0])
    parts = None
    if request.comm.rank == 0:
        paths = all_parts(request.path, 1 if virtual else int(_header_values(file, "NumFilesPerSnapshot", 1)[0]))
        parts = [(path, _counts(path, virtual)) for path in paths]
    parts = request.comm.broadcast(parts)
    present = {kind for _, counts in parts for kind in counts}
    kinds = request.chosen_types(TYPE_NAMES | {str(kind): kind for kind in range(6)}, present)
    segments = [
        Segment(counts[kind], functools.partial(_read_rows, request, path, kind))
        for kind in kinds
        for path, counts in parts
        if kind in counts
    ]
    sides = _header_values(file, "BoxSize").astype(float)
    box = (np.zeros(3), sides * np.ones(3)) if len(sides) in (1, 3) else None
    notes = [f"particle types {', '.join(map(str, kinds))}" + f" from {len(parts)} parts" * (len(parts) > 1)]
    absent = [kind for kind, total in enumerate(_header_values(file, "NumPart_Total")) if total and kind not in present]
    notes += [
        f"the header counts particles of type {kind}, but the file has no coordinates for them" for kind in absent
    ]
    return particles_from(request.assemble(segments), FORMAT, box, notes)
