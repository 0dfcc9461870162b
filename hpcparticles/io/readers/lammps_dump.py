"""LAMMPS dumps in text."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.io.readers.frames import Frame, atom_count, text_frames
from hpcparticles.io.readers.lines import Lines
from hpcparticles.io.readers.request import Cell, Request
from hpcparticles.io.readers.text import plain
from hpcparticles.particles import Particles


def tilted_cell(lo: np.ndarray, hi: np.ndarray, tilts: np.ndarray, periodic: tuple[bool, ...] | None = None) -> Cell:
    edges = np.diag(hi - lo)
    edges[1, 0], edges[2, 0], edges[2, 1] = tilts
    return Cell(lo, edges, periodic)


def _cell(item: list[str], rows: np.ndarray) -> Cell:
    styles = [word for word in item[3:] if len(word) == 2 and set(word) <= set("pfsm")]
    periodic = tuple(style == "pp" for style in styles) if len(styles) == 3 else None
    if "abc" in item:
        return Cell(rows[:, 3], rows[:, :3], periodic)
    # The bounds hold the whole of a tilted box.
    xy, xz, yz = tilts = rows[:, 2] if rows.shape[1] > 2 else np.zeros(3)
    overhangs = np.array([[0, xy, xz, xy + xz], [0, yz, 0, 0], [0, 0, 0, 0]])
    return tilted_cell(rows[:, 0] - overhangs.min(axis=1), rows[:, 1] - overhangs.max(axis=1), tilts, periodic)


def _header(lines: Lines, line: str) -> Frame:
    atoms = cell = None
    while (item := line.split())[:2] != ["ITEM:", "ATOMS"]:
        if item[:1] != ["ITEM:"]:
            raise InputError(f"line {lines.number} should start with ITEM:; the file is truncated or damaged")
        if item[1:2] == ["ENTRIES"] or item[1:] == ["NUMBER", "OF", "ENTRIES"]:
            raise InputError("it is a LAMMPS local dump, of bonds or pairs; dump the atoms with the style custom")
        if item[1:3] == ["BOX", "BOUNDS"]:
            cell = _cell(item, np.array([plain(lines.next()).split() for _ in range(3)], float))
        elif item[1:] == ["NUMBER", "OF", "ATOMS"]:
            atoms = atom_count(lines, lines.next())
        else:
            lines.next()
        line = lines.next_text()
    if atoms is None or cell is None:
        raise InputError(f"the frame at line {lines.number} lacks its number of atoms or its box")
    names = item[2:]
    styles = [style for style in ("", "u", "s", "su") if {f"x{style}", f"y{style}"} <= set(names)]
    if not styles:
        raise InputError(f"the dump has no coordinates among its columns {' '.join(names)}")
    style = next((style for style in styles if f"z{style}" in names), styles[0])
    return Frame(
        "LAMMPS dump", atoms, names, [axis + style for axis in "xyz" if axis + style in names], cell, "s" in style
    )


def read_dump(request: Request) -> Iterator[Particles]:
    request.allow("a LAMMPS dump", "frame")
    return text_frames(request, _header)
