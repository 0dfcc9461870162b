"""Points that every rank has in full, such as the centers of stamps, in the units of a job's particles."""

from __future__ import annotations

import dataclasses

import numpy as np

from hpcparticles.backend import CpuBackend
from hpcparticles.data.catalog import Catalog
from hpcparticles.data.conversion import as_length, convert, require_same_time, units_between
from hpcparticles.data.particles import ParticleFile, PointsLike
from hpcparticles.data.unit_names import has_units, unit_of
from hpcparticles.data.units import Units
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.parallel.communicator import Communicator


def all_points(first: ParticleInput, points: PointsLike, name: str) -> np.ndarray:
    """Each rank gives all of them, or its part of a file or a result that the ranks share."""
    is_shared = isinstance(points, ParticleFile) or getattr(points, "ranks", 1) > 1
    alike = first if is_shared else dataclasses.replace(first, comm=Communicator())
    second = alike.second_set(points, name).loaded()
    return alike.comm.concatenate(second.read(CpuBackend(), second.own_rows).points)


def catalog_in_units(first: ParticleInput, catalog: Catalog) -> Catalog:
    """Its masses keep their own unit if the particles have none."""
    units, own = first.units, catalog.units or Units()
    require_same_time(own, units)
    scale = first.scale_of(own, "the catalog's centers")

    def converted(lengths: np.ndarray, what: str) -> np.ndarray:
        return as_length(lengths, units, what) if has_units(lengths) else np.asarray(lengths) * scale

    masses, mass_unit = np.asarray(catalog.masses), unit_of(catalog.masses) or own.mass
    between = units_between(own, units, "the catalog's masses")
    if mass_unit and units.mass:
        masses = convert(masses, mass_unit, units.mass, between, "the catalog's masses")
    return Catalog(
        centers=converted(catalog.centers, "the catalog's centers"),
        ids=np.asarray(catalog.ids),
        masses=masses,
        radii={name: converted(radii, name) for name, radii in catalog.radii.items()},
        units=dataclasses.replace(between, mass=units.mass or mass_unit),
        parents=catalog.parents,
    )
