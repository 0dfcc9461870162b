"""A saved packing, as its disks."""

from __future__ import annotations

import h5py

from hpcparticles.data.particles import Particles
from hpcparticles.inputs.packed_shapes import SavedDisks
from hpcparticles.inputs.readers.request import TYPES, Columns, ReadRequest, Segment, find_name, particles_from


def read_packed_disks(request: ReadRequest, file: h5py.File) -> Particles:
    request.allow("a packing", "dataset")
    disks = SavedDisks(file, file.attrs)

    def read_rows(start: int, stop: int) -> Columns:
        columns = disks.read(start, stop)
        chosen = {"positions": columns.pop("positions")}
        if request.wants_kinds:
            chosen[TYPES] = columns["kind"] + 1
        return chosen | {name: columns[find_name(name, columns)] for name in request.fields}

    if request.types is not None:
        request = request.at_once()
    return particles_from(request.assemble([Segment(disks.count, read_rows)]), "HDF5")
