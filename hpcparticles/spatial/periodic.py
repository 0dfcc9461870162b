"""Periods as kernels take them, and the nearest image in an upright box."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Periods(NamedTuple):
    """Of the images that a kernel makes for itself; see periodic.h."""

    edges: tuple[float, ...] = (0.0,) * 9
    duals: tuple[float, ...] = (0.0,) * 9
    starts: tuple[float, ...] = (0.0,) * 3
    inverse_widths: tuple[float, ...] = (0.0,) * 3
    farthest: int = 0

    @classmethod
    def along(cls, axes: tuple[bool, ...], size: np.ndarray, lo: np.ndarray | None = None) -> Periods:
        """Of an upright box, which by default starts at the origin."""
        lengths = [*(length if wraps else 0.0 for wraps, length in zip(axes, size.tolist())), 0.0, 0.0][:3]
        inverses = tuple(length and 1 / length for length in lengths)
        corner = [0.0] * 3 if lo is None else [*lo.tolist(), 0.0, 0.0]
        starts = tuple(start * inverse for start, inverse in zip(corner, inverses))
        return cls(_diagonal(*lengths), _diagonal(*inverses), starts, inverses, int(any(axes)))


def _diagonal(x: float, y: float, z: float) -> tuple[float, ...]:
    return x, 0.0, 0.0, 0.0, y, 0.0, 0.0, 0.0, z


NO_PERIODS = Periods()


def nearest_image(offsets: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The offsets to the nearest images, as `nearest_image` in geometry.h gives them. An open axis has the period 0."""
    return offsets - periods * np.floor(offsets / np.where(periods > 0, periods, np.inf) + 0.5)
