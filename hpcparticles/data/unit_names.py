"""Reads the name of a unit, once. Astropy is loaded only if two different units have to be compared."""

from __future__ import annotations

import functools
import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from astropy.units import UnitBase

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_POWER = rf"(?:(?:\*\*|\^)?[({{]?({NUMBER})[)}}]?)?"
_LITTLE_H = re.compile(rf"(/?)\s*\*?\s*\b(?:littleh|h(?![a-zA-Z_])){_POWER}")
_SCALE_FACTOR = re.compile(rf"()\s*\*?\s*(?<![/\w])a(?![a-zA-Z_]){_POWER}")
_COMOVING = re.compile(r"^comoving\s+|(?<![a-zA-Z])c(?=[kMG]?pc\b)")
_PROPER = re.compile(r"^(?:physical|proper)\s+|(?<![a-zA-Z])p(?=[kMG]pc\b)")
_SOLAR_MASS = re.compile(r"(?<![a-zA-Z])(?:M_?(?:so[ln]|sun|☉|⊙)|solMass)(?![a-zA-Z])")
_LOGARITHM = re.compile(r"(?:dex|log|log10)\s*\((.+)\)")
# Only beside these is h Hubble's and a the scale factor. In km/h and m/a they are an hour and a year.
_ASTRONOMICAL = re.compile(rf"pc\b|Msun|littleh|\ba\*\*|^{NUMBER}\s*(?:c?m|km|AU|g)\b|AU\b")
_POWER_OF_TEN = re.compile(r"^10(?:\*\*|\^|(?=[-+]\d))[({]?([-+]?\d+)[)}]?")
# Whole names that Astropy lacks.
_SPELLINGS = {
    r"(?i:microns?|micromet(?:er|re)s?)|[µμ]m": "um",
    r"(?i:[aå]ngstr(?:o|ö|oe)ms?|ang)|[\u00c5\u212b]": "Angstrom",
    r"(?i:nanomet(?:er|re)s?)": "nm",
    r"(?i:millimet(?:er|re)s?)|MM": "mm",
    r"(?i:centimet(?:er|re)s?)|CM": "cm",
    r"(?i:met(?:er|re)s?)": "m",
    r"(?i:kilomet(?:er|re)s?)|KM|Km": "km",
    r"(?i:parsecs?)": "pc",
    r"KPC|Kpc": "kpc",
    r"MPC": "Mpc",
    r"(?i:inch|inches)|in": "25.4 mm",
    r"(?i:foot|feet)|ft": "0.3048 m",
    r"(?i:bohrs?)": "0.529177210903 Angstrom",
    r"(?i:amu|daltons?)|g ?/ ?mol": "u",
    r"(?i:grams?)": "g",
    r"(?i:kilograms?)|KG|Kg": "kg",
    r"(?i:pounds?|lbs?)": "0.45359237 kg",
}
PLAIN_TYPES = (np.ndarray, float, int, str, bool, type(None))


class Unit(NamedTuple):
    """One of it is `base` times h and the scale factor to their powers."""

    base: str
    h_power: float = 0
    a_power: float = 0
    is_logarithmic: bool = False  # whether values are decimal logarithms of numbers in it

    @property
    def astropy(self) -> UnitBase | None:
        """The base, or None if Astropy does not know it."""
        return _astropy_unit(self.base)

    def __str__(self) -> str:
        text = self.base
        if self.h_power == -1:
            text += "/h"
        elif self.h_power:
            text += f" h**{self.h_power:g}"
        if self.a_power:
            text += f" a**{self.a_power:g}"
        return f"dex({text})" if self.is_logarithmic else text


def _taken_out(pattern: re.Pattern[str], text: str) -> tuple[str, float]:
    """The text without a symbol, and the power that it had."""
    power = 0.0
    for slash, exponent in pattern.findall(text):
        power += -float(exponent or 1) if slash else float(exponent or 1)
    return pattern.sub(" ", text), power


def plain_spelling(text: str) -> str:
    """Such as um for microns, and 1e10 for the 10**10 of FITS."""
    text = _POWER_OF_TEN.sub(r"1e\1", text.strip())
    return next((plain for pattern, plain in _SPELLINGS.items() if re.fullmatch(pattern, text)), text)


@functools.lru_cache(1024)
def unit_named(text: str, has_no_time: bool = False) -> Unit:
    """Such as "kpc", "1e10 Msun/h", "cMpc/h", "Mpc a h**-1" or "dex(Msun)".

    `has_no_time` is for what is known to be a length or a mass, so that the h of "m/h" is no hour.
    """
    text = _SOLAR_MASS.sub("Msun", plain_spelling(text))
    if logarithm := _LOGARITHM.fullmatch(text):
        return unit_named(logarithm[1], has_no_time)._replace(is_logarithmic=True)
    text, comoving = _COMOVING.subn("", _PROPER.sub("", text))
    h_power = a_power = 0.0
    if has_no_time or _ASTRONOMICAL.search(text):
        text, h_power = _taken_out(_LITTLE_H, text)
        text, a_power = _taken_out(_SCALE_FACTOR, text)
    text = re.sub(rf"^({NUMBER})(?![\d.]|[eE][-+]?\d)\s*\*?\s*", r"\1 ", text.strip(" *"))
    return Unit(" ".join(text.split()), h_power, a_power + comoving)


@functools.lru_cache(1024)
def _astropy_unit(name: str) -> UnitBase | None:
    from astropy import units

    try:
        return units.Unit(name)
    except (ValueError, TypeError):
        return None


def says_physical(text: str | None) -> bool:
    """As "pkpc/h" does. A table's length over h is otherwise comoving."""
    return bool(text and _PROPER.search(text))


def is_unit(text: str) -> bool:
    unit = unit_named(text)
    return bool(unit.base) and unit.astropy is not None


def unit_of(value: object) -> str | None:
    """Of an array of Astropy, unyt, pint or pynbody. Those are known by what they have, and are not imported."""
    if type(value) in PLAIN_TYPES:
        return None
    unit = getattr(value, "unit", None) or getattr(value, "units", None)
    is_array = hasattr(value, "dtype") or hasattr(value, "magnitude")
    if unit is None or not is_array or hasattr(value, "columns"):
        return None
    text = re.sub(r"\s*/\s*littleh$", "/h", str(unit)).replace("solMass", "Msun")
    return None if text in ("", "dimensionless", "NoUnit()") else text


def has_units(value: object) -> bool:
    if type(value) in PLAIN_TYPES:
        return False
    if isinstance(value, dict):
        return has_units(list(value.values()))
    if isinstance(value, list | tuple):
        return any(map(has_units, value[:64]))  # a long list of plain numbers must cost nothing
    return unit_of(value) is not None
