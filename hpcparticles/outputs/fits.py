"""Grids as FITS: the main map first, and the others as named extensions."""

from __future__ import annotations

import contextlib
import io
import math
import re
from pathlib import Path

import numpy as np
from astropy.io import fits

from hpcparticles.data.conversion import astropy_unit
from hpcparticles.data.result import Grid, Result, without_folders
from hpcparticles.data.unit_names import unit_named
from hpcparticles.outputs.columns import plain_columns
from hpcparticles.outputs.names import distinct_names, escaped_ascii, identifier
from hpcparticles.outputs.output import OutputFiles
from hpcparticles.outputs.slabs import grid_of, reversed_runs
from hpcparticles.outputs.vtk import shear_of
from hpcparticles.outputs.writing import write_binary
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.version import __version__

_BLOCK_BYTES = 2880
_PIXEL = np.dtype(">f8")
_LONGEST_NAME = 60  # of the 68 letters on a card, so that a number still fits behind it
_MOST_RECORDED_VALUES = 16  # of one parameter
_TABLE_NAME = "STAMPS"


def _extension_name(name: str) -> str:
    is_plain = name == escaped_ascii(name) == name.strip() and name and "'" not in name
    return (name if is_plain else identifier(name))[:_LONGEST_NAME].strip()


def _standard_unit(text: str) -> str | None:
    """In the standard's own spelling. It has none for h or for comoving lengths."""
    with contextlib.suppress(ValueError):
        if not (unit_named(text).a_power or re.search(r"\bh\b", text)):
            return astropy_unit(text, "").to_string("fits")
    return None


def _add_axes(header: fits.Header, grid: Grid, sizes: tuple[int, ...]) -> None:
    for axis, (name, origin, spacing, size) in enumerate(zip(grid.names, grid.origin, grid.spacing, sizes), 1):
        corner = -size * spacing / 2 if grid.degrees else origin  # angles count from the middle
        scale = grid.degrees or 1
        header[f"CTYPE{axis}"] = f"{name.upper()}OFFSET" if grid.degrees else name.upper()
        header[f"CRPIX{axis}"] = 1.0
        header[f"CRVAL{axis}"] = float((corner + spacing / 2) * scale)
        header[f"CDELT{axis}"] = float(spacing * scale)
        if grid.degrees:
            header[f"CUNIT{axis}"] = "deg"
        elif grid.length_unit and (standard := _standard_unit(grid.length_unit)):
            header[f"CUNIT{axis}"] = standard
        elif grid.length_unit:
            header[f"LUNIT{axis}"] = escaped_ascii(grid.length_unit)
    if (shear := shear_of(grid)) is not None:
        # The coordinates are then those of space, turned so that x lies along the first edge and y toward the second.
        first_point = shear @ (grid.origin + grid.spacing / 2)
        for (row, column), share in np.ndenumerate(shear * grid.spacing / grid.spacing[:, None]):
            header[f"PC{row + 1}_{column + 1}"] = float(share)
            header[f"CRVAL{row + 1}"] = float(first_point[row])
    if grid.is_stack:
        header.update(CTYPE3="STAMP", CRPIX3=1.0, CRVAL3=0.0, CDELT3=1.0)


def _header(grid: Grid, name: str, extension: str, is_first: bool) -> fits.Header:
    sizes = (*grid.shape[1:], grid.shape[0]) if grid.is_stack else grid.shape
    header = fits.Header({"SIMPLE": True} if is_first else {"XTENSION": "IMAGE"})
    header.update(BITPIX=-64, NAXIS=len(sizes))
    header.update({f"NAXIS{axis}": int(size) for axis, size in enumerate(sizes, 1)})
    header.update({"EXTEND": True} if is_first else {"PCOUNT": 0, "GCOUNT": 1})
    header["EXTNAME"] = extension
    if extension != name:
        header.add_comment(f"The name of this map is {escaped_ascii(name)}")
    if unit := grid.units.get(name):
        header["BUNIT"] = _standard_unit(unit) or escaped_ascii(unit)
    _add_axes(header, grid, sizes)
    header["ORIGIN"] = f"hpcparticles {__version__}"
    return header


def _add_parameters(header: fits.Header, result: Result) -> None:
    for name, value in without_folders(result.parameters).items():
        if value is not None and np.asarray(value).size <= _MOST_RECORDED_VALUES:
            header.add_history(escaped_ascii(f"{name} = {np.asarray(value).tolist()}"))


def _table_of_images(comm: Communicator, result: Result) -> bytes:
    """An extension with a row for each image of a stack, whose pixels may differ in size."""
    columns = {}
    for name, own in plain_columns(comm, result._image_table(comm)).items():
        values = comm.gather_rows(own)
        if values.dtype.kind == "U":
            values = np.array([escaped_ascii(each) for each in values.tolist()], "S")
        columns[name] = values
    rows = np.rec.fromarrays(
        list(columns.values()), dtype=np.dtype([(name, each.dtype, each.shape[1:]) for name, each in columns.items()])
    )
    stream = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(rows, name=_TABLE_NAME)]).writeto(stream)
    return stream.getvalue()[_BLOCK_BYTES:]


def write_fits(files: OutputFiles, path: Path, result: Result) -> None:
    comm = files.comm
    grid = grid_of(result, path)
    map_bytes = math.ceil(_PIXEL.itemsize * math.prod(grid.shape) / _BLOCK_BYTES) * _BLOCK_BYTES
    extensions = distinct_names(
        list(grid.maps), _extension_name, ["PRIMARY", _TABLE_NAME], lambda place, name: [name.upper()]
    )
    headers: dict[int, bytes] = {}
    starts = {}
    size = 0
    for name, extension in zip(grid.maps, extensions):
        header = _header(grid, name, extension, is_first=size == 0)
        if size == 0:
            _add_parameters(header, result)
        headers[size] = header.tostring().encode()
        starts[name] = size + len(headers[size])
        size = starts[name] + map_bytes
    if grid.is_stack:
        headers[size] = _table_of_images(comm, result)
        size += len(headers[size])
    starts, size = comm.broadcast((starts, size))
    arrays = (
        (start + _PIXEL.itemsize * place, np.ascontiguousarray(values, _PIXEL))
        for name, start in starts.items()
        for place, values in reversed_runs(comm, grid, name, path.resolve().parent)
    )
    write_binary(files, path, size, headers, arrays)
