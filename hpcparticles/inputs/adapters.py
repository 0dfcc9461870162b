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
from hpcparticles.inputs.column_names import axis_columns, canonical, meaning, name_and_unit
from hpcparticles.inputs.readers.column_units import is_unit_of_mass, state_units
from hpcparticles.inputs.readers.request import FileBox, particles_from, spanning_open_edges
from hpcparticles.inputs.saved_results import forget_unit_of_lost_masses, particles_of_result
from hpcparticles.memory.limit import bytes_for_reading
from hpcparticles.parallel.communicator import Communicator

_VECTOR_NAMES = ("pos", "position", "positions", "coordinates")
_KIND_NAMES = ("type", "element", "species", "symbol")


def _of_atoms(comm: Communicator, atoms: Any) -> Particles:  # noqa: ANN401
    columns = {name: values for name, values in atoms.arrays.items() if values.ndim == 1}
    columns |= {"positions": atoms.get_positions(), "masses": atoms.get_masses()}
    box = FileBox(np.ravel(atoms.get_celldisp()), np.array(atoms.cell), tuple(map(bool, atoms.pbc)))
    has_cell = box.edges.any() or atoms.pbc.any()
    particles = particles_from(
        columns, "ASE Atoms", spanning_open_edges(box, atoms.positions, comm) if has_cell else None
    )
    particles.elements = np.array(atoms.get_chemical_symbols(), "U3")
    particles.units = Units("Angstrom", "u")
    return particles


def _units_of_lengths(unit: Unit | None, mass: str | None = None) -> Units:
    if unit is None:
        return Units(None, mass)
    if astropy_unit(unit, "the positions' unit").physical_type != "length" or unit.is_logarithmic:
        raise InputError(f"positions must be lengths, not in {unit}")
    return Units(str(unit._replace(a_power=0)), mass, scale_factor=None if unit.a_power else 1.0)


def _coordinate_names(names: list[Any]) -> list[Any]:
    if len(places := axis_columns(list(map(str, names)))) > 1:
        return [names[place] for place in places]
    vectors = [name for name in names if canonical(str(name)) in _VECTOR_NAMES]
    if len(names) > 3 and not vectors:
        raise InputError(f"the table has no columns x, y and z, but {', '.join(map(str, names[:20]))}")
    return vectors[:1] or names


def _of_table(table: Any, names: list[Any]) -> Particles:  # noqa: ANN401
    """A column's unit is its own, or else that of its title, as in "x [kpc]"."""
    axes = _coordinate_names(names)
    positions = np.column_stack([np.asarray(without_unit(table[name], f"the column {name}")) for name in axes])
    others = {str(name): table[name] for name in names if name not in axes}
    # A masked column stays one, so that a job which uses it refuses it.
    particles = Particles(positions, None, {name: _plain_column(values) for name, values in others.items()}, "table")
    units = {name: unit_of(values) or name_and_unit(name)[1] for name, values in others.items()}
    mass = next((name for name in others if meaning(canonical(name)) == "mass"), None)
    if mass is not None and (unit_of(others[mass]) or is_unit_of_mass(units[mass])):
        particles.masses, units["masses"] = particles.fields[mass], units[mass]
    axis_units = [unit_of(table[name]) or name_and_unit(str(name))[1] for name in axes]
    state_units(particles, axis_units, units, are_chosen=False)
    if own := stated_unit(table[axes[0]]):  # that is physical, whatever its name
        particles.units = _units_of_lengths(own, particles.units.mass if particles.units else None)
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
    """Every rank has all of a catalog, and takes its share. Each halo counts once, as in its file."""
    own = comm.share(len(catalog.centers))
    length = stated_unit(catalog.centers)
    particles = Particles(np.asarray(without_unit(catalog.centers, "the centers"))[own], format="catalog")
    particles.units = _units_of_lengths(length) if length else catalog.units
    particles.ids = np.asarray(catalog.ids)[own]
    particles.fields = {name: np.asarray(radii)[own] for name, radii in catalog.radii.items()}
    particles.box, particles.periodic = catalog.box, catalog.periodic
    particles.fields["mass"] = np.asarray(catalog.masses)[own]
    if mass_unit := unit_of(catalog.masses) or (catalog.units and catalog.units.mass):
        particles.field_units["mass"] = mass_unit
    forget_unit_of_lost_masses(particles)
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


def as_particles(comm: Communicator, value: Any, memory: float | str | None = None) -> Particles | ParticleFile:  # noqa: ANN401
    """`memory` is the job's bound, which a file that is read whole obeys too."""
    if type(value) is np.ndarray:
        return Particles(value)
    if isinstance(value, str | os.PathLike):
        from hpcparticles.inputs.readers.dispatch import open_particles  # h5py is slow to load

        value = open_particles(value, ids=True, memory=bytes_for_reading(memory), comm=cast(Comm, comm))
    if isinstance(value, ParticleFile):
        return value
    if isinstance(value, Catalog):
        value = _of_catalog(comm, value)
    elif isinstance(value, Result):
        return particles_of_result(value)
    elif hasattr(value, "get_positions") and hasattr(value, "pbc"):
        value = _of_atoms(comm, value)
    elif hasattr(value, "columns"):
        value = _of_table(value, list(value.columns))
    return _with_plain_arrays(value if isinstance(value, Particles) else Particles(value))


def array_of(value: object) -> object:
    """The array that tells on which device the caller's points are."""
    return getattr(value, "positions", value) if isinstance(value, Particles | Result) else value
