"""The shapes of SPH's kernels; see sph_kernel.h. Dehnen and Aly (2012) list them."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.spatial.box import Box

Kernel = Literal["gaussian", "cubic", "quartic", "quintic", "wendland2", "wendland4", "wendland6"]


class Shape(NamedTuple):
    power: int
    polynomial: tuple[float, ...] = (1, 0, 0, 0)
    knots: tuple[float, float] = (0, 0)
    factors: tuple[float, float] = (0, 0)


SHAPES = {
    "gaussian": Shape(0),
    "cubic": Shape(3, (2, 0, 0, 0), (1 / 2, 0), (-8, 0)),
    "quartic": Shape(4, knots=(3 / 5, 1 / 5), factors=(-5, 10)),
    "quintic": Shape(5, knots=(2 / 3, 1 / 3), factors=(-6, 15)),
    "wendland2": Shape(4, (5, -4, 0, 0)),
    "wendland4": Shape(6, (56 / 3, -88 / 3, 35 / 3, 0)),
    "wendland6": Shape(8, (66, -154, 121, -32)),
}
KERNELS = tuple(SHAPES)


class Mirrors(NamedTuple):
    """The open walls of a box; see mirrors.h."""

    normals: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, box: Box, axes: np.ndarray | None = None, unused: np.ndarray | bool = False) -> Mirrors:
        """For points that are rotated into the frame whose rows are `axes`. The box's `unused` axes get no walls."""
        normals = np.eye(3) if axes is None else axes.T
        has_none = np.logical_or(box.periodic, unused)
        return cls(normals.ravel(), np.where(has_none, -np.inf, box.lo), np.where(has_none, np.inf, box.hi))

    def crossed_by(self, backend: Backend, points: Array, radii: Array) -> Array:
        """For each sphere, whether it reaches past a wall."""
        crosses = backend.xp.empty(len(points), np.uint8)
        backend.launch("density.mark_crossing", len(points), self, points, radii, crosses)
        return crosses.view(bool)


NO_MIRRORS = Mirrors(np.eye(3).ravel(), np.full(3, -np.inf), np.full(3, np.inf))
