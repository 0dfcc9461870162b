"""The steps of a run, in one HDF5 file that grows."""

from __future__ import annotations

import contextlib
import fcntl
import math
import numbers
import operator
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, cast, overload

import h5py
import numpy as np

from hpcparticles.backend import to_host
from hpcparticles.data.particles import Particles
from hpcparticles.data.result import Result
from hpcparticles.data.types import Comm, PathLike
from hpcparticles.data.unit_names import has_units
from hpcparticles.errors import InputError
from hpcparticles.outputs.formats import require_suffix
from hpcparticles.outputs.hdf5 import (
    LAYOUT_VERSIONS,
    Layout,
    Part,
    is_storable,
    lay_out,
    open_result,
    part_of,
    read_rows,
    step_path,
    write_parts,
    write_result,
)
from hpcparticles.outputs.journal import JournaledFile
from hpcparticles.outputs.output import OutputFiles, flush
from hpcparticles.outputs.protection import (
    REPLACEABLE,
    explaining,
    refusal,
    require_place,
    require_writable,
    stored_kind,
)
from hpcparticles.outputs.stored import layout_of, require_whole, restored
from hpcparticles.outputs.writing import reserve
from hpcparticles.parallel.agreement import collective, require_agreement
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.plots.style import Style

_TIMES_A_CHUNK = 256
Entry = Layout | Part | complex | str  # a result, an array, or one number or text


@contextlib.contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Keeps other processes from appending meanwhile. A lock on the file would also wait for those that read it."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # some mounts have no locks
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _add_empty_tables(file: h5py.File, _: Mapping[str, str]) -> None:
    file.create_group("steps")
    file.create_dataset("times", (0,), np.float64, maxshape=(None,), chunks=(_TIMES_A_CHUNK,))


def start_series(files: OutputFiles, path: Path, is_replaceable: bool) -> None:
    """A command's series can be made again from its inputs. A simulation's cannot, so no output replaces it unasked."""
    write_result(files, path, Layout.of(files.comm, Series.kind, {REPLACEABLE: is_replaceable}, {}), _add_empty_tables)


def _rows_of(comm: Communicator, name: str, array: np.ndarray) -> Part:
    """A rank that has no rows may give any empty array."""
    layouts = comm.allgather((array.shape[1:], array.dtype) if len(array) else None)
    row_shape, dtype = next(filter(None, layouts), None) or comm.broadcast((array.shape[1:], array.dtype))
    if not len(array):
        array = np.empty((0, *row_shape), dtype)
    if array.shape[1:] != row_shape:
        raise InputError(f"{name} has rows of the shape {array.shape[1:]} on one rank, and {row_shape} on another")
    return part_of(comm, array)


def _entry(comm: Communicator, name: str, value: object) -> Entry:
    if name in ("", ".") or "/" in name or not is_storable(name):
        raise InputError(f"{name!r} cannot name an entry of a series; use one with no slash")
    if isinstance(value, Result | Particles):
        require_agreement(comm, {name: value.kind})
        require_whole(value, comm)
        return layout_of(value, comm)
    if has_units(value) or np.ma.is_masked(value):
        raise InputError(f"{name} takes plain numbers, and these have units or a mask")
    try:
        array = np.asarray(to_host(value))
    except ValueError:  # as for lists of several lengths
        array = np.array(None)
    if array.dtype.kind not in "biufcU" or (isinstance(value, str) and not is_storable(value)):
        raise InputError(f"{name} must be a result, an array, a number or a text, not this {type(value).__name__}")
    require_agreement(comm, {name: "rows" if array.ndim else array})
    return _rows_of(comm, name, array) if array.ndim else array.item()


def _lay_out_step(file: h5py.File, time: float, entries: Mapping[str, Entry]) -> dict[str, dict[str, int]]:
    """The offsets of each entry's arrays. The tables grow last, so that no array lands in space that they give up."""
    step = file.create_group(None, track_order=True)
    offsets = {}
    for name, entry in entries.items():
        if isinstance(entry, Layout):
            offsets[name] = lay_out(step.create_group(name), entry.attributes, entry.parts)
        elif isinstance(entry, Part):
            offsets[name] = lay_out(step, {}, {name: entry})
        else:
            step[name] = entry
    count = len(file["times"])
    file[step_path(count)] = step
    file["times"].resize((count + 1,))
    file["times"][count] = time
    return offsets


