"""What the names in a table's header mean."""

from __future__ import annotations

import re

_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\ufeff": None, "\x1a": None, "“": '"', "”": '"'})
_UNITS = re.compile(r"\s*[\[(][^\])]*[^\d\])][^\])]*[\])]|\s*/\s*\w+$")
_PLACE = (
    r"(?:c|p|r|pos|position|positions|coord|coords|coordinate|coordinates|center|centre|centroid|point|"
    r"points|loc|location)"
)
_MEANINGS = {
    **{
        axis: rf"{axis}|{_PLACE}[ _.:-]?{axis}|{axis}[ _.:-]?{_PLACE}|{_PLACE}(?:[:_]{number}|\[{number}\])"
        for number, axis in enumerate("xyz")
    },
    "mass": r"m|mass|masses",
    "radius": r"r|rad|radius|radii|rayon|radio|\w+[ _.]radius|radius[ _.]\w+",
    "diameter": r"d|dia|diam|diameters?|durchmesser|diamètre|ø|⌀|\w+[ _.]diameter|diameter[ _.]\w+",
    "id": r"ids?|tags?|(?:particle|atom|node|point|halo|vertex)[ _.]?(?:ids?|identifier|number|no)?",
    "row": r"|i|n|no\.?|nr\.?|num|number|idx|index|row|rows|row\.names|unnamed: \d+|label|name|#",
}


def plain(line: str) -> str:
    return line if line.isascii() and "\x1a" not in line else line.translate(_PLAIN)


def canonical(name: str) -> str:
    return _UNITS.sub("", plain(name)).strip().lower()


def without_units(line: str) -> str:
    return re.sub(r"\s*[\[(][^\])]*[^\d\])][^\])]*[\])]", "", line)


def meaning(name: str) -> str | None:
    """One of x, y, z, mass, radius, diameter, id and row, for a canonical name."""
    return next((each for each, pattern in _MEANINGS.items() if re.fullmatch(pattern, name)), None)


def is_generic(name: str) -> bool:
    """Whether a program made the name up, as pandas, R and spreadsheets do."""
    return re.fullmatch(r"(?:v|x|var|col|column|field)?[ _.]?\d+", name) is not None
