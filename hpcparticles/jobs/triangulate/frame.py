"""Coordinates in which the predicates neither overflow nor see rounding in a periodic image."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hpcparticles.backend import Backend
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.lattice import TiltedBox

_DIGITS = np.finfo(float).nmant + 1
_FARTHEST = 2  # the box and its images lie within 1, so what is farther is outside any hull


class ExactFrame:
    """Scales by a power of two, and rounds periodic coordinates so that adding a period to them is exact.

    In it, `box` is upright and holds the points, `cell` has the periods as its edges, and `shifts` lead to the images.
    """

    def __init__(self, box: Box, tilted: TiltedBox | None = None) -> None:
        self.dims = len(box.lo)
        self.tilted = tilted and tilted.compact()  # in the input's coordinates, as is `_box`
        self._box = box
        cell, shifts = TiltedBox(box.lo, np.diag(box.size), box.periodic), box.size[None]
        if self.tilted:
            cell, corners, shifts = self.tilted, self.tilted.corners(), self.tilted.image_shifts()
            box = Box(corners.min(axis=0), corners.max(axis=0), box.periodic)
        reach = np.abs([box.lo, box.hi]).max(axis=0) + box.size + np.abs(shifts).max(axis=0)
        self.scale = 2.0 ** -math.ceil(math.log2(reach.max()))
        self._steps = 2.0 ** (np.ceil(np.log2(reach * self.scale)) - _DIGITS)
        self._is_rounded = np.array(cell.edges[list(box.periodic)].any(axis=0) if self.tilted else box.periodic)
        lo, hi = self._rounded(np.array([box.lo, box.hi]))
        self.box = Box(lo, hi, box.periodic)
        if self.tilted:
            self.cell = TiltedBox(self._rounded(cell.origin), self._rounded(cell.edges), box.periodic)
            self.shifts = np.zeros((len(shifts), 3))
            self.shifts[:, : self.dims] = np.rint(shifts @ cell.duals.T) @ self.cell.edges
        else:
            self.cell = TiltedBox(lo, np.diag(hi - lo), box.periodic)
            self.shifts = self.box.image_shifts()

    def _rounded(self, vectors: np.ndarray) -> np.ndarray:
        scaled = vectors * self.scale
        return np.where(self._is_rounded, np.rint(scaled / self._steps) * self._steps, scaled)

    def _placed_along(self, axis: int, coordinates: np.ndarray) -> np.ndarray:
        placed = np.multiply(coordinates, self.scale, dtype=float)
        step = self._steps[axis]
        if self.box.periodic[axis] and not self.tilted:
            placed = np.minimum(np.rint(placed / step) * step, self.box.hi[axis] - step)
        else:
            np.clip(placed, -_FARTHEST, _FARTHEST, out=placed)
            if self._is_rounded[axis]:
                placed = np.rint(placed / step) * step
        placed += 0.0  # makes -0 equal to 0
        return placed

    def place(self, points: np.ndarray) -> np.ndarray:
        """For points that are wrapped into the box. They come back in three dimensions."""
        placed = np.zeros((len(points), 3))
        for axis in range(self.dims):
            placed[:, axis] = self._placed_along(axis, points[:, axis])
        return placed

    def wrap_and_place(self, backend: Backend, points: np.ndarray) -> np.ndarray:
        return self.place((self.tilted or self._box).wrap(backend, points) if self.box.wraps else points)

    def place_grid(self, backend: Backend, lines: Sequence[np.ndarray]) -> np.ndarray:
        """As `wrap_and_place`, for all points of a grid that has these coordinates along the axes of an upright box."""
        if self.box.wraps:
            diagonal = np.zeros((max(map(len, lines)), self.dims))
            for axis, line in enumerate(lines):
                diagonal[: len(line), axis] = line
            lines = [each[: len(line)] for each, line in zip(self._box.wrap(backend, diagonal).T, lines)]
        x, y, *others = (self._placed_along(axis, line) for axis, line in enumerate(lines))
        z = others[0] if others else np.zeros(1)
        placed = np.empty((len(x) * len(y) * len(z), 3))
        backend.launch("triangulate.list_grid_points", len(x), x, y, len(y), z, len(z), placed)
        return placed
