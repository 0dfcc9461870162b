"""Gadget, AREPO and SWIFT snapshots in HDF5. Rows go by particle type, then by part."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import re
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.io.readers.gadget_units import gadget_units
from hpcparticles.io.readers.named_arrays import per_particle, require_stored
from hpcparticles.io.readers.parts import all_parts
from hpcparticles.io.readers.request import Cell, Columns, Particles, Request, Segment, first_of, particles_from
from hpcparticles.io.reading import open_hdf5
from hpcparticles.units import Units, length_name, mass_name

FORMAT = "Gadget HDF5"
_MASS_NAMES = ("Masses", "Mass", "DynamicalMasses")
_SMOOTHING_NAMES = ("smoothinglength", "smoothinglengths", "subfindhsml", "stellarhsml")
TYPE_NAMES = {"gas": 0, "dark": 1, "dm": 1, "stars": 4, "star": 4, "bh": 5}


def is_snapshot(file: h5py.File) -> bool:
    return "Header" in file and (
        "NumPart_ThisFile" in file["Header"].attrs or any(name.startswith("PartType") for name in file)
    )


def _header_values(file: h5py.File, name: str, default: int | tuple[()] = ()) -> np.ndarray:
    return np.ravel(file["Header"].attrs.get(name, default))


def _setting(file: h5py.File, *names: str) -> float | None:
    """A number from whichever group a code keeps it in. An option that is only defined counts as 1."""
    for group in ("Header", "Parameters", "Units", "Config", "RuntimePars", "HydroScheme"):
        for name in set(names) & set(file[group].attrs if group in file else ()):
            value = np.ravel(file[group].attrs[name])[:1].tolist()
            with contextlib.suppress(ValueError, TypeError):
                return float(value[0]) if value and value[0] not in (b"", "") else 1.0
    return None


def _cell(file: h5py.File) -> Cell | None:
    sides = _header_values(file, "BoxSize").astype(float)
    if len(sides) not in (1, 3):
        return None
    if len(sides) == 1:
        # AREPO stretches the box, and Gadget-4 shrinks it.
        sides = sides * [
            (_setting(file, f"LONG_{axis}") or 1) / 2 ** (_setting(file, f"LONG_{axis}_BITS") or 0) for axis in "XYZ"
        ]
    periodic = _setting(file, "PeriodicBoundariesOn", "InitialConditions:periodic", "PERIODIC")
    return Cell.upright(np.zeros(3), sides, (True,) * 3 if periodic else None)


def _units(file: h5py.File) -> Units:
    centimeters, grams = _setting(file, "Unit length in cgs (U_L)"), _setting(file, "Unit mass in cgs (U_M)")
    if centimeters and grams:  # SWIFT
        return Units(length_name(centimeters), mass_name(grams), None, _setting(file, "Scale-factor") or 1.0)
    comoving = _setting(file, "ComovingIntegrationOn")
    return gadget_units(
        _setting(file, "UnitLength_in_cm"),
        _setting(file, "UnitMass_in_g"),
        _setting(file, "HubbleParam"),
        None if comoving is None else bool(comoving),
        _setting(file, "Time") or 0,
        _setting(file, "Redshift") or 0,
    )


class _Group(NamedTuple):
    """What one part has of one particle type."""

    length: int
    has_masses: bool
    has_ids: bool


def _groups(path: Path, virtual: bool) -> dict[int, _Group]:
    try:
        file = open_hdf5(path)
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
        table = _header_values(file, "MassTable")
        return {
            kind: _Group(
                count,
                bool(set(_MASS_NAMES) & set(groups[kind])) or (kind < len(table) and table[kind] > 0),
                "ParticleIDs" in groups[kind],
            )
            for kind, count in counts.items()
            if count
        }


def _read_rows(request: Request, path: Path, kind: int, first: int, stop: int) -> Columns:
    with open_hdf5(path) as file:
        group, rows = file[f"PartType{kind}"], slice(first, stop)
        coordinates, table = group["Coordinates"], _header_values(file, "MassTable")
        if coordinates.shape[1:] != (3,) or coordinates.dtype.kind != "f":
            raise InputError(
                f"{coordinates.name} must be floating point of shape (N, 3), "
                f"not {coordinates.dtype} of shape {coordinates.shape}"
            )
        require_stored(coordinates)
        datasets = {name: item for name, item in group.items() if isinstance(item, h5py.Dataset)}
        columns = {name: _field(file, kind, datasets, name, rows) for name in request.fields}
        if request.ids:
            columns["ids"] = per_particle(datasets, "ParticleIDs", len(coordinates), rows)
        if stored := next((name for name in _MASS_NAMES if name in datasets), None):
            require_stored(datasets[stored])
            masses = per_particle(datasets, stored, len(coordinates), rows)
        else:
            masses = np.broadcast_to(float(table[kind]) or 1.0 if kind < len(table) else 1.0, stop - first)
        return {"positions": coordinates[rows], "masses": masses, **columns}


def _field(file: h5py.File, kind: int, datasets: dict[str, h5py.Dataset], name: str, rows: slice) -> np.ndarray:
    if name == "type":
        return np.full(rows.stop - rows.start, kind)
    stored = first_of(_SMOOTHING_NAMES, datasets) if name == "smoothing" else None
    values = per_particle(datasets, stored or name, len(datasets["Coordinates"]), rows, f"PartType{kind} (see --types)")
    return values * (_setting(file, "Kernel gamma") or 1) if stored else values


def read_snapshot(request: Request, file: h5py.File) -> Particles:
    request.allow(FORMAT, "types")
    virtual = bool(_header_values(file, "Virtual", 0)[0])
    scanned = None
    if request.comm.rank == 0:
        paths = all_parts(request.path, 1 if virtual else int(_header_values(file, "NumFilesPerSnapshot", 1)[0]))
        scanned = [(path, _groups(path, virtual)) for path in paths]
    parts = request.comm.broadcast(scanned)
    present = {kind for _, groups in parts for kind in groups}
    kinds = request.chosen_types(TYPE_NAMES | {str(kind): kind for kind in range(6)}, present)
    chosen = [(path, kind, groups[kind]) for kind in kinds for path, groups in parts if kind in groups]
    if massless := [kind for _, kind, group in chosen if not group.has_masses]:
        if len(massless) < len(chosen):
            raise InputError(
                f"PartType{massless[0]} has no Masses and no entry in MassTable; leave it out with --types"
            )
        request.doubts.append("it has no masses, so each particle is given mass 1")
    request = dataclasses.replace(request, ids=request.ids and all(group.has_ids for _, _, group in chosen))
    segments = [
        Segment(group.length, functools.partial(_read_rows, request, path, kind)) for path, kind, group in chosen
    ]
    notes = [f"particle types {', '.join(map(str, kinds))}" + f" from {len(parts)} parts" * (len(parts) > 1)]
    absent = [kind for kind, total in enumerate(_header_values(file, "NumPart_Total")) if total and kind not in present]
    notes += [
        f"the header counts particles of type {kind}, but the file has no coordinates for them" for kind in absent
    ]
    particles = particles_from(request.assemble(segments), FORMAT, _cell(file), notes)
    particles.units = None if massless else _units(file)
    return particles
