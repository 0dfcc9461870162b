"""Reads particles from any supported file, at once or a chunk at a time."""

from __future__ import annotations

import copy
import dataclasses
import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from hpcparticles.data.particles import ParticleFile, Particles, RowIndex
from hpcparticles.data.types import Comm, PathLike
from hpcparticles.errors import InapplicableOption, InputError, InputWarning, parse_bytes, whole_number
from hpcparticles.inputs.readers import foreign
from hpcparticles.inputs.readers.detection import Content, read_any
from hpcparticles.inputs.readers.halos import Halos
from hpcparticles.inputs.readers.parts import first_part
from hpcparticles.inputs.readers.request import (
    Deferred,
    ReadRequest,
    particles_from,
    row_bytes,
    rows_of,
)
from hpcparticles.inputs.reading import reading
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import Communicator

_MASS_NAMES = ("mass", "masses")
_STORED_BY_TYPE = ("Gadget HDF5", "Gadget binary", "tipsy")
_MOST_FOOTER_ROWS = 10_000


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
    memory: float | str | None = None,
    comm: Comm | None = None,
) -> Particles:
    """This rank's share of the particles in a file, whose format is told from its content.

    Parameters
    ----------
    path : str or Path
        A file, one part of a snapshot, or the folder of its parts.
    types : sequence of int or str, or str, optional
        The particle types or elements to read, such as "gas,stars".
    frame : int, optional
        Of a trajectory, from 0; -1 is the last.
    dataset : str, optional
        The array of positions, where a file has several.
    columns : sequence of int or str, or str, optional
        Of a table: up to three coordinates and then the mass, by name or by number from 1. Of atoms: "x,y" or "x,y,z".
    header : bool, optional
        Whether a table's first row names the columns.
    footer : int, optional
        How many last rows of a table to leave out.
    fields : sequence of str
        Further values of each particle to read.
    ids : bool, default True
        False saves reading the ids and the types.
    memory : float or str, optional
        The most that one rank's rows may take, in bytes or such as "2GiB".
    comm : MPI.Comm, optional
        The ranks that share the rows.

    Returns
    -------
    Particles
        In the file's order, with the box, the periodicity and the units that the file states.

    Raises
    ------
    InputError
        If the file is missing, damaged, ambiguous or of an unknown format, if an option does not apply to its format,
        or if it has no particles, a position that is not finite, or more than fits in memory.

    Examples
    --------
    >>> import hpcparticles as hp, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "stars.csv")
    ...     _ = path.write_text("x [pc],y [pc],age\\n1,2,0.5\\n3,4,7\\n")
    ...     stars = hp.read_particles(path, fields=["age"])
    >>> stars.positions.tolist(), stars.units.length
    ([[1.0, 2.0], [3.0, 4.0]], 'pc')
    """
    selection: dict[str, object] = {"types": types, "frame": frame, "dataset": dataset, "columns": columns}
    selection |= {"header": header, "footer": footer, "fields": fields, "ids": ids, "memory": memory}
    return cast(Particles, _read_selection(path, Communicator.of(comm), **selection))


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
    memory: float | str | None = None,
    comm: Comm | None = None,
) -> ParticleFile | Particles:
    """As `read_particles`, but of a binary snapshot it reads only the headers. The jobs then read what they need.

    Parameters
    ----------
    path, types, frame, dataset, columns, header, footer, fields, ids, memory, comm
        As for `read_particles`, except that `ids` is False by default.

    Returns
    -------
    ParticleFile or Particles
        It has the file's `total`, `box`, `periodic`, `units` and `format`, and `read(start, stop)` gives some rows.
        The formats that cannot be read in chunks come back as `Particles`.

    Raises
    ------
    InputError
        As `read_particles` does. A fault in the rows shows only when they are read.

    Examples
    --------
    >>> import hpcparticles as hp, numpy as np, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/cloud.npy", np.eye(3))
    ...     hp.open_particles(f"{folder}/cloud.npy").read(2, 3).positions.tolist()
    [[0.0, 0.0, 1.0]]
    """
    selection: dict[str, object] = {"types": types, "frame": frame, "dataset": dataset, "columns": columns}
    selection |= {"header": header, "footer": footer, "fields": fields, "ids": ids, "memory": memory}
    return _read_selection(path, Communicator.of(comm), deferred=Deferred(), **selection)


