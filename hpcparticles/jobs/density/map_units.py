"""The units of a map: the input's own, or the physical ones that were asked for."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

from hpcparticles.data.conversion import astropy_unit, convert
from hpcparticles.data.unit_names import Unit, unit_named
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError
from hpcparticles.inputs.particle_input import Column, ParticleInput


def suits_a_map(asked: object, dims: int) -> bool:
    """Whether it is a mass per length to that power."""
    return astropy_unit(str(asked), "units").is_equivalent(f"g / cm{dims}")


def mean_in(column: Column, asked: object, must_fit: bool) -> Column:
    """In the unit that was asked for, if it is of that kind."""
    wanted, own = unit_named(str(asked)), column.given_unit
    if own and own.astropy is not None and own.astropy.is_equivalent(wanted.astropy):
        return column._replace(unit=wanted)
    if must_fit:
        has = f"is in {own}" if own else "has no unit"
        raise InputError(f"{column.label} {has}, so its mean cannot be in {asked}; leave out `units`")
    return column


class MapUnits(NamedTuple):
    length: float = 1  # one length of the input, in the result's unit
    mass: float = 1  # and one mass
    of_result: Units = Units()
    numerator: Unit | None = None  # of the unit that was asked for; a unit of "1" asks only for the lengths

    @classmethod
    def of(cls, particle_input: ParticleInput, asked: object, dims: int, maps_a_weight: bool) -> MapUnits:
        """`asked` is a mass per area or volume, or for a weight any unit per those. It sets the lengths too."""
        units = particle_input.units
        # A format of atoms states the u also for a file that has no masses.
        counts_atoms = units.mass == "u" and "mass" not in particle_input.columns
        if counts_atoms:
            units = dataclasses.replace(units, mass=None)
        if asked is None:
            return cls(of_result=units)
        named = unit_named(str(asked))
        if named.h_power or named.a_power:
            raise InputError(f"units are physical ones, with no h and nothing comoving, not {asked}")
        wanted = astropy_unit(named, "units")
        length = next((base for base in wanted.bases if base.physical_type == "length"), astropy_unit("cm", "units"))
        above = wanted * length**dims
        is_mass = above.physical_type == "mass"
        if not is_mass and not (maps_a_weight and length in wanted.bases):
            what, example = (
                ("a projection or a map in the plane", "Msun/pc**2")
                if dims == 2
                else ("a slice or a 3D grid", "Msun/kpc**3")
            )
            raise InputError(
                f"`units` of the wrong dimension: {what} is in mass per length**{dims}, such as {example}, not {asked}"
            )
        numerator = unit_named(above.to_string() or "1")
        length_scale = convert(1.0, units._length_unit(), str(length), units, "the unit of length")
        if not is_mass or (maps_a_weight and units.mass is None):
            return cls(length_scale, 1, Units(str(length), _background=units._background), numerator)
        if counts_atoms:
            raise InputError(
                f"the atoms have no masses, so their density cannot be in {asked}; add masses to the input, or give "
                "the mass of one atom, such as '63.5 u', by `hp.Particles(..., units=hp.Units(mass=...))`"
            )
        mass_scale = convert(1.0, units._mass_unit(), numerator, units, "the unit of mass")
        physical = Units(str(length), numerator.base, _background=units._background)
        return cls(length_scale, mass_scale, physical, numerator)

    def of_weight(self, column: Column, dims: int, is_only_map: bool) -> Column:
        """In the unit that was asked for. Beside the density, a weight of another kind keeps its own."""
        if self.numerator is None or self.numerator.base == "1":
            return column
        given = column.given_unit and column.given_unit.astropy
        if given is not None and given.is_equivalent(self.numerator.astropy):
            return column._replace(unit=self.numerator)
        if not is_only_map:
            return column
        own = f"is in {column.given_unit}" if column.given_unit else "has no unit"
        raise InputError(
            f"{column.label} {own}, so its map cannot be in {self.numerator} per length**{dims}; "
            f"the units 1/{self.of_result.length}**{dims} keep the weight's own"
        )
