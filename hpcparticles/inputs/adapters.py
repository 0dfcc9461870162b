"""Takes what users already hold: ASE's atoms, tables with named columns, arrays with units, catalogs and results.

None of those packages is imported here. An object of theirs is known by what it has.
"""

from __future__ import annotations

import dataclasses
import os
from typing import Any, cast

import numpy as np

from hpcparticles.data.catalog import Catalog
from hpcparticles.data.conversion import astropy_unit, convert, stated_unit, without_unit
from hpcparticles.data.particles import MASS_NAMES, ParticleFile, Particles
from hpcparticles.data.result import Result
from hpcparticles.data.types import Comm
from hpcparticles.data.unit_names import Unit, unit_named, unit_of
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError
from hpcparticles.inputs.column_names import canonical, meaning
from hpcparticles.inputs.saved_results import particles_of_result
from hpcparticles.parallel.communicator import Communicator

_VECTOR_NAMES = ("pos", "position", "positions", "coordinates")
_KIND_NAMES = ("type", "element", "species", "symbol")


def _of_atoms(atoms: Any) -> Particles:  # noqa: ANN401
    given, periodic = np.array(atoms.cell), tuple(map(bool, atoms.pbc))
    fields = {name: values for name, values in atoms.arrays.items() if values.ndim == 1}
    particles = Particles(atoms.get_positions(), atoms.get_masses(), fields, "ASE Atoms", units=Units("Angstrom", "u"))
    particles.elements = np.array(atoms.get_chemical_symbols(), "U3")
    particles.periodic = periodic
    if any(flag and not edge.any() for flag, edge in zip(periodic, given)):
        raise InputError("the atoms are periodic along an axis that their cell has no edge for")
    if not atoms.cell.rank:
        return particles
    edges, origin = np.array(atoms.cell.complete()), np.ravel(atoms.get_celldisp())
    if (edges == np.diag(np.abs(edges.diagonal()))).all():
        particles.box = origin, origin + edges.diagonal()
    else:
        particles.lattice, particles.origin = edges, origin
    return particles


def _units_of_lengths(unit: Unit | None, mass: str | None = None) -> Units:
    if unit is None:
        return Units(None, mass)
    if astropy_unit(unit, "the positions' unit").physical_type != "length" or unit.is_logarithmic:
        raise InputError(f"positions must be lengths, not in {unit}")
    return Units(str(unit._replace(a_power=0)), mass, scale_factor=None if unit.a_power else 1.0)


def _coordinate_names(names: list[Any], meant: dict[str | None, Any]) -> list[Any]:
    if {"x", "y"} <= set(meant):
        return [meant[axis] for axis in "xyz" if axis in meant]
    vectors = [name for name in names if str(name).lower() in _VECTOR_NAMES]
    if len(names) > 3 and not vectors:
        raise InputError(f"the table has no columns x, y and z, but {', '.join(map(str, names[:20]))}")
    return vectors[:1] or names


def _of_table(table: Any, names: list[Any]) -> Particles:  # noqa: ANN401
    meant = {meaning(canonical(str(name))): name for name in sorted(names, key=lambda name: -len(str(name)))}
    axes = _coordinate_names(names, meant)
    length, columns = stated_unit(table[axes[0]]), []
    for name in axes:
        values, unit = np.asarray(without_unit(table[name], f"the column {name}")), stated_unit(table[name])
        if (unit is None) != (length is None):
            raise InputError(f"only some of the columns {', '.join(map(str, axes))} have a unit")
        columns.append(convert(values, unit, length, None, f"the column {name}") if unit and length else values)
    others = {str(name): table[name] for name in names if name not in axes}
    particles = Particles(np.column_stack(columns), format="table")
    # A masked column stays one, so that a job which uses it refuses it.
    particles.fields = {name: _plain_column(values) for name, values in others.items()}
    particles.field_units = {name: text for name, values in others.items() if (text := unit_of(values))}
    mass = str(meant["mass"]) if "mass" in meant and meant["mass"] not in axes else None
    particles.masses = None if mass is None else particles.fields[mass]
    particles.units = _units_of_lengths(length, particles.field_units.get(mass or ""))
    for name, values in particles.fields.items():
        is_whole = values.dtype.kind in "iu"
        if np.ma.is_masked(values):
            continue
        if name.lower() in ("id", "ids") and is_whole:
            particles.ids = values
        elif name.lower() in _KIND_NAMES and is_whole:
            particles.types = values
        elif name.lower() in _KIND_NAMES:
            particles.elements = values.astype(str)
    return particles


