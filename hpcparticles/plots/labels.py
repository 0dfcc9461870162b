"""Units as a paper prints them."""

from __future__ import annotations

import re

from hpcparticles.plots.figures import literal

_LARGER = {"pc": ("kpc", 1e3), "kpc": ("Mpc", 1e3), "cm": ("m", 1e2), "m": ("km", 1e3)}
_PARSEC_IN_KM = 3.0856775814913673e13
_LEAST_KM_FOR_PARSECS = 1e11
_LONGEST_SPAN = 2000


def pretty(unit: str, power: int = 1) -> str:
    """Such as "1e10 Msun/h" or "comoving kpc/h", raised to a power."""
    text = re.sub(r"\b1e\+?(-?\d+) ?", r"$10^{\1}$ ", literal(unit))
    text = re.sub(r"comoving (\w?pc)", r"c\1", text).replace("Msun", r"M$_\odot$").replace("/h", "/$h$")
    text = re.sub(r"\*\*(-?[\d.]+)|(?<=[a-z])(\d)\b", lambda found: f"$^{{{found[1] or found[2]}}}$", text).replace(
        "$$", ""
    )
    if power == 1:
        return text
    base = text if text.isalpha() else f"({text})"
    return f"{base}$^{{{power}}}$"


def with_unit(name: str, unit: str | None, power: int = 1) -> str:
    return f"{name} [{pretty(unit, power)}]" if unit else name


def per_length(name: str, unit: str | None, length_unit: str | None, power: int) -> str:
    """The label of something in `unit` for each length to a power."""
    if unit and length_unit:
        return f"{name} [{pretty(unit)} {pretty(length_unit, -power)}]"
    return with_unit(name, length_unit, -power)


def surface_density(mass_unit: str | None, length_unit: str | None) -> str:
    return per_length("surface density", mass_unit, mass_unit and length_unit, 2)


def handy_length(unit: str, span: float) -> tuple[str, float]:
    """A unit in which a span is a modest number, and its size in the given one."""
    size = 1.0
    while span / size >= _LONGEST_SPAN:
        if unit == "km" and span / size > _LEAST_KM_FOR_PARSECS:
            unit, factor = "pc", _PARSEC_IN_KM
        elif unit in _LARGER:
            unit, factor = _LARGER[unit]
        else:
            break
        size *= factor
    return unit, size
