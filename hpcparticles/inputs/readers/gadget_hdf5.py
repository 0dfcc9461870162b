"""Gadget, AREPO and SWIFT snapshots in HDF5. Rows go by particle type, then by part."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.compressed import bytes_to_unpack, unpacked_once
from hpcparticles.inputs.readers.gadget_gas import TEMPERATURE, require_gas
from hpcparticles.inputs.readers.gadget_header import (
    MASS_NAMES,
    cell_of,
    claimed_totals,
    field_units_of,
    gas_of,
    header_values,
    integer_step,
    part_count,
    run_parameters,
    setting,
    units_of,
)
from hpcparticles.inputs.readers.gadget_units import apply_what_masses_prove, total_mass
from hpcparticles.inputs.readers.named_arrays import per_particle, require_stored
from hpcparticles.inputs.readers.parts import all_parts, require_all_particles
from hpcparticles.inputs.readers.request import (
    TYPES,
    Columns,
    ReadRequest,
    Segment,
    first_of,
    particles_from,
)
from hpcparticles.inputs.readers.swift_cells import cell_index
from hpcparticles.inputs.reading import open_hdf5

FORMAT = "Gadget HDF5"
_COORDINATE_NAMES = ("Coordinates", "IntCoordinates")
_VELOCITY_NAMES = ("velocities", "velocity")
_CELL_REACH = 2.5  # of the kernel of a moving-mesh cell, in radii of the sphere with its volume
_SMOOTHING_NAMES = ("smoothinglength", "smoothinglengths", "stellarhsml")
_DARK_MATTER_RADIUS = "SubfindHsml"  # it reaches the dark matter neighbors, so it suits no other type
_HYDROGEN_FIRST = ("gfm_metals", "elementmassfractions")  # the shares of the elements, in AREPO and in SWIFT
_GIZMO_SPECIES = 11  # at the least, where it follows any
_GAS_AND_STARS = (0, 4, 5)
TYPE_NAMES = {"gas": 0, "dark": 1, "dm": 1, "stars": 4, "star": 4, "bh": 5}


def is_snapshot(file: h5py.File) -> bool:
    return "Header" in file and (
        "NumPart_ThisFile" in file["Header"].attrs or any(name.startswith("PartType") for name in file)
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
        counts = {
            kind: len(group[name]) for kind, group in groups.items() for name in _COORDINATE_NAMES if name in group
        }
        for kind, claimed in enumerate([] if virtual else header_values(file, "NumPart_ThisFile")):
            # Cut-outs often keep the header and drop a whole type's coordinates; too few rows mean damage.
            if claimed > counts.get(kind, claimed):
                raise InputError(
                    f"the header of {path.name} claims {claimed} particles of type {kind}, and it has {counts[kind]}"
                )
        table = header_values(file, "MassTable")
        return {
            kind: _Group(
                count,
                bool(set(MASS_NAMES) & set(groups[kind])) or (kind < len(table) and table[kind] > 0),
                "ParticleIDs" in groups[kind],
            )
            for kind, count in counts.items()
            if count
        }


class _Rows:
    """Reads any type of any part. The last one stays open, since a view reads many short stretches of it."""

    def __init__(self, request: ReadRequest, several_types: bool) -> None:
        # Not the request itself: that refers to this, and the cycle would keep the file open.
        self.fields, self.ids, self.is_deferred = request.fields, request.ids, bool(request.deferred)
        self.several_types = several_types
        self._opened = Path(), -1

    def _open(self, path: Path, kind: int) -> None:
        # h5py closes the one before, once nothing refers to it.
        self.file = open_hdf5(path, stays_open=self.is_deferred)
        self.datasets = {
            name: item for name, item in self.file[f"PartType{kind}"].items() if isinstance(item, h5py.Dataset)
        }
        self.coordinates = self.datasets.get("Coordinates") or self.datasets["IntCoordinates"]
        whole = "Coordinates" not in self.datasets
        dtype_kind, description = ("u", "unsigned integers") if whole else ("f", "floating point")
        if self.coordinates.shape[1:] != (3,) or self.coordinates.dtype.kind != dtype_kind:
            raise InputError(
                f"{self.coordinates.name} must be {description} of shape (N, 3), "
                f"not {self.coordinates.dtype} of shape {self.coordinates.shape}"
            )
        self.step = integer_step(self.file, self.coordinates.dtype) if whole else None
        self.mass_name = next((name for name in MASS_NAMES if name in self.datasets), None)
        table = header_values(self.file, "MassTable")
        self.table_mass = float(table[kind]) or 1.0 if kind < len(table) else 1.0
        require_stored(self.coordinates)
        require_stored(self.datasets.get(self.mass_name or ""))
        if self.is_deferred:
            self.datasets = unpacked_once(self.datasets)
            self.coordinates = self.datasets["IntCoordinates" if whole else "Coordinates"]
        self._opened = path, kind

    def _column(self, name: str, rows: slice) -> np.ndarray:
        return per_particle(
            self.datasets, name, len(self.coordinates), rows, f"PartType{self._opened[1]} (see `types`)"
        )

    def _masses(self, rows: slice) -> np.ndarray:
        return (
            self._column(self.mass_name, rows)
            if self.mass_name
            else np.broadcast_to(self.table_mass, rows.stop - rows.start)
        )

    def _temperatures(self, rows: slice) -> np.ndarray:
        if stored := first_of((TEMPERATURE, "temperatures"), self.datasets):
            return self._column(stored, rows)
        require_gas(self._opened[1])
        energies = first_of(("internalenergy", "internalenergies"), self.datasets) or "InternalEnergy"
        values = self._column(energies, rows)
        gas = gas_of(self.file, self.file[f"PartType0/{energies}"].attrs)
        widths = {name: each.shape[-1] for name, each in self.datasets.items() if len(each.shape) == 2}
        if shares := first_of(_HYDROGEN_FIRST, widths):
            gas = gas._replace(hydrogen=self._column(f"{shares}:0", rows).astype(float))
        elif widths.get("Metallicity", 0) >= _GIZMO_SPECIES:  # all metals, then helium
            others = self._column("Metallicity:0", rows).astype(float) + self._column("Metallicity:1", rows)
            gas = gas._replace(hydrogen=1 - others)
        electrons = first_of(("electronabundance",), self.datasets)
        return gas.temperature(values, self._column(electrons, rows) if electrons else None)

    def _field(self, name: str, rows: slice) -> np.ndarray:
        if name == "type":
            return np.full(rows.stop - rows.start, self._opened[1])
        if name.lower() == TEMPERATURE:
            return self._temperatures(rows)
        if name in ("vx", "vy", "vz") and (velocities := first_of(_VELOCITY_NAMES, self.datasets)):
            return self._column(f"{velocities}:{'xyz'.index(name[1])}", rows)
        if name == "smoothing" and (stored := first_of(_SMOOTHING_NAMES, self.datasets)):
            return self._column(stored, rows) * (setting(self.file, "Kernel gamma") or 1)
        is_dark = self._opened[1] not in _GAS_AND_STARS
        if name == "smoothing" and is_dark and _DARK_MATTER_RADIUS in self.datasets:
            return self._column(_DARK_MATTER_RADIUS, rows)
        if name == "smoothing" and "Density" in self.datasets:
            return _CELL_REACH * np.cbrt(3 / (4 * np.pi) * self._masses(rows) / self._column("Density", rows))
        return self._column(name, rows)

    def unpacking_bytes(self, path: Path, kind: int) -> int:
        self(path, kind, 0, 0)
        return bytes_to_unpack(self.datasets.values())

    def masses(self, path: Path, kind: int, first: int, stop: int) -> np.ndarray:
        if self._opened != (path, kind):
            self._open(path, kind)
        return self._masses(slice(first, stop))

    def __call__(self, path: Path, kind: int, first: int, stop: int) -> Columns:
        if self._opened != (path, kind):
            self._open(path, kind)
        rows = slice(first, stop)
        columns = {name: self._field(name, rows) for name in self.fields}
        if self.ids:
            columns["ids"] = self._column("ParticleIDs", rows)
        if self.ids and self.several_types:
            columns[TYPES] = np.full(stop - first, kind, np.int8)
        positions = self.coordinates[rows]
        return {"positions": positions * self.step if self.step else positions, "masses": self._masses(rows), **columns}


def _longest_parts(chosen: list[tuple[Path, int, _Group]]) -> list[tuple[Path, int]]:
    """For each particle type. Those have the largest chunks."""
    paths = {kind: path for path, kind, _ in sorted(chosen, key=lambda each: each[2].length)}
    return [(path, kind) for kind, path in paths.items()]


def read_snapshot(request: ReadRequest, file: h5py.File) -> Particles:
    request.allow(FORMAT, "types")
    virtual = bool(header_values(file, "Virtual", 0)[0])
    scanned = None
    if request.comm.rank == 0:
        paths = all_parts(request.path, 1 if virtual else part_count(file))
        scanned = [(path, _groups(path, virtual)) for path in paths]
    parts = request.comm.broadcast(scanned)
    present = {kind for _, groups in parts for kind in groups}
    kinds = request.chosen_types(TYPE_NAMES | {str(kind): kind for kind in range(6)}, present)
    chosen = [(path, kind, groups[kind]) for kind in kinds for path, groups in parts if kind in groups]
    notes = [f"particle types {', '.join(map(str, kinds))}"]
    if len(parts) > 1:
        notes[0] += f" from {len(parts)} parts"
    massless = [kind for _, kind, group in chosen if not group.has_masses]
    if 0 < len(massless) < len(chosen):
        raise InputError(f"PartType{massless[0]} has no Masses and no entry in MassTable; leave it out with `types`")
    if massless:
        notes.append("it has no masses, so each particle has mass 1")
    request = dataclasses.replace(request, ids=request.ids and all(group.has_ids for _, _, group in chosen))
    read_rows = _Rows(request, len(kinds) > 1)
    segments = [Segment(group.length, functools.partial(read_rows, path, kind)) for path, kind, group in chosen]
    totals = claimed_totals(file)
    found = [sum(group.length for _, each, group in chosen if each == kind) for kind in range(len(totals))]
    notes += require_all_particles(request.path, len(parts), totals, found)
    if request.deferred:
        numbers = {path: number for number, (path, _) in enumerate(parts)}
        stretches = [(numbers[path], kind, group.length) for path, kind, group in chosen]
        request.deferred.index = functools.partial(cell_index, parts[0][0], stretches)
    absent = [kind for kind, total in enumerate(totals) if total and kind not in present]
    notes += [
        f"the header counts particles of type {kind}, but the file has no coordinates for them" for kind in absent
    ]
    particles = particles_from(request.assemble(segments), FORMAT, cell_of(file), notes)
    if request.deferred:
        request.deferred.unpacking_bytes = max(read_rows.unpacking_bytes(*each) for each in _longest_parts(chosen))
    with open_hdf5(chosen[0][0]) as first:  # the part that was named may lack these types
        units = units_of(first, kinds, particles.notes)
        particles.field_units = field_units_of(first, chosen[0][1], request.fields, units)
        particles.parameters |= run_parameters(first, units)
    if not massless:
        particles.units = units
        apply_what_masses_prove(particles, functools.partial(_mass_of_all_types, request, parts))
    return particles


def _mass_of_all_types(request: ReadRequest, parts: list[tuple[Path, dict[int, _Group]]]) -> float:
    """Whichever types were asked for."""
    rows, by_type = _Rows(request, False), defaultdict(list)
    for path, groups in parts:
        for kind, group in groups.items():
            if group.has_masses:
                by_type[kind].append((group.length, functools.partial(rows.masses, path, kind)))
    return request.comm.broadcast(total_mass(list(by_type.values())) if request.comm.rank == 0 else None)
