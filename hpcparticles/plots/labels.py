"""Units as a paper prints them."""

from __future__ import annotations

import re

from hpcparticles.plots.figures import literal

_LARGER = {"pc": ("kpc", 1e3), "kpc": ("Mpc", 1e3), "cm": ("m", 1e2), "m": ("km", 1e3)}
_PARSEC_IN_KM = 3.0856775814913673e13


def pretty(unit: str, power: int = 1) -> str:
    """Such as "1e10 Msun/h" or "comoving kpc/h", raised to a power."""
    text = re.sub(r"\b1e\+?(-?\d+) ?", r"$10^{\1}$ ", literal(unit))
    text = re.sub(r"comoving (\w?pc)", r"c\1", text).replace("Msun", r"M$_\odot$").replace("/h", "/$h$")
    if power == 1:
        return text
    return f"{text if text.isalpha() else f'({text})'}$^{{{power}}}$"


def with_unit(name: str, *units: str) -> str:
    return f"{name} [{' '.join(units)}]" if units else name


def surface_density(mass_unit: str | None, length_unit: str | None) -> str:
    units = [pretty(mass_unit), pretty(length_unit, -2)] if mass_unit and length_unit else []
    return with_unit("surface density", *units)


def handy_length(unit: str, span: float) -> tuple[str, float]:
    """A unit in which a span is a modest number, and its size in the given one."""
    size = 1.0
    while span / size >= 2000:
        larger = ("pc", _PARSEC_IN_KM) if unit == "km" and span / size > 1e11 else _LARGER.get(unit)
        if larger is None:
            break
        unit, size = larger[0], size * larger[1]
    return unit, size
