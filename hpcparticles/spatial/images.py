"""The periodic images of an upright or tilted box."""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.spatial.box import Box, in_three_dimensions
from hpcparticles.spatial.lattice import TiltedBox
from hpcparticles.spatial.periodic import NO_PERIODS, Periods

# With the shortest edges, a Wigner-Seitz cell reaches under 3/2 of each (Nguyen and Stehlé 2009).
_FARTHEST_IF_TILTED = 2
_CLEAR_OF_A_WALL = 1e-3  # in edges; past any rounding of the cell's middle
_SLACK = 1e-9  # in edges; far above the rounding of a position's fractions


class Images:
    """`cell` holds the wrapped points, and `box` is the upright one around it."""

    def __init__(self, box: Box, tilted: TiltedBox | None = None) -> None:
        self.tilted = tilted and tilted.compact()
        self.box = box
        if self.tilted:
            corners = self.tilted.corners()
            self.box = Box(corners.min(axis=0), corners.max(axis=0), box.periodic)

    @functools.cached_property
    def cell(self) -> TiltedBox:
        return self.tilted or TiltedBox(self.box.lo, np.diag(self.box.size), self.box.periodic)

    @functools.cached_property
    def edges(self) -> np.ndarray:
        """Those that are periods."""
        return self.cell.edges[list(self.box.periodic)]

    @functools.cached_property
    def widths(self) -> np.ndarray:
        """From wall to wall, for each of the `edges`."""
        return 1 / np.linalg.norm(self.cell.duals[list(self.box.periodic)], axis=1)

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.tilted.edges) if self.tilted else self.box.size.prod()))

    @functools.cached_property
    def least_period(self) -> float:
        if self.tilted and self.box.wraps:
            return float(np.linalg.norm(self.edges, axis=1).min())
        return self.box.least_period

    @functools.cached_property
    def periods(self) -> Periods:
        box = self.box
        if not box.wraps:
            return NO_PERIODS
        if not self.tilted:
            return Periods.along(box.periodic, box.size, box.lo)
        dims, wraps = len(box.lo), np.flatnonzero(box.periodic)
        edges, duals = np.zeros((2, 3, 3))
        edges[wraps, :dims] = self.edges
        duals[wraps, :dims] = self.tilted.duals[wraps]
        starts, inverse_widths = duals[:, :dims] @ self.tilted.origin, np.linalg.norm(duals, axis=1)
        return Periods(tuple(edges.flat), tuple(duals.flat), tuple(starts), tuple(inverse_widths), _FARTHEST_IF_TILTED)

    @functools.cached_property
    def shifts(self) -> np.ndarray:
        """In three dimensions, of each image that may hold the nearest one of a point. No shift comes first."""
        if not self.tilted:
            return self.box.image_shifts()
        most = np.ceil(self.tilted.cell_reach() - _SLACK).astype(int)
        steps = np.array(list(itertools.product(*(sorted(range(-each, each + 1), key=abs) for each in most))))
        edges = np.reshape(self.periods.edges, (3, 3))
        return np.asarray(sum(column[:, None] * edge for column, edge in zip(steps.T, edges)))

    @functools.cached_property
    def _middle_and_duals(self) -> tuple[np.ndarray, np.ndarray]:
        return self.cell.corners().mean(axis=0), self.cell.duals[list(self.box.periodic)].T

    def wrap(self, backend: Backend, points: Array) -> Array:
        return (self.tilted or self.box).wrap(backend, points) if self.box.wraps else points

    def wrap_few(self, backend: Backend, points: np.ndarray) -> np.ndarray:
        """As `wrap`, but it first looks whether there is anything to do, which costs a fifth."""
        if not self.box.wraps:
            return points
        middle, duals = self._middle_and_duals
        fractions = ((points - middle) @ duals).ravel().tolist()
        return points if max(map(abs, fractions)) < 0.5 - _CLEAR_OF_A_WALL else self.wrap(backend, points)

    def diameter_with(self, extent: Box) -> float:
        """Of the cell together with points of this extent, once they are wrapped."""
        box = self.box
        is_inside = [all(box.periodic)] if self.tilted else box.periodic
        lo = np.where(is_inside, box.lo, np.minimum(box.lo, extent.lo))
        hi = np.where(is_inside, box.hi, np.maximum(box.hi, extent.hi))
        moves = box.diameter if self.tilted and not all(box.periodic) else 0
        return Box(lo, hi).diameter + moves

    def most_within(self, reach: float) -> float:
        """A bound on the images of the cell that a ball meets."""
        return math.prod(2 * reach / width + 2 for width in self.widths.tolist())

    def nearest(self, backend: Backend, offsets: Array) -> Array:
        """The shortest image of each row."""
        images = in_three_dimensions(backend, offsets).copy()
        if self.box.wraps:
            backend.launch("spatial.nearest_images", len(images), self.periods, images)
        return backend.asarray(images[:, : offsets.shape[1]])

    def balls_in_cell(self, backend: Backend, centers: Array, radii: Array) -> tuple[Array, Array]:
        """The centers and radii of all images that meet the cell, of balls about wrapped points of shape (N, 3)."""
        periods = self.periods
        edges, duals = (np.reshape(rows, (3, 3)) for rows in (periods.edges, periods.duals))
        for axis in np.flatnonzero(periods.inverse_widths).tolist():
            along = sum(centers[:, each] * duals[axis, each] for each in range(3)) - periods.starts[axis]
            reaches = radii * periods.inverse_widths[axis] + _SLACK
            first, last = (backend.xp.floor(end).astype(np.int64) for end in (along - reaches, along + reaches))
            steps, rows = backend.expand_runs(first, last - first + 1)
            centers = backend.xp.take(centers, rows, axis=0) - steps[:, None] * backend.asarray(edges[axis])
            radii = radii[rows]
        return centers, radii
