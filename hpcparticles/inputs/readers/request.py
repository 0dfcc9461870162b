"""What the readers are asked for, and what they return."""

from __future__ import annotations

import contextlib
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from hpcparticles.backend.memory import node_room
from hpcparticles.data.particles import Particles, RowIndex
from hpcparticles.errors import InapplicableOption, InputError, format_bytes
from hpcparticles.parallel.communicator import Communicator

Columns = dict[
    str, np.ndarray
]  # "positions", perhaps "masses", "ids", "#types" and "#elements", and the fields asked for
TYPES, ELEMENTS = "#types", "#elements"  # no field has such a name
TYPE_COLUMNS = ("type", "types", "typeid", "particle_type", "particletype")
ELEMENT_COLUMNS = ("element", "elements", "species", "symbol", "typelabel")
CHUNK_ROWS = 1 << 15  # stay in the cache between the file and their place in the result


Opened = TypeVar("Opened")


class Cell(NamedTuple):
    """A file's box: a corner, the edges from it as rows, and which of them it declares periodic."""

    origin: np.ndarray
    edges: np.ndarray
    periodic: tuple[bool, ...] | None = None

    @classmethod
    def upright(cls, lo: np.ndarray, hi: np.ndarray, periodic: tuple[bool, ...] | None = None) -> Cell:
        return cls(lo, np.diag(hi - lo), periodic)


def particles_from(columns: Columns, format: str, cell: Cell | None = None, notes: Iterable[str] = ()) -> Particles:
    positions, masses, ids = columns.pop("positions"), columns.pop("masses", None), columns.pop("ids", None)
    types, elements = columns.pop(TYPES, None), columns.pop(ELEMENTS, None)
    if types is not None and types.dtype.kind == "U":
        types, elements = None, types if elements is None else elements
    types = types.astype(np.int64) if types is not None and types.dtype.kind == "f" else types
    particles = Particles(
        positions, masses, columns, format, notes=list(notes), ids=ids, types=types, elements=elements
    )
    if cell is None or not np.isfinite([cell.origin, *cell.edges]).all():
        return particles
    dims = positions.shape[1]
    origin, edges = cell.origin[:dims], cell.edges[:dims, :dims]
    if np.abs(edges - np.diag(np.abs(edges.diagonal()))).max() > 1e-12 * np.abs(edges).max():
        particles.lattice, particles.origin = edges, origin
    elif (edges.diagonal() > 0).all():
        particles.box = origin, origin + edges.diagonal()
    else:
        return particles
    particles.periodic = cell.periodic and cell.periodic[:dims]
    return particles


class Segment(NamedTuple):
    """A stretch of rows that is stored in one place, and is best read `step` rows at a time."""

    length: int
    read: Callable[[int, int], Columns]
    step: int = 1 << 62


@dataclass
class Deferred:
    """What a reader leaves behind if it is asked for the headers alone."""

    segments: Sequence[Segment] = ()
    index: Callable[[], RowIndex | None] = lambda: None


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


@dataclass(frozen=True)
class ReadRequest:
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
    doubts: list[str] = field(default_factory=list)  # become warnings
    deferred: Deferred | None = None

    @property
    def wants_kinds(self) -> bool:
        return self.ids or self.types is not None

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
                raise InapplicableOption(option, f"--{option} does not apply to {format}")

    def own_rows(self, count: int) -> slice:
        needed = count * 8 * (4 + len(self.fields)) * self.comm.tasks_on_node() / self.comm.size
        if needed > (room := node_room(self.comm.tasks_on_node())):
            raise InputError(
                f"its {count} particles need {format_bytes(needed)} of memory "
                f"on a node that has {format_bytes(room)} for them; use more nodes"
            )
        return self.comm.share(count)

    def assemble(self, segments: Sequence[Segment]) -> Columns:
        """This rank's share of the segments, or no rows if they are deferred."""
        if not any(segment.length for segment in segments):
            raise InputError("there are no particles" + " of those types" * (self.types is not None))
        if self.deferred:
            self.deferred.segments = segments
        return rows_of(segments, slice(0, 0) if self.deferred else self.own_rows(sum(each.length for each in segments)))

    def compare_totals(self, claimed: Sequence[int], found: Sequence[int]) -> None:
        """By particle type, over all parts."""
        for kind, (total, count) in enumerate(zip(claimed, found)):
            if total and count and total != count:
                self.doubts.append(f"its header counts {total} particles of type {kind} in all, and {count} were found")

    def chosen_types(self, names: Mapping[str, int], present: Collection[int]) -> list[int]:
        if self.types is None:
            return sorted(present)
        chosen = {names.get(str(each).lower(), int(each) if str(each).isdecimal() else -1) for each in self.types}
        if not chosen <= {*present, *names.values()}:
            known = ", ".join(map(str, [*sorted(present), *names]))
            raise InputError(f"--types takes {known}, not {', '.join(map(str, self.types))}")
        return sorted(chosen & set(present))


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


def joined(parts: list[Columns]) -> Columns:
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}


def first_of(wanted: Iterable[str], names: Iterable[str]) -> str | None:
    """The first of the lower-case `wanted` that is among the names, as they spell it."""
    spelled = {name.lower(): name for name in names}
    return next((spelled[name] for name in wanted if name in spelled), None)


def find_name(wanted: str, names: Iterable[str], where: str = "the file") -> str:
    """The name that matches, in the same case if there is a choice."""
    names = list(names)
    matches = [wanted] if wanted in names else [name for name in names if name.lower() == wanted.lower()]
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