def _plain_column(values: Any) -> np.ndarray:  # noqa: ANN401
    is_masked = np.ma.is_masked(values) or hasattr(values, "unmasked")
    plain = np.asarray(getattr(values, "unmasked", values))
    return np.ma.array(plain, mask=values.mask) if is_masked and np.any(values.mask) else plain


def _of_catalog(comm: Communicator, catalog: Catalog) -> Particles:
    """Every rank has all of a catalog, and takes its share."""
    own = comm.share(len(catalog.centers))
    length = stated_unit(catalog.centers)
    particles = Particles(np.asarray(without_unit(catalog.centers, "the centers"))[own], format="catalog")
    particles.units = _units_of_lengths(length) if length else catalog.units
    particles.ids = np.asarray(catalog.ids)[own]
    particles.fields = {name: np.asarray(radii)[own] for name, radii in catalog.radii.items()}
    masses = np.asarray(catalog.masses)
    particles.masses = masses[own] if np.isfinite(masses).all() else None
    return particles


def with_linear_masses(particles: Particles) -> Particles:
    unit = unit_named(particles.units.mass) if particles.units and particles.units.mass else None
    if not (unit and unit.is_logarithmic and particles.units):
        return particles
    linear = unit._replace(is_logarithmic=False)
    masses = particles.masses
    if masses is not None:
        masses = convert(np.asarray(without_unit(masses, "masses")), unit, linear, None, "masses")
    as_given = {name: str(unit) for name in particles.fields if name.lower() in MASS_NAMES}
    units = dataclasses.replace(particles.units, mass=str(linear))
    return dataclasses.replace(particles, masses=masses, units=units, field_units=as_given | particles.field_units)


def _with_plain_arrays(particles: Particles) -> Particles:
    """Arrays with units may have been put into `Particles` by hand."""
    length, mass = stated_unit(particles.positions), unit_of(particles.masses)
    if not (length or mass):
        return with_linear_masses(particles)
    units = particles.units or Units()
    if length:
        own = _units_of_lengths(length)
        units = dataclasses.replace(units, length=own.length, scale_factor=own.scale_factor)
    plain = {name: without_unit(getattr(particles, name), name) for name in ("positions", "masses")}
    return with_linear_masses(dataclasses.replace(particles, units=units.overridden(mass=mass), **plain))


def as_particles(comm: Communicator, value: Any) -> Particles | ParticleFile:  # noqa: ANN401
    if type(value) is np.ndarray:
        return Particles(value)
    if isinstance(value, str | os.PathLike):
        from hpcparticles.inputs.readers.dispatch import open_particles  # h5py is slow to load

        value = open_particles(value, ids=True, comm=cast(Comm, comm))
    if isinstance(value, ParticleFile):
        return value
    if isinstance(value, Result):
        return particles_of_result(value)
    if isinstance(value, Catalog):
        value = _of_catalog(comm, value)
    elif hasattr(value, "get_positions") and hasattr(value, "pbc"):
        value = _of_atoms(value)
    elif hasattr(value, "columns"):
        value = _of_table(value, list(value.columns))
    return _with_plain_arrays(value if isinstance(value, Particles) else Particles(value))


def array_of(value: object) -> object:
    """The array that tells on which device the caller's points are."""
    return getattr(value, "positions", value) if isinstance(value, Particles | Result) else value
