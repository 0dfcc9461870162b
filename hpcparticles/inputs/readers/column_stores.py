"""FITS tables and Parquet files, whose columns have names."""

from __future__ import annotations

import dataclasses
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError, optional_module
from hpcparticles.inputs.column_names import axis_columns, name_and_unit
from hpcparticles.inputs.readers.column_units import astropy_units, state_units
from hpcparticles.inputs.readers.named_arrays import Stored, name_and_column, position_arrays, read_named, with_masks
from hpcparticles.inputs.readers.request import CHUNK_ROWS, ReadRequest, find_name, first_of, require_size

_FITS_BLOCK_BYTES = 2880
_FITS_CARD_BYTES = 80
_MOST_FITS_COUNT = 999  # of axes and of columns, by the standard


def _read_columns(
    request: ReadRequest, columns: dict[str, Stored], units: Mapping[str, str | None], format: str
) -> Particles:
    columns = with_masks(columns)
    titles = list(columns)
    chosen = [
        titles[int(name) - 1] if name.isdecimal() and 0 < int(name) <= len(titles) else find_name(name, titles)
        for name in request.columns or ()
    ]
    if len(chosen) > 4:
        raise InputError("`columns` takes up to three coordinates and then the mass")
    names = [name_and_unit(title)[0] for title in titles]
    axes = chosen[:3]
    if not axes and not request.dataset and all(len(each.shape) == 1 for each in columns.values()):
        axes = [titles[place] for place in axis_columns(titles)]
    dataset = ",".join(axes) or request.dataset
    mass = "".join(chosen[3:])
    if not mass and (name := first_of(("masses", "mass"), names)):
        mass = titles[names.index(name)]
    if mass:
        columns = columns | {"masses": columns[mass]}
    request = dataclasses.replace(request, columns=None, dataset=dataset)
    particles = read_named(request.at_once(), columns, format, step=8 * CHUNK_ROWS)

    def unit_of(name: str) -> str | None:
        title = find_name(name_and_column(name)[0], titles)
        return units.get(title) or name_and_unit(title)[1]

    others = {name: unit_of(name) for name in request.fields} | ({"masses": unit_of(mass)} if mass else {})
    state_units(particles, [unit_of(title) for title in position_arrays(columns, dataset)], others, bool(chosen))
    return particles


class _FitsColumn:
    def __init__(self, table: Any, name: str) -> None:  # noqa: ANN401 - Astropy has no annotations
        self._table = table
        self._name = name
        column = table.columns[name]
        self._null = column.null
        # Astropy converts a column whole, unless the table is sliced first, which is slow. These need no conversion.
        is_binary_number = table.header["XTENSION"] == "BINTABLE" and re.fullmatch(r"\d*[BIJKED]", column.format)
        self._is_plain = is_binary_number and column.bscale is None and column.bzero is None
        sample = self._stored(slice(0, 1))
        self.shape = (len(table.data), *sample.shape[1:])
        self.dtype = sample.dtype.newbyteorder("=")

    def _stored(self, rows: slice) -> np.ndarray:
        return np.asarray(self._table.data[self._name][rows] if self._is_plain else self._table.data[rows][self._name])

    def __getitem__(self, rows: slice) -> np.ndarray:
        if rows.start == rows.stop:  # Astropy cannot convert no rows of an ASCII table
            return np.empty((0, *self.shape[1:]), self.dtype)
        values = self._stored(rows).astype(self.dtype)
        if self._null is not None and self.dtype.kind in "iu" and (values == self._null).any():
            raise InputError(f"the column {self._name} has empty cells")
        return values


def _check_fits_sizes(request: ReadRequest) -> None:
    """Astropy follows any count, and so may step backward or list columns without end."""
    from astropy.io import fits

    with request.path.open("rb") as stream:
        while stream.peek(_FITS_CARD_BYTES).startswith((b"SIMPLE", b"XTENSION")):
            header = fits.Header.fromfile(stream)
            for key, value in header.items():
                most = _MOST_FITS_COUNT if key in ("NAXIS", "TFIELDS") else np.inf
                is_count = re.fullmatch(r"NAXIS\d*|TFIELDS|[PG]COUNT", key)
                if is_count and not (isinstance(value, int) and 0 <= value <= most):
                    raise InputError(f"its FITS header is damaged: {key} is {value}")
            require_size(request.path, stream.tell() + header.data_size)
            stream.seek(header.data_size + -header.data_size % _FITS_BLOCK_BYTES, 1)


