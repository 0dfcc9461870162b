"""Particles as a result file, of the kind "sample"."""

from __future__ import annotations

import json

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.data.types import Setting
from hpcparticles.data.units import units_to_json
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.plain_hdf5 import restore_geometry
from hpcparticles.outputs.fields import Contents, StoredResult
from hpcparticles.parallel.communicator import Communicator


def require_equal_lengths(particles: Particles) -> None:
    own = {name: getattr(particles, name) for name in ("masses", "ids", "types", "elements")}
    for name, values in [*own.items(), *particles.fields.items()]:
        if values is not None and np.shape(values)[:1] != (len(particles.positions),):
            raise InputError(f"{name!r} has the shape {np.shape(values)}, for {len(particles.positions)} particles")


def contents_of_particles(particles: Particles, comm: Communicator) -> Contents:
    attributes: dict[str, Setting] = {
        "particles": comm.sum(len(particles.positions)),
        "box": particles.box and np.array(particles.box),
        "lattice": particles.lattice,
        "origin": particles.origin,
        "declared_periodic": particles.periodic,
        "file_units": units_to_json(particles.units) if particles.units else None,
        "field_units": json.dumps(particles.field_units) if particles.field_units else None,
    }
    fields = {f"fields/{name}": values for name, values in particles.fields.items()}
    return attributes, {
        "positions": particles.positions,
        "masses": particles.masses,
        "ids": particles.ids,
        "types": particles.types,
        "elements": particles.elements,
        **fields,
    }


def restore_particles(stored: StoredResult) -> Particles:
    masses, ids, types, elements = (
        stored.rows(name) if name in stored.file else None for name in ("masses", "ids", "types", "elements")
    )
    particles = Particles(
        stored.rows("positions"),
        masses,
        stored.group("fields"),
        "hpcparticles sample",
        ids=ids,
        types=types,
        elements=elements,
    )
    restore_geometry(particles, Particles.kind, stored.attributes)
    for name in ("particles", "box", "lattice", "origin", "declared_periodic", "file_units", "field_units"):
        stored.attributes.pop(name, None)
    particles.start = stored.share("positions").start
    particles.total = len(stored.file["positions"])
    particles.parameters = stored.attributes
    particles.ranks = stored.comm.size
    return particles
