"""LAMMPS dumps in text."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.column_names import plain
from hpcparticles.inputs.readers.frames import Frame, atom_count, text_frames
from hpcparticles.inputs.readers.lines import Lines
from hpcparticles.inputs.readers.request import Cell, ReadRequest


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
    styles = _styles(names)
    for axis, other in itertools.permutations(range(len(styles)), 2):
        mixed = ("u" in styles[axis]) != ("u" in styles[other]) and "s" not in styles[axis]
        if mixed and cell.edges[other, axis] and (cell.periodic or (True,) * 3)[other]:
            raise InputError(
                "it mixes wrapped and unwrapped coordinates in a tilted box, where they do not fit together"
            )
    axes = [axis + style for axis, style in zip("xyz", styles)]
    return Frame("LAMMPS dump", atoms, names, axes, cell, tuple("s" in style for style in styles))


def _styles(names: list[str]) -> list[str]:
    """Of each axis that the dump has: one for all if there is one."""
    found = [[style for style in ("", "u", "s", "su") if axis + style in names] for axis in "xyz"]
    if not (found[0] and found[1]):
        raise InputError(f"the dump has no coordinates among its columns {' '.join(names)}")
    found = [styles for styles in found if styles]
    common = [style for style in found[0] if all(style in styles for styles in found)]
    return [(common or styles)[0] for styles in found]


def read_dump(request: ReadRequest) -> Iterator[Particles]:
    request.allow("a LAMMPS dump", "frame")
    return text_frames(request, _header)
