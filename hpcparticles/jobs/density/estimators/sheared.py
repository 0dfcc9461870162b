"""Spheres and cubes of real space, on a grid that follows the edges of a tilted box; see sheared.h."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.jobs.density.estimators.base import Weights
from hpcparticles.jobs.density.views.view import KernelPatch, View

_CORNERS = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))
# Five tetrahedra of those corners fill a cube, and have these shares of its volume.
_TETRAHEDRA = np.array([[0, 3, 5, 6], [1, 0, 3, 5], [2, 0, 3, 6], [4, 0, 5, 6], [7, 3, 5, 6]], np.int32)
_SHARES = np.array([2, 1, 1, 1, 1]) / 6
_CUBES_AT_ONCE = 1 << 14  # whose corners and tetrahedra take about 16 MB


class Metric(NamedTuple):
    rows: np.ndarray

    @classmethod
    def of(cls, steps: np.ndarray) -> Metric:
        """From the steps in space along the grid's axes, as columns."""
        upper = np.linalg.qr(steps[:, ::-1])[1]
        return cls((upper * np.sign(upper.diagonal())[:, None])[::-1, ::-1].ravel())


def deposit_sheared_cubes(
    backend: Backend, view: View, patch: KernelPatch, points: Array, columns: Sequence[Array | None], radii: Array
) -> None:
    """ACIC. Along each axis, a cube is at least as wide as a voxel is."""
    assert view.shear
    xp = backend.xp
    least = backend.asarray(view.grid.spacing / view.shear.matrix.diagonal() / 2)
    for first in range(0, len(points), _CUBES_AT_ONCE):
        rows = slice(first, first + _CUBES_AT_ONCE)
        count = len(radii[rows])
        halves = xp.maximum(radii[rows][:, None], least)
        corners = (points[rows][:, None] + halves[:, None] * backend.asarray(_CORNERS)).reshape(-1, 3)
        starts = len(_CORNERS) * xp.arange(count, dtype=np.int32)
        tetrahedra = (starts[:, None, None] + backend.asarray(_TETRAHEDRA)).reshape(-1, 4)
        cubes = xp.arange(len(corners)) // len(_CORNERS)
        by_corner = [None if column is None else column[rows][cubes] for column in columns]
        solids = view.along_grid(backend, corners), tetrahedra, backend.asarray(np.tile(_SHARES, count))
        weights = Weights.of(backend, patch, by_corner)
        backend.launch("density.deposit_tetrahedra", len(tetrahedra), patch, weights, view.projected or 0, *solids)
