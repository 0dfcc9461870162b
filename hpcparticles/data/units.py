"""The units of a file's lengths and masses."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from hpcparticles.errors import positive_number

_CENTIMETERS = {
    "cm": 1.0,
    "m": 100.0,
    "km": 1e5,
    "AU": 1.495978707e13,
    "pc": 3.0856776e18,
    "kpc": 3.0856776e21,
    "Mpc": 3.0856776e24,
}
_SOLAR_MASS_GRAMS = 1.98841e33
_ROUNDING = 1e-3  # codes write the parsec and the solar mass to three or four digits


@dataclass(frozen=True)
class Units:
    """What one length and one mass of a file are, such as "kpc/h" and "1e10 Msun/h".

    `hubble` is the h in those. Lengths are comoving unless `scale_factor` is 1. None stands for what is not known,
    and `assumed` says what was taken for granted. `velocity_shift` is the comoving length, such as "0.01 Mpc/h", by
    which one unit of the file's velocities moves a particle in redshift space.
    """

    length: str | None = None
    mass: str | None = None
    hubble: float | None = None
    scale_factor: float | None = 1.0
    assumed: str = ""
    velocity_shift: str | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("hubble", "scale_factor"):
            if getattr(self, name) is not None:
                positive_number(name, getattr(self, name))

    def overridden(
        self,
        length: str | None = None,
        mass: str | None = None,
        hubble: float | None = None,
        scale_factor: float | None = None,
    ) -> Units:
        """These units, but for what is given."""
        assumed = "" if length and (mass or not self.mass) else self.assumed
        numbers = (
            old if new is None else new for old, new in ((self.hubble, hubble), (self.scale_factor, scale_factor))
        )
        return Units(
            length or self.length, mass or self.mass, next(numbers), next(numbers), assumed, self.velocity_shift
        )

    @property
    def is_guess(self) -> bool:
        """Whether the units themselves were assumed, where a code has no fixed ones."""
        return self.assumed.startswith("Gadget")

    @property
    def length_label(self) -> str | None:
        return self.length and ("comoving " * (self.scale_factor != 1) + self.length)

    def __str__(self) -> str:
        values = {"length": self.length, "mass": self.mass, "h": self.hubble, "scale factor": self.scale_factor}
        known = ", ".join(f"{name} {value}" for name, value in values.items() if value is not None)
        return known + f"; assuming {self.assumed}" * bool(self.assumed)


def length_name(centimeters: float) -> str:
    named = (name for name, size in _CENTIMETERS.items() if math.isclose(centimeters, size, rel_tol=_ROUNDING))
    return next(named, f"{centimeters:.10g} cm")


def mass_name(grams: float) -> str:
    power = round(math.log10(grams / _SOLAR_MASS_GRAMS))
    if math.isclose(grams, _SOLAR_MASS_GRAMS * 10.0**power, rel_tol=_ROUNDING):
        return f"1e{power} Msun" if power else "Msun"
    return f"{grams:.10g} g"
