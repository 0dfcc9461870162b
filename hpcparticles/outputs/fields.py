"""Takes any result to the datasets and attributes of a file, and back, as its fields' annotations say."""

from __future__ import annotations

import contextlib
import functools
import json
import typing
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.data.layouts import check_indices, check_shapes, checked_attributes, inconsistency
from hpcparticles.data.recording import RECORDED, recorded_attributes, recorded_domain, recorded_units
from hpcparticles.data.result import Result
from hpcparticles.data.storage import (
    ESCAPED_NAME,
    ESCAPED_PARAMETERS,
    Attribute,
    Derived,
    Offsets,
    OfRanks,
    Rows,
    Whole,
)
from hpcparticles.data.types import Setting
from hpcparticles.data.units import Units
from hpcparticles.outputs.hdf5 import Replicated, read_rows
from hpcparticles.parallel.communicator import Communicator

Contents = tuple[dict[str, Setting], dict[str, Array | Replicated | None]]  # attributes and datasets


class _Field(NamedTuple):
    name: str
    storage: Rows | Whole | Attribute | Derived | OfRanks
    optional: bool


def _read_fields(kind: type) -> list[_Field]:
    hints = typing.get_type_hints(kind, include_extras=True)
    annotated = {name: hint for name, hint in hints.items() if hasattr(hint, "__metadata__")}
    return [
        _Field(name, hint.__metadata__[0], type(None) in typing.get_args(hint.__origin__))
        for name, hint in annotated.items()
    ]


_stored_fields: Callable[[type], list[_Field]] = functools.cache(_read_fields)


def _members(path: str, value: Any) -> Iterator[tuple[str, Any]]:  # noqa: ANN401 - an array, or a dict of them
    if path.endswith("/*"):
        yield from ((f"{path[:-1]}{key}", member) for key, member in value.items())
    elif value is not None:
        yield path, value


def contents_of(result: Result, comm: Communicator) -> Contents:
    attributes = result._labels()
    datasets: dict[str, Array | Replicated | None] = dict(result._derived_rows(comm))
    for name, storage, _ in _stored_fields(type(result)):
        value = getattr(result, name)
        if isinstance(storage, Attribute):
            attributes[storage.path or name] = value
        elif isinstance(storage, Offsets) and value is not None:
            own = to_host(value)
            offsets = own + comm.bounds(own[-1])[comm.rank]
            datasets[storage.path] = offsets if comm.rank == 0 else offsets[1:]  # the rank before has the first
        elif isinstance(storage, Rows):
            datasets |= dict(_members(storage.path, value))
        elif isinstance(storage, Whole):
            datasets |= {path: Replicated(member) for path, member in _members(storage.path, value)}
    return attributes | recorded_attributes(result.domain, result.base_units, result.parameters | attributes), datasets


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.tolist()
    return value.item() if isinstance(value, np.generic) else value


def _datasets_in(group: h5py.Group) -> dict[str, h5py.Dataset]:
    paths: list[str] = []
    group.visit(paths.append)
    return {path: item for path in paths if isinstance(item := group[path], h5py.Dataset)}


def _shapes_in(file: h5py.Group, kind: str) -> dict[str, tuple[int, ...]]:
    datasets = _datasets_in(file)
    shapes = {path: dataset.shape for path, dataset in datasets.items()}
    for path in checked_attributes(kind):
        owner, _, name = path.partition("@")
        attributes = datasets.get(owner, file).attrs
        if name in attributes:
            shapes[path] = attributes.get_id(name).shape
    return shapes


