"""What trajectories have in common: the choice of frames, and the rows of a frame in text."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.data.types import Setting
from hpcparticles.data.units import Units
from hpcparticles.errors import InapplicableOption, InputError
from hpcparticles.inputs.readers.request import (
    ALL_ROWS,
    CHUNK_ROWS,
    ELEMENTS,
    SKIMMED_ROWS,
    TYPES,
    Columns,
    FileBox,
    ReadRequest,
    find_name,
    first_of,
    particles_from,
    spanning_open_edges,
)
from hpcparticles.inputs.readers.text_file import TextFile
from hpcparticles.inputs.readers.text_rows import REAL, WHOLE, WORD, Dialect, RowReader, is_whole, kind_of

_FIRST_TAIL_BYTES = 1 << 16
_TAIL_GROWTH = 8
# LAMMPS asks that the box of a 2D run be thin. Its examples have up to 1.5 spacings; a layer of graphite has 2.07.
_THICKEST_PLANE = 2.0
_COMPARED_ROWS = 32
_TELLING_DIGITS = 3  # %g drops so many zeros from one number in a thousand
_PRINTED_PRECISION = 1e-5  # of a scaled coordinate in a dump's default format


@dataclass
class Frame:
    """What the header of a frame says."""

    format: str
    atoms: int
    names: list[str]  # of the columns; a last "*" stands for any further ones
    axes: list[str]
    box: FileBox | None
    scaled: tuple[bool, ...] = ()  # whether each axis is in shares of its edge
    may_be_planar: bool = False
    least_compared_rows: int = 16  # that show a format of numbers; a smaller file may be typed by hand
    units: Units | None = None
    field_units: Mapping[str, str] = field(default_factory=dict)
    parameters: dict[str, Setting] = field(default_factory=dict)
    flags: set[str] = field(default_factory=set)  # the columns of T and F
    numbered_names: dict[str, list[str]] = field(default_factory=dict)  # for columns that number texts from 1


class FrameSyntax(NamedTuple):
    """`read_header` gets the file's first frame, or None, and stops at a row. `boundary` ends where a frame starts."""

    read_header: Callable[[TextFile, Frame | None], Frame]
    boundary: re.Pattern[bytes]


def wanted_frames(request: ReadRequest, count: int) -> range:
    chosen = request.frame or 0
    if isinstance(chosen, slice):
        if not range(count)[chosen]:
            raise InputError(f"none of its {count} frames is in that range")
        request.found_frames.numbers = range(count)[chosen]
        return request.found_frames.numbers
    if not -count <= chosen < count:
        raise InputError(f"there is no frame {chosen}; the file has {count}, counted from 0")
    return range(chosen % count, chosen % count + 1)


def numbered(particles: Particles, request: ReadRequest, number: int, more: bool) -> Particles:
    if request.frame is None and more:
        particles.notes.append("read frame 0; choose another with `frame`")
    if isinstance(request.frame, slice):
        particles.parameters["frame"] = number
    return particles


def atom_count(text: TextFile) -> int:
    line = text.next().strip()
    if not line.isdecimal():
        raise InputError(f"line {text.number} should give the number of atoms, but is {line[:40]!r}")
    return int(line)


def chosen_dims(request: ReadRequest, format: str) -> int | None:
    """Of atoms, `columns` can only choose between the plane and space."""
    chosen = ",".join(request.columns or ()).lower()
    if chosen not in ("", "x,y", "x,y,z"):
        raise InapplicableOption("columns", f"`columns` does not apply to {format}, except as x,y or x,y,z")
    return len(request.columns) if request.columns else None


def flatten_planar_run(request: ReadRequest, columns: Columns, box: FileBox | None, may_be_planar: bool) -> list[str]:
    """Drops z if `columns` says so, or if LAMMPS ran in two dimensions. Returns the notes."""
    positions = columns["positions"]
    dims = chosen_dims(request, "atoms")
    notes = []
    if dims is None and may_be_planar and box is not None and positions.shape[1] == 3:
        height = box.edges[2, 2]
        spacing = np.sqrt(abs(np.linalg.det(box.edges[:2, :2])) / max(request.comm.sum(len(positions)), 1))
        is_thin = -height < box.origin[2] < 0 and height <= _THICKEST_PLANE * spacing and not box.edges[2, :2].any()
        is_periodic = box.periodic is None or box.periodic[2]
        if is_thin and is_periodic and not request.comm.any((abs(positions[:, 2]) > _PRINTED_PRECISION * height).any()):
            dims = 2
            notes = ["a run in two dimensions, since z is 0 in a thin box; `columns='x,y,z'` keeps three"]
    if dims and dims > positions.shape[1]:
        raise InputError("it has no z")
    columns["positions"] = np.ascontiguousarray(positions[:, :dims])
    return notes


