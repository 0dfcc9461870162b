"""The units of a set of particles, and the cosmology that they belong to."""

from __future__ import annotations

import dataclasses
import json
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from hpcparticles.data.unit_names import Unit, says_physical, unit_named
from hpcparticles.errors import InputError, positive_number

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

CRITICAL_DENSITY = 2.77536627e11  # today, in Msun/h for each (Mpc/h)³
CENTIMETERS = {
    "cm": 1.0,
    "m": 100.0,
    "km": 1e5,
    "AU": 1.495978707e13,
    "pc": 3.0856776e18,
    "kpc": 3.0856776e21,
    "Mpc": 3.0856776e24,
}
SOLAR_MASS_GRAMS = 1.98841e33
ROUNDING = 1e-3  # codes write the parsec and the solar mass to three or four digits


class Background(NamedTuple):
    """The numbers from which Astropy makes a snapshot's cosmology. Its import is slow, so that waits for a use."""

    hubble_constant: float  # in km/s/Mpc; 0 if the file does not give it
    matter: float
    dark_energy: float
    w0: float = -1.0
    wa: float = 0.0


@dataclass(frozen=True)
class Units:
    """What one length and one mass of some particles are.

    Parameters
    ----------
    length, mass : str, optional
        Such as "kpc/h" and "1e10 Msun/h". None stands for what is not known.
    hubble : float, optional
        The h in those.
    scale_factor : float or None, default 1
        Lengths are comoving unless it is 1.
    assumed : str
        What the file does not say, and was taken from its format's customs or worked out.
    velocity_shift : str, optional
        The comoving length, such as "0.01 Mpc/h", by which one unit of the file's velocities moves a particle in
        redshift space.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> print(hp.Units("kpc/h", "1e10 Msun/h", 0.7, 0.5))
    length kpc/h, mass 1e10 Msun/h, h 0.7, scale factor 0.5
    """

    length: str | None = None
    mass: str | None = None
    hubble: float | None = None
    scale_factor: float | None = 1.0
    assumed: str = ""
    velocity_shift: str | None = field(default=None, compare=False, repr=False)
    _background: Background | None = field(default=None, compare=False, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("hubble", "scale_factor"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, positive_number(name, getattr(self, name)))
        for name in ("length", "mass"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, str(getattr(self, name)))  # it may be a unit of Astropy's

    def overridden(
        self,
        length: str | None = None,
        mass: str | None = None,
        hubble: float | None = None,
        scale_factor: float | None = None,
    ) -> Units:
        """These units, but for what is given."""
        given = {"length": length, "mass": mass, "hubble": hubble, "scale_factor": scale_factor}
        changes: dict = {name: value for name, value in given.items() if value is not None}
        if length and (mass or not self.mass):
            changes["assumed"] = ""
        if hubble and self._background:
            changes["_background"] = self._background._replace(hubble_constant=100 * hubble)
        return dataclasses.replace(self, **changes)

    @property
    def cosmology(self) -> FLRW | None:
        """Astropy's, if the file gives one."""
        if self._background is None or not self._background.hubble_constant:
            return None
        from astropy import cosmology

        hubble_constant, matter, dark_energy, w0, wa = self._background
        if (w0, wa) == (-1, 0):
            return cosmology.LambdaCDM(hubble_constant, matter, dark_energy)
        return cosmology.w0waCDM(hubble_constant, matter, dark_energy, w0=w0, wa=wa)

    @property
    def _is_comoving(self) -> bool:
        """At a scale factor of 1, only h tells a cosmological box from a physical one."""
        if says_physical(self.length):
            return False
        if self.scale_factor != 1 or self.hubble is not None:
            return True
        unit = unit_named(self.length or "", has_no_time=True)
        return bool(unit.h_power or unit.a_power)

    @property
    def length_label(self) -> str | None:
        if self.length is None or self.scale_factor == 1 or unit_named(self.length).a_power:
            return self.length
        return f"comoving {self.length}"

    def _length_unit(self) -> Unit:
        if self.length is None:
            raise InputError("the input names no unit of length; give `hp.Particles(..., units=hp.Units(length=...))`")
        return unit_named(self.length, has_no_time=True)._replace(a_power=int(self._is_comoving))

    def _mass_unit(self) -> Unit:
        if self.mass is None:
            raise InputError("the input names no unit of mass; give `hp.Particles(..., units=hp.Units(mass=...))`")
        return unit_named(self.mass, has_no_time=True)

    def __str__(self) -> str:
        values = {"length": self.length, "mass": self.mass, "h": self.hubble, "scale factor": self.scale_factor}
        known = ", ".join(f"{name} {value}" for name, value in values.items() if value is not None)
        return f"{known}; assuming {self.assumed}" if self.assumed else known


def stated_units(length: str | None, mass: str | None = None) -> Units | None:
    """Those of a table's header. Lengths such as cMpc and Mpc/h are comoving, at the time of whatever they meet."""
    if not (length or mass):
        return None
    unit = unit_named(length or "")
    if says_physical(length) or not (unit.h_power or unit.a_power):
        return Units(length or None, mass or None)
    return Units(str(unit._replace(a_power=0)), mass or None, scale_factor=None)


def units_to_json(units: Units) -> str:
    values = dataclasses.asdict(units)
    background = values.pop("_background")
    return json.dumps(values | ({"cosmology": background._asdict()} if background else {}))


def units_from_json(text: str) -> Units:
    values = json.loads(text)
    background = values.pop("cosmology", None)
    if values.get("assumed", "").startswith("Gadget's usual"):  # format version 1 could record a mere guess
        values |= {"length": None, "mass": None, "assumed": ""}
    return Units(**values, _background=background and Background(**background))


def length_name(centimeters: float) -> str:
    named = (name for name, size in CENTIMETERS.items() if math.isclose(centimeters, size, rel_tol=ROUNDING))
    return next(named, f"{centimeters:.10g} cm")


def mass_name(grams: float) -> str:
    power = round(math.log10(grams / SOLAR_MASS_GRAMS))
    if math.isclose(grams, SOLAR_MASS_GRAMS * 10.0**power, rel_tol=ROUNDING):
        return f"1e{power} Msun" if power else "Msun"
    return f"{grams:.10g} g"
