"""Small stand-ins for distributed arrays, the same on every rank, from which pictures are drawn."""

from __future__ import annotations

import contextlib
import zlib
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.backend.disk import row_chunks
from hpcparticles.data.result import Sketch
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.spatial.box import Box

MOST_POINTS = 1 << 21
MOST_SHAPES = 20_000
MOST_PIXELS = 2048  # along a side of an image
_most_pixels: ContextVar[int] = ContextVar("most_pixels", default=MOST_PIXELS)
# Polynomials as CRC-32 keeps them, with the constant term in the highest bit.
_CRC_POLYNOMIAL = 0xEDB88320
_X_TO_THE_8 = 1 << 23


def thinned(comm: Communicator, most: int, **arrays: Array) -> Sketch:
    """Every so many of all ranks' rows, and their numbers as "rows"."""
    bounds = comm.bounds(len(next(iter(arrays.values()))))
    stride = max(-(-bounds[-1] // most), 1)
    own = slice(-bounds[comm.rank] % stride, None, stride)
    kept = {name: comm.concatenate(to_host(array[own]).astype(float)) for name, array in arrays.items()}
    return kept | {"rows": np.arange(0, bounds[-1], stride), "total": np.array(bounds[-1])}


@contextlib.contextmanager
def images_of_at_most(pixels: int) -> Iterator[None]:
    """Along a side, for a picture that is short of memory."""
    token = _most_pixels.set(pixels)
    try:
        yield
    finally:
        _most_pixels.reset(token)


def coarse_image(comm: Communicator, values: Array, start: int, shape: tuple[int, ...]) -> np.ndarray:
    """The mean over depth and over blocks of pixels, taken a few rows at a time. It is NaN where there is no value."""
    step = -(-max(shape[:2]) // _most_pixels.get())
    starts = np.arange(0, shape[1], step)
    sums = np.zeros((2, -(-shape[0] // step), len(starts)))
    for first, chunk in row_chunks(values):
        strip = np.atleast_3d(chunk)
        rows = (start + first + np.arange(len(strip))) // step
        for target, each in zip(sums, (np.nan_to_num(strip), np.isfinite(strip))):
            lines = np.add.reduceat(each.sum(axis=2), starts, axis=1)
            target[np.unique(rows)] += np.add.reduceat(lines, np.unique(rows, return_index=True)[1])
    totals, counts = comm.sum(sums)
    return np.where(counts > 0, totals / np.maximum(counts, 1), np.nan)


def _crc_product(a: int, b: int) -> int:
    """Of two polynomials, modulo that of CRC-32."""
    product = 0
    for bit in reversed(range(32)):
        if a >> bit & 1:
            product ^= b
        overflows = b & 1
        b >>= 1  # times x
        if overflows:
            b ^= _CRC_POLYNOMIAL
    return product


def joined_crc32(comm: Communicator, checksum: int, size: int) -> int:
    """From each rank's checksum of its `size` bytes, that of all laid end to end, however they are shared out."""
    bounds, power = comm.bounds(size), 1 << 23
    # Each later byte multiplies this rank's part by x⁸.
    for bit in reversed(f"{bounds[-1] - bounds[comm.rank + 1]:b}"):
        if bit == "1":
            checksum = _crc_product(checksum, power)
        power = _crc_product(power, power)
    return int(np.bitwise_xor.reduce(comm.concatenate(np.array([checksum]))))


def crc32_of(comm: Communicator, rows: Array) -> int:
    return joined_crc32(comm, zlib.crc32(to_host(rows).reshape(-1).data), rows.nbytes)


def extent_of(comm: Communicator, positions: np.ndarray) -> Box:
    """The bounding box of all ranks' positions, with no copy of them."""
    lo = np.array([column.min() if len(column) else np.inf for column in positions.T], float)
    hi = np.array([column.max() if len(column) else -np.inf for column in positions.T], float)
    return Box(comm.min(lo), comm.max(hi))
