"""Molecular trajectories in text: LAMMPS dumps, XYZ and extended XYZ."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.io.readers.request import Corners, Particles, Request, find_name, particles_from
from hpcparticles.io.readers.table import named_columns
from hpcparticles.io.readers.text import Dialect, Lines, open_text

_XYZ_PAIR = re.compile(r"""(\w+)\s*=\s*("[^"]*"|'[^']*'|\S+)""")
_TILTED = "its box is tilted (triclinic), which is not supported"


class _Frame(NamedTuple):
    atoms: int
    names: list[str]
    box: Corners | None


def _seek_frame(request: Request, lines: Lines, read_header: Callable[[Lines], _Frame | None]) -> _Frame:
    """Stops at the first row of the wanted frame. A negative number counts from the end."""
    wanted = request.frame or 0
    for number in itertools.count():
        frame = read_header(lines)
        if frame is None:
            break
        if number == wanted:
            return frame
        lines.skip(frame.atoms)
    if not -number <= wanted < 0:
        raise InputError(f"there is no frame {wanted}; the file has {number}, counted from 0")
    lines.stream.seek(0)
    lines.number = 0
    return _seek_frame(dataclasses.replace(request, frame=wanted + number), lines, read_header)


def _count(lines: Lines, line: str) -> int:
    if not line.strip().isdecimal():
        raise InputError(f"line {lines.number} should give the number of atoms, but is {line.strip()[:40]!r}")
    return int(line)


def _first_text(lines: Lines) -> str:
    while (line := lines.next()) and not line.strip("\x1a \t\n"):
        pass
    return line


def _lammps_header(lines: Lines) -> _Frame | None:
    atoms = box = None
    line = _first_text(lines)
    if not line:
        return None
    while (item := line.split())[:2] != ["ITEM:", "ATOMS"]:
        if item[:1] != ["ITEM:"]:
            raise InputError(f"line {lines.number} should start with ITEM:; the file is truncated or damaged")
        if item[1:3] == ["BOX", "BOUNDS"]:
            rows = np.array([lines.next().split() for _ in range(3)], float)
            if "abc" in item or rows[:, 2:].any():
                raise InputError(_TILTED)
            box = rows[:, 0], rows[:, 1]
        elif item[1:] == ["NUMBER", "OF", "ATOMS"]:
            atoms = _count(lines, lines.next())
        else:
            lines.next()
        line = lines.next()
    if atoms is None or box is None:
        raise InputError(f"the frame at line {lines.number} lacks its number of atoms or its box")
    return _Frame(atoms, item[2:], box)


def _read_frame(request: Request, lines: Lines, frame: _Frame, axes: list[str], format: str) -> Particles:
    mass = [name for name in frame.names if name.lower() in ("mass", "masses")][:1]
    wanted = [frame.names.index(find_name(name, frame.names)) for name in (*axes, *mass, *request.fields)]
    rows = lines.own_rows(request, frame.atoms, len(frame.names), wanted)
    after = _first_text(lines).strip()
    if after and not (after.startswith("ITEM:") or after.isdecimal()):
        raise InputError(
            f"line {lines.number} follows the {frame.atoms} atoms that the header claims, but starts no new frame"
        )
    box = frame.box and (frame.box[0][: len(axes)], frame.box[1][: len(axes)])
    notes = ["read frame 0; choose another with --frame"] * bool(after and request.frame is None)
    return particles_from(
        named_columns(rows, len(axes), ["masses"] * len(mass) + list(request.fields)), format, box, notes
    )


def read_lammps(request: Request) -> Particles:
    request.allow("a LAMMPS dump", "frame")
    with open_text(request.path) as stream:
        lines = Lines(stream)
        frame = _seek_frame(request, lines, _lammps_header)
        style = next(
            (style for style in ("", "u", "s", "su") if f"x{style}" in frame.names and f"y{style}" in frame.names), None
        )
        if style is None:
            raise InputError(f"the dump has no coordinates among its columns {' '.join(frame.names)}")
        particles = _read_frame(
            request, lines, frame, [axis + style for axis in "xyz" if axis + style in frame.names], "LAMMPS dump"
        )
    if "s" in style:
        if particles.box is None:
            raise InputError("its coordinates are scaled, and its box is empty or not finite")
        particles.positions = particles.box[0] + particles.positions * (particles.box[1] - particles.box[0])
    return particles


def _xyz_header(lines: Lines) -> _Frame | None:
    line = _first_text(lines)
    if not line:
        return None
    atoms = _count(lines, line)
    pairs = {key.lower(): value.strip("\"'") for key, value in _XYZ_PAIR.findall(lines.next())}
    box = None
    if "lattice" in pairs:
        cell = np.array(pairs["lattice"].split(), float).reshape(3, 3)
        if np.abs(cell - np.diag(cell.diagonal())).max() > 1e-12 * np.abs(cell).max():
            raise InputError(_TILTED)
        origin = np.array(pairs.get("origin", "0 0 0").split(), float).reshape(3)
        box = origin, origin + cell.diagonal()
    parts, names = pairs["properties"].split(":") if "properties" in pairs else [], []
    for name, width in zip(parts[::3], map(int, parts[2::3]), strict=True):
        names += [name] if width == 1 else [f"{name}:{column}" for column in range(min(width, 10_000))]
    return _Frame(atoms, names, box)


def is_xyz(head: list[str]) -> bool:
    """A count, a comment, and then an element with three numbers; a numeric element only if the comment is no row."""
    head = list(itertools.dropwhile(lambda line: not line.strip(), head))
    if len(head) < 3 or not head[0].strip().isdecimal():
        return False
    comment, row = ([Dialect().number(field) is not None for field in line.split()] for line in head[1:3])
    names_x = "x" in head[1].lower().split()
    return "properties=" in head[1].lower() or (row[1:4] == [True] * 3 and not (row[0] and (comment == row or names_x)))


def read_xyz(request: Request) -> Particles:
    request.allow("XYZ", "frame")
    with open_text(request.path) as stream:
        lines = Lines(stream)
        frame = _seek_frame(request, lines, _xyz_header)
        if frame.names:
            return _read_frame(request, lines, frame, ["pos:0", "pos:1", "pos:2"], "extended XYZ")
        with open_text(request.path) as again:
            width = len(Dialect().split(next(itertools.islice(again, lines.number, None), "")))
        names = ["species", "x", "y", "z", *map(str, range(5, width + 1))]
        return _read_frame(request, lines, frame._replace(names=names), names[1:4], "XYZ")