def text_frames(request: ReadRequest, syntax: FrameSyntax) -> Iterator[Particles]:
    with TextFile(request.path) as text:
        text.skip_blank_lines()
        first = syntax.read_header(text, None)
        is_from_the_end = text.can_seek and isinstance(request.frame, int) and request.frame < 0
    if is_from_the_end and (particles := _frame_from_the_end(request, syntax, first)):
        yield particles
        return
    if request.frame is None or (isinstance(request.frame, int) and request.frame >= 0):
        wanted = range(request.frame or 0, (request.frame or 0) + 1)
    elif isinstance(request.frame, slice):
        wanted = wanted_frames(request, _count_finished_frames(request, syntax, first, request.frame))
    else:
        wanted = wanted_frames(request, _count_frames(request, syntax, first))
    yield from _read_frames(request, syntax, first, wanted)


def _frame_from_the_end(request: ReadRequest, syntax: FrameSyntax, first: Frame) -> Particles | None:
    """Looks at ever longer tails of the file. A fault is left for the reading from the start, which counts lines."""
    assert isinstance(request.frame, int)
    size = request.path.stat().st_size
    tail = _FIRST_TAIL_BYTES
    with contextlib.suppress(InputError), request.comm.guard(), request.path.open("rb") as raw:
        while tail < size:
            raw.seek(size - tail)
            start = _next_boundary(raw.read, syntax.boundary, size - tail)
            count = _count_frames(request, syntax, first, start) if start else 0
            if count >= -request.frame:
                wanted = wanted_frames(request, count)
                return next(_read_frames(request, syntax, first, wanted, start))
            tail *= _TAIL_GROWTH
    return None


def _next_boundary(read: Callable[[int], bytes], boundary: re.Pattern[bytes], place: int) -> int:
    """0 if there is none. One that lies across two reads is missed, which only makes the tail longer."""
    while data := read(_FIRST_TAIL_BYTES):
        if match := boundary.search(data):
            return place + match.end()
        place += len(data)
    return 0


def _count_frames(request: ReadRequest, syntax: FrameSyntax, first: Frame, start: int = 0) -> int:
    count = 0
    with TextFile(request.path, start) as text:
        text.skip_blank_lines()
        while text.peek():
            text.skip(syntax.read_header(text, first).atoms)
            text.skip_blank_lines()
            count += 1
    return count


def _count_finished_frames(request: ReadRequest, syntax: FrameSyntax, first: Frame, chosen: slice) -> int:
    """As far as `chosen` needs. A simulation may still be writing the last one."""
    counts_from_start = chosen.stop is not None and min(chosen.start or 0, chosen.stop) >= 0
    count = 0
    with TextFile(request.path) as text:
        text.skip_blank_lines()
        while text.peek() and not (counts_from_start and count >= max(chosen.stop, 1)):
            first_line = text.number
            try:
                frame = syntax.read_header(text, first)
                text.skip(frame.atoms)
                _refuse_cut_row(text, frame)
            except (ValueError, LookupError):  # a header may be cut anywhere
                if text.peek().strip() or not count or _has_later_frame(request, syntax, first_line):
                    raise
                if count in range(count + 1)[chosen]:
                    request.found_frames.unfinished = count
                break
            text.skip_blank_lines()
            count += 1
    return count


def _has_later_frame(request: ReadRequest, syntax: FrameSyntax, first_line: int) -> bool:
    """Then the frame that starts there is not unfinished, but has a wrong count."""
    with TextFile(request.path) as text, contextlib.suppress(InputError):
        text.skip(first_line + 1)
        for lines in text.blocks(ALL_ROWS):
            if syntax.boundary.search(lines.data, lines.starts[0], lines.starts[-1]):
                return True
    return False


def _refuse_cut_row(text: TextFile, frame: Frame) -> None:
    last_lines = text.unended_lines(min(frame.atoms, 2))
    if len(last_lines) == 2 and len(last_lines[1].split()) < len(last_lines[0].split()):
        raise InputError(f"the file is truncated: line {text.number} has fewer fields than the one before it")
    _refuse_cut_number(text, frame)


def _read_frames(
    request: ReadRequest, syntax: FrameSyntax, first: Frame, wanted: range, start: int = 0
) -> Iterator[Particles]:
    with TextFile(request.path, start) as text:
        text.skip_blank_lines()
        for number in range(wanted[-1] + 1):
            if not text.peek():
                wanted_frames(request, number)  # which refuses
            frame = syntax.read_header(text, first)
            particles = None
            if number in wanted and request.skims:
                yield numbered(_skimmed(request, text, frame), request, number, False)
                return
            if number in wanted:
                particles = _read_rows(request, text, frame)
            else:
                text.skip(frame.atoms)
            text.skip_blank_lines()
            following = text.peek().strip()
            if following and not ("ITEM:".startswith(following[:5]) or following.isdecimal()):
                raise InputError(
                    f"line {text.number + 1} follows the {frame.atoms} atoms that the header claims, "
                    "but starts no new frame"
                )
            if particles is not None:
                yield numbered(particles, request, number, bool(following))


def _skimmed(request: ReadRequest, text: TextFile, frame: Frame) -> Particles:
    particles = _read_rows(request, text, replace(frame, atoms=min(frame.atoms, SKIMMED_ROWS)))
    particles.total = frame.atoms
    return particles


