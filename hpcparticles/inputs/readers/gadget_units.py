"""The units of Gadget's snapshots and of its descendants', and what their masses prove."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.data.types import Setting
from hpcparticles.data.unit_names import NUMBER, Unit, unit_named
from hpcparticles.data.units import (
    CENTIMETERS,
    CRITICAL_DENSITY,
    ROUNDING,
    SOLAR_MASS_GRAMS,
    Background,
    Units,
    length_name,
    mass_name,
)

KILOMETER = 1e5
_GIGAYEAR_SECONDS = 3.15576e16
# Neutrinos are in Omega0 but seldom among the particles, and the masses of a large file are only sampled.
_MASS_TOLERANCE = 0.05
_USUAL_UNITS = [(length, mass) for mass in ("1e10 Msun", "Msun") for length in ("kpc", "Mpc")]
_SAMPLED_RUNS, _RUN_ROWS, _SAMPLED_PARTS = 16, 1 << 12, 8
_DENSITIES = ("density", "rho")
_LENGTHS = re.compile(r"smoothing(lengths?)?|\w*hsml|coordinates:\d|eps")

Masses = tuple[int, Callable[[int, int], np.ndarray]]  # how many one part has of one type, and a way to read some


class GadgetSettings(NamedTuple):
    """What a header says; None is what it does not."""

    time: float
    redshift: float
    matter: float = 0
    dark_energy: float = 0
    hubble_param: float | None = None
    comoving: bool | None = None
    centimeters: float | None = None
    grams: float | None = None
    speed: float | None = None  # in cm/s
    hubble_rate: float | None = None  # Gadget-4's `Hubble`: H0 over HubbleParam, in code units

    @property
    def is_comoving(self) -> bool:
        if self.comoving is not None:
            return self.comoving
        return self.time > 0 and math.isclose(self.time * (1 + self.redshift), 1, rel_tol=1e-3)

    @property
    def little_h(self) -> float | None:
        """H0 over 100 km/s/Mpc. A run of Gadget-4 without h has HubbleParam 1, and all of H0 in `Hubble`."""
        hubble = self.hubble_param if self.hubble_param and self.hubble_param > 0 else None
        if not (hubble and self.is_comoving and self.hubble_rate and self.centimeters):
            return hubble
        factor = self.hubble_rate * (self.speed or KILOMETER) / KILOMETER * CENTIMETERS["Mpc"] / self.centimeters / 100
        return hubble if math.isclose(factor, 1, rel_tol=ROUNDING) else hubble * float(f"{factor:.6g}")

    @property
    def velocity_shift(self) -> str | None:
        """Gadget stores the peculiar velocity over the root of a."""
        if not (self.is_comoving and self.time > 0 and self.matter > 0):
            return None
        curvature = 1 - self.matter - self.dark_energy
        squared_rate = self.matter / self.time**3 + curvature / self.time**2 + self.dark_energy
        if squared_rate <= 0:
            return None
        return f"{(self.speed or KILOMETER) / KILOMETER / 100 / math.sqrt(self.time * squared_rate)!r} Mpc/h"

    def unit_name(self, name_of: Callable[[float], str], size: float, is_over_h: bool = True) -> str:
        """Of a code unit, which is over HubbleParam. That is h itself only in the usual runs."""
        if not is_over_h or self.hubble_param == 1:
            return name_of(size)
        if self.hubble_param and self.little_h != self.hubble_param and self.hubble_param > 0:
            return name_of(size / self.hubble_param)
        return f"{name_of(size)}/h"

    @property
    def velocity_unit(self) -> str:
        name = speed_name(self.speed or KILOMETER)
        return f"{name} a**0.5" if self.is_comoving and self.time != 1 else name

    @property
    def energy_unit(self) -> str:
        """For each mass."""
        size = ((self.speed or KILOMETER) / KILOMETER) ** 2
        return "km**2 s**-2" if size == 1 else f"{size:.10g} km**2 s**-2"

    @property
    def units(self) -> Units:
        is_named = self.centimeters and self.grams and self.centimeters > 0 and self.grams > 0
        has_cosmology = self.is_comoving and self.matter > 0
        scale_factor = self.time if self.time > 0 else None
        return Units(
            self.unit_name(length_name, self.centimeters) if is_named and self.centimeters else None,
            self.unit_name(mass_name, self.grams) if is_named and self.grams else None,
            self.little_h,
            scale_factor if self.is_comoving else 1.0,
            velocity_shift=self.velocity_shift,
            _background=Background(100 * (self.little_h or 0), self.matter, self.dark_energy)
            if has_cosmology
            else None,
        )

    def times(self, units: Units) -> dict[str, Setting]:
        """The unit of time is that of length over that of speed, so it has the lengths' h."""
        seconds = None
        if units.length and self.centimeters:
            hubble = units.hubble if unit_named(units.length, has_no_time=True).h_power else 1
            seconds = hubble and self.centimeters / (self.speed or KILOMETER) / hubble
        return times_of(self.time, self.is_comoving, seconds)


