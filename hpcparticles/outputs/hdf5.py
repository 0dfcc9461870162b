"""The container of results and checkpoints: HDF5 that all ranks write together."""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, NamedTuple

import h5py
import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, to_host
from hpcparticles.backend.disk import DiskRows
from hpcparticles.data.storage import ESCAPED_NAME, ESCAPED_PARAMETERS
from hpcparticles.data.types import Setting
from hpcparticles.errors import InputError
from hpcparticles.inputs.reading import open_hdf5, reading
from hpcparticles.outputs.journal import JournaledFile
from hpcparticles.outputs.names import distinct_names, identifier
from hpcparticles.outputs.writing import in_rounds, reserve, write_arrays
from hpcparticles.parallel.communicator import Communicator, message_limit
from hpcparticles.parallel.files import io_info
from hpcparticles.version import __version__

if TYPE_CHECKING:
    from hpcparticles.outputs.output import OutputFiles

FORMAT_VERSION = 1
# The layout of HDF5 1.8 is the oldest with checksums on its metadata, and with attributes of over 64 KiB.
LAYOUT_VERSIONS = ("v108", "v108")


class Replicated(NamedTuple):
    """A small array that every rank has in full."""

    values: ArrayLike


class Part(NamedTuple):
    rows: np.ndarray
    start: int
    total: int
    on_disk: bool  # then it is written a chunk at a time

    @property
    def row_bytes(self) -> int:
        return self.rows.dtype.itemsize * math.prod(self.rows.shape[1:])


def hdf5_mode() -> str:
    way = "parallel h5py (mpio driver)" if h5py.get_config().mpi else "serial h5py with MPI-IO at dataset offsets"
    return f"{h5py.version.hdf5_version}, {way}"


def is_storable(text: str) -> bool:
    """HDF5 takes UTF-8, up to the first zero."""
    return not any(letter == "\0" or "\ud800" <= letter <= "\udfff" for letter in text)


def storable_parameters(parameters: Mapping[str, Setting]) -> dict[str, Setting]:
    """As attributes. Those with a name or a text that HDF5 cannot take go into one attribute of JSON."""
    attributes: dict[str, Setting] = {}
    escaped = {}
    for name, value in parameters.items():
        texts = [each for each in (value if isinstance(value, list | tuple) else [value]) if isinstance(each, str)]
        if name and "/" not in name and all(map(is_storable, [name, *texts])):
            attributes[name] = value
        else:
            escaped[name] = np.asarray(value, object).tolist()
    if escaped:
        attributes[ESCAPED_PARAMETERS] = json.dumps(escaped, default=lambda number: number.item())
    return attributes


def _stored_paths(paths: list[str]) -> dict[str, str]:
    """All that follows a path's first slash may be a user's name, which HDF5 may not take as it is."""
    known = set(paths)
    groups = {path: [str(group) for group in PurePosixPath(path).parents] for path in paths}

    def spell(path: str) -> str:
        if is_storable(path) and {"", "."}.isdisjoint(path.split("/")) and known.isdisjoint(groups[path]):
            return path
        group, _, name = path.partition("/")
        return f"{group}/{identifier(name)}"

    taken = {group for path in paths if spell(path) == path for group in groups[path]}
    return dict(zip(paths, distinct_names(paths, spell, taken)))


def _own_rows(comm: Communicator, dataset: Array | Replicated) -> np.ndarray:
    if isinstance(dataset, np.memmap | DiskRows):
        return dataset
    if isinstance(dataset, Replicated):
        rows = np.asarray(dataset.values)
        rows = rows if comm.rank == 0 else rows[:0]
    else:
        rows = to_host(dataset)
    if rows.dtype.kind in "OMT":
        rows = rows.astype(object).astype(str)
    return np.char.encode(rows, "utf-8", "surrogatepass") if rows.dtype.kind == "U" else rows


def part_of(comm: Communicator, dataset: Array | Replicated) -> Part:
    rows = _own_rows(comm, dataset)
    bounds = comm.bounds(len(rows))
    dtype = np.result_type(*comm.allgather(rows.dtype)).newbyteorder("=")
    on_disk = comm.any(isinstance(rows, np.memmap | DiskRows) and rows.dtype == dtype)
    return Part(rows if on_disk else np.ascontiguousarray(rows, dtype), bounds[comm.rank], bounds[-1], on_disk)


class Layout(NamedTuple):
    """What a file or a group is to hold. `paths` says under which path each dataset is stored."""

    attributes: Mapping[str, Setting]
    parts: Mapping[str, Part]
    paths: Mapping[str, str]

    @classmethod
    def of(
        cls,
        comm: Communicator,
        kind: str,
        attributes: Mapping[str, Setting],
        datasets: Mapping[str, Array | Replicated | None],
    ) -> Layout:
        """Each rank's rows follow those of the rank before.

        An attribute "dataset/name" goes on that dataset, and an attribute or dataset that is None is left out.
        """
        given = {name: dataset for name, dataset in datasets.items() if dataset is not None}
        paths = _stored_paths(list(given))
        parts = {paths[name]: part_of(comm, dataset) for name, dataset in given.items()}
        attributes = {**attributes, "format_version": FORMAT_VERSION, "kind": kind, "version": __version__}
        for name, stored in paths.items():
            if stored != name:
                attributes[f"{stored}/{ESCAPED_NAME}"] = json.dumps(name.partition("/")[2])
        return cls(attributes, parts, paths)


