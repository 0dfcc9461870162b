"""HDF5 of no particular layout, and our own results."""

from __future__ import annotations

import dataclasses
import json
import posixpath
from collections.abc import Mapping
from typing import Any

import h5py

from hpcparticles.data.particles import Particles
from hpcparticles.data.recording import recorded_domain, recorded_units
from hpcparticles.inputs.readers.column_units import astropy_units, state_units
from hpcparticles.inputs.readers.named_arrays import name_and_column, position_arrays, read_named, with_members
from hpcparticles.inputs.readers.packed_disks import read_packed_disks
from hpcparticles.inputs.readers.request import ReadRequest, first_of
from hpcparticles.inputs.saved_results import forget_unit_of_lost_masses, points_name, put_in_domain

_DESCRIPTION = ".__table_column_meta__"  # Astropy adds it to the name of a table


def datasets_in(file: h5py.File) -> dict[str, h5py.Dataset]:
    found: dict[str, h5py.Dataset] = {}
    file.visititems(
        lambda name, item: found.update({name: item} if isinstance(item, h5py.Dataset) and item.shape else {})
    )
    return found


def _read_with_units(request: ReadRequest, datasets: Mapping[str, h5py.Dataset]) -> Particles:
    axes = position_arrays(with_members(datasets), request.dataset)
    table = posixpath.dirname(axes[0])
    description = datasets.get(table + _DESCRIPTION)
    units = {} if description is None else astropy_units([line.decode() for line in description[:]])
    if not units:
        return read_named(request, datasets, "HDF5", is_sliceable=True)
    particles = read_named(request.at_once(), datasets, "HDF5")

    others = {name: units.get(name_and_column(name)[0].removeprefix(f"{table}/")) for name in request.fields}
    others["masses"] = units.get(first_of(("masses", "mass"), units) or "")
    state_units(particles, [units.get(posixpath.basename(axis)) for axis in axes], others, False)
    return particles


def read_hdf5(request: ReadRequest, file: h5py.File) -> Particles:
    datasets = datasets_in(file)
    if "format_version" not in file.attrs or "kind" not in file.attrs:
        if any(name.endswith(_DESCRIPTION) for name in datasets):
            return _read_with_units(request, datasets)
        return read_named(request, datasets, "HDF5", is_sliceable=True)
    kind = str(file.attrs["kind"])
    points = request.dataset or points_name(kind, datasets)
    is_whole_array = points != "poses"  # those are cut to their coordinates, once they have been read
    if (kind, points) == ("pack", "disks"):
        particles = read_packed_disks(request, file)
    else:
        request = dataclasses.replace(request, dataset=points)
        particles = read_named(request, datasets, "HDF5", is_sliceable=is_whole_array)
    particles.format, particles.notes = f"hpcparticles {kind}", []
    restore_geometry(particles, kind, file.attrs)
    if kind != Particles.kind:
        forget_unit_of_lost_masses(particles)
    return particles


def restore_geometry(particles: Particles, kind: str, attributes: Mapping[str, Any]) -> None:
    """The domain and the units that a result file records."""
    put_in_domain(particles, kind, recorded_domain(attributes))
    particles.units = recorded_units(attributes)
    particles.field_units = json.loads(attributes.get("field_units", "{}"))
    if kind == Particles.kind and "declared_periodic" not in attributes:
        particles.periodic = None