class StoredResult:
    """A result in an open file, of which this rank takes its part. Attributes that no field takes are parameters."""

    def __init__(self, file: h5py.Group, path: Path, comm: Communicator, mapped: bool) -> None:
        """With `mapped`, arrays are read from the disk only where they are used."""
        self.file = file
        self.path = path
        self.comm = comm
        self.mapped = mapped
        self._kind = str(file.attrs["kind"])
        self._sizes = check_shapes(self._kind, _shapes_in(file, self._kind))
        self.attributes: dict[str, Any] = {name: _plain(value) for name, value in file.attrs.items()}
        for name in ("format_version", "kind", "version"):
            self.attributes.pop(name, None)
        self.attributes |= json.loads(self.attributes.pop(ESCAPED_PARAMETERS, "{}"))
        self._entries: dict[str, slice] = {}  # where this rank's lists lie, by the path of their offsets

    def restore(self, kind: type[Result]) -> Result:
        values: dict[str, Any] = {
            "domain": recorded_domain(self.attributes),
            "_file": str(self.path),
            "base_units": recorded_units(self.attributes) or Units(),
        }
        for name in RECORDED:
            self.attributes.pop(name, None)
        values |= {field.name: self._value(field) for field in _stored_fields(kind)}
        return kind(**values, parameters=self.attributes, ranks=1 if kind._replicated else self.comm.size)

    def share(self, path: str) -> slice:
        return self.comm.share(len(self.file[path]))

    def rows(self, path: str, rows: slice | None = None) -> Array:
        values = self._read(self.file[path], rows or self.share(path))
        check_indices(self._kind, path, values, self._sizes)
        return values

    def _read(self, dataset: h5py.Dataset, rows: slice) -> Array:
        if self.mapped and dataset.dtype.kind != "S" and dataset.size and (offset := dataset.id.get_offset()):
            with contextlib.suppress(OSError):  # as under ulimit -v
                return np.memmap(self.path, dataset.dtype, "r", offset, dataset.shape)[rows]
        return read_rows(dataset, rows)

    def group(self, path: str, rows: slice | None = None) -> dict[str, Array]:
        members = {}
        for name, dataset in _datasets_in(self.file[path]).items() if path in self.file else ():
            key = json.loads(dataset.attrs[ESCAPED_NAME]) if ESCAPED_NAME in dataset.attrs else name
            members[key] = self.rows(f"{path}/{name}", rows)
        return members

    def _value(self, field: _Field) -> object:
        name, storage, optional = field
        if isinstance(storage, OfRanks):
            return storage.make(self.comm)
        if isinstance(storage, Attribute):
            return self._attribute(storage.path or name, storage.restore, optional)
        if storage.path.endswith("/*"):
            if isinstance(storage, Whole):
                return {storage.key(key): each for key, each in self.group(storage.path[:-2], slice(None)).items()}
            return self.group(storage.path[:-2])
        if optional and storage.path not in self.file:
            return None
        if isinstance(storage, Derived):
            shape = self.file[storage.path].shape
            return {"shape": shape, "length": shape[0], "start": self.share(storage.path).start}[storage.what]
        if isinstance(storage, Whole):
            return self.rows(storage.path, slice(None))
        return self._own_rows(storage)

    def _attribute(self, path: str, restore: Callable[[Any], Any] | None, optional: bool) -> object:
        owner, _, key = path.rpartition("/")
        attributes = dict(self.file[owner].attrs) if owner else self.attributes
        if optional and key not in attributes:
            return None
        value = attributes.pop(key)
        return restore(value) if restore else value

    def _own_rows(self, storage: Rows) -> Array:
        count = len(self.file[storage.path])
        if isinstance(storage, Offsets):
            count -= 1
        rows = self.comm.share(count)
        if storage.within and storage.within in self.file:
            if self.file[storage.within][-1] != count:
                raise inconsistency(f"/{storage.within} does not end where /{storage.path} does")
            rows = self._entries_of(storage.within)
        if not isinstance(storage, Offsets):
            return self.rows(storage.path, rows)
        offsets = self.file[storage.path][rows.start : rows.stop + 1]
        if offsets.dtype.kind not in "iu" or self.file[storage.path][0] != 0 or (offsets[1:] < offsets[:-1]).any():
            raise inconsistency(f"/{storage.path} must be whole numbers that rise from 0")
        self._entries[storage.path] = slice(int(offsets[0]), int(offsets[-1]))
        return offsets - offsets[0]

    def _entries_of(self, path: str) -> slice:
        if path not in self._entries:
            self._own_rows(Offsets(path))
        return self._entries[path]
