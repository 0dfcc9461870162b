"""What the names in a table's header mean. A name counts only as a whole."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence

from hpcparticles.errors import InputError

_PLACE = r"(?:c|p|r|pos|positions?|coords?|coordinates?|center|centre|centroid|points?|loc|location)"
_MEANINGS = {
    **{
        axis: rf"({axis})|{_PLACE}[ _.:-]?({axis})|({axis})[ _.:-]?{_PLACE}|{_PLACE}[:_\[]({number})\]?"
        for number, axis in enumerate("xyz")
    },
    "mass": r"m|mass|masses",
    "radius": r"r|rad|radius|radii|rayon|radio|\w+[ _.]radius|radius[ _.]\w+",
    "diameter": r"d|dia|diam|diameters?|durchmesser|diamètre|ø|⌀|\w+[ _.]diameter|diameter[ _.]\w+",
    "id": r"ids?|tags?|(?:particle|atom|node|point|halo|vertex)[ _.]?(?:ids?|identifier|number|no)?",
    "row": r"|i|n|no\.?|nr\.?|num|number|idx|index|row|rows|row\.names|unnamed: \d+|label|name|#",
}
_MEANING = re.compile("|".join(f"(?P<{name}>{pattern})" for name, pattern in _MEANINGS.items()))
_BRACKETED_UNIT = re.compile(r"(.*?)\s*[\[(](?!\d+[\])]$)(.+)[\])]")
# Without brackets only these are units, since M/H is a metallicity and M_g a magnitude.
_TRAILING_UNIT = re.compile(r"(?![mM]_)(.+?)(?:\s*/\s*|_| in | )((?:c?[kMG]?pc|Msun)(?:/h)?|[kcmµμun]?m|AU|Å|k?g)")
_SPELLINGS = {"\u00b5": "u", "\u03bc": "u", "\u00c5": "Angstrom", "\u212b": "Angstrom"}


def name_and_unit(title: str) -> tuple[str, str | None]:
    """Of a title such as "X [kpc]" or "mass/kg". The name is in lower case."""
    title = title.strip()
    match = _BRACKETED_UNIT.fullmatch(title)
    if not match and (trailing := _TRAILING_UNIT.fullmatch(title)) and meaning(trailing[1].lower()):
        match = trailing
    return (match[1].lower(), match[2].strip().translate(str.maketrans(_SPELLINGS))) if match else (title.lower(), None)


def canonical(title: str) -> str:
    return name_and_unit(title)[0]


def meaning(name: str) -> str | None:
    """One of x, y, z, mass, radius, diameter, id and row, for a canonical name."""
    match = _MEANING.fullmatch(name)
    return match.lastgroup if match else None


def axis_columns(titles: Sequence[str]) -> list[int]:
    """The places of the coordinates, which are spelled alike; none if no title means one."""
    names = [canonical(title) for title in titles]
    # Of z and Z, one is a redshift or a metallicity: the coordinate is in the case of x.
    has_small_x = any(meaning(name) == "x" and title.startswith(name) for name, title in zip(names, titles))
    spellings: dict[str, dict[str, int]] = defaultdict(dict)
    for place, name in enumerate(names):
        axis = meaning(name)
        if axis not in ("x", "y", "z") or (names.count(name) > 1 and titles[place].startswith(name) != has_small_x):
            continue
        match = re.fullmatch(_MEANINGS[axis], name)
        assert match and match.lastindex
        spelling = spellings[name[: match.start(match.lastindex)] + "*" + name[match.end(match.lastindex) :]]
        if spelling.setdefault(axis, place) != place:
            raise InputError(f"several columns are named {name!r}; choose by number with `columns`")
    axes = sorted({str(meaning(name)) for name in names} & set("xyz"))
    complete = {key: spelling for key, spelling in spellings.items() if sorted(spelling) == axes}
    if axes and (axes != list("xyz"[: len(axes)]) or (len(complete) != 1 and "*" not in complete)):
        raise InputError(f"cannot tell the coordinates among {', '.join(names[:20])}; choose them with `columns`")
    chosen = complete.get("*") or next(iter(complete.values()), {})
    return [chosen[axis] for axis in axes]


def is_generic(name: str) -> bool:
    """Whether a program made the name up, as pandas, R and spreadsheets do."""
    return re.fullmatch(r"(?:v|x|var|col|column|field)?[ _.]?\d+", name) is not None