def times_of(time: float, is_comoving: bool, seconds: float | None) -> dict[str, Setting]:
    """What a snapshot records of its time. That is the scale factor if it is comoving, and else in so many seconds."""
    if is_comoving and time > 0:
        return {"time": time, "redshift": 1 / time - 1}
    return {"time": time, "gigayears": time * seconds / _GIGAYEAR_SECONDS} if seconds else {"time": time}


def speed_name(centimeters_a_second: float) -> str:
    return f"{length_name(centimeters_a_second)}/s"


def _size_and_name(unit: Unit) -> tuple[float, str]:
    match = re.fullmatch(rf"({NUMBER}) (.+)", unit.base)
    return (float(match[1]), match[2]) if match else (1.0, unit.base)


def customary_unit(particles: Particles, name: str, units: Units) -> Unit | None:
    """Of a snapshot's density or length that states none. It follows the particles' `units`, whoever gave those."""
    if not (particles.format or "").startswith(("Gadget", "tipsy")) or units.length is None:
        return None
    length = units._length_unit()
    if units.scale_factor == 1:
        length = length._replace(a_power=0)
    if _LENGTHS.fullmatch(name.lower()):
        return length
    if name.lower() not in _DENSITIES or units.mass is None:
        return None
    mass = units._mass_unit()
    (mass_size, mass_base), (length_size, length_base) = _size_and_name(mass), _size_and_name(length)
    base = f"{mass_size / length_size**3:.10g} {mass_base} {length_base}**-3".removeprefix("1 ")
    return Unit(base, mass.h_power - 3 * length.h_power, -3 * length.a_power)


def total_mass(types: Sequence[Sequence[Masses]]) -> float:
    """From the parts of each type. It is exact for a small file, and else from evenly spread runs of rows."""
    total = 0.0
    for parts in filter(None, types):
        mass = rows = 0.0
        for count, read in parts[:: math.ceil(len(parts) / _SAMPLED_PARTS)]:
            starts = range(0, count, max(_RUN_ROWS, count // _SAMPLED_RUNS))
            sample = np.concatenate([read(start, min(start + _RUN_ROWS, count)) for start in starts])
            mass += count * float(sample.mean(dtype=float))
            rows += count
        total += mass / rows * sum(count for count, _ in parts)
    return total


def _matter_density(length: str, mass: str, hubble: float | None) -> float | None:
    """One mass in one cubic length over today's critical density, for the units that Gadget's runs use."""
    length_unit, mass_unit = unit_named(length, has_no_time=True), unit_named(mass, has_no_time=True)
    number, _, name = mass_unit.base.rpartition(" ")
    suns = float(number or 1) / (SOLAR_MASS_GRAMS if name == "g" else 1)
    number, _, name = length_unit.base.rpartition(" ")
    megaparsecs = float(number or 1) * CENTIMETERS[name] / CENTIMETERS["Mpc"]
    h_power = mass_unit.h_power - 3 * length_unit.h_power - 2
    if h_power and hubble is None:
        return None
    return suns / megaparsecs**3 / CRITICAL_DENSITY * (hubble or 1) ** h_power


def apply_what_masses_prove(particles: Particles, mass_of_all_types: Callable[[], float]) -> None:
    """A comoving box that holds Omega0 of mass is periodic. Where the file names no units, that also shows them."""
    units = particles.units
    if not (units and units._background and particles.box) or (units.length and particles.periodic is not None):
        return
    density = mass_of_all_types() / float(np.prod(particles.box[1] - particles.box[0]))
    over_h = "" if units.hubble == 1 else "/h"
    usual = [(length + over_h, mass + over_h) for length, mass in _USUAL_UNITS]
    for length, mass in [(units.length, units.mass)] if units.length and units.mass else usual:
        scale = _matter_density(length, mass, units.hubble)
        if scale and math.isclose(density * scale, units._background.matter, rel_tol=_MASS_TOLERANCE):
            if particles.periodic is None:
                particles.periodic = (True,) * 3
            if units.length is None:
                shown = f"{length} and {mass}, in which the box holds Omega0 of mass"
                particles.units = dataclasses.replace(units, length=length, mass=mass, assumed=shown)
            return
