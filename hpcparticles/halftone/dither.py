"""From free dots to a one-bit image."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate

from hpcparticles.backend import CpuBackend

_REACH, _SWEEPS = 7, 30


class _Bitmap(NamedTuple):
    dots: np.ndarray
    rows: int
    columns: int


def onto_pixels(points: np.ndarray, darkness: np.ndarray) -> np.ndarray:
    """The centers of distinct pixels, one near each dot. There must be no more dots than pixels."""
    host, bitmap = CpuBackend(), _Bitmap(np.zeros(darkness.shape, np.uint8), *darkness.shape)
    host.launch("halftone.seat_dots", 1, np.ascontiguousarray(points), len(points), bitmap)
    # Snapping adds noise, which hops remove again. They lower the error under a fine blur and a coarse one.
    distances2 = (np.indices((2 * _REACH + 1,) * 2) - _REACH) ** 2
    overlap = sum(weight * np.exp(-distances2.sum(axis=0) / (4 * sigma**2)) for sigma, weight in ((1, 1), (1.6, 1)))
    potential = correlate(bitmap.dots - darkness.astype(float), overlap, mode="constant")
    host.launch("halftone.hop_dots", 1, bitmap, overlap, _REACH, _SWEEPS, potential)
    return np.argwhere(bitmap.dots)[:, ::-1] + 0.5
