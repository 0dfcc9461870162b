"""Takes what users already hold: ASE's atoms, tables with named columns, and arrays with units.

None of those packages is imported here. An object of theirs is known by what it has.
"""

from __future__ import annotations

import copy
import dataclasses
import re
from typing import Any

import numpy as np

from hpcparticles.data.converter import Converter
from hpcparticles.data.particles import ParticleFile, Particles
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError
from hpcparticles.inputs.column_names import canonical, meaning

_PLAIN_TYPES = (np.ndarray, float, int, str, bool, type(None))
# Every job gives these names to its lengths. They are taken to the unit of the positions.
_LENGTHS = {"box", "window", "center", "centers", "width", "depth", "smoothing", "lattice", "origin", "radii"}
_LENGTHS |= {"min_edge", "radius", "queries", "at"}
_RECORDED = ("weight", "mean", "values")  # the results are in their units, whatever those are


def unit_of(value: object) -> str | None:
    """Of an array of Astropy, unyt, pint or pynbody."""
    unit = None if type(value) in _PLAIN_TYPES else getattr(value, "unit", None) or getattr(value, "units", None)
    if unit is None or (not hasattr(value, "dtype") and not hasattr(value, "magnitude")) or hasattr(value, "columns"):
        return None
    text = re.sub(r"\s*/\s*(littleh|h)$", "/h", str(unit)).replace("solMass", "Msun")
    return None if text in ("", "dimensionless", "NoUnit()") else text


def _bare(value: Any) -> Any:  # noqa: ANN401
    if np.ma.is_masked(value):
        raise InputError("an array has masked entries")
    return np.asarray(getattr(value, "magnitude", value))


def _of_atoms(atoms: Any) -> Particles:  # noqa: ANN401
    edges, periodic = np.array(atoms.cell.complete()), tuple(map(bool, atoms.pbc))
    fields = {name: values for name, values in atoms.arrays.items() if values.ndim == 1}
    particles = Particles(atoms.get_positions(), atoms.get_masses(), fields, "ASE Atoms", units=Units("Angstrom", "u"))
    particles.elements, origin = np.array(atoms.get_chemical_symbols(), "U3"), np.ravel(atoms.get_celldisp())
    if any(flag and not edge.any() for flag, edge in zip(periodic, np.array(atoms.cell))):
        raise InputError("the atoms are periodic along an axis that their cell has no edge for")
    if atoms.cell.rank:
        if (edges == np.diag(np.abs(edges.diagonal()))).all():
            particles.box = origin, origin + edges.diagonal()
        else:
            particles.lattice, particles.origin = edges, origin
        particles.periodic = particles.settings["periodic"] = periodic
    return particles


def _of_table(table: Any, names: list[str]) -> Particles | np.ndarray:  # noqa: ANN401
    meant = {meaning(canonical(str(name))): name for name in sorted(names, key=lambda name: -len(str(name)))}
    axes = [meant[axis] for axis in "xyz" if axis in meant]
    if not {"x", "y"} <= set(meant):
        vectors = [name for name in names if str(name).lower() in ("pos", "position", "positions", "coordinates")]
        if len(names) > 3 and not vectors:
            raise InputError(f"the table has no columns x, y and z, but {', '.join(map(str, names[:20]))}")
        axes = vectors[:1] or names
    length = unit_of(table[axes[0]])
    columns = [_in_unit(table[name], length, f"the column {name}") for name in axes]
    if length and not all(unit_of(table[name]) for name in axes):
        raise InputError(f"only some of the columns {', '.join(map(str, axes))} have a unit")
    others = {str(name): table[name] for name in names if name not in axes}
    fields = {name: np.asarray(values) for name, values in others.items() if not np.ma.is_masked(values)}
    particles = Particles(np.column_stack([_bare(column) for column in columns]), None, fields, "table")
    mass = table[meant["mass"]] if meant.get("mass", axes[0]) not in axes else None
    particles.masses, particles.units = None if mass is None else _bare(mass), Units(length, unit_of(mass))
    for name, values in fields.items():
        if name.lower() in ("id", "ids") and values.dtype.kind in "iu":
            particles.ids = values
        elif name.lower() in ("type", "element", "species", "symbol"):
            is_number = values.dtype.kind in "iu"
            setattr(particles, "types" if is_number else "elements", values if is_number else values.astype("U24"))
    return particles


def as_particles(value: Any) -> Any:  # noqa: ANN401 - anything else passes through
    if hasattr(value, "get_positions") and hasattr(value, "pbc"):
        return _of_atoms(value)
    if hasattr(value, "columns") and not isinstance(value, ParticleFile):
        return _of_table(value, list(value.columns))
    if length := unit_of(value):
        if getattr(getattr(value, "unit", None), "physical_type", "length") != "length" and "/h" not in length:
            raise InputError(f"positions must be lengths, not in {length}")
        scale = None if getattr(value, "comoving", False) is True else 1.0
        return Particles(_bare(value), units=Units(length, scale_factor=scale))
    return value


def _has_units(value: object) -> bool:
    if isinstance(value, list | tuple | dict):
        entries = list(value.values()) if isinstance(value, dict) else value
        return any(map(_has_units, entries[:64]))
    return unit_of(value) is not None


def _in_unit(value: Any, target: str | Units | None, what: str) -> Any:  # noqa: ANN401 - nested as it was given
    if isinstance(value, dict):
        return {key: _in_unit(each, target, what) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_in_unit(each, target, what) for each in value]
    unit, units = unit_of(value), target if isinstance(target, Units) else Units(target)
    if unit is None:
        return value
    if units.length is None:
        raise InputError(f"{what} is in {unit}, and the positions have no unit; give both one, or neither")
    scaled = _bare(value) * (
        1 if unit == units.length and units.scale_factor == 1 else Converter(units, True).length(f"1 {unit}", what)
    )
    return scaled if scaled.ndim else float(scaled)


def adapt(arguments: dict[str, Any]) -> dict[str, str]:
    """Makes plain ones of a job's arguments, in place. Returns the units that its result is to record."""
    first = next((name for name in ("positions", "points", "particles") if name in arguments), None)
    recorded: dict[str, str] = {}
    units = Units()
    if first:
        given, held = arguments[first], as_particles(arguments[first])
        units = (held.units if isinstance(held, Particles | ParticleFile) else None) or units
        recorded |= {"input_unit": units.length} if held is not given and units.length else {}
        if mass := unit_of(arguments.get("masses")):
            held = copy.copy(held) if isinstance(held, Particles | ParticleFile) else Particles(held)
            held.units, arguments["masses"] = dataclasses.replace(units, mass=mass), _bare(arguments["masses"])
        arguments[first] = held
    for name, value in arguments.items():
        if name == "other":
            arguments[name] = as_particles(value)
        elif name in ("queries", "at", "centers") and (hasattr(value, "columns") or hasattr(value, "get_positions")):
            other = as_particles(value)
            scale = (
                Converter(units, True).length(f"1 {other.units.length}", name)
                if other.units.length not in (None, units.length)
                else 1
            )
            arguments[name] = other.positions * scale
        elif not _has_units(value):
            continue
        elif name in _LENGTHS:
            arguments[name] = _in_unit(value, units, name)
        elif name in _RECORDED:
            named = value if isinstance(value, dict) else {name: value}
            recorded |= {f"{key}_unit": unit for key, each in named.items() if (unit := unit_of(each))}
        elif name != "critical_density":
            raise InputError(f"{name} takes plain numbers, and these have units")
    return recorded
