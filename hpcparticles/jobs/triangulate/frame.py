"""Coordinates in which the predicates neither overflow nor see rounding in a periodic image."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hpcparticles.backend import Backend
from hpcparticles.spatial.box import Box

_DIGITS = np.finfo(float).nmant + 1
_FARTHEST = 2  # the box and its images lie within 1, so what is farther is outside any hull


class ExactFrame:
    """Scales by a power of two, and rounds periodic coordinates so that adding a period to them is exact."""

    def __init__(self, box: Box) -> None:
        self.dims = len(box.lo)
        reach = np.abs([box.lo, box.hi]).max(axis=0) + 2 * box.size
        self.scale = 2.0 ** -math.ceil(math.log2(reach.max()))
        self._steps = 2.0 ** (np.ceil(np.log2(reach * self.scale)) - _DIGITS)
        corners = np.array([box.lo, box.hi]) * self.scale
        lo, hi = np.where(box.periodic, np.rint(corners / self._steps) * self._steps, corners)
        self.box = Box(lo, hi, box.periodic)

    def _placed_along(self, axis: int, coordinates: np.ndarray) -> np.ndarray:
        placed = np.multiply(coordinates, self.scale, dtype=float)
        if self.box.periodic[axis]:
            step = self._steps[axis]
            placed = np.minimum(np.rint(placed / step) * step, self.box.hi[axis] - step)
        else:
            np.clip(placed, -_FARTHEST, _FARTHEST, out=placed)
        placed += 0.0  # makes -0 equal to 0
        return placed

    def place(self, points: np.ndarray) -> np.ndarray:
        """For points that are wrapped into the box. They come back in three dimensions."""
        placed = np.zeros((len(points), 3))
        for axis in range(self.dims):
            placed[:, axis] = self._placed_along(axis, points[:, axis])
        return placed

    def place_grid(self, backend: Backend, lines: Sequence[np.ndarray]) -> np.ndarray:
        """As `place`, for all points of a grid that has these coordinates along its axes."""
        x, y, *others = (self._placed_along(axis, line) for axis, line in enumerate(lines))
        z = others[0] if others else np.zeros(1)
        placed = np.empty((len(x) * len(y) * len(z), 3))
        backend.launch("triangulate.list_grid_points", len(x), x, y, len(y), z, len(z), placed)
        return placed
