"""XYZ and extended XYZ."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.column_names import plain
from hpcparticles.inputs.readers.frames import Frame, atom_count, text_frames
from hpcparticles.inputs.readers.lines import Lines
from hpcparticles.inputs.readers.request import Cell, ReadRequest
from hpcparticles.inputs.readers.text import Dialect

_QUOTED = r'"(?:[^"\\]|\\.)*"'
# Words with no value match too, so that no key is found inside a longer word or a quotation.
_PAIR = re.compile(
    rf"""({_QUOTED}|[^\s=,;"]+)(?:\s*=\s*({_QUOTED}|'[^']*'|\{{[^}}]*\}}|\[\s*\[.*?\]\s*\]|\[[^]]*\]|\S+))?"""
)
_PROPERTIES = re.compile(r"\w+:[SRIL]:\d+(:\w+:[SRIL]:\d+)*", re.IGNORECASE)


def _entries(value: str) -> list[str]:
    return re.findall(r"""[^\s,"'{}\[\]]+""", value)


def _cell(pairs: dict[str, str], extended: bool) -> Cell | None:
    numbers = [Dialect().number(entry) for entry in _entries(pairs.get("lattice", ""))]
    if len(numbers) != 9 or None in numbers:
        if numbers and (extended or len(numbers) > 3) and numbers[0] is not None:
            raise InputError(f"its Lattice should be nine numbers, not {pairs['lattice'][:80]}")
        return None  # a plain comment may use the word too
    edges = np.array(numbers, float).reshape(3, 3)
    flags = [entry[0].upper() in "T1" for entry in _entries(pairs.get("pbc", "T"))]
    for axis in np.flatnonzero(~edges.any(axis=1)):
        # A slab or a wire may have no edge along an open axis.
        normal = np.cross(edges[axis - 2], edges[axis - 1])
        edges[axis] = normal / np.linalg.norm(normal) if normal.any() else np.eye(3)[axis]
    origin = np.array(_entries(pairs.get("origin", "0 0 0")), float).reshape(3)
    return Cell(origin, edges, tuple(np.broadcast_to(flags, 3).tolist())) if any(numbers) else None


def _header(lines: Lines, line: str) -> Frame:
    atoms = atom_count(lines, line)
    given = {key.strip('"'): value.strip("\"'") for key, value in _PAIR.findall(plain(lines.next())) if value}
    standard = {key: given[key] for key in ("Lattice", "Properties", "pbc") if key in given}
    pairs = {key.lower(): value for key, value in [*given.items(), *standard.items()]}
    if not _PROPERTIES.fullmatch(pairs.get("properties", "")):
        if ":" in pairs.get("properties", ""):
            raise InputError(f"its Properties are damaged: {pairs['properties'][:80]}")
        return Frame("XYZ", atoms, ["species", "x", "y", "z", "*"], ["x", "y", "z"], _cell(pairs, False))
    parts, names = pairs["properties"].split(":"), []
    for name, width in zip(parts[::3], map(int, parts[2::3])):
        names += [name] if width == 1 else [f"{name}:{column}" for column in range(min(width, 10_000))]
    axes = ["pos:0", "pos:1", "pos:2"][: 3 if "pos:2" in map(str.lower, names) else 2]
    return Frame("extended XYZ", atoms, names, axes, _cell(pairs, True))


def is_xyz(head: list[str]) -> bool:
    """A count, a comment, and then an element with three numbers; a numeric element only if the comment is no row."""
    head = list(itertools.dropwhile(lambda line: not line.strip(), head))
    if len(head) < 3 or not head[0].strip().isdecimal():
        return False
    comment, row = ([Dialect().number(field) is not None for field in plain(line).split()] for line in head[1:3])
    names_x = "x" in head[1].lower().split()
    if re.search(r"properties\s*=", head[1].lower()):
        return True
    return row[1:4] == [True] * 3 and not (row[0] and (comment == row or names_x or not head[2].split()[0].isdecimal()))


def read_xyz(request: ReadRequest) -> Iterator[Particles]:
    request.allow("XYZ", "frame")
    return text_frames(request, _header)