@collective()
def read_frames(
    path: PathLike,
    frames: slice = slice(None),
    *,
    types: Sequence[int | str] | str | None = None,
    columns: Sequence[str] | str | None = None,
    fields: Sequence[str] = (),
    comm: Comm | None = None,
) -> Iterator[Particles]:
    """The frames of a trajectory, one at a time.

    Parameters
    ----------
    path, types, columns, fields, comm
        As for `read_particles`.
    frames : slice
        It must step forward. A last frame that is only partly written, as while its simulation runs, is left out with
        a warning.

    Yields
    ------
    Particles
        `parameters["frame"]` numbers each.

    Raises
    ------
    InputError
        If `frames` is no slice that steps forward, and as `read_particles` does.

    Examples
    --------
    >>> import hpcparticles as hp, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "run.xyz")
    ...     _ = path.write_text("1\\n\\nAr 0 0 1\\n1\\n\\nAr 0 0 2\\n")
    ...     [float(each.positions[0, 2]) for each in hp.read_frames(path)]
    [1.0, 2.0]
    """
    return each_frame(request_for_frames(path, frames, comm, types=types, columns=columns, fields=fields))


def request_for_frames(path: PathLike, frames: slice, comm: Comm | None, **options: object) -> ReadRequest:
    if not isinstance(frames, slice) or (frames.step is not None and frames.step < 1):
        raise InputError(f"frames must be a slice that steps forward, not {frames!r}")
    return dataclasses.replace(make_request(Path(path), Communicator.of(comm), **options), frame=frames)


def skim_particles(path: PathLike, comm: Comm | None = None, **options: object) -> ParticleFile | Particles:
    """As `open_particles`, but a frame of text has only its first rows, and the `total` of its header."""
    return _read_selection(path, Communicator.of(comm), deferred=Deferred(), skims=True, **options)


def _names(value: Sequence[int | str] | int | str | None) -> list[str] | None:
    if value is None:
        return None
    if isinstance(value, str):
        return [entry.strip() for entry in value.split(",")]
    return [str(entry).strip() for entry in value] if isinstance(value, Iterable) else [str(value)]


def make_request(path: Path, comm: Communicator, **options: Any) -> ReadRequest:  # noqa: ANN401 - checked here
    """From the keywords of `read_particles`, and the further members of ReadRequest."""
    if isinstance(options.get("frame"), slice):
        raise InputError("frame must be a whole number; read_frames takes a range")
    if options.get("frame") is not None:
        options["frame"] = whole_number("frame", options["frame"], -(1 << 62))
    if options.get("footer") is not None:
        options["footer"] = whole_number("footer", options["footer"], 0, _MOST_FOOTER_ROWS)
    if (memory := options.pop("memory", None)) is not None:
        options["memory_limit"] = parse_bytes("memory", memory)
    options |= {name: _names(options.get(name)) for name in ("types", "columns")}
    options["fields"] = _names(options.get("fields")) or []
    return ReadRequest(path, comm, **options)


def _read_selection(path: PathLike, comm: Communicator, **options: Any) -> ParticleFile | Particles:  # noqa: ANN401
    with comm.guard(), reading(path):
        request = make_request(Path(path), comm, **options)
        (particles,) = checked_frames(request, open_content(request))
    return _OpenFile(request, str(path), particles) if request.deferred and request.deferred.segments else particles


def each_frame(request: ReadRequest) -> Iterator[Particles]:
    name = request.path
    with request.comm.guard(), reading(name):
        frames = checked_frames(request, open_content(request))
    while True:
        with request.comm.guard(), reading(name):
            particles = next(frames, None)
        if particles is None:
            break
        yield particles
    warn_of_unfinished_frame(request)


def warn_of_unfinished_frame(request: ReadRequest) -> None:
    if request.found_frames.unfinished is not None and request.comm.rank == 0:
        message = f"{request.path}: frame {request.found_frames.unfinished} is only partly written, and is left out"
        warnings.warn(message, InputWarning, stacklevel=2)


def open_content(request: ReadRequest) -> Content:
    request.comm.tasks_on_node()  # its first call is collective, and not every rank will have rows to make room for
    path = request.path
    if path.is_dir():
        foreign.refuse_foreign_folder(path)
        path = first_part(path)
    stored_fields = [name for name in request.fields if name.lower() not in _MASS_NAMES]
    return read_any(dataclasses.replace(request, path=path, fields=stored_fields))


