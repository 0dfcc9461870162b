"""LAMMPS dumps in text."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.frames import Frame, FrameSyntax, atom_count, chosen_dims, text_frames
from hpcparticles.inputs.readers.request import FileBox, ReadRequest
from hpcparticles.inputs.readers.text_file import TextFile

# The length, mass and time of each style of the units command. The style lj has none.
_UNIT_STYLES = {
    "real": ("Angstrom", "u", "fs"),
    "metal": ("Angstrom", "u", "ps"),
    "si": ("m", "kg", "s"),
    "cgs": ("cm", "g", "s"),
    "electron": ("0.529177210903 Angstrom", "u", None),  # its velocities are in atomic time units
    "micro": ("um", "pg", "us"),
    "nano": ("nm", "ag", "ns"),
}
_MOST_ITEMS = 10_000  # in the header of one frame


def units_of_style(style: object) -> tuple[Units | None, dict[str, str]]:
    """With the units of the columns that LAMMPS names."""
    if style not in _UNIT_STYLES:
        return None, {}
    length, mass, time = _UNIT_STYLES[str(style)]
    columns = dict.fromkeys(("x", "y", "z", "xu", "yu", "zu", "radius", "diameter"), length)
    if time:
        columns |= dict.fromkeys(("vx", "vy", "vz"), f"{length}/{time}")
    return Units(length, mass), columns


def tilted_box(lo: np.ndarray, hi: np.ndarray, tilts: np.ndarray, periodic: tuple[bool, ...] | None = None) -> FileBox:
    edges = np.diag(hi - lo)
    edges[[1, 2, 2], [0, 0, 1]] = tilts
    return FileBox(lo, edges, periodic)


def _box(item: list[str], text: TextFile) -> FileBox:
    rows = np.array([text.next().split() for _ in range(3)], float)
    styles = [word for word in item[3:] if len(word) == 2 and set(word) <= set("pfsm")]
    if len(styles) in (1, 2):
        raise InputError(f"line {text.number - 3} should give the boundaries of three axes, as in pp pp fs")
    periodic = tuple(style == "pp" for style in styles) if styles else None
    if "abc" in item:
        return FileBox(rows[:, 3], rows[:, :3], periodic)
    if rows.shape[1] == 2:
        return FileBox.upright(rows[:, 0], rows[:, 1], periodic)
    # The bounds hold the whole of a tilted box.
    xy, xz, yz = rows[:, 2]
    overhangs = np.array([[0, xy, xz, xy + xz], [0, yz, 0, 0], [0, 0, 0, 0]])
    return tilted_box(rows[:, 0] - overhangs.min(axis=1), rows[:, 1] - overhangs.max(axis=1), rows[:, 2], periodic)


def _read_header(text: TextFile, first: Frame | None) -> Frame:
    frame = Frame("LAMMPS dump", -1, [], [], None, may_be_planar=True, least_compared_rows=3)
    if first and "lammps_units" in first.parameters:  # which only the first frame has
        frame.parameters["lammps_units"] = first.parameters["lammps_units"]
    for _ in range(_MOST_ITEMS):
        text.skip_blank_lines()
        item = text.next().split()
        title = " ".join(item[1:])
        if item[:1] != ["ITEM:"]:
            raise InputError(f"line {text.number} should start with ITEM:; the file is truncated or damaged")
        if item[1:2] == ["ATOMS"]:
            frame.names = item[2:]
            break
        _read_item(text, frame, title, item)
    if frame.atoms < 0 or frame.box is None:
        raise InputError(f"the frame at line {text.number} lacks its number of atoms or its box")
    styles = _coordinate_styles(frame.names, frame.box)
    frame.axes = [axis + style for axis, style in zip("xyz", styles)]
    frame.scaled = tuple("s" in style for style in styles)
    frame.units, frame.field_units = units_of_style(frame.parameters.get("lammps_units"))
    return frame


def _read_item(text: TextFile, frame: Frame, title: str, item: list[str]) -> None:
    if title.startswith(("ENTRIES", "NUMBER OF ENTRIES")):
        raise InputError("it is a LAMMPS local dump, of bonds or pairs; dump the atoms with the style custom")
    if title.startswith(("DIMENSION", "GRID")):
        raise InputError("it is a LAMMPS grid dump; dump the atoms with the style custom")
    if title.startswith("BOX BOUNDS"):
        frame.box = _box(item, text)
    elif title == "NUMBER OF ATOMS":
        frame.atoms = atom_count(text)
    elif title.startswith("NAMES OF "):  # our own dumps number their texts, since ASE reads none
        frame.numbered_names[item[3]] = text.next().split()
    else:
        value = text.next().strip()
        if title == "TIMESTEP" and value.isdecimal():
            frame.parameters["timestep"] = int(value)
        elif title == "UNITS":
            frame.parameters["lammps_units"] = value


def _coordinate_styles(names: list[str], box: FileBox) -> list[str]:
    """Of each axis that the dump has: one for all if there is one."""
    found = [[style for style in ("", "u", "s", "su") if axis + style in names] for axis in "xyz"]
    if not (found[0] and found[1]):
        raise InputError(f"the dump has no coordinates among its columns {' '.join(names)}")
    found = [styles for styles in found if styles]
    common = [style for style in found[0] if all(style in styles for styles in found)]
    styles = [(common or each)[0] for each in found]
    for axis, other in itertools.permutations(range(len(styles)), 2):
        is_mixed = ("u" in styles[axis]) != ("u" in styles[other]) and "s" not in styles[axis]
        if is_mixed and box.edges[other, axis] and (box.periodic is None or box.periodic[other]):
            raise InputError(
                "it mixes wrapped and unwrapped coordinates in a tilted box, where they do not fit together"
            )
    return styles


def read_dump(request: ReadRequest) -> Iterator[Particles]:
    request.allow("a LAMMPS dump", "frame", "columns")
    chosen_dims(request, "a LAMMPS dump")
    return text_frames(request, FrameSyntax(_read_header, re.compile(rb"\n(?=ITEM: TIMESTEP)")))
