"""Files of named arrays: .npy, .npz, MATLAB, and HDF5 of no particular layout."""

from __future__ import annotations

import io
import math
import posixpath
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.io.readers.request import Columns, Particles, Request, find_name, particles_from

_POSITION_NAMES = ("positions", "position", "pos", "coordinates", "coords", "points", "nodes", "xyz", "x")
_CHUNK_BYTES = 1 << 24


class _Stored:
    """An array in .npy form, in a stream that can seek. Only the rows asked for are read."""

    def __init__(self, stream: IO[bytes], size: int) -> None:
        head = io.BytesIO(stream.read(1 << 16))  # NumPy would allocate whatever length the header claims
        reader = (
            np.lib.format.read_array_header_1_0
            if np.lib.format.read_magic(head) == (1, 0)
            else np.lib.format.read_array_header_2_0
        )
        self.shape, self.by_column, self.dtype = reader(head)
        self.stream, self.offset = stream, head.tell()
        if min(self.shape, default=0) < 0 or (
            not self.dtype.hasobject and self.offset + math.prod(self.shape) * self.dtype.itemsize > size
        ):
            raise InputError(f"the file is truncated: its header claims an array of shape {self.shape}")

    def _values(self, start: int, count: int) -> np.ndarray:
        values = np.empty(count, self.dtype)
        self.stream.seek(self.offset + start * self.dtype.itemsize)
        data = values.view(np.uint8)
        for first in range(0, len(data), _CHUNK_BYTES):
            part = data[first : first + _CHUNK_BYTES]
            if self.stream.readinto(part) != len(part):  # type: ignore[attr-defined]
                raise InputError("the file is truncated")
        return values

    def __getitem__(self, rows: slice) -> np.ndarray:
        count, width = rows.stop - rows.start, math.prod(self.shape[1:])
        if self.by_column and width > 1:
            return np.column_stack(
                [self._values(column * self.shape[0] + rows.start, count) for column in range(width)]
            )
        return self._values(rows.start * width, count * width).reshape(count, *self.shape[1:])


