"""Finds the particles among named arrays, as .npz, MATLAB and plain HDF5 files have them."""

from __future__ import annotations

import contextlib
import math
import posixpath
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

import h5py
import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.column_names import axis_columns
from hpcparticles.inputs.readers.compressed import UnpackedRows, bytes_to_unpack, unpacked_once
from hpcparticles.inputs.readers.request import (
    ALL_ROWS,
    CHUNK_ROWS,
    Columns,
    ReadRequest,
    Segment,
    find_name,
    first_of,
    particles_from,
)

_POSITION_NAMES = ("positions", "position", "pos", "coordinates", "coords", "points", "nodes", "xyz", "x")
_NOT_POSITIONS = re.compile(r"v|vel\w*|acc\w*|forces?|normals?|faces?|triangles?|colou?rs?", re.IGNORECASE)
_ID_NAMES = ("ids", "id", "particleids", "particle_ids", "particle_id")


class Stored(Protocol):
    """An array of which only the rows asked for are read."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


class _Member:
    """One field of a structured array."""

    def __init__(self, table: Stored, name: str) -> None:
        self.table = table
        self.name = name
        self.shape = table.shape + table.dtype[name].shape
        self.dtype = table.dtype[name].base

    def __getitem__(self, rows: slice) -> np.ndarray:
        values = np.empty((rows.stop - rows.start, *self.shape[1:]), self.dtype)
        for first in range(rows.start, rows.stop, CHUNK_ROWS):
            part = self.table[first : min(first + CHUNK_ROWS, rows.stop)]
            values[first - rows.start :][: len(part)] = part[self.name]
        return values


class _Masked:
    def __init__(self, name: str, values: Stored, mask: Stored) -> None:
        self._name = name
        self._values = values
        self._mask = mask
        self.shape = values.shape
        self.dtype = values.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        if self._mask[rows].any():
            raise InputError(f"the column {self._name} has empty cells")
        return self._values[rows]


def with_masks(arrays: Mapping[str, Stored]) -> dict[str, Stored]:
    """Astropy marks the empty cells of x in x.mask."""
    masks = {name: mask for name in arrays if (mask := arrays.get(f"{name}.mask")) is not None and mask.dtype == bool}
    return {**arrays, **{name: _Masked(name, arrays[name], mask) for name, mask in masks.items()}}


def with_members(arrays: Mapping[str, Stored]) -> dict[str, Stored]:
    plain = {name: array for name, array in arrays.items() if not array.dtype.names}
    tables = {name: array for name, array in arrays.items() if array.dtype.names and len(array.shape) == 1}
    return plain | {
        f"{name}/{member}": _Member(table, member)
        for name, table in tables.items()
        for member in table.dtype.names or ()
    }


def _is_real(array: Stored) -> bool:
    return array.dtype.kind in "fiub" and array.shape is not None


def _is_line(array: Stored) -> bool:
    return _is_real(array) and (len(array.shape) == 1 or (len(array.shape) == 2 and 1 in array.shape))


def _separate_axes(arrays: Mapping[str, Stored]) -> dict[str, list[str]]:
    """For each folder that has arrays x and y, and perhaps z, their names."""
    folders = defaultdict(list)
    for name in (name for name, array in arrays.items() if _is_line(array)):
        folders[posixpath.dirname(name)].append(name)
    found = {}
    for folder, names in folders.items():
        with contextlib.suppress(InputError):  # names that are ambiguous leave the choice to `dataset`
            found[folder] = [names[place] for place in axis_columns([posixpath.basename(each) for each in names])]
    return {folder: axes for folder, axes in found.items() if len(axes) > 1}


def position_arrays(arrays: Mapping[str, Stored], dataset: str | None) -> list[str]:
    """One array of positions, or one for each axis."""
    listing = ", ".join(f"{name} {array.shape}" for name, array in list(arrays.items())[:20]) or "no arrays"
    numeric = {name: array.shape for name, array in arrays.items() if _is_real(array) and array.dtype != bool}
    lines = [name for name, shape in numeric.items() if len(shape) == 1 or shape[1:] == (1,)]
    clouds = [name for name, shape in numeric.items() if shape[1:] in ((2,), (3,))]
    separate = _separate_axes(arrays)
    if dataset is not None:
        if dataset.strip("/") in separate:
            return separate[dataset.strip("/")]
        names = [
            find_name(each.strip("/"), arrays) for each in ([dataset] if dataset in arrays else dataset.split(","))
        ]
        for name in set(names) - set(lines if len(names) > 1 else clouds + lines):
            raise InputError(f"{name} is not an (N, 1), (N, 2) or (N, 3) array of real numbers; the file has {listing}")
        return names
    candidates = [name for name in clouds if not _NOT_POSITIONS.fullmatch(posixpath.basename(name))]
    if not candidates and len(arrays) == 1:
        candidates = lines
    if "positions" in candidates:
        return ["positions"]
    named = [name for name in candidates if posixpath.basename(name).lower() in _POSITION_NAMES]
    choices = {name: [name] for name in named} or separate or {name: [name] for name in candidates}
    if len(choices) == 1:
        return next(iter(choices.values()))
    if not choices:
        raise InputError(
            "there is no (N, 1), (N, 2) or (N, 3) array of positions, nor x, y and z; choose with `dataset`; "
            f"the file has {listing}"
        )
    raise InputError(
        f"several arrays could be the positions; choose one with `dataset`: {', '.join(list(choices)[:20])}"
    )


def name_and_column(name: str) -> tuple[str, int | None]:
    """NAME:2 is column 2, from 0, of an array with several."""
    match = re.fullmatch(r"(.*):(\d+)", name)
    return (match[1], int(match[2])) if match else (name, None)


def per_particle(
    arrays: Mapping[str, Stored], name: str, count: int, rows: slice, where: str = "the file"
) -> np.ndarray:
    """One value for each particle."""
    base, column = name_and_column(name)
    array = arrays[find_name(base, arrays, where)]
    if _is_real(array) and array.shape == (1, count) and column is None:
        return array[0:1][0, rows]
    if not _is_real(array) or array.shape[:1] != (count,) or len(array.shape) > 2:
        raise InputError(f"{base} has shape {array.shape}, not one real number for each of the {count} particles")
    width = math.prod(array.shape[1:])
    if (column or 0) >= width or (width > 1 and column is None):
        raise InputError(f"{base} has {width} columns; choose one, from {base}:0 to {base}:{width - 1}")
    return array[rows].reshape(-1, width)[:, column or 0]


def _read_positions(arrays: Mapping[str, Stored], names: list[str], count: int, rows: slice) -> np.ndarray:
    first = arrays[names[0]]
    if len(names) == 1:
        return first[rows].reshape(rows.stop - rows.start, math.prod(first.shape[1:]))
    dtype = np.result_type(*(arrays[name].dtype for name in names)).newbyteorder("=")
    positions = np.empty((rows.stop - rows.start, len(names)), dtype)
    for axis, name in enumerate(names):
        positions[:, axis] = per_particle(arrays, name, count, rows)
    return positions


def read_named(
    request: ReadRequest, stored: Mapping[str, Stored], format: str, is_sliceable: bool = False, step: int = ALL_ROWS
) -> Particles:
    """`is_sliceable` says that any rows are cheap to read, also later on. `step` is the most to read at once."""
    request.allow(format, "dataset")
    if not is_sliceable or request.types is not None:
        request = request.at_once()
    if request.deferred:
        stored = unpacked_once(stored)
    arrays = with_masks(with_members(stored))
    names = position_arrays(arrays, request.dataset)
    shape = arrays[names[0]].shape
    count = shape[0] if len(names) == 1 else math.prod(shape)
    folder = posixpath.dirname(names[0])
    beside = {posixpath.basename(each): array for each, array in arrays.items() if posixpath.dirname(each) == folder}
    others = {}
    if mass := first_of(("masses", "mass"), beside):
        others["masses"] = mass
    ids = first_of(_ID_NAMES, beside) if request.ids else None
    if ids and beside[ids].dtype.kind in "iu" and _is_line(beside[ids]) and math.prod(beside[ids].shape) == count:
        others["ids"] = ids
    for used in (*map(arrays.get, names), beside.get(mass or "")):
        require_stored(used)
    labels = [name for name, array in beside.items() if array.shape == (count,) and array.dtype.kind in "iuSUO"]
    everything = {name.removeprefix("fields/"): array for name, array in arrays.items()} | arrays | beside

    def read_rows(start: int, stop: int) -> Columns:
        rows = slice(start, stop)
        columns = {"positions": _read_positions(arrays, names, count, rows)}
        columns |= {key: per_particle(beside, name, count, rows) for key, name in others.items()}
        columns |= {key: _labels(beside[name][rows]) for key, name in request.kind_columns(labels).items()}
        return columns | {each: per_particle(everything, each.strip("/"), count, rows) for each in request.fields}

    notes = [f"the positions are {', '.join(names)}"] if len(arrays) > 1 and names != ["positions"] else []
    columns = request.assemble([Segment(count, read_rows, step)])
    if request.deferred:
        request.deferred.unpacking_bytes = bytes_to_unpack(stored.values())
    return particles_from(columns, format, notes=notes)


def _labels(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "iu":
        return values
    texts = [each.decode(errors="backslashreplace") if isinstance(each, bytes) else each for each in values.tolist()]
    return np.array([text.strip() for text in texts], str)


def require_stored(dataset: object) -> None:
    """HDF5 reads data that is missing as zeros."""
    if isinstance(dataset, UnpackedRows):
        dataset = dataset.dataset
    if not isinstance(dataset, h5py.Dataset) or not dataset.size:
        return
    if dataset.is_virtual:
        for name in {source.file_name for source in dataset.virtual_sources()} - {"."}:
            if not (Path(dataset.file.filename).parent / name).exists():
                raise InputError(f"the part {name} is missing")
    elif dataset.id.get_space_status() == h5py.h5d.SPACE_STATUS_NOT_ALLOCATED:
        raise InputError(f"{dataset.name} claims shape {dataset.shape}, but was never written")
