"""What trajectories have in common: the choice of frames, and the rows of a frame in text."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.lines import Lines
from hpcparticles.inputs.readers.request import ELEMENTS, TYPES, Cell, ReadRequest, find_name, first_of, particles_from
from hpcparticles.inputs.readers.text import REAL, WHOLE, Dialect, Layout, is_whole, kind_of


class Frame(NamedTuple):
    format: str
    atoms: int
    names: list[str]  # of the columns; a last "*" stands for any further ones
    axes: list[str]
    cell: Cell | None
    scaled: tuple[bool, ...] = ()  # whether each axis is in shares of its edge


def wanted_frames(request: ReadRequest, count: int) -> range:
    chosen = request.frame or 0
    if isinstance(chosen, slice):
        if not range(count)[chosen]:
            raise InputError(f"none of its {count} frames is in that range")
        return range(count)[chosen]
    if not -count <= chosen < count:
        raise InputError(f"there is no frame {chosen}; the file has {count}, counted from 0")
    return range(chosen % count, chosen % count + 1)


def numbered(particles: Particles, request: ReadRequest, number: int, more: bool) -> Particles:
    if request.frame is None and more:
        particles.notes.append("read frame 0; choose another with --frame")
    if isinstance(request.frame, slice):
        particles.parameters["frame"] = number
    return particles


def atom_count(lines: Lines, line: str) -> int:
    if not line.strip().isdecimal():
        raise InputError(f"line {lines.number} should give the number of atoms, but is {line.strip()[:40]!r}")
    return int(line)


def text_frames(request: ReadRequest, read_header: Callable[[Lines, str], Frame]) -> Iterator[Particles]:
    """`read_header` gets a frame's first line, and stops at its first row."""
    wanted = range(1) if request.frame is None else None
    if isinstance(request.frame, int) and request.frame >= 0:
        wanted = range(request.frame, request.frame + 1)
    wanted = wanted or wanted_frames(request, _count_frames(request, read_header))
    with Lines(request.path) as lines:
        line = lines.next_text()
        for number in range(wanted[-1] + 1):
            if not line:
                wanted_frames(request, number)
            frame = read_header(lines, line)
            particles = _read_rows(request, lines, frame) if number in wanted else None
            lines.skip(frame.atoms * (particles is None))
            line = lines.next_text()
            if line and not (line.lstrip().startswith("ITEM:") or line.strip().isdecimal()):
                raise InputError(
                    f"line {lines.number} follows the {frame.atoms} atoms that the header claims, but starts no "
                    f"new frame"
                )
            if particles is not None:
                yield numbered(particles, request, number, bool(line))


def _count_frames(request: ReadRequest, read_header: Callable[[Lines, str], Frame]) -> int:
    count = 0
    with Lines(request.path) as lines:
        while line := lines.next_text():
            lines.skip(read_header(lines, line).atoms)
            count += 1
    return count


def _read_rows(request: ReadRequest, lines: Lines, frame: Frame) -> Particles:
    first_row = lines.next() if frame.atoms else ""
    cells, names = Dialect().split(first_row), frame.names
    if names[-1] == "*":
        names = names[:-1] + [str(column + 1) for column in range(len(names) - 1, len(cells))]
    if frame.atoms and len(cells) != len(names):
        raise InputError(
            f"line {lines.number} has {len(cells)} fields where {len(names)} were expected; is the file truncated?"
        )
    cells = cells or ["0"] * len(names)
    others = {}
    if mass := first_of(("mass", "masses"), names):
        others["masses"] = names.index(mass), REAL
    if request.ids and (name := first_of(("id", "ids"), names)) and is_whole(cells[names.index(name)]):
        others["ids"] = names.index(name), WHOLE
    for key, name in request.kind_columns(names).items():
        others[key] = names.index(name), kind_of(cells[names.index(name)])
    for field in request.fields:
        name = first_of(("type", "species", "element"), names) if field == "type" else None
        place = names.index(name or find_name(field, names))
        others[field] = place, kind_of(cells[place])
    axes = [names.index(find_name(axis, names)) for axis in frame.axes]
    columns = lines.own_rows(request, frame.atoms, Layout(len(names), axes, others), first_row)
    if any(frame.scaled):
        assert frame.cell is not None
        columns["positions"] = _unscaled(columns["positions"], frame.cell, np.array(frame.scaled))
    if ELEMENTS in columns and columns[ELEMENTS].dtype.kind != "U":  # such as atomic numbers
        columns[TYPES] = columns.get(TYPES, columns[ELEMENTS])
        del columns[ELEMENTS]
    return particles_from(columns, frame.format, frame.cell)


def _unscaled(given: np.ndarray, cell: Cell, scaled: np.ndarray) -> np.ndarray:
    """In a tilted box, the shares along the other axes follow from their coordinates."""
    edges, origin, shares = cell.edges[: len(scaled), : len(scaled)], cell.origin[: len(scaled)], given.copy()
    if not np.linalg.det(edges):
        raise InputError("its coordinates are scaled, and its box is empty")
    rest = (given - origin - given[:, scaled] @ edges[scaled])[:, ~scaled]
    shares[:, ~scaled] = rest @ np.linalg.inv(edges[~scaled][:, ~scaled])
    return np.where(scaled, origin + sum(shares[:, axis, None] * edge for axis, edge in enumerate(edges)), given)
