"""HDF5 of no particular layout, and our own results."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.data.units import Units
from hpcparticles.inputs.readers.named_arrays import read_named
from hpcparticles.inputs.readers.request import ReadRequest


def datasets_in(file: h5py.File) -> dict[str, h5py.Dataset]:
    found: dict[str, h5py.Dataset] = {}
    file.visititems(
        lambda name, item: found.update({name: item} if isinstance(item, h5py.Dataset) and item.shape else {})
    )
    return found


def read_hdf5(request: ReadRequest, file: h5py.File) -> Particles:
    particles = read_named(request, datasets_in(file), "HDF5", in_pieces=True)
    kind = str(file.attrs.get("kind"))
    if "format_version" not in file.attrs:
        return particles
    particles.format = f"hpcparticles {kind}"
    restore_geometry(particles, file.attrs)
    if kind == "tessellate":
        particles.settings = {"periodic": file.attrs["periodic"].tolist()} | (
            {"box": particles.box} if particles.box else {}
        )
    return particles


def restore_geometry(particles: Particles, attributes: Mapping[str, Any]) -> None:
    """The box and the units that a result file records."""
    if "lattice" in attributes:
        particles.lattice, particles.origin = attributes["lattice"], attributes["origin"]
    elif np.shape(attributes.get("box", ())) == (2, particles.positions.shape[1]):
        particles.box = attributes["box"][0], attributes["box"][1]
    if "declared_periodic" in attributes:
        particles.periodic = tuple(attributes["declared_periodic"].tolist())
    if "file_units" in attributes:
        particles.units = Units(**json.loads(attributes["file_units"]))
