"""The frame in which TESS works: grid point (i, j, k) is at (i, j, k) times `aspect`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.jobs.density.views.view import View
from hpcparticles.spatial.neighbors import FAR


class OwnerFrame(NamedTuple):
    aspect: np.ndarray
    noise: float
    normals: np.ndarray
    low: np.ndarray
    high: np.ndarray
    turned: bool
    near_ties: None = None

    @classmethod
    def of(cls, view: View) -> OwnerFrame:
        grid, unit = view.grid, view.grid.spacing.min()
        noise = 4 * np.finfo(float).eps * (np.abs(grid.origin) / grid.spacing + 2 * grid.shape).max()
        first_point = view.axes.T @ (grid.origin + grid.spacing / 2)
        low, high = ((corner - first_point) / unit for corner in (view.box.lo, view.box.hi))
        if view.tiled:
            low, high = np.where(view.box.periodic, -FAR, low), np.where(view.box.periodic, FAR, high)
        return cls(grid.spacing / unit, noise, view.axes.T.ravel(), low, high, view.walled)

    def place(self, backend: Backend, view: View, points: Array) -> Array:
        """Turned positions in this frame."""
        moved = backend.xp.empty_like(points)
        for piece in backend.pieces(len(points)):
            backend.launch("density.to_owner_frame", len(moved[piece]), points[piece], view.grid, self, moved[piece])
        return moved
