"""XYZ and extended XYZ."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.data.units import Units, stated_units
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.frames import Frame, FrameSyntax, atom_count, chosen_dims, text_frames
from hpcparticles.inputs.readers.request import FileBox, ReadRequest
from hpcparticles.inputs.readers.text_file import TextFile
from hpcparticles.inputs.readers.text_rows import Dialect

_QUOTED = r'"(?:[^"\\]|\\.)*"'
# Words with no value match too, so that no key is found inside a longer word or a quotation.
_PAIR = re.compile(
    rf"""({_QUOTED}|[^\s=,;"]+)(?:\s*=\s*({_QUOTED}|'[^']*'|\{{[^}}]*\}}|\[\s*\[.*?\]\s*\]|\[[^]]*\]|\S+))?"""
)
_PROPERTIES = re.compile(r"[^:\s]+:[SRIL]:\d+(:[^:\s]+:[SRIL]:\d+)*", re.IGNORECASE)
_MOST_PROPERTY_COLUMNS = 10_000
# A count follows a row. A comment that is a lone number follows a count, so it does not match.
_BOUNDARY = re.compile(rb"\d[ \t]+\S+[ \t\r]*\n(?=[ \t]*\d+[ \t\r]*\n)")
_CUSTOMARY_UNITS = Units("Angstrom", "u", assumed="the Angstrom and u of extended XYZ")


def _entries(value: str) -> list[str]:
    return re.findall(r"""[^\s,"'{}\[\]]+""", value)


def _box(pairs: dict[str, str], is_extended: bool) -> FileBox | None:
    numbers = [Dialect().number(entry) for entry in _entries(pairs.get("lattice", ""))]
    if len(numbers) != 9 or None in numbers:
        if numbers and (is_extended or len(numbers) > 3) and numbers[0] is not None:
            raise InputError(f"its Lattice should be nine numbers, not {pairs['lattice'][:80]}")
        return None  # a plain comment may use the word too
    if not any(numbers):
        return None
    edges = np.array(numbers, float).reshape(3, 3)
    flags = [entry[0].upper() in "T1" for entry in _entries(pairs.get("pbc", ""))]
    periodic = np.broadcast_to(flags or edges.any(axis=1), 3)
    origin = np.array(_entries(pairs.get("origin", "0 0 0")), float).reshape(3)
    return FileBox(origin, edges, tuple(periodic.tolist()))


def _units(pairs: dict[str, str]) -> Units | None:
    """Our own files name theirs, since they need not hold atoms."""
    if "length_unit" not in pairs:
        return _CUSTOMARY_UNITS
    length, mass = (pairs.get(key, "none") for key in ("length_unit", "mass_unit"))
    return stated_units(None if length == "none" else length, None if mass == "none" else mass)


def _read_header(text: TextFile, _: Frame | None) -> Frame:
    atoms = atom_count(text)
    given = {key.strip('"'): value.strip("\"'") for key, value in _PAIR.findall(text.next()) if value}
    standard = {key: given[key] for key in ("Lattice", "Properties", "pbc") if key in given}
    pairs = {key.lower(): value for key, value in [*given.items(), *standard.items()]}
    properties = pairs.get("properties", "")
    is_extended = bool(_PROPERTIES.fullmatch(properties))
    if not is_extended and ":" in properties:
        raise InputError(f"its Properties are damaged: {properties[:80]}")
    frame = Frame("XYZ", atoms, ["species", "x", "y", "z", "*"], ["x", "y", "z"], _box(pairs, is_extended))
    if pairs.get("timestep", "").isdecimal():
        frame.parameters["timestep"] = int(pairs["timestep"])
    if is_extended or frame.box:
        frame.units = _units(pairs)
    if is_extended:
        _name_columns(frame, properties.split(":"))
    return frame


def _name_columns(frame: Frame, properties: list[str]) -> None:
    frame.format = "extended XYZ"
    frame.names = []
    for name, kind, width in zip(properties[::3], properties[1::3], map(int, properties[2::3])):
        if len(frame.names) + width > _MOST_PROPERTY_COLUMNS:
            raise InputError(f"its Properties have more columns than the limit of {_MOST_PROPERTY_COLUMNS}")
        names = [name] if width == 1 else [f"{name}:{column}" for column in range(width)]
        frame.names += names
        if kind.upper() == "L":
            frame.flags.update(names)
    frame.axes = ["pos:0", "pos:1", "pos:2"] if "pos:2" in map(str.lower, frame.names) else ["pos:0", "pos:1"]


def is_xyz(head: list[str]) -> bool:
    """A count, a comment, and then an element with three numbers; a numeric element only if the comment is no row."""
    head = list(itertools.dropwhile(lambda line: not line.strip(), head))
    if len(head) < 3 or not head[0].strip().isdecimal():
        return False
    if re.search(r"properties\s*=", head[1].lower()):
        return True
    comment, row = ([Dialect().number(cell) is not None for cell in line.split()] for line in head[1:3])
    is_table = comment == row or "x" in head[1].lower().split() or not "".join(head[2].split()[:1]).isdecimal()
    return row[1:4] == [True] * 3 and not (row[0] and is_table)


def read_xyz(request: ReadRequest) -> Iterator[Particles]:
    request.allow("XYZ", "frame", "columns")
    chosen_dims(request, "XYZ")
    return text_frames(request, FrameSyntax(_read_header, _BOUNDARY))
