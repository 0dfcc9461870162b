"""What the readers are asked for, and what they return."""

from __future__ import annotations

import contextlib
import math
import re
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from hpcparticles.backend.memory import node_room
from hpcparticles.data.particles import Particles, RowIndex
from hpcparticles.errors import InapplicableOption, InputError, format_bytes
from hpcparticles.parallel.communicator import Communicator

# It has "positions", perhaps "masses", "ids", TYPES and ELEMENTS, and the fields that were asked for.
Columns = dict[str, np.ndarray]
TYPES = "#types"  # no field has such a name
ELEMENTS = "#elements"
TYPE_COLUMNS = ("type", "types", "typeid", "particle_type", "particletype")
ELEMENT_COLUMNS = ("element", "elements", "species", "symbol", "typelabel")
CHUNK_ROWS = 1 << 15  # stay in the cache between the file and their place in the result
ALL_ROWS = 1 << 62
SKIMMED_ROWS = 1000
_CHUNKED_SUFFIXES = (".npy", ".h5", ".hdf5")
_ROUNDING = 1e-12  # of the longest edge: a smaller tilt is an upright box, printed after a rotation
_WALL_CLEARANCE = 1e-9  # of a slab's size, so that rounding leaves no atom outside its wall

Opened = TypeVar("Opened")


class FileBox(NamedTuple):
    """A file's box: a corner, the edges from it as rows, and which of them it declares periodic."""

    origin: np.ndarray
    edges: np.ndarray
    periodic: tuple[bool, ...] | None = None

    @classmethod
    def upright(cls, lo: np.ndarray, hi: np.ndarray, periodic: tuple[bool, ...] | None = None) -> FileBox:
        return cls(lo, np.diag(hi - lo), periodic)


def spanning_open_edges(box: FileBox, positions: np.ndarray, comm: Communicator) -> FileBox:
    """A slab or a wire has no edge along its open axes. Each gets one, normal to the others, that spans the atoms."""
    missing = np.flatnonzero(~box.edges.any(axis=1)).tolist()
    if not missing:
        return box
    if box.periodic and any(box.periodic[axis] for axis in missing):
        raise InputError("it is periodic along an axis that its box has no edge for")
    origin = box.origin.astype(float)
    edges = box.edges.astype(float)
    size = np.abs(edges).max()
    for axis in missing:
        normal = _normal_to(edges, axis)
        heights = (positions - origin) @ normal
        lowest = comm.min(float(heights.min(initial=np.inf)))
        thickness = comm.max(float(heights.max(initial=-np.inf))) - lowest
        clearance = _WALL_CLEARANCE * max(size, thickness)
        if thickness <= clearance:  # a flat sheet is given the height 1
            clearance = 0.5
        origin += (lowest - clearance) * normal
        edges[axis] = (thickness + 2 * clearance) * normal
    return FileBox(origin, edges, box.periodic)


def _normal_to(edges: np.ndarray, axis: int) -> np.ndarray:
    """The unit vector normal to all the edges that is nearest to this axis, or else to another."""
    across = np.eye(len(edges)) - np.linalg.pinv(edges) @ edges
    lengths = np.linalg.norm(across, axis=1)
    nearest = axis if lengths[axis] > lengths.max() / 2 else lengths.argmax()
    return across[nearest] / lengths[nearest]


def particles_from(columns: Columns, format: str, box: FileBox | None = None, notes: Iterable[str] = ()) -> Particles:
    fields = dict(columns)
    particles = Particles(fields.pop("positions"), fields.pop("masses", None), fields, format, notes=list(notes))
    particles.ids = fields.pop("ids", None)
    particles.elements = fields.pop(ELEMENTS, None)
    types = fields.pop(TYPES, None)
    if types is not None and types.dtype.kind != "U":
        particles.types = types.astype(np.int64) if types.dtype.kind == "f" else types
    elif particles.elements is None:
        particles.elements = types
    if box is not None and np.isfinite([box.origin, *box.edges]).all():
        _set_box(particles, box)
    return particles


