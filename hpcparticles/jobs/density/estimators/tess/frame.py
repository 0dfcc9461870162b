"""The frame in which TESS works: grid point (i, j, k) is at (i, j, k) times `aspect`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.jobs.density.views.view import View
from hpcparticles.spatial.neighbors import FAR

# Relative to the coordinates: they are rounded when made, shifted to the grid's origin, scaled and shifted again.
_ROUNDING = 4 * np.finfo(float).eps


class OwnerFrame(NamedTuple):
    """See owners.h."""

    aspect: np.ndarray
    noise: float
    normals: np.ndarray
    low: np.ndarray
    high: np.ndarray
    walled: bool

    @classmethod
    def of(cls, view: View) -> OwnerFrame:
        grid = view.grid
        unit = grid.spacing.min()
        noise = _ROUNDING * (np.abs(grid.origin) / grid.spacing + 2 * grid.shape).max()
        first_point = view.axes.T @ (grid.origin + grid.spacing / 2)
        low = (view.box.lo - first_point) / unit
        high = (view.box.hi - first_point) / unit
        if view.tiled:
            low = np.where(view.box.periodic, -FAR, low)
            high = np.where(view.box.periodic, FAR, high)
        return cls(grid.spacing / unit, noise, view.axes.T.ravel(), low, high, view.walled)

    @property
    def blur(self) -> float:
        """A distance by which no rounding has moved a particle."""
        return 4 * self.noise * float(self.aspect.max())

    def place(self, backend: Backend, view: View, points: Array) -> Array:
        """From positions along the view's axes."""
        moved = backend.xp.empty_like(points)
        for rows in backend.launch_slices(len(points)):
            backend.launch("density.to_owner_frame", len(moved[rows]), points[rows], view.grid, self, moved[rows])
        return moved