def checked_frames(request: ReadRequest, content: Content) -> Iterator[Particles]:
    selection = {
        "input": str(request.path),  # saving protects it, and records only its name
        "frame": None if isinstance(request.frame, slice) else request.frame,
        "types": request.types and ",".join(request.types),
        "columns": request.columns and ",".join(request.columns),
        "dataset": request.dataset,
    }
    content = content.particles if isinstance(content, Halos) else content
    for particles in [content] if isinstance(content, Particles) else content:
        particles.parameters = {**selection, **particles.parameters}
        skimmed_total = particles.total if request.skims and particles.total > len(particles.positions) else 0
        if skimmed_total and request.types is not None:
            particles.notes.append("all types are counted")
        elif request.types is not None and not particles.format.startswith(_STORED_BY_TYPE):
            particles = _of_types(request, particles)
        bounds = request.comm.bounds(len(particles.positions))
        particles.start = bounds[request.comm.rank]
        particles.total = skimmed_total or bounds[-1]
        particles.ranks = request.comm.size
        if request.deferred and request.deferred.segments:
            particles.total = sum(segment.length for segment in request.deferred.segments)
        if not particles.total:
            raise InputError("there are no particles")
        _require_finite(particles)
        _widen_texts_alike(request.comm, particles)
        yield _with_mass_fields(request, particles)


def _require_finite(particles: Particles) -> None:
    """A field may have NaN for a missing value. The job that uses it decides."""
    own = [("positions", particles.positions, False), ("masses", particles.masses, False)]
    for name, values, may_lack in [*own, *((name, values, True) for name, values in particles.fields.items())]:
        if values is None or not values.size or values.dtype.kind != "f":
            continue
        if np.isfinite([values.min(), values.max()]).all():
            continue
        if len(places := np.argwhere(np.isinf(values) if may_lack else ~np.isfinite(values))):
            row = particles.start + places[0, 0]
            frame = particles.parameters.get("frame")
            place = f"row {row} of the {name}" if frame is None else f"in frame {frame}, row {row} of the {name}"
            raise InputError(f"{place} is NaN or infinite")


def _widen_texts_alike(comm: Communicator, particles: Particles) -> None:
    """Texts travel between ranks as buffers, so they need one width."""

    def widened(values: np.ndarray) -> np.ndarray:
        if values.dtype.kind != "U":
            return values
        return values.astype(f"U{comm.max(values.itemsize // 4)}", copy=False)

    particles.fields = {name: widened(values) for name, values in particles.fields.items()}
    if particles.elements is not None:
        particles.elements = widened(particles.elements)


def _with_mass_fields(request: ReadRequest, particles: Particles) -> Particles:
    for name in request.fields:
        if name.lower() in _MASS_NAMES:
            particles.fields[name] = np.ones(len(particles.positions)) if particles.masses is None else particles.masses
    return particles


def _of_types(request: ReadRequest, particles: Particles) -> Particles:
    """For the formats that do not store each type apart."""
    labels = [each.astype(str) for each in (particles.types, particles.elements) if each is not None]
    if not labels:
        raise InapplicableOption(
            "types", f"`types` does not apply to this {particles.format} file, which gives no types or elements"
        )
    own = [name for each in labels for name in np.unique(each).tolist()]
    present = sorted(set(itertools.chain(*request.comm.allgather(own))))
    if missing := [name for name in request.types or () if name not in present]:
        raise InputError(f"`types` takes {', '.join(present[:30])}, not {', '.join(missing)}")
    return particles._rows(np.any([np.isin(each, list(request.types or ())) for each in labels], axis=0))


class _OpenFile(ParticleFile):
    def __init__(self, request: ReadRequest, name: str, header: Particles) -> None:
        super().__init__(header)
        assert request.deferred
        self.path = request.path
        self._request = request
        self._name = name
        self._deferred = request.deferred.handed_over()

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
        other._deferred = Deferred()
        other._request = dataclasses.replace(self._request, fields=fields, deferred=other._deferred)
        with self._request.comm.guard(), reading(self._name):
            (header,) = checked_frames(other._request, open_content(other._request))
        other._deferred = other._deferred.handed_over()
        other._header = dataclasses.replace(self._header, fields=header.fields, field_units=header.field_units)
        return other

    def _own_share(self, comm: Communicator) -> Particles:
        with reading(self._name):
            bytes_each = row_bytes(rows_of(self._deferred.segments, slice(0, 0)))
            rows = dataclasses.replace(self._request, comm=comm).own_rows(self.total, bytes_each)
            particles = self.read(rows.start, rows.stop)
            _require_finite(particles)
            _widen_texts_alike(comm, particles)
        return dataclasses.replace(particles, ranks=comm.size)

    def _unpacking_bytes(self) -> float:
        return self._deferred.unpacking_bytes

    def _index(self) -> RowIndex | None:
        with reading(self._name):
            return self._deferred.index()
