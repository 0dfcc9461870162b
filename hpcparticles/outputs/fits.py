"""Grids as FITS: the main map first, and the others as named extensions."""

from __future__ import annotations

import contextlib
import io
import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpcparticles.data.converter import parse_unit
from hpcparticles.data.result import Grid, Result
from hpcparticles.data.types import Setting
from hpcparticles.errors import optional_module
from hpcparticles.outputs.output import write_binary
from hpcparticles.outputs.slabs import grid_of, reversed_stretches
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.version import __version__

_BLOCK_BYTES = 2880


def _text(value: object) -> str:
    return "".join(each if " " <= each <= "~" else "?" for each in str(value))


def _unit(text: str | None) -> dict[str, str]:
    """In the standard's own spelling where it has one. It has none for h or for comoving lengths."""
    if not text:
        return {}
    with contextlib.suppress(ValueError):
        if not re.search(r"\bh\b", text):
            return {"unit": parse_unit(text, "").to_string("fits")}
    return {"note": text}


def _header(grid: Grid, name: str, first: bool, parameters: Mapping[str, Setting]) -> bytes:
    fits = optional_module("astropy.io.fits", "fits", "writing FITS")
    sizes = (*grid.shape[1:], grid.shape[0]) if grid.is_stack else grid.shape
    header = fits.Header([("SIMPLE", True) if first else ("XTENSION", "IMAGE"), ("BITPIX", -64), ("NAXIS", len(sizes))])
    header.update({f"NAXIS{axis}": int(size) for axis, size in enumerate(sizes, 1)})
    header.update({"EXTEND": True} if first else {"PCOUNT": 0, "GCOUNT": 1})
    header["EXTNAME"] = _text(name)[:60]
    for text in _unit(grid.units.get(name)).values():
        header["BUNIT"] = _text(text)
    for axis, (label, origin, spacing, size) in enumerate(zip(grid.names, grid.origin, grid.spacing, sizes), 1):
        scale, unit = (grid.degrees, {"unit": "deg"}) if grid.degrees else (1, _unit(grid.length_unit))
        corner = -size * spacing / 2 if grid.degrees else origin  # angles count from the middle
        header[f"CTYPE{axis}"] = f"{label.upper()}OFFSET" if grid.degrees else label.upper()
        header[f"CRPIX{axis}"], header[f"CRVAL{axis}"] = 1.0, float((corner + spacing / 2) * scale)
        header[f"CDELT{axis}"] = float(spacing * scale)
        header.update({f"{'CUNIT' if key == 'unit' else 'LUNIT'}{axis}": _text(text) for key, text in unit.items()})
    if grid.is_stack:
        header.update(CTYPE3="STAMP", CRPIX3=1.0, CRVAL3=0.0, CDELT3=1.0)
    header["ORIGIN"] = f"hpcparticles {__version__}"
    for key, value in parameters.items() if first else ():
        if value is not None and np.size(value) <= 16:  # type: ignore[arg-type]
            header.add_history(_text(f"{key} = {np.asarray(value).tolist()}"))
    return header.tostring().encode()


def write_fits(comm: Communicator, path: Path, result: Result) -> None:
    grid, starts, size = grid_of(result, path), {}, 0
    texts: dict[int, bytes] = {}
    for name in grid.maps:
        texts[size] = _header(grid, name, not texts, result.parameters)
        starts[name] = size + len(texts[size])
        size = starts[name] + -(-8 * math.prod(grid.shape) // _BLOCK_BYTES) * _BLOCK_BYTES
    if grid.is_stack:
        texts[size] = _catalog(comm, result)
        size += len(texts[size])
    stretches = (
        (start + 8 * place, np.ascontiguousarray(values, ">f8"))
        for name, start in starts.items()
        for place, values in reversed_stretches(comm, grid, name, path.resolve().parent)
    )
    write_binary(comm, path, comm.broadcast(size), texts, stretches)


def _catalog(comm: Communicator, result: Result) -> bytes:
    """A table with a row for each image of a stack, whose pixels may differ in size."""
    fits = optional_module("astropy.io.fits", "fits", "writing FITS")
    columns = {name: comm.gather_rows(values) for name, values in result._image_table(comm).items()}
    table = fits.BinTableHDU(
        np.rec.fromarrays(
            list(columns.values()),
            formats=None,
            dtype=[(name, each.dtype, each.shape[1:]) for name, each in columns.items()],
        ),
        name="STAMPS",
    )
    fits.HDUList([fits.PrimaryHDU(), table]).writeto(stream := io.BytesIO())
    return stream.getvalue()[_BLOCK_BYTES:]