def _wanted_columns(request: ReadRequest, names: list[str], cells: list[str]) -> dict[str, tuple[int, str]]:
    """A dump may name a column d_volume or i_faces, as LAMMPS does with custom values."""
    custom = {name[2:]: name for name in names if name.startswith(("d_", "i_"))}
    places = {name: names.index(spelled) for name, spelled in custom.items()}
    places |= {name: place for place, name in enumerate(names)}
    wanted = {}
    if mass := first_of(("mass", "masses"), names):
        wanted["masses"] = places[mass], REAL
    if request.ids and (name := first_of(("id", "ids"), names)) and is_whole(cells[places[name]]):
        wanted["ids"] = places[name], WHOLE
    for key, name in request.kind_columns(places).items():
        wanted[key] = places[name], WORD if kind_of(cells[places[name]]) == WORD else WHOLE
    for name in request.fields:
        stand_in = first_of(("type", "species", "element"), names) if name == "type" else None
        place = places[stand_in or find_name(name, places)]
        wanted[name] = place, kind_of(cells[place])
    return wanted


def _refuse_cut_number(text: TextFile, frame: Frame) -> None:
    """A file that lacks its last line end is whole, unless its last number is shorter than its format allows."""
    lines = text.unended_lines(min(frame.atoms, _COMPARED_ROWS))
    if len(lines) <= frame.least_compared_rows or lines[-1][-2].isspace():
        return
    *others, last = [line.split()[-1] for line in lines]
    decimals = {len(cell.partition(".")[2]) for cell in others}
    is_fixed_format = len(decimals) == 1 and any(cell.endswith("0") for cell in others)
    is_cut_in_exponent = re.search(r"\d[eE][-+]\d$", last) and all(re.search(r"[eE][-+]\d\d$", cell) for cell in others)
    missing = min(decimals) - len(last.partition(".")[2])
    if is_cut_in_exponent or missing >= (1 if is_fixed_format else _TELLING_DIGITS):
        raise InputError(
            f"the file seems truncated: it stops at {last[:40]!r} in line {text.number}, which is shorter than the "
            "numbers above it; if it is whole, end that line"
        )


def _read_rows(request: ReadRequest, text: TextFile, frame: Frame) -> Particles:
    names = frame.names
    cells = Dialect().split(text.peek()) if frame.atoms else ["0"] * len(names)
    if names[-1] == "*":
        names = names[:-1] + [str(column + 1) for column in range(len(names) - 1, len(cells))]
    if len(cells) != len(names):
        raise InputError(
            f"line {text.number + 1} has {len(cells)} fields where {len(names)} were expected; is the file truncated?"
        )
    wanted = _wanted_columns(request, names, cells)
    reader = RowReader(request, len(names), [names.index(find_name(axis, names)) for axis in frame.axes], wanted)
    reader.add_own_rows(text, frame.atoms)
    _refuse_cut_number(text, frame)
    columns = reader.finish()
    for key, (place, _) in wanted.items():
        if names[place] in frame.flags:
            columns[key] = np.isin(columns[key].astype("U1"), ("T", "t", "1"))
        elif names[place] in frame.numbered_names:
            columns[key] = np.array(frame.numbered_names[names[place]])[columns[key].astype(np.int64) - 1]
    if ELEMENTS in columns and columns[ELEMENTS].dtype.kind != "U":  # such as atomic numbers
        columns.setdefault(TYPES, columns.pop(ELEMENTS))

    box = frame.box
    if box is not None and any(frame.scaled):
        _unscale(columns["positions"], box, np.array(frame.scaled))
    elif box is not None and len(frame.axes) == 3:
        box = spanning_open_edges(box, columns["positions"], request.comm)
    notes = flatten_planar_run(request, columns, box, frame.may_be_planar)
    particles = particles_from(columns, frame.format, box, notes)
    particles.units = frame.units
    particles.field_units = {name: unit for name in request.fields if (unit := frame.field_units.get(name.lower()))}
    particles.parameters = frame.parameters
    return particles


def _unscale(positions: np.ndarray, box: FileBox, scaled: np.ndarray) -> None:
    """In a tilted box, the shares along the other axes follow from their coordinates."""
    edges = box.edges[: len(scaled), : len(scaled)]
    origin = box.origin[: len(scaled)]
    if not np.linalg.det(edges):
        raise InputError("its coordinates are scaled, and its box is empty")
    inverse = np.linalg.inv(edges[~scaled][:, ~scaled])
    for start in range(0, len(positions), CHUNK_ROWS):
        given = positions[start : start + CHUNK_ROWS]
        shares = given.copy()
        shares[:, ~scaled] = (given - origin - given[:, scaled] @ edges[scaled])[:, ~scaled] @ inverse
        unscaled = origin + sum(shares[:, axis, None] * edge for axis, edge in enumerate(edges))
        given[:, scaled] = unscaled[:, scaled]