class Series:
    """Results and arrays at many times, in one HDF5 file. Opening it again appends.

    A step is on the disk when `append` returns, so a run that is killed leaves every finished step readable.
    `load` gives a series that only reads. `series[i]` is the dict of step i, which is read only then, and a
    slice gives a list of those.

    Parameters
    ----------
    path : str or path
    overwrite : bool, default False
        Start anew, whatever file has that name.
    comm : mpi4py communicator, optional
        Every rank appends its part of each entry, and gets its part of a step.

    Raises
    ------
    InputError
        If the file exists and is no series, or cannot be written.

    Examples
    --------
    >>> import numpy as np, hpcparticles as hp
    >>> positions = np.random.default_rng(0).random((100, 3))
    >>> with hp.Series("run.h5", overwrite=True) as series:
    ...     for step in range(3):
    ...         image = hp.estimate_density(positions, 8, project="z", box=1, periodic=True)
    ...         series.append(0.5 * step, image=image, heights=positions[:, 2])
    ...         positions += 0.1
    >>> run = hp.load("run.h5")
    >>> run.times.tolist(), run[-1]["image"].values.shape
    ([0.0, 0.5, 1.0], (8, 8))
    """

    kind = "series"

    @collective()
    def __init__(self, path: PathLike, *, overwrite: bool = False, comm: Comm | None = None) -> None:
        self.path = Path(path).absolute()  # a simulation may change its folder
        self._comm = ranks = Communicator.of(comm)
        self._appends, self._mapped = True, False
        with ranks.guard(), _alone_in(self.path.parent) if ranks.rank == 0 else contextlib.nullcontext():
            if ranks.broadcast(ranks.rank == 0 and not overwrite and self._exists(Path(path))):
                return
            require_suffix(self.path, (".h5", ".hdf5"))
            with OutputFiles(ranks, overwrite) as files:
                start_series(files, Path(path), is_replaceable=False)

    def _exists(self, path: Path) -> bool:
        with explaining(path):
            require_place(path)
            if not (path.exists() and path.stat().st_size):
                return False
            require_writable(path)
        if stored_kind(path) != self.kind:
            raise refusal(f"{path} is not a series, so nothing can be appended to it")
        return True

    @classmethod
    def _for_reading(cls, path: Path, comm: Communicator, mapped: bool) -> Series:
        series = object.__new__(cls)
        series.path, series._comm = path.absolute(), comm
        series._appends, series._mapped = False, mapped
        return series

    def append(self, time: float, /, **entries: object) -> None:
        """Adds a step.

        Parameters
        ----------
        time : float
        **entries : Result, Particles, (N, ...) array, number or str
            Of an array, each rank gives its rows. A number or a text must be the same on all ranks. The names and the
            sizes may change from step to step.
        """
        comm = self._comm
        with comm.guard():
            if not self._appends:
                raise InputError(f"this series only reads; append to hp.Series({self.path.name!r})")
            if has_units(time) or not (isinstance(time, numbers.Real) and math.isfinite(time)):
                raise InputError(f"time must be a plain, finite number, not {time!r}")
            require_agreement(comm, {"the function": "append", "time": time, "the entries": sorted(entries)})
            entries = {name: entries[name] for name in comm.broadcast(list(entries))}
            self._write(float(time), {name: _entry(comm, name, value) for name, value in entries.items()})

    def _write(self, time: float, entries: Mapping[str, Entry]) -> None:
        """The arrays go behind the file's end, where no reader looks until the tables are changed."""
        comm, path = self._comm, self.path
        with contextlib.ExitStack() as stack:
            offsets = None
            if comm.rank == 0:
                stack.enter_context(_alone_in(path.parent))
                with explaining(path):
                    journaled = stack.enter_context(JournaledFile(path, writable=True))
                end = journaled.size
                with h5py.File(journaled, "r+", libver=LAYOUT_VERSIONS) as file:
                    offsets = _lay_out_step(file, time, entries)
                reserve(path, journaled.size, start=end)
            for name, starts in comm.broadcast(offsets).items():
                entry = entries[name]
                parts = entry.parts if isinstance(entry, Layout) else {name: cast(Part, entry)}
                write_parts(comm, path, parts, starts, is_laid_out=False)
            flush(path)
            comm.check()
            if comm.rank == 0:
                journaled.commit()

    def save_movie(
        self,
        path: PathLike,
        *,
        entry: str | None = None,
        fps: float | None = None,
        limits: Sequence[float] | None = None,
        cmap: str | None = None,
        scale: Literal["linear", "log"] | None = None,
        title: str | None = None,
        figsize: Sequence[float] | None = None,
        dpi: float | None = None,
        overwrite: bool = False,
    ) -> None:
        """Draws a map of each step, all on one color scale, and each with its time or redshift.

        Parameters
        ----------
        path : str or path
            A `.gif`, or an `.mp4`, which needs the program `ffmpeg`.
        entry : str, optional
            The name of the map, if a step has several results of `estimate_density`.
        fps : float, default 12.5
            Frames a second.
        limits, cmap, scale, title, figsize, dpi : optional
            As for `plot`, but that `dpi` is 100 by default.
        overwrite : bool, default False
            As for `save`.
        """
        from hpcparticles.outputs.movies import write_movie

        with self._comm.guard(), OutputFiles(self._comm, overwrite, [self.path]) as files:
            write_movie(files, Path(path), self, entry, fps, Style.of(limits, cmap, scale, title, figsize, dpi))

    @property
    def times(self) -> np.ndarray:
        """Of the steps that the file has now."""
        with open_result(self.path) as file:
            return file["times"][:]

    def __len__(self) -> int:
        with open_result(self.path) as file:
            return len(file["times"])

    @overload
    def __getitem__(self, step: int) -> dict[str, Any]: ...

    @overload
    def __getitem__(self, step: slice) -> list[dict[str, Any]]: ...

    def __getitem__(self, step: int | slice) -> dict[str, Any] | list[dict[str, Any]]:
        if isinstance(step, slice):
            return [self[number] for number in range(len(self))[step]]
        number, count = operator.index(step), len(self)
        if not -count <= number < count:
            raise IndexError(f"there is no step {number}; the series has {count}")
        with self._comm.guard(), open_result(self.path) as file:
            return {name: self._read(item) for name, item in file[step_path(number % count)].items()}

    def _read(self, item: h5py.Group | h5py.Dataset) -> object:
        if isinstance(item, h5py.Group):
            return restored(item, self.path, self._comm, self._mapped)
        if item.shape:
            return read_rows(item, self._comm.share(len(item)))
        return item.asstr()[()] if h5py.check_string_dtype(item.dtype) else item[()].item()

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (self[number] for number in range(len(self)))

    def close(self) -> None:
        """Ends the appending. No file stays open between steps, so nothing is lost without it."""
        self._appends = False

    def __enter__(self) -> Series:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Series: {len(self)} steps in {self.path.name}>"
