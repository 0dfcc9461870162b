"""Users' names in formats that cannot take every one of them."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence


def _spelled_letter(letter: str) -> str:
    if letter.isascii():
        return letter
    if unicodedata.combining(letter):
        return ""
    if not letter.isalnum():
        return "_"
    description = unicodedata.name(letter, "")
    if description.startswith("GREEK"):
        word = description.split()[-1].replace("LAMDA", "LAMBDA")
        return word.capitalize() if letter.isupper() else word.lower()
    return f"u{ord(letter):04x}"


def identifier(name: str) -> str:
    """In ASCII letters, digits and underscores: "Fe/H" becomes Fe_H, "ρ" rho, and "é" e."""
    letters = "".join(map(_spelled_letter, unicodedata.normalize("NFKD", name)))
    return re.sub(r"\W", "_", letters) or "unnamed"


def printable(name: str, stand_in: str = "_") -> str:
    """On one line, and not blank."""
    return "".join(each if each.isprintable() else stand_in for each in name) if name.strip() else "unnamed"


def escaped_ascii(text: str) -> str:
    """With Python's escapes for all but printable ASCII."""
    return "".join(each if " " <= each <= "~" else each.encode("unicode_escape").decode() for each in text)


def distinct_names(
    names: Sequence[str],
    spell: Callable[[str], str] = str,
    taken: Iterable[str] = (),
    claims: Callable[[int, str], Iterable[str]] = lambda place, name: [name],
) -> list[str]:
    """Each name as `spell` gives it, with _2, _3 and so on where it would fall on another or on one that is taken.

    Names that need no other spelling choose first. `claims` gives all that a reader would confuse with a candidate
    for the name in that place.
    """
    spellings = [spell(name) for name in names]
    used = set(taken)
    attempts: Counter[str] = Counter()
    chosen = {}
    for place in sorted(range(len(names)), key=lambda place: spellings[place] != names[place]):
        candidate = spelling = spellings[place]
        while not used.isdisjoint(claims(place, candidate)):
            attempts[spelling] += 1
            candidate = f"{spelling}_{attempts[spelling] + 1}"
        used.update(claims(place, candidate))
        chosen[place] = candidate
    return [chosen[place] for place in range(len(names))]
