"""Reads particles from any supported file, at once or a piece at a time."""

from __future__ import annotations

import copy
import dataclasses
import itertools
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from hpcparticles.data.particles import ParticleFile, Particles, RowIndex
from hpcparticles.data.types import Comm, PathLike
from hpcparticles.errors import InapplicableOption, InputError, InputWarning, whole_number
from hpcparticles.inputs.readers import (
    foreign,
)
from hpcparticles.inputs.readers.detection import read_any
from hpcparticles.inputs.readers.parts import first_part
from hpcparticles.inputs.readers.request import Deferred, ReadRequest, particles_from, rows_of
from hpcparticles.inputs.reading import reading
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import Communicator

_MASS_NAMES = ("mass", "masses")
_STORED_BY_TYPE = ("Gadget", "tipsy")


def _names(value: Sequence[int | str] | int | str | None) -> list[str] | None:
    if value is None:
        return None
    entries = value.split(",") if isinstance(value, str) else value if isinstance(value, Iterable) else [value]
    return [str(entry).strip() for entry in entries]


@collective()
def read_particles(
    path: PathLike,
    *,
    types: Sequence[int | str] | str | None = None,
    frame: int | None = None,
    dataset: str | None = None,
    columns: Sequence[int | str] | str | None = None,
    header: bool | None = None,
    footer: int | None = None,
    fields: Sequence[str] = (),
    ids: bool = True,
    comm: Comm | None = None,
) -> Particles:
    """This rank's share of the particles in a file, or in the folder of a snapshot's parts.

    `types` selects particle types or elements, `frame` one of a trajectory, `dataset` an array and `columns` those of
    a table. `header` says whether a table's first row names the columns, and `footer` how many last rows to leave out.
    `fields` names further per-particle values to read. `ids=False` saves reading the ids and the types.
    """
    request = ReadRequest(
        Path(path),
        Communicator.of(comm),
        _names(types),
        frame,
        dataset,
        _names(columns),
        header,
        footer,
        _names(fields) or [],
        ids,
    )
    if isinstance(frame, slice):
        raise InputError("frame must be a whole number; read_frames takes a range")
    (particles,) = _each_frame(request, str(path))
    return particles


@collective()
def open_particles(
    path: PathLike,
    *,
    types: Sequence[int | str] | str | None = None,
    frame: int | None = None,
    dataset: str | None = None,
    columns: Sequence[int | str] | str | None = None,
    header: bool | None = None,
    footer: int | None = None,
    fields: Sequence[str] = (),
    ids: bool = False,
    comm: Comm | None = None,
) -> ParticleFile | Particles:
    """As `read_particles`, but of a binary snapshot it reads only the headers. The jobs then read what they need.

    It has the file's `total`, `box`, `periodic`, `units` and `format`, and `read(start, stop)` gives some rows. The
    formats that cannot be read in pieces come back as `Particles`.
    """
    chosen = _names(types), frame, dataset, _names(columns), header, footer, _names(fields) or [], ids
    request = ReadRequest(Path(path), Communicator.of(comm), *chosen, deferred=Deferred())
    if isinstance(frame, slice):
        raise InputError("frame must be a whole number; read_frames takes a range")
    (particles,) = _each_frame(request, str(path))
    return _OpenFile(request, str(path), particles) if request.deferred and request.deferred.segments else particles


@collective()
def read_frames(
    path: PathLike, frames: slice = slice(None), *, fields: Sequence[str] = (), comm: Comm | None = None
) -> Iterator[Particles]:
    """The frames of a trajectory, one at a time, as `read_particles` gives them. `parameters["frame"]` numbers each."""
    if not isinstance(frames, slice) or (frames.step is not None and frames.step < 1):
        raise InputError(f"frames must be a slice that steps forward, not {frames!r}")
    return _each_frame(
        ReadRequest(Path(path), Communicator.of(comm), frame=frames, fields=_names(fields) or []), str(path)
    )


def _each_frame(asked: ReadRequest, name: str) -> Iterator[Particles]:
    frames = _frames(asked, name)
    while True:
        with asked.comm.guard(), reading(name):
            particles = next(frames, None)
        if particles is None:
            return
        for doubt in asked.doubts if asked.comm.rank == 0 else ():
            warnings.warn(f"{name}: {doubt}", InputWarning, stacklevel=1)
        asked.doubts.clear()
        yield particles


