"""Keys along space-filling curves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, Exports
from hpcparticles.spatial.box import Box, bounding_box

CURVES = ("raster", "z", "u", "x", "z4", "hilbert")
_HEADERS = Exports("spatial")
_LEAST_EXTENT = 1e-280  # keeps the scale finite where all points coincide
_FEW_POINTS = 1 << 12
_BITS = {1: 52, 2: 32, 3: 20}  # even, for the curve that takes two bits at a time


class _CurveFrame(NamedTuple):
    origin: list[float]
    scale: float
    bins: int
    dims: int
    bits: int


def curve_keys(backend: Backend, points: Array, box: Box, curve: str, bins: int | None = None) -> Array:
    """A 64-bit key for each point, on `bins` along the box's longest side, or as many as the key holds."""
    dims = points.shape[1]
    bins = bins or 1 << _BITS[dims]
    origin = [*box.lo.tolist(), 0.0, 0.0][:3]
    frame = _CurveFrame(origin, bins / max(*box.size.tolist(), _LEAST_EXTENT), bins, dims, _BITS[dims])
    keys = backend.xp.empty(len(points), np.uint64)
    number = getattr(_HEADERS, f"{curve.upper()}_CURVE")
    for rows in backend.launch_slices(len(points)):
        backend.launch("spatial.curve_keys", len(keys[rows]), points[rows], frame, number, keys[rows])
    return keys


def morton_order(backend: Backend, points: Array) -> Array:
    """The rows of points of shape (N, 3), with neighbors together."""
    return rows_in(sorted_packed_keys(backend, points))


def sorted_packed_keys(backend: Backend, points: Array) -> Array:
    """Morton keys of points of shape (N, 3), each with its row in as few low bits as hold N."""
    count = len(points)
    keys = backend.xp.empty(count, np.uint64)
    if count <= _FEW_POINTS:
        backend.launch("spatial.few_packed_keys", 1, points, count, count.bit_length(), keys)
        keys.sort()
        return keys
    box = bounding_box(backend, points)
    corners = backend.asarray([box.lo, box.hi])
    chunk = backend.tuning.pass_rows
    backend.launch("spatial.packed_keys", -(-count // chunk), points, count, chunk, corners, count.bit_length(), keys)
    if bool((keys[1:] < keys[:-1]).any()):
        backend.long_call(keys.sort, count)
    return keys


def rows_in(packed_keys: Array) -> Array:
    rows = packed_keys.astype(np.uint32).view(np.int32)
    rows &= np.int32((1 << len(rows).bit_length()) - 1)
    return rows
