"""FITS tables and Parquet files, whose columns have names."""

from __future__ import annotations

import dataclasses
import re
from typing import Any

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError, optional_module
from hpcparticles.inputs.readers.named_arrays import Stored, position_arrays, read_named
from hpcparticles.inputs.readers.request import ReadRequest, find_name, first_of, require_size


def _read_columns(request: ReadRequest, columns: dict[str, Stored], format: str) -> tuple[Particles, list[str]]:
    """The particles, and the names of their coordinates and perhaps of their mass."""
    chosen = [
        list(columns)[int(name) - 1] if name.isdecimal() and 0 < int(name) <= len(columns) else find_name(name, columns)
        for name in request.columns or ()
    ]
    if len(chosen) > 4:
        raise InputError("--columns takes up to three coordinates and then the mass")
    dataset = ",".join(chosen[:3]) or request.dataset
    columns = columns | ({"masses": columns[chosen[3]]} if chosen[3:] else {})
    particles = read_named(dataclasses.replace(request, columns=None, dataset=dataset), columns, format)
    return particles, [
        *position_arrays(columns, dataset),
        *(chosen[3:] or [first_of(("masses", "mass"), columns) or ""]),
    ]


class _FitsColumn:
    def __init__(self, table: Any, name: str) -> None:  # noqa: ANN401 - Astropy has no annotations
        self.table, self.name, self.null = table, name, table.columns[name].null
        sample = np.asarray(table.data[:1][name])
        self.shape, self.dtype = (len(table.data), *sample.shape[1:]), sample.dtype.newbyteorder("=")

    def __getitem__(self, rows: slice) -> np.ndarray:
        values = np.array(self.table.data[rows][self.name], self.dtype)
        if self.null is not None and self.dtype.kind in "iu" and (values == self.null).any():
            raise InputError(f"the column {self.name} has empty cells")
        return values


def read_fits(request: ReadRequest) -> Particles:
    """Of the only table, or of the one that `dataset` names."""
    fits = optional_module("astropy.io.fits", "fits", "reading FITS")
    request.allow("FITS", "dataset", "columns")
    with fits.open(request.path) as file:
        tables = {
            str(number): each for number, each in enumerate(file) if isinstance(each, fits.BinTableHDU | fits.TableHDU)
        }
        named = [
            each for number, each in tables.items() if (request.dataset or "").upper() in (number, each.name or None)
        ]
        if not tables:
            raise InputError("it is a FITS file with no table, such as an image")
        if len(named or tables) > 1:
            listing = ", ".join(f"{number} {each.name}".strip() for number, each in tables.items())
            raise InputError(f"it has several tables; choose one with --dataset: {listing}")
        (table,) = named or tables.values()
        require_size(request.path, table.fileinfo()["datLoc"] + table.size)
        columns: dict[str, Stored] = {name: _FitsColumn(table, name) for name in table.columns.names}
        particles, used = _read_columns(
            dataclasses.replace(request, dataset=None) if named else request, columns, "FITS table"
        )
        *lengths, mass = ((table.columns[name].unit or "").strip() or None if name else None for name in used)
    if len(set(lengths)) > 1:
        raise InputError(f"its coordinates {', '.join(used[:-1])} have different units: {', '.join(map(str, lengths))}")
    particles.units = Units(lengths[0], mass) if lengths[0] or mass else None
    return particles


class _ParquetColumn:
    """It reads the row groups that hold the rows asked for. A column of lists of one length has a second axis."""

    def __init__(self, file: Any, name: str) -> None:  # noqa: ANN401 - PyArrow has no annotations
        self.file, self.name, kind = file, name, file.schema_arrow.field(name).type
        self.ends = np.cumsum([0, *(file.metadata.row_group(each).num_rows for each in range(file.num_row_groups))])
        self.shape: tuple[int, ...] = (int(self.ends[-1]),)
        if hasattr(kind, "value_field") and self.shape[0]:
            first = next(file.iter_batches(1, columns=[name])).column(0)[0]
            self.shape += (len(first) if first.is_valid else 0,)
        entries = getattr(kind, "value_type", kind)
        is_number = re.fullmatch(r"u?int\d+|float|halffloat|double", str(entries))
        self.dtype = np.dtype(entries.to_pandas_dtype() if is_number else "U24" if "string" in str(entries) else "V1")

    def __getitem__(self, rows: slice) -> np.ndarray:
        groups = np.flatnonzero((self.ends[:-1] < rows.stop) & (self.ends[1:] > rows.start)).tolist()
        if not groups:
            return np.empty((0, *self.shape[1:]), self.dtype)
        column = self.file.read_row_groups(groups, [self.name]).column(0)
        column = column.slice(rows.start - self.ends[groups[0]], rows.stop - rows.start).combine_chunks()
        entries = column.flatten() if self.shape[1:] else column
        if column.null_count or entries.null_count:
            raise InputError(f"the column {self.name} has empty cells")
        if self.shape[1:] and (column.value_lengths().to_numpy() != self.shape[1]).any():
            raise InputError(f"the lists in the column {self.name} differ in length")
        return np.array(entries.to_numpy(zero_copy_only=False), self.dtype).reshape(-1, *self.shape[1:])


def read_parquet(request: ReadRequest) -> Particles:
    request.allow("Parquet", "dataset", "columns")
    with optional_module("pyarrow.parquet", "parquet", "reading Parquet").ParquetFile(request.path) as file:
        return _read_columns(
            request, {name: _ParquetColumn(file, name) for name in file.schema_arrow.names}, "Parquet"
        )[0]