def write_result(
    files: OutputFiles, path: Path, layout: Layout, add: Callable[[h5py.File, Mapping[str, str]], None] | None = None
) -> None:
    """`add` may put more into the file, and is told the layout's `paths`."""
    comm, parts = files.comm, layout.parts
    with files.writing(path) as partial:
        offsets = None
        if comm.rank == 0:
            # HDF5 recovers badly from a failed write, so it writes only to memory.
            with JournaledFile(partial, writable=True) as pending:
                with h5py.File(pending, "w", libver=LAYOUT_VERSIONS) as file:
                    offsets = lay_out(file, layout.attributes, parts)
                    if add:
                        add(file, layout.paths)
                reserve(partial, pending.size)
                pending.store_changes()
        write_parts(comm, partial, parts, comm.broadcast(offsets), is_laid_out=True)


def lay_out(file: h5py.Group, attributes: Mapping[str, Setting], parts: Mapping[str, Part]) -> dict[str, int]:
    """Creates contiguous, allocated, unfilled datasets, and returns where each starts."""
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    datasets = {
        name: file.create_dataset(name, (part.total, *part.rows.shape[1:]), part.rows.dtype, dcpl=layout)
        for name, part in parts.items()
    }
    of_file = file.attrs
    for name, value in attributes.items():
        if value is not None:
            owner, _, key = name.rpartition("/")
            (datasets[owner].attrs if owner else of_file)[key] = value
    return {name: dataset.id.get_offset() or 0 for name, dataset in datasets.items()}  # an empty one has no offset


def write_parts(
    comm: Communicator, path: Path, parts: Mapping[str, Part], offsets: Mapping[str, int], is_laid_out: bool
) -> None:
    """Parallel h5py can help only if the file `is_laid_out` on the disk already."""
    starts = {name: offsets[name] + part.start * part.row_bytes for name, part in parts.items()}
    for name, part in parts.items():
        if part.on_disk:
            for first, rows in in_rounds(comm, part.rows):
                write_arrays(comm, path, [(starts[name] + first * part.row_bytes, rows)])
    in_memory = {name: part for name, part in parts.items() if not part.on_disk}
    if is_laid_out and comm.size > 1 and h5py.get_config().mpi and ":" not in str(path):
        _write_with_mpio(comm, path, in_memory)
    else:
        write_arrays(comm, path, [(starts[name], part.rows) for name, part in in_memory.items() if part.rows.size])


def _write_with_mpio(comm: Communicator, path: Path, parts: Mapping[str, Part]) -> None:
    # The writes are independent, since h5py would skip, and so hang, a collective one that is empty on some rank.
    with io_info() as info, h5py.File(path, "r+", driver="mpio", comm=comm.mpi, info=info) as file:
        for name, part in parts.items():
            _write_in_rounds(file[name], (), part.start, part.rows)


def _write_in_rounds(dataset: h5py.Dataset, outer: tuple[int, ...], start: int, rows: np.ndarray) -> None:
    """No write passes the limit of a message, so a row that is larger is written in parts."""
    if not rows.size:
        return
    step = message_limit() // rows[:1].nbytes
    if step == 0:
        for number, row in enumerate(rows, start):
            _write_in_rounds(dataset, (*outer, number), 0, row)
        return
    for first in range(0, len(rows), step):
        some = rows[first : first + step]
        dataset[(*outer, slice(start + first, start + first + len(some)))] = some


@contextlib.contextmanager
def _opened_if_ours(path: Path) -> Iterator[h5py.File | None]:
    with reading(path):
        if not (path.is_file() and h5py.is_hdf5(path)):
            yield None
            return
        with (
            JournaledFile(path) as journaled,
            h5py.File(journaled, "r") if journaled.changes else open_hdf5(path) as file,
        ):
            yield file if "format_version" in file.attrs and "kind" in file.attrs else None


def read_rows(dataset: h5py.Dataset, rows: slice) -> np.ndarray:
    values = dataset[rows]
    return np.char.decode(values, "utf-8", "surrogatepass") if dataset.dtype.kind == "S" else values


def is_result(path: Path) -> bool:
    with _opened_if_ours(path) as file:
        return file is not None


@contextlib.contextmanager
def open_result(path: Path) -> Iterator[h5py.File]:
    with _opened_if_ours(path) as file:
        if file is None:
            path.stat()  # which tells if it is missing
            raise InputError("it is not a result file of hpcparticles")
        if (version := file.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(f"it has format version {version}, so it needs a later hpcparticles")
        yield file


def step_path(number: int) -> str:
    """In a series."""
    return f"steps/{number:06}"


def describe_result(path: Path) -> dict[str, str]:
    with open_result(path) as file:
        lines = {name: str(np.asarray(value).tolist()) for name, value in file.attrs.items()}

        def describe(name: str, item: h5py.HLObject) -> None:
            if isinstance(item, h5py.Dataset):
                lines[f"/{name}"] = f"{item.shape} {item.dtype}"

        if lines["kind"] != "series":
            file.visititems(describe)
        elif times := file["times"][:].tolist():
            lines["steps"] = f"{len(times)}, at times from {times[0]:g} to {times[-1]:g}"
            lines["the last holds"] = ", ".join(file[step_path(len(times) - 1)])
        return lines
