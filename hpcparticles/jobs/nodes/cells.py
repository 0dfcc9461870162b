"""A walk down the quadtree or octree of a shape, over its inside or over its boundary."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from hpcparticles.jobs.nodes.shape import Shape, lengths, padded

_CELLS_AT_ONCE = 1 << 16  # their arrays stay in the cache


class Cells(NamedTuple):
    """Of one size."""

    centers: np.ndarray
    side: float
    is_deep: np.ndarray  # known to lie wholly inside

    def take(self, rows: np.ndarray | slice) -> Cells:
        if isinstance(rows, slice):
            return Cells(self.centers[rows], self.side, self.is_deep[rows])
        return Cells(self.centers.compress(rows, axis=0), self.side, self.is_deep[rows])


class Visit(NamedTuple):
    cells: Cells
    radius: float  # of the ball around each
    sites: np.ndarray  # the point of the region that is nearest to each center
    offsets: np.ndarray  # from the center to it


class Region:
    """The inside of a shape, or its boundary."""

    def __init__(self, shape: Shape, is_boundary: bool) -> None:
        self.shape = shape
        self.is_boundary = is_boundary
        self.dims = shape.dims - 1 if is_boundary else shape.dims
        self._corners = padded(np.indices((2,) * shape.dims).reshape(shape.dims, -1).T - 0.5)

    def root(self, leaf_side: float) -> Cells:
        """Off center, so that no face of a drawn part lies between two layers of cells."""
        side = leaf_side * 2 ** np.ceil(np.log2(1.1 * self.shape.size / leaf_side))
        center = self.shape.lo - self.shape.size * np.array([0.0314, 0.0271, 0.0161])[: self.shape.dims] + side / 2
        return Cells(padded(center[None]), side, np.zeros(1, bool))

    def children(self, cells: Cells) -> Cells:
        centers = np.repeat(cells.centers, len(self._corners), axis=0)
        by_parent = centers.reshape(-1, self._corners.size)
        by_parent += self._corners.ravel() * (cells.side / 2)
        return Cells(centers, cells.side / 2, np.repeat(cells.is_deep, len(self._corners)))

    def visit(self, cells: Cells) -> Visit:
        """Leaves out the cells that cannot meet the region."""
        radius = cells.side * self.shape.dims**0.5 / 2
        offsets = np.zeros(len(cells.centers))
        rows = np.flatnonzero(~cells.is_deep)
        if not len(rows):
            return Visit(cells, radius, cells.centers, offsets)
        centers = cells.centers[rows]
        feet, is_near = self.shape.feet(centers, radius)
        is_inside = np.zeros(len(rows), bool) if self.is_boundary else self.shape.contains(centers)
        sites, is_deep, is_kept = cells.centers.copy(), cells.is_deep.copy(), cells.is_deep.copy()
        sites[rows[~is_inside]] = feet[~is_inside]
        offsets[rows] = np.where(is_inside, 0, lengths(feet - centers))
        is_deep[rows] = is_inside & ~is_near
        is_kept[rows] = is_inside | is_near
        return Visit(cells._replace(is_deep=is_deep).take(is_kept), radius, sites[is_kept], offsets[is_kept])

    def walk(self, starts: Iterable[Cells], needs_split: Callable[[Visit], np.ndarray]) -> None:
        """Depth first, in the order of the Z curve."""
        waiting = list(starts)
        step = _CELLS_AT_ONCE // len(self._corners)
        while waiting:
            visit = self.visit(waiting.pop())
            if len(visit.sites):
                parents = visit.cells.take(needs_split(visit))
                firsts = reversed(range(0, len(parents.centers), step))
                waiting += [self.children(parents.take(slice(first, first + step))) for first in firsts]
