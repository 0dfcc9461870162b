"""Keys along space-filling curves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.spatial.box import Box

CURVES = ("raster", "z", "u", "x", "z4", "hilbert")  # in the order of the kernel's enum
_BITS = {1: 52, 2: 32, 3: 20}  # even, for the curve that takes two bits at a time


class CurveFrame(NamedTuple):
    origin: np.ndarray
    scale: float
    cells: int
    dims: int
    bits: int

    @classmethod
    def around(cls, box: Box, bits: int, cells: int | None = None) -> CurveFrame:
        """The cube that starts at the box's lower corner and holds it."""
        cells = cells or 1 << bits
        dims = len(box.lo)
        return cls(np.concatenate([box.lo, np.zeros(3 - dims)]), cells / max(box.size.max(), 1e-280), cells, dims, bits)


def curve_keys(backend: Backend, points: Array, box: Box, curve: str, cells: int | None = None) -> Array:
    """A 64-bit key for each point, on `cells` cells along the box's longest side, or as many as the key holds."""
    frame = CurveFrame.around(box, _BITS[points.shape[1]], cells)
    keys = backend.xp.empty(len(points), np.uint64)
    for piece in backend.pieces(len(points)):
        backend.launch("spatial.curve_keys", len(keys[piece]), points[piece], frame, CURVES.index(curve), keys[piece])
    return keys
