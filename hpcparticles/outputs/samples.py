"""Particles as a result file, of the kind "sample", or as a Gadget snapshot."""

from __future__ import annotations

import json
import math
from pathlib import Path

import h5py
import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.data.types import Setting
from hpcparticles.data.units import CENTIMETERS, SOLAR_MASS_GRAMS, units_to_json
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.plain_hdf5 import restore_geometry
from hpcparticles.inputs.reading import NO_LOCKING
from hpcparticles.outputs.fields import Contents, StoredResult
from hpcparticles.outputs.output import OutputFiles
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


def write_gadget(files: OutputFiles, path: Path, particles: Particles) -> None:
    """Dark matter of one mass, in Mpc/h, 1e10 Msun/h and km/s, all of which the first rank has."""
    with files.writing(path) as partial:
        if files.comm.rank == 0:
            with h5py.File(partial, "w", **NO_LOCKING) as file:
                _fill_gadget(file, particles)


def _fill_gadget(file: h5py.File, particles: Particles) -> None:
    units = particles.units
    assert units and units._background and units.scale_factor and particles.box and particles.masses is not None
    counts = np.array([0, len(particles.positions), 0, 0, 0, 0], np.uint64)
    cosmology = {"Omega0": units._background.matter, "OmegaLambda": units._background.dark_energy}
    cosmology["HubbleParam"] = units._background.hubble_constant / 100
    file.attrs["written_by"] = "hpcparticles"  # so that the next run may replace it
    file.create_group("Header").attrs.update(
        cosmology,
        BoxSize=particles.box[1][0],
        MassTable=[0, particles.masses[0], 0, 0, 0, 0],
        NumFilesPerSnapshot=1,
        NumPart_ThisFile=counts,
        NumPart_Total=counts,
        Redshift=1 / units.scale_factor - 1,
        Time=units.scale_factor,
    )
    file.create_group("Parameters").attrs.update(
        cosmology | particles.parameters,
        ComovingIntegrationOn=1,
        PeriodicBoundariesOn=1,
        UnitLength_in_cm=CENTIMETERS["Mpc"],
        UnitMass_in_g=1e10 * SOLAR_MASS_GRAMS,
        UnitVelocity_in_cm_per_s=CENTIMETERS["km"],
    )
    velocities = np.column_stack([particles.fields[name] for name in ("vx", "vy", "vz")])
    file["PartType1/Coordinates"] = particles.positions.astype(np.float32)
    file["PartType1/Velocities"] = (velocities / math.sqrt(units.scale_factor)).astype(np.float32)
    file["PartType1/ParticleIDs"] = np.asarray(particles.ids, np.uint64)
