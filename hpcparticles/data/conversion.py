"""The one conversion between units, and the ways in which a length or a mass may be given to it."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from hpcparticles.data.unit_names import NUMBER, PLAIN_TYPES, Unit, has_units, says_physical, unit_named, unit_of
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError

if TYPE_CHECKING:
    from astropy.units import UnitBase

Values = TypeVar("Values", float, np.ndarray)
_SAME_TIME = 2e-3  # halo finders print the scale factor to as few as three digits
_QUANTITY = re.compile(rf"\s*({NUMBER})\s*\*?\s*(.*?)\s*")


def astropy_unit(unit: Unit | str, what: str) -> UnitBase:
    """Without its h and its scale factor."""
    parsed = (unit_named(unit) if isinstance(unit, str) else unit).astropy
    if parsed is None:
        raise InputError(f"{what} is not a unit or a quantity that can be read: {str(unit)!r}")
    return parsed


def convert(values: Values, source: Unit | str, target: Unit | str, units: Units | None, what: str) -> Values:
    """Values in `source` as values in `target`. `units` gives h and the scale factor, where those do not cancel.

    Values that need no change come back as they are, with no copy.
    """
    source = unit_named(source) if isinstance(source, str) else source
    target = unit_named(target) if isinstance(target, str) else target
    if source == target:
        return values
    units, factor = units or Units(), 1.0
    if source.base != target.base:
        given, wanted = astropy_unit(source, what), astropy_unit(target, f"the unit for {what}")
        if not given.is_equivalent(wanted):
            raise InputError(f"{what} must be a {wanted.physical_type}, and {source} is a {given.physical_type}")
        factor = float(given.to(wanted))
    if source.h_power != target.h_power:
        if units.hubble is None:
            raise InputError(
                f"{what} needs the Hubble parameter, to go from {source.base} to {target.base} with an h in only one "
                "of those, and the input does not give it; "
                "give `particles.units = particles.units.overridden(hubble=...)`"
            )
        factor *= units.hubble ** (source.h_power - target.h_power)
    if source.a_power != target.a_power:
        if units.scale_factor is None:
            raise InputError(
                f"{what} needs the scale factor, to go between comoving and physical units, and the input does not "
                "give it; give `particles.units = particles.units.overridden(scale_factor=...)`"
            )
        factor *= units.scale_factor ** (source.a_power - target.a_power)
    if source.is_logarithmic:
        values = 10.0 ** _in_double(values)
    return values if factor == 1 else _in_double(values) * factor


def _in_double(values: Values) -> Values:
    """Single precision would overflow in grams, and round differently from the same numbers in the other unit."""
    return values.astype(np.float64, copy=False) if hasattr(values, "astype") else values


def without_unit(value: Any, what: str) -> Any:  # noqa: ANN401 - any kind of array
    if type(value) in PLAIN_TYPES:
        return value
    if np.ma.is_masked(value) or np.any(getattr(value, "mask", False) if hasattr(value, "unmasked") else False):
        raise InputError(f"{what} has masked entries")
    return value if unit_of(value) is None else np.asarray(getattr(value, "magnitude", value))


def number_and_unit(text: str, what: str, example: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(text)
    if match is None:
        raise InputError(f"{what} must be a number, or {example}, not {text!r}")
    return float(match[1]), match[2]


def stated_unit(value: object) -> Unit | None:
    """That of an array with units. One of swiftsimio's says itself whether it is comoving."""
    text = unit_of(value)
    if text is None:
        return None
    unit = unit_named(text)
    return unit._replace(a_power=1) if getattr(value, "comoving", False) is True else unit


def length_target(units: Units, given: Unit, what: str) -> Unit:
    if units.length is None:
        raise InputError(
            f"{what} is in {given}, and the positions have no unit; give them one, as with "
            "`hp.Particles(..., units=hp.Units(length=...))`, or give plain numbers"
        )
    return units._length_unit()


def as_length(value: Any, units: Units, what: str) -> Any:  # noqa: ANN401 - nested as it was given
    """Numbers, texts such as "50kpc" or arrays with units, as plain numbers in the unit of the positions.

    A length is physical unless it says otherwise, as "50ckpc" does. A bare number is left as it is.
    """
    if type(value) in PLAIN_TYPES and not isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        return {key: as_length(each, units, what) for key, each in value.items()}
    if isinstance(value, list | tuple):
        is_plain = not has_units(value) and not any(isinstance(each, str | list | tuple) for each in value[:64])
        return value if is_plain else [as_length(each, units, what) for each in value]
    if isinstance(value, str):
        numbers, name = number_and_unit(value, what, "a length such as 50kpc")
        unit = unit_named(name) if name else None
    else:
        numbers, unit = without_unit(value, what), stated_unit(value)
    if unit is None:
        return numbers
    converted = convert(numbers, unit, length_target(units, unit, what), units, what)
    return converted if np.ndim(converted) else float(converted)


def as_mass(value: object, units: Units, what: str) -> float:
    """A number, a text such as "1e12Msun/h" or a quantity, in the unit of the masses."""
    if unit := unit_of(value):
        return float(convert(without_unit(value, what), unit, units._mass_unit(), units, what))
    number, name = number_and_unit(str(value), what, "a mass such as 1e12Msun")
    return convert(number, name, units._mass_unit(), units, what) if name else number


def units_between(own: Units, first: Units, what: str) -> Units:
    """The h and the scale factor by which a second set of points, in `own`, goes to the units of the first."""
    is_over_h = bool(unit_named(own.length or own.mass or "", has_no_time=True).h_power)
    has_no_time = own.hubble is None and own.scale_factor == 1 and not says_physical(own.length)
    if is_over_h and has_no_time and first.scale_factor != 1:
        raise InputError(
            f"{what} are in the unit {own.length}, which may be comoving or physical; "
            "give them a Units with the scale factor, or with scale_factor=None for that of the snapshot"
        )
    hubble = (own.hubble or first.hubble) if is_over_h else (first.hubble or own.hubble)
    scale_factor = first.scale_factor if first._is_comoving else own.scale_factor
    return dataclasses.replace(first, hubble=hubble, scale_factor=scale_factor)


def require_same_time(own: Units, units: Units) -> None:
    """Of a halo catalog and its snapshot."""
    if not (own._is_comoving and own.scale_factor and units.scale_factor):
        return
    if not math.isclose(own.scale_factor, units.scale_factor, rel_tol=_SAME_TIME):
        raise InputError(
            f"the catalog is at the scale factor {own.scale_factor:g}, and the snapshot at {units.scale_factor:g}; "
            "give `units = units.overridden(scale_factor=...)` if the snapshot's is wrong"
        )