def _set_box(particles: Particles, box: FileBox) -> None:
    dims = particles.positions.shape[1]
    origin = box.origin[:dims]
    edges = box.edges[:dims, :dims]
    if np.abs(edges - np.diag(np.abs(edges.diagonal()))).max() > _ROUNDING * np.abs(edges).max():
        particles.lattice = edges
        particles.origin = origin
    elif (edges.diagonal() > 0).all():
        particles.box = origin, origin + edges.diagonal()
    else:
        return
    particles.periodic = box.periodic and box.periodic[:dims]


class Segment(NamedTuple):
    """A stretch of rows that is stored in one place, and is best read `step` rows at a time."""

    length: int
    read: Callable[[int, int], Columns]
    step: int = ALL_ROWS


@dataclass
class Deferred:
    """What a reader leaves behind if it is asked for the headers alone."""

    segments: Sequence[Segment] = ()
    index: Callable[[], RowIndex | None] = lambda: None
    unpacking_bytes: float = 0  # that reading takes beside the rows, if they are compressed

    def handed_over(self) -> Deferred:
        """Segments refer to their request, and so to this. That cycle would keep the file open after its last use."""
        own = replace(self)
        self.segments, self.index = (), lambda: None
        return own


@dataclass
class FoundFrames:
    """What the reader of a trajectory learns before its first frame."""

    numbers: range = range(0)  # of those that it will read
    unfinished: int | None = None  # a last one that was asked for, and is only partly written


def rows_of(segments: Sequence[Segment], own: slice) -> Columns:
    """Some rows of the segments, laid end to end."""
    result: Columns = {}
    start = 0
    for segment in segments:
        stop = min(own.stop - start, segment.length)
        for first in range(max(own.start - start, 0), stop, segment.step):
            part = segment.read(first, min(first + segment.step, stop))
            _fill(result, part, start + first - own.start, own.stop - own.start)
        start += segment.length
    return result or next(segment for segment in segments if segment.length).read(0, 0)


def _fill(result: Columns, part: Columns, start: int, length: int) -> None:
    for name, rows in part.items():
        if len(rows) == length and rows.flags.c_contiguous and rows.flags.writeable and rows.dtype.isnative:
            result[name] = rows
            continue
        if name not in result:
            result[name] = np.empty((length, *rows.shape[1:]), rows.dtype.newbyteorder("="))
        elif not np.can_cast(rows.dtype, result[name].dtype):
            result[name] = result[name].astype(np.int64 if name == "ids" else np.result_type(rows, result[name]))
        result[name][start : start + len(rows)] = rows


def row_bytes(columns: Columns) -> int:
    return sum(values.itemsize * math.prod(values.shape[1:]) for values in columns.values())


