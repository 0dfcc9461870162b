"""The container of results and checkpoints: HDF5 that all ranks write together."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, to_host
from hpcparticles.backend.disk import DiskRows
from hpcparticles.data.types import Setting
from hpcparticles.errors import InputError
from hpcparticles.inputs.reading import NO_LOCKING, open_hdf5, reading
from hpcparticles.outputs.output import in_rounds, replacing, reserve, write_pieces
from hpcparticles.parallel.communicator import Communicator, message_limit
from hpcparticles.parallel.files import io_info
from hpcparticles.version import __version__

FORMAT_VERSION = 1


class Replicated(NamedTuple):
    """A small array that every rank has in full."""

    values: ArrayLike


class _Part(NamedTuple):
    rows: np.ndarray
    start: int
    total: int
    on_disk: bool  # then it is written a chunk at a time

    @property
    def row_bytes(self) -> int:
        return self.rows.dtype.itemsize * math.prod(self.rows.shape[1:])


def hdf5_mode() -> str:
    return f"{h5py.version.hdf5_version}, " + (
        "parallel h5py (mpio driver)" if h5py.get_config().mpi else "serial h5py with MPI-IO at dataset offsets"
    )


def write_result(
    comm: Communicator,
    path: Path,
    kind: str,
    attributes: Mapping[str, Setting],
    datasets: Mapping[str, Array | Replicated | None],
    add: Callable[[h5py.File], None] = lambda file: None,
) -> None:
    """Each rank's rows follow those of the rank before.

    An attribute "dataset/name" goes on that dataset, and an attribute or dataset that is None is left out.
    `add` may put more into the file's layout.
    """
    parts = {}
    for name, given in datasets.items():
        if given is None:
            continue
        rows = (
            np.asarray(given.values)[: None if comm.rank == 0 else 0]
            if isinstance(given, Replicated)
            else given
            if isinstance(given, np.memmap | DiskRows)
            else to_host(given)
        )
        rows = np.char.encode(rows, "utf-8") if rows.dtype.kind == "U" else rows
        bounds = comm.bounds(len(rows))
        dtype = np.result_type(*comm.allgather(rows.dtype)).newbyteorder("=")
        on_disk = comm.any(isinstance(rows, np.memmap | DiskRows) and rows.dtype == dtype)
        parts[name] = _Part(
            rows if on_disk else np.ascontiguousarray(rows, dtype), bounds[comm.rank], bounds[-1], on_disk
        )
    attributes = {**attributes, "format_version": FORMAT_VERSION, "kind": kind, "version": __version__}
    with replacing(comm, path) as partial:
        offsets = comm.broadcast(_lay_out(partial, attributes, parts, add) if comm.rank == 0 else None)
        for name in [name for name, part in parts.items() if part.on_disk]:
            part = parts.pop(name)
            for first, rows in in_rounds(comm, part.rows):
                write_pieces(comm, partial, [((offsets[name] or 0) + (part.start + first) * part.row_bytes, rows)])
        if comm.size > 1 and h5py.get_config().mpi and ":" not in str(partial):
            _write_with_mpio(comm, partial, parts)
        else:
            pieces = [
                (offsets[name] + part.start * part.row_bytes, part.rows)
                for name, part in parts.items()
                if part.rows.size
            ]
            write_pieces(comm, partial, pieces)


def _lay_out(
    path: Path, attributes: Mapping[str, Setting], parts: Mapping[str, _Part], add: Callable[[h5py.File], None]
) -> dict[str, int]:
    """Creates the file with contiguous, allocated, unfilled datasets, and returns where each starts."""
    shapes = {name: (part.total, *part.rows.shape[1:]) for name, part in parts.items()}
    # HDF5 recovers badly from a failed write, so a full disk is found before it starts.
    reserve(path, (1 << 16) + sum(math.prod(shapes[name]) * part.rows.dtype.itemsize for name, part in parts.items()))
    with h5py.File(path, "w", **NO_LOCKING) as file:
        for name, part in parts.items():
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            file.create_dataset(name, shapes[name], part.rows.dtype, dcpl=layout)
        for name, value in attributes.items():
            if value is not None:
                owner, _, key = name.rpartition("/")
                file[owner or "/"].attrs[key] = (
                    value.encode(errors="replace").decode() if isinstance(value, str) else value
                )
        add(file)
        offsets = {name: file[name].id.get_offset() for name in parts}
    reserve(path, path.stat().st_size)
    return offsets


def _write_with_mpio(comm: Communicator, path: Path, parts: Mapping[str, _Part]) -> None:
    # The writes are independent, since h5py would skip, and so hang, a collective one that is empty on some rank.
    with io_info() as info, h5py.File(path, "r+", driver="mpio", comm=comm.mpi, info=info) as file:
        for name, part in parts.items():
            _write_in_rounds(file[name], (), part.start, part.rows)


def _write_in_rounds(dataset: h5py.Dataset, outer: tuple[int, ...], start: int, rows: np.ndarray) -> None:
    step = message_limit() // max(rows[:1].nbytes, 1)
    for first in range(0, len(rows) if rows.size else 0, max(step, 1)):
        if step:
            dataset[(*outer, slice(start + first, start + min(first + step, len(rows))))] = rows[first : first + step]
        else:
            _write_in_rounds(dataset, (*outer, start + first), 0, rows[first])


def is_result(path: Path) -> bool:
    with reading(path):
        if not (path.is_file() and h5py.is_hdf5(path)):
            return False
        with open_hdf5(path) as file:
            return "format_version" in file.attrs and "kind" in file.attrs


@contextlib.contextmanager
def open_result(path: Path) -> Iterator[h5py.File]:
    with reading(path):
        path.stat()
        if not is_result(path):
            raise InputError("it is not a result file of hpcparticles")
        with open_hdf5(path) as file:
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"it has format version {file.attrs['format_version']}, so it needs a later hpcparticles"
                )
            yield file


def describe_result(path: Path) -> dict[str, str]:
    with open_result(path) as file:
        lines = {name: str(np.asarray(value).tolist()) for name, value in file.attrs.items()}
        file.visititems(
            lambda name, item: lines.update(
                {f"/{name}": f"{item.shape} {item.dtype}"} if isinstance(item, h5py.Dataset) else {}
            )
        )
        return lines