def read_fits(request: ReadRequest) -> Particles:
    """Of the only table, or of the one that `dataset` names."""
    from astropy.io import fits

    request.allow("FITS", "dataset", "columns")
    _check_fits_sizes(request)
    with fits.open(request.path) as file:
        is_table = fits.BinTableHDU | fits.TableHDU
        tables = {str(number): each for number, each in enumerate(file) if isinstance(each, is_table)}
        if not tables:
            raise InputError("it is a FITS file with no table, such as an image")
        wanted = (request.dataset or "").upper()
        named = [each for number, each in tables.items() if wanted in (number, each.name or None)]
        if len(named or tables) > 1:
            listing = ", ".join(f"{number} {each.name}".strip() for number, each in tables.items())
            raise InputError(f"it has several tables; choose one with `dataset`: {listing}")
        (table,) = named or tables.values()
        columns: dict[str, Stored] = {name: _FitsColumn(table, name) for name in table.columns.names}
        units = {column.name: (column.unit or "").strip() for column in table.columns}
        return _read_columns(
            dataclasses.replace(request, dataset=None) if named else request, columns, units, "FITS table"
        )


class _ParquetColumn:
    """It holds one batch of rows at a time. A column of lists of one length has a second axis."""

    def __init__(self, file: Any, name: str) -> None:  # noqa: ANN401 - PyArrow has no annotations
        self._file = file
        self._name = name
        group_rows = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
        self._group_starts = np.cumsum([0, *group_rows])
        self._batches: Any = None
        self._batch: Any = ()
        self._batch_start = 0
        self.shape: tuple[int, ...] = (sum(group_rows),)
        kind = file.schema_arrow.field(name).type
        if hasattr(kind, "value_field") and self.shape[0]:
            first = next(file.iter_batches(1, columns=[name])).column(0)[0]
            self.shape += (len(first) if first.is_valid else 0,)
        entries = getattr(kind, "value_type", kind)
        if re.fullmatch(r"u?int\d+|float|halffloat|double|bool", str(entries)):
            self.dtype = np.dtype(entries.to_pandas_dtype())
        else:
            self.dtype = np.dtype("O" if "string" in str(entries) else "V1")

    def _seek(self, row: int) -> None:
        """Makes the batch one that has this row."""
        if self._batches is None or row < self._batch_start:
            group = int(np.searchsorted(self._group_starts, row, "right")) - 1
            self._batches = self._checked_batches(group)
            self._batch = ()
            self._batch_start = int(self._group_starts[group])
        while row >= self._batch_start + len(self._batch):
            self._batch_start += len(self._batch)
            self._batch = next(self._batches)

    def _checked_batches(self, first_group: int) -> Any:  # noqa: ANN401
        for group in range(first_group, self._file.num_row_groups):
            missing = self._file.metadata.row_group(group).num_rows
            for batch in self._file.iter_batches(8 * CHUNK_ROWS, [group], [self._name], use_threads=False):
                missing -= len(batch)
                yield batch.column(0)
            if missing:
                raise InputError(f"its Parquet footer is damaged: it counts {missing} rows that a group does not have")

    def __getitem__(self, rows: slice) -> np.ndarray:
        values = np.empty((rows.stop - rows.start, *self.shape[1:]), self.dtype)
        row = rows.start
        while row < rows.stop:
            self._seek(row)
            column = self._batch.slice(row - self._batch_start, rows.stop - row)
            entries = column.flatten() if self.shape[1:] else column
            if column.null_count or entries.null_count:
                raise InputError(f"the column {self._name} has empty cells")
            if self.shape[1:] and (column.value_lengths().to_numpy() != self.shape[1]).any():
                raise InputError(f"the lists in the column {self._name} differ in length")
            values[row - rows.start :][: len(column)] = entries.to_numpy(zero_copy_only=False).reshape(
                -1, *self.shape[1:]
            )
            row += len(column)
        return values


class _RangeColumn:
    """Of an index in even steps, pandas stores only the ends."""

    def __init__(self, numbers: range) -> None:
        self._numbers = numbers
        self.shape = (len(numbers),)
        self.dtype = np.dtype(np.int64)

    def __getitem__(self, rows: slice) -> np.ndarray:
        part = self._numbers[rows]
        return np.arange(part.start, part.stop, part.step, dtype=self.dtype)


def read_parquet(request: ReadRequest) -> Particles:
    request.allow("Parquet", "dataset", "columns")
    with optional_module("pyarrow.parquet", "parquet", "reading Parquet").ParquetFile(request.path) as file:
        columns: dict[str, Stored] = {name: _ParquetColumn(file, name) for name in file.schema_arrow.names}
        units = {field.name: (field.metadata or {}).get(b"unit", b"").decode() for field in file.schema_arrow}
        metadata = file.schema_arrow.metadata or {}
        if b"table_meta_yaml" in metadata:
            units |= astropy_units(metadata[b"table_meta_yaml"].decode().splitlines())
        for index in json.loads(metadata.get(b"pandas", "{}")).get("index_columns", ()):
            if isinstance(index, dict) and index["name"]:
                numbers = range(index["start"], index["stop"], index["step"])
                if len(numbers) == file.metadata.num_rows:  # a slice of a table keeps the description of the whole
                    columns.setdefault(str(index["name"]), _RangeColumn(numbers))
        return _read_columns(request, columns, units, "Parquet")
