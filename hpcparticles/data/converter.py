"""Converts between a file's units and physical ones. Astropy is loaded only for that."""

from __future__ import annotations

import dataclasses
import re
import warnings
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpcparticles.data.units import Units
from hpcparticles.errors import InputError, InputWarning

if TYPE_CHECKING:
    from astropy.units import UnitBase

_OVER_H = re.compile(r"\s*(/\s*h|\bh(\*\*|\^)?\(?-1\)?)\s*$")


class Conversion(NamedTuple):
    """What one length and one mass of the file are in the wanted units."""

    length: float
    length_name: str
    mass: float
    mass_name: str


def _astropy() -> ModuleType:
    from astropy import units

    return units


def parse_unit(text: str, what: str) -> UnitBase:
    """A unit, perhaps with a number before it, as in "50kpc" or "1e10 Msun"."""
    spaced = re.sub(
        r"^\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*\*?",
        r"\1 ",
        re.sub(r"\bM_?so[ln]\b|M_sun|(?<=\d)Msol", "Msun", str(text)),
    )
    try:
        return _astropy().Unit(spaced)
    except (ValueError, TypeError):
        raise InputError(f"{what} is not a unit or a quantity that can be read: {text!r}") from None


class Converter:
    def __init__(self, units: Units | None, speaks: bool) -> None:
        """Only the rank that `speaks` says what was assumed."""
        self.units, self._untold = units or Units(), speaks

    def _physical(self, text: str, what: str, kind: str) -> UnitBase:
        plain = _OVER_H.sub("", text)
        unit = parse_unit(plain, what)
        if unit.physical_type != kind:
            raise InputError(f"{what} must be a {kind}, and {text!r} is of the kind {unit.physical_type}")
        if plain != text and not self.units.hubble:
            raise InputError(f"{what}, {text}, needs the Hubble parameter, which the file does not give; give --hubble")
        return unit if plain == text else _astropy().Unit(unit / self.units.hubble)

    def _own(self, kind: str) -> UnitBase:
        text = getattr(self.units, kind)
        if text is None:
            raise InputError(f"the input names no unit of {kind}; give --{kind}-unit, or a Units to the particles")
        if self.units.assumed and self._untold:
            warnings.warn(
                f"assuming {self.units.assumed}; --length-unit, --mass-unit and --scale-factor say otherwise",
                InputWarning,
                stacklevel=2,
            )
            self._untold = False
        unit = self._physical(text, f"the unit of {kind}", kind)
        if kind == "length" and not self.units.scale_factor:
            raise InputError(
                "the lengths are comoving, and the file does not give the scale factor; give --scale-factor"
            )
        return _astropy().Unit(unit * self.units.scale_factor) if kind == "length" else unit

    def length(self, value: object, what: str) -> object:
        """A text such as "50kpc", or an Astropy quantity, in the file's units. It is physical unless it is "50ckpc"."""
        if hasattr(value, "unit") and hasattr(value, "to_value"):
            value = str(value)
        if not isinstance(value, str):
            return value
        match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(c(?=[kMG]?pc))?(.*)", value)
        if match is None:
            raise InputError(f"{what} must be a number, or a length such as 50kpc, not {value!r}")
        number, comoving, name = float(match[1]), match[2], match[3].strip()
        if not name or (name == self.units.length and (comoving or self.units.scale_factor == 1)):
            return number
        return (
            number
            * float(self._physical(name, what, "length").to(self._own("length")))
            * ((comoving and self.units.scale_factor) or 1)
        )

    def with_hubble(self, hubble: float | None) -> Converter:
        """For a file that does not give it."""
        return Converter(dataclasses.replace(self.units, hubble=self.units.hubble or hubble), self._untold)

    def mass(self, value: object, what: str) -> float:
        """A number, or a text such as "1e12Msun/h", in the file's unit."""
        match = re.fullmatch(r"\s*([\d.]+(?:[eE][-+]?\d+)?)\s*\*?\s*(.*)", str(value))
        if match is None:
            raise InputError(f"{what} must be a number, or a mass such as 1e12Msun, not {value!r}")
        if not match[2]:
            return float(match[1])
        alike = bool(_OVER_H.search(match[2])) == bool(_OVER_H.search(self.units.mass or ""))
        converter = Converter(dataclasses.replace(self.units, hubble=1.0), self._untold) if alike else self
        return float(match[1]) * float(converter._physical(match[2], what, "mass").to(converter._own("mass")))

    def comoving_length(self, name: str, what: str) -> float:
        """One comoving unit in the file's lengths. That needs no scale factor, and no h if both or neither have one."""
        alike = bool(_OVER_H.search(name)) == bool(_OVER_H.search(self.units.length or ""))
        units = dataclasses.replace(self.units, scale_factor=1.0, hubble=1.0 if alike else self.units.hubble)
        converter, self._untold = Converter(units, self._untold), False
        return float(converter._physical(name, what, "length").to(converter._own("length")))

    def lengths(self, values: Any, what: str) -> Any:  # noqa: ANN401 - nested as they were given
        """As `length`, for the corners of a box."""
        if isinstance(values, list | tuple) or (hasattr(values, "unit") and np.ndim(values)):
            return [self.lengths(each, what) for each in values]
        return self.length(values, what)

    def density(self, text: str, dims: int) -> Conversion:
        """To a unit of mass per area or volume, in which the lengths of the result are then too."""
        units, wanted = _astropy(), parse_unit(text, "units")
        if not wanted.is_equivalent(units.g / units.cm**dims):
            what, example = ("a projection", "Msun/pc**2") if dims == 2 else ("a 3D grid", "Msun/kpc**3")
            raise InputError(
                f"units of the wrong dimension: {what} is in mass per length**{dims}, such as {example}, not {text}"
            )
        length = next((base for base in wanted.bases if base.physical_type == "length"), units.cm)
        mass = wanted * length**dims
        mass_name = mass.to_string().replace("solMass", "Msun")
        return Conversion(
            float(self._own("length").to(length)), str(length), float(self._own("mass").to(mass)), mass_name
        )
