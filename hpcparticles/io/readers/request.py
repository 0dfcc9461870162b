"""What the readers are asked for, and what they return."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from hpcparticles.backend.memory import node_memory
from hpcparticles.errors import InputError, format_bytes
from hpcparticles.hints import Corners
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.particles import Particles

Columns = dict[str, np.ndarray]  # "positions", perhaps "masses", and the fields asked for


def particles_from(columns: Columns, format: str, box: Corners | None = None, notes: Iterable[str] = ()) -> Particles:
    usable = box is not None and bool(np.isfinite(box).all() and (box[1] > box[0]).all())
    return Particles(
        columns.pop("positions"), columns.pop("masses", None), columns, format, box if usable else None, list(notes)
    )


class Segment(NamedTuple):
    """A stretch of rows that is stored in one place."""

    length: int
    read: Callable[[int, int], Columns]


@dataclass(frozen=True)
class Request:
    path: Path
    comm: Communicator
    types: Sequence[int | str] | None
    frame: int | None
    dataset: str | None
    columns: Sequence[str] | None
    fields: Sequence[str]

    def allow(self, format: str, *options: str) -> None:
        for option in ("types", "frame", "dataset", "columns"):
            if getattr(self, option) is not None and option not in options:
                raise InputError(f"--{option} does not apply to {format}")

    def own_rows(self, count: int) -> slice:
        needed = count * 8 * (4 + len(self.fields)) * len(self.comm.node[1]) / self.comm.size
        if needed > node_memory():
            raise InputError(
                f"its {count} particles need {format_bytes(needed)} of memory "
                f"on a node that has {format_bytes(node_memory())}; use more nodes"
            )
        return self.comm.share(count)

    def assemble(self, segments: Sequence[Segment]) -> Columns:
        """This rank's share of the segments, laid end to end."""
        own, start, parts = self.own_rows(sum(segment.length for segment in segments)), 0, []
        if not any(segment.length for segment in segments):
            raise InputError("there are no particles" + " of those types" * (self.types is not None))
        for segment in segments:
            first, stop = max(own.start - start, 0), min(own.stop - start, segment.length)
            if first < stop:
                parts.append(segment.read(first, stop))
            start += segment.length
        return joined(parts or [next(segment for segment in segments if segment.length).read(0, 0)])

    def chosen_types(self, names: Mapping[str, int], present: Collection[int]) -> list[int]:
        if self.types is None:
            return sorted(present)
        chosen = {names.get(str(each).lower(), int(each) if str(each).isdecimal() else -1) for each in self.types}
        if not chosen <= {*present, *names.values()}:
            known = ", ".join(map(str, [*sorted(present), *names]))
            raise InputError(f"--types takes {known}, not {', '.join(map(str, self.types))}")
        return sorted(chosen & set(present))


def joined(parts: list[Columns]) -> Columns:
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}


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
