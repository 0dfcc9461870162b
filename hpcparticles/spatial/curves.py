"""Keys along space-filling curves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, Exports
from hpcparticles.spatial.box import Box, bounding_box

CURVES = ("raster", "z", "u", "x", "z4", "hilbert")
_HEADERS = Exports("spatial")
_LEAST_EXTENT = 1e-280  # keeps the scale finite where all points coincide
_LEAST_CHECKED_FOR_ORDER = 1 << 12
_BITS = {1: 52, 2: 32, 3: 20}  # even, for the curve that takes two bits at a time


class CurveFrame(NamedTuple):
    origin: list[float]
    scale: float
    bins: int
    dims: int
    bits: int

    @classmethod
    def around(cls, box: Box, bits: int, bins: int | None = None) -> CurveFrame:
        """The cube that starts at the box's lower corner and holds it."""
        bins = bins or 1 << bits
        dims = len(box.lo)
        origin = [*box.lo.tolist(), 0.0, 0.0][:3]
        return cls(origin, bins / max(*box.size.tolist(), _LEAST_EXTENT), bins, dims, bits)


def curve_keys(backend: Backend, points: Array, box: Box, curve: str, bins: int | None = None) -> Array:
    """A 64-bit key for each point, on `bins` along the box's longest side, or as many as the key holds."""
    frame = CurveFrame.around(box, _BITS[points.shape[1]], bins)
    keys = backend.xp.empty(len(points), np.uint64)
    number = getattr(_HEADERS, f"{curve.upper()}_CURVE")
    for rows in backend.pieces(len(points)):
        backend.launch("spatial.curve_keys", len(keys[rows]), points[rows], frame, number, keys[rows])
    return keys


def morton_sort(backend: Backend, points: Array) -> tuple[Array, Array]:
    """The sorted Morton keys of points of shape (N, 3), and the row of each."""
    count, chunk = len(points), backend.tuning.pass_rows
    row_bits = count.bit_length()
    frame = CurveFrame.around(bounding_box(backend, points), min((64 - row_bits) // 3, _HEADERS.MORTON_BITS))
    keys = backend.xp.empty(count, np.uint64)
    order = backend.xp.empty(count, np.int32)
    chunks = -(-count // chunk)
    backend.launch("spatial.packed_keys", chunks, points, count, chunk, frame, row_bits, keys)
    if count < _LEAST_CHECKED_FOR_ORDER or bool((keys[1:] < keys[:-1]).any()):
        keys.sort()
    backend.launch("spatial.unpack_keys", chunks, count, chunk, row_bits, keys, order)
    return keys, order