class _Transposed:
    """MATLAB writes HDF5 with the axes reversed."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.dataset, self.shape, self.dtype = dataset, dataset.shape[::-1], dataset.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.dataset[..., rows].T


def _is_real(array: h5py.Dataset) -> bool:
    return array.dtype.kind in "fiu" and array.shape is not None


def _position_array(arrays: Mapping[str, Any], dataset: str | None) -> str:
    listing = ", ".join(f"{name} {array.shape}" for name, array in list(arrays.items())[:20]) or "no arrays"
    numeric = {name: array.shape for name, array in arrays.items() if _is_real(array)}
    lines = [name for name, shape in numeric.items() if len(shape) == 1 or shape[1:] == (1,)]
    clouds = [name for name, shape in numeric.items() if shape[1:] in ((2,), (3,))]
    if dataset is not None:
        name = find_name(dataset.strip("/"), arrays)
        if name not in clouds + lines:
            raise InputError(f"{name} is not an (N, 1), (N, 2) or (N, 3) array of real numbers; the file has {listing}")
        return name
    candidates = clouds or (lines if len(arrays) == 1 else [])
    if "positions" in candidates:
        return "positions"
    named = [name for name in candidates if posixpath.basename(name).lower() in _POSITION_NAMES]
    if len(named) == 1 or len(candidates) == 1:
        return (named or candidates)[0]
    if not candidates:
        raise InputError(f"there is no (N, 1), (N, 2) or (N, 3) array of real numbers; the file has {listing}")
    raise InputError(f"several arrays could be the positions; choose one with --dataset: {', '.join(candidates[:20])}")


def per_particle(arrays: Mapping[str, Any], name: str, count: int, rows: slice, where: str = "the file") -> np.ndarray:
    """One value for each particle. NAME:2 is column 2, from 0, of an array with several."""
    base, _, column = name.rpartition(":") if name.rpartition(":")[2].isdecimal() and ":" in name else (name, "", "")
    array = arrays[find_name(base, arrays, where)]
    if _is_real(array) and array.shape == (1, count) and not column:
        return array[0:1][0, rows]
    if not _is_real(array) or array.shape[:1] != (count,) or len(array.shape) > 2:
        raise InputError(f"{base} has shape {array.shape}, not one real number for each of the {count} particles")
    width = math.prod(array.shape[1:])
    if int(column or 0) >= width or (width > 1 and not column):
        raise InputError(f"{base} has {width} columns; choose one, from {base}:0 to {base}:{width - 1}")
    return array[rows].reshape(-1, width)[:, int(column or 0)]


def _read_named(request: Request, arrays: Mapping[str, Any], format: str) -> Particles:
    request.allow(format, "dataset")
    name = _position_array(arrays, request.dataset)
    count, folder = arrays[name].shape[0], posixpath.dirname(name)
    rows = request.own_rows(count)
    beside = {posixpath.basename(each): array for each, array in arrays.items() if posixpath.dirname(each) == folder}
    mass_names = [each for each in beside if each.lower() in ("masses", "mass")][:1]
    for used in (arrays[name], *(beside[each] for each in mass_names)):
        require_stored(used)
    columns: Columns = {
        "positions": arrays[name][rows].reshape(rows.stop - rows.start, math.prod(arrays[name].shape[1:]))
    }
    if mass_names:
        columns["masses"] = per_particle(beside, mass_names[0], count, rows)
    columns |= {each: per_particle({**arrays, **beside}, each.strip("/"), count, rows) for each in request.fields}
    return particles_from(
        columns, format, notes=[f"the positions are {name}"] * (len(arrays) > 1 and name != "positions")
    )


def require_stored(dataset: object) -> None:
    """HDF5 reads data that is missing as zeros."""
    if not isinstance(dataset, h5py.Dataset) or not dataset.size:
        return
    if dataset.is_virtual:
        for name in {source.file_name for source in dataset.virtual_sources()} - {"."}:
            if not (Path(dataset.file.filename).parent / name).exists():
                raise InputError(f"the part {name} is missing")
    elif dataset.id.get_space_status() == h5py.h5d.SPACE_STATUS_NOT_ALLOCATED:
        raise InputError(f"{dataset.name} claims shape {dataset.shape}, but was never written")


def read_npy(request: Request) -> Particles:
    request.allow("NumPy .npy")
    with request.path.open("rb") as stream:
        stored = _Stored(stream, request.path.stat().st_size)
        return _read_named(request, {"the array": stored}, "NumPy .npy")


def read_npz(request: Request) -> Particles:
    with zipfile.ZipFile(request.path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        return _read_named(
            request, {each.filename[:-4]: _Stored(archive.open(each), each.file_size) for each in members}, "NumPy .npz"
        )


def read_matlab(request: Request) -> Particles:
    from scipy.io import loadmat

    variables = loadmat(request.path, appendmat=False)
    return _read_named(
        request, {name: value for name, value in variables.items() if isinstance(value, np.ndarray)}, "MATLAB"
    )


def read_hdf5(request: Request, file: h5py.File, matlab: bool) -> Particles:
    arrays: dict[str, Any] = {}
    file.visititems(
        lambda name, item: arrays.update({name: item} if isinstance(item, h5py.Dataset) and item.shape else {})
    )
    if matlab:
        return _read_named(request, {name: _Transposed(dataset) for name, dataset in arrays.items()}, "MATLAB 7.3")
    particles = _read_named(request, arrays, "HDF5")
    kind, corners = str(file.attrs.get("kind")), np.asarray(file.attrs.get("box", []))
    if "format_version" in file.attrs and corners.shape == (2, particles.positions.shape[1]):
        particles.format, particles.box = f"hpcparticles {kind}", (corners[0], corners[1])
        if kind == "tessellate":
            particles.settings = {"box": particles.box, "periodic": file.attrs["periodic"].tolist()}
    return particles