def _frames(asked: ReadRequest, name: str) -> Iterator[Particles]:
    if asked.frame is not None and not isinstance(asked.frame, slice):
        asked = dataclasses.replace(asked, frame=whole_number("frame", asked.frame, -(1 << 62)))
    if asked.footer is not None:
        whole_number("footer", asked.footer, 0, 10_000)
    if asked.path.is_dir():
        foreign.refuse_foreign_folder(asked.path)
        asked = dataclasses.replace(asked, path=first_part(asked.path))
    found = read_any(
        dataclasses.replace(asked, fields=[field for field in asked.fields if field.lower() not in _MASS_NAMES])
    )
    chosen = {
        "types": asked.types and ",".join(asked.types),
        "columns": asked.columns and ",".join(asked.columns),
        "dataset": asked.dataset,
    }
    for particles in [found] if isinstance(found, Particles) else found:
        frame = None if isinstance(asked.frame, slice) else asked.frame
        particles.parameters = {"input": name, "frame": frame, **chosen, **particles.parameters}
        if asked.types is not None and not particles.format.startswith(_STORED_BY_TYPE):
            particles = _of_types(asked, particles)
        yield _checked(asked, particles)


def _checked(request: ReadRequest, particles: Particles) -> Particles:
    bounds = request.comm.bounds(len(particles.positions))
    particles.start, particles.total, particles.ranks = bounds[request.comm.rank], bounds[-1], request.comm.size
    if request.deferred and request.deferred.segments:
        particles.total = sum(segment.length for segment in request.deferred.segments)
    if not particles.total:
        raise InputError("there are no particles")
    _require_finite({"positions": particles.positions, "masses": particles.masses, **particles.fields}, particles.start)
    return _with_mass_fields(request, particles)


def _require_finite(columns: Mapping[str, np.ndarray | None], start: int) -> None:
    for name, values in columns.items():
        is_real = values is not None and values.size and values.dtype.kind == "f"
        if values is not None and is_real and not np.isfinite([values.min(), values.max()]).all():
            raise InputError(f"row {start + np.argwhere(~np.isfinite(values))[0, 0]} of the {name} is NaN or infinite")


def _with_mass_fields(request: ReadRequest, particles: Particles) -> Particles:
    for name in request.fields:
        if name.lower() in _MASS_NAMES:
            particles.fields[name] = np.ones(len(particles.positions)) if particles.masses is None else particles.masses
    return particles


class _OpenFile(ParticleFile):
    def __init__(self, request: ReadRequest, name: str, header: Particles) -> None:
        super().__init__(header)
        assert request.deferred
        self.path, self._request, self._name, self._deferred = request.path, request, name, request.deferred

    def read(self, start: int, stop: int) -> Particles:
        if not 0 <= start <= stop <= self.total:
            raise InputError(f"{self._name} has {self.total} rows, so it has none from {start} to {stop}")
        with reading(self._name):
            rows = particles_from(rows_of(self._deferred.segments, slice(start, stop)), self.format)
        values = {name: getattr(rows, name) for name in ("positions", "masses", "ids", "types", "elements", "fields")}
        return _with_mass_fields(self._request, dataclasses.replace(self.header, start=start, **values))

    def _with_fields(self, names: Sequence[str]) -> ParticleFile:
        if set(names) <= set(self._request.fields):
            return self
        fields = list(dict.fromkeys([*self._request.fields, *names]))
        other = copy.copy(self)
        other._request = dataclasses.replace(self._request, fields=fields, deferred=Deferred(), doubts=[])
        with self._request.comm.guard(), reading(self._name):
            (header,) = _frames(other._request, self._name)  # whose doubts have been told
        other._header = dataclasses.replace(self._header, field_units=header.field_units)
        other._deferred = cast(Deferred, other._request.deferred)
        return other

    def _own_share(self, comm: Communicator) -> Particles:
        with reading(self._name):
            rows = dataclasses.replace(self._request, comm=comm).own_rows(self.total)
            particles = self.read(rows.start, rows.stop)
            _require_finite({"positions": particles.positions, "masses": particles.masses}, rows.start)
        return dataclasses.replace(particles, ranks=comm.size)

    def _index(self) -> RowIndex | None:
        with reading(self._name):
            return self._deferred.index()


def _of_types(request: ReadRequest, particles: Particles) -> Particles:
    """For the formats that do not store each type apart."""
    comm, kept = request.comm, np.zeros(len(particles.positions), bool)
    labels = [each.astype(str) for each in (particles.types, particles.elements) if each is not None]
    if not labels:
        raise InapplicableOption(
            "types", f"--types does not apply to this {particles.format} file, which gives no types or elements"
        )
    present = sorted({name for each in labels for name in itertools.chain(*comm.allgather(np.unique(each).tolist()))})
    if missing := [name for name in request.types or () if name not in present]:
        raise InputError(f"--types takes {', '.join(present[:30])}, not {', '.join(missing)}")
    for each in labels:
        kept |= np.isin(each, list(request.types or ()))
    return particles._rows(kept)
