"""HDF5 of no particular layout, and our own results."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import h5py

from hpcparticles.data.particles import Particles
from hpcparticles.data.recording import recorded_domain, recorded_units
from hpcparticles.inputs.readers.named_arrays import read_named
from hpcparticles.inputs.readers.request import ReadRequest
from hpcparticles.inputs.saved_results import points_name, put_in_domain


def datasets_in(file: h5py.File) -> dict[str, h5py.Dataset]:
    found: dict[str, h5py.Dataset] = {}
    file.visititems(
        lambda name, item: found.update({name: item} if isinstance(item, h5py.Dataset) and item.shape else {})
    )
    return found


def read_hdf5(request: ReadRequest, file: h5py.File) -> Particles:
    datasets = datasets_in(file)
    if "format_version" not in file.attrs or "kind" not in file.attrs:
        return read_named(request, datasets, "HDF5", is_sliceable=True)
    kind = str(file.attrs["kind"])
    points = request.dataset or points_name(kind, datasets)
    is_whole_array = points != "poses"  # those are cut to their coordinates, once they have been read
    particles = read_named(dataclasses.replace(request, dataset=points), datasets, "HDF5", is_sliceable=is_whole_array)
    particles.format, particles.notes = f"hpcparticles {kind}", []
    restore_geometry(particles, kind, file.attrs)
    return particles


def restore_geometry(particles: Particles, kind: str, attributes: Mapping[str, Any]) -> None:
    """The domain and the units that a result file records."""
    put_in_domain(particles, kind, recorded_domain(attributes))
    particles.units = recorded_units(attributes)
    particles.field_units = json.loads(attributes.get("field_units", "{}"))
    if kind == Particles.kind and "declared_periodic" not in attributes:
        particles.periodic = None