@dataclass(frozen=True)
class ReadRequest:
    """`memory_limit` is the most bytes that this rank's rows may take."""

    path: Path
    comm: Communicator
    types: Sequence[str] | None = None
    frame: int | slice | None = None
    dataset: str | None = None
    columns: Sequence[str] | None = None
    header: bool | None = None
    footer: int | None = None
    fields: Sequence[str] = ()
    ids: bool = True
    deferred: Deferred | None = None
    memory_limit: float | None = None
    found_frames: FoundFrames = field(default_factory=FoundFrames)
    skims: bool = (
        False  # whether a file that is not read in chunks may give only its count and first rows, as a dry run needs
    )

    @property
    def wants_kinds(self) -> bool:
        return self.ids or self.types is not None

    def at_once(self) -> ReadRequest:
        """For rows that cannot be read later."""
        return replace(self, deferred=None)

    def kind_columns(self, names: Iterable[str]) -> dict[str, str]:
        """Which of these give each particle's type and element, if those are wanted."""
        found = {TYPES: first_of(TYPE_COLUMNS, names), ELEMENTS: first_of(ELEMENT_COLUMNS, names)}
        return {key: name for key, name in found.items() if name and self.wants_kinds}

    @contextlib.contextmanager
    def holding(self, file: contextlib.AbstractContextManager[Opened]) -> Iterator[Opened]:
        """Closes a file afterwards, unless its rows are to be read later."""
        with contextlib.ExitStack() as stack:
            yield stack.enter_context(file)
            if self.deferred and self.deferred.segments:
                weakref.finalize(self.deferred, stack.pop_all().close)

    def allow(self, format: str, *options: str) -> None:
        for option in ("frame", "dataset", "columns", "header", "footer"):
            if getattr(self, option) is not None and option not in options:
                name = "frames" if isinstance(getattr(self, option), slice) else option
                raise InapplicableOption(option, f"`{name}` does not apply to {format}")

    def require_memory(self, needed: float, what: str) -> None:
        """`needed` is in bytes on this rank."""
        if self.memory_limit is not None and needed > self.memory_limit:
            remedy = "raise it, use more ranks, or save them as .npy or HDF5, which can be read in chunks"
            if self.path.suffix in _CHUNKED_SUFFIXES:
                remedy = "they are needed all at once, so raise it"
            raise InputError(
                f"{what} need {format_bytes(needed)} on a rank, and `memory` leaves {format_bytes(self.memory_limit)} "
                f"for them; {remedy}"
            )
        tasks = self.comm.tasks_on_node()
        if needed * tasks > node_room(tasks):
            raise InputError(
                f"{what} need {format_bytes(needed * tasks)} of memory "
                f"on a node that has {format_bytes(node_room(tasks))} for them; use more nodes"
            )

    def own_rows(self, count: int, bytes_each: int) -> slice:
        """This rank's share of the rows, if it fits in memory."""
        self.require_memory(count * bytes_each / self.comm.size, f"its {count} particles")
        return self.comm.share(count)

    def assemble(self, segments: Sequence[Segment]) -> Columns:
        """This rank's share of the segments, or no rows if they are deferred."""
        total = sum(segment.length for segment in segments)
        if not total:
            raise InputError(
                "there are no particles" if self.types is None else "there are no particles of those types"
            )
        no_rows = rows_of(segments, slice(0, 0))
        if self.deferred:
            self.deferred.segments = segments
            return no_rows
        return rows_of(segments, self.own_rows(total, row_bytes(no_rows)))

    def chosen_types(self, names: Mapping[str, int], present: Collection[int]) -> list[int]:
        if self.types is None:
            return sorted(present)
        known = {str(kind): kind for kind in sorted(present)} | dict(names)
        if any(name.lower() not in known for name in self.types):
            raise InputError(f"`types` takes {', '.join(known)}, not {', '.join(self.types)}")
        return sorted({known[name.lower()] for name in self.types} & set(present))


def first_of(wanted: Iterable[str], names: Iterable[str]) -> str | None:
    """The first of the lower-case `wanted` that is among the names, as they spell it."""
    spelled = {name.lower(): name for name in names}
    return next((spelled[name] for name in wanted if name in spelled), None)


def find_name(wanted: str, names: Iterable[str], where: str = "the file") -> str:
    """The name that matches, in the same case if there is a choice."""
    names = list(names)
    matches = [wanted] if wanted in names else [name for name in names if name.lower() == wanted.lower()]
    if not matches and (column := re.fullmatch(r"(\w+)\[[:, ]*(\d+)\]", wanted)) and column[1] in names:
        raise InputError(f"{where} has no value named {wanted!r}; write a column as {column[1]}:{column[2]}")
    if not matches:
        raise InputError(f"{where} has no value named {wanted!r}; it has {', '.join(names[:30]) or 'none'}")
    return matches[0]


def read_records(path: Path, offset: int, dtype: DTypeLike, first: int, stop: int) -> np.ndarray:
    dtype = np.dtype(dtype)
    records = np.fromfile(path, dtype, stop - first, offset=offset + first * dtype.itemsize)
    if len(records) != stop - first:
        raise InputError("the file is truncated")
    return records


def require_size(path: Path, size: int) -> None:
    if path.stat().st_size < size:
        raise InputError(f"the file is truncated: its header claims {size} bytes, and it has {path.stat().st_size}")
