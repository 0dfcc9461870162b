"""Fills a region around some fixed nodes: scatter, repel, drop those that crowd, and plug the holes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpcparticles.jobs.nodes.cells import Cells, Region, Visit
from hpcparticles.jobs.nodes.request import Spacing
from hpcparticles.jobs.nodes.shape import lengths
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.tree import Tree

# By the dimensions of the region, and in spacings.
_DENSITY = {1: 1.0, 2: 0.92, 3: 0.88}  # measured: the median distance to the nearest node then comes to 1
_LEAF_SIDE = {1: 0.5, 2: 0.7, 3: 0.85}  # a cell holds less than one node
_NEIGHBORS = {1: 5, 2: 10, 3: 17}  # the node itself, the first ring, and some that may come into it
_RATE = {1: 0.4, 2: 0.33, 3: 0.29}  # of the repulsion; from about 0.4 on, nodes were seen to swing to and fro
_WIDEST_HOLE = {1: 0.85, 2: 0.95, 3: 1.1}  # 5% under what is promised, since the spacing varies across a hole
_PLUGGED_HOLE = 0.9  # of the widest; the rest of the way ends the splitting of cells
_SMALLEST_CELL = 0.02  # its radius
_NEAREST = 0.6
_FIRST_CLEARANCE, _CLEARANCE = 0.45, 0.3  # from the boundary, whose own nodes stand for a layer of the first
_JITTER = 0.6  # of a cell's side
_ROUNDS = 4  # each finds the neighbors anew
_STEPS = 10  # in a round
_STEPS_OFF_BOUNDARY = 2  # before nodes are put back on it
_COUNTED_CELLS = 4000
_CROWD = 8  # neighbors among which those that are too near are sought at once


def nearest_nodes(driver: Driver, points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each point's nearest, itself first, and their distances."""
    k = min(k, len(points))
    search = NeighborSearch(Tree(driver.backend, points), None, k, dims=3 if points[:, 2].any() else 2)
    found, distances = np.empty((len(points), k), np.int64), np.empty((len(points), k))
    search.around_nodes(search.ids, search.ids, found, distances)
    return found, distances


def uncrowded(
    driver: Driver,
    points: np.ndarray,
    reaches: np.ndarray,
    fixed: int = 0,
    may_stay: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """The rows that are left when the later of two points within each other's reach goes, unless it is fixed."""
    rows = np.arange(len(points))
    while len(rows) > 1:
        found, distances = nearest_nodes(driver, points[rows], _CROWD)
        own, places = np.nonzero(distances[:, 1:] < reaches[rows, None])
        pairs = rows[own], rows[found[own, places + 1]]
        earlier, later = np.minimum(*pairs), np.maximum(*pairs)
        clashes = (later >= fixed) & (distances[own, places + 1] < reaches[pairs[1]])
        if may_stay:
            clashes &= ~may_stay(earlier, later)
        dropped = set()
        for second, first in sorted(zip(later[clashes].tolist(), earlier[clashes].tolist())):
            if first not in dropped:
                dropped.add(second)
        may_hide_more = (distances[:, -1] < reaches[rows]).any()
        rows = rows[~np.isin(rows, list(dropped))]
        if not (dropped and may_hide_more):
            break
    return rows


class Filling:
    def __init__(self, driver: Driver, region: Region, spacing: Spacing, seed: int) -> None:
        self._driver = driver
        self._region = region
        self._shape = region.shape
        self._spacing = spacing
        self._seed = seed
        self._root = region.root(_LEAF_SIDE[region.dims] * (spacing.constant or self._shape.size) * (1 - 1e-9))

    def _shares(self, visit: Visit, spacings: np.ndarray) -> np.ndarray:
        """Of a node, for each cell. Those of a boundary whose centers are in a slab one cell thick tile it once."""
        side, dims = visit.cells.side, self._region.dims
        counts = visit.offsets < side / 2 if self._region.is_boundary else visit.offsets == 0
        return np.where(counts, _DENSITY[dims] * (side / spacings) ** dims, 0)

    def estimate(self) -> tuple[float, np.ndarray, float]:
        """About how many nodes there will be, from a few cells. Also where the spacing is least, and what it is."""
        count, place, least, cells = 0.0, self._root.centers[0], np.inf, self._root
        while len((visit := self._region.visit(cells)).sites):
            spacings = self._spacing(visit.sites)
            if spacings.min() < least:
                place, least = visit.sites[spacings.argmin()], spacings.min()
            splits = (cells.side > spacings) & (len(spacings) < _COUNTED_CELLS)
            with np.errstate(over="ignore"):
                count += self._shares(visit, spacings)[~splits].sum()
            cells = self._region.children(visit.cells.take(splits))
        return count, place, least

    def fill(self, fixed: np.ndarray, require_room: Callable[[float], None]) -> np.ndarray:
        """The new nodes."""
        points = self._on_region(*self._scattered(require_room), _FIRST_CLEARANCE)
        if self._region.is_boundary and len(fixed) and len(points):
            points = points[self._gaps(fixed)(points) > _FIRST_CLEARANCE * self._spacing(points)]
        for done in range(_ROUNDS):
            points = self._on_region(*self._repelled(fixed, points), _CLEARANCE)
            self._driver.progress((done + 1) / (_ROUNDS + 1))
        points = np.concatenate([fixed, points])
        points = points[uncrowded(self._driver, points, _NEAREST * self._spacing(points), len(fixed))]
        return self._plugged(points)[len(fixed) :]

    def _scattered(self, require_room: Callable[[float], None]) -> tuple[np.ndarray, np.ndarray]:
        """A node wherever the sum of the cells' shares, along the curve, passes a whole number. With its spacing."""
        parts, part_spacings, total, checked = [np.empty((0, 3))], [np.empty(0)], 0.5, 1 << 20

        def scatter(visit: Visit) -> np.ndarray:
            nonlocal total, checked
            spacings = self._spacing(visit.sites)
            splits = visit.cells.side > _LEAF_SIDE[self._region.dims] * spacings
            sums = np.cumsum(np.r_[total, np.where(splits, 0, self._shares(visit, spacings))])
            chosen = np.flatnonzero(np.diff(np.floor(sums)))
            sites = visit.sites[chosen]
            part_spacings.append(spacings[chosen])
            numbers = int(total) + np.arange(len(sites))
            shifts = self._driver.backend.uniform(self._seed, self._region.dims, numbers, 3) - 0.5
            shifts[:, self._shape.dims :] = 0
            parts.append(sites + _JITTER * visit.cells.side * shifts)
            total = sums[-1]
            if total > checked:  # the estimate may have missed a narrow dip of the spacing
                require_room(total)
                checked *= 2
            return splits

        self._region.walk([self._root], scatter)
        return np.concatenate(parts), np.concatenate(part_spacings)

    def _on_region(self, points: np.ndarray, spacings: np.ndarray, clearance: float) -> np.ndarray:
        """Puts points back on a boundary. Of those inside a shape, it drops the ones that came too near it."""
        if self._region.is_boundary:
            return self._shape.feet(points, self._shape.size)[0]
        feet, is_dropped = self._shape.feet(points, spacings)  # no point strays farther out in a round
        near = np.flatnonzero(is_dropped)
        is_clear = lengths(feet[near] - points[near]) > clearance * spacings[near]
        is_dropped[near] = ~(is_clear & self._shape.contains(points[near]))
        return points.compress(~is_dropped, axis=0)

    def _repelled(self, fixed: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the spacings where they were, since there may be none where they are."""
        if not len(free):
            return free, np.empty(0)
        points, dims, first = np.concatenate([fixed, free]), self._region.dims, len(fixed)
        spacings, moved = self._spacing(points), points.copy()
        found = nearest_nodes(self._driver, points, _NEIGHBORS[dims])[0]
        for step in range(1, _STEPS + 1):
            arguments = points, spacings, first, found, found.shape[1], _RATE[dims], moved
            self._driver.backend.launch("nodes.repel", len(free), *arguments)
            points, moved = moved, points
            if self._region.is_boundary and step % _STEPS_OFF_BOUNDARY == 0 and step < _STEPS:
                points[first:] = self._shape.feet(points[first:], spacings[first:])[0]
        return points[first:], spacings[first:]

    def _gaps(self, nodes: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A function that gives the distance to the nearest of the nodes."""
        if not len(nodes):
            return lambda points: np.full(len(points), np.inf)
        search = NeighborSearch(Tree(self._driver.backend, nodes), None, 1, dims=self._shape.dims)
        return lambda points: search.around_points(np.ascontiguousarray(points))[1][:, 0]

    def _plugged(self, points: np.ndarray) -> np.ndarray:
        """Cells are split until a node covers each, or their sites are in holes. Those get nodes, and another look."""
        starts = [self._root]
        while starts:
            starts, sites = self._holes(starts, points)
            points = np.concatenate([points, sites[uncrowded(self._driver, sites, _NEAREST * self._spacing(sites))]])
        return points

    def _holes(self, starts: list[Cells], points: np.ndarray) -> tuple[list[Cells], np.ndarray]:
        gaps_at, widest = self._gaps(points), _WIDEST_HOLE[self._region.dims]
        cells, sites = [], [np.empty((0, 3))]

        def look(visit: Visit) -> np.ndarray:
            spacings = self._spacing(visit.sites)
            radii = visit.radius / spacings
            if radii.min() > widest:
                return radii > widest
            gaps = gaps_at(visit.sites) / spacings
            is_hole = (gaps > _PLUGGED_HOLE * widest) & (radii <= widest)
            if not self._region.is_boundary:
                is_hole &= visit.offsets == 0
            if is_hole.any():
                cells.append(visit.cells.take(is_hole))
                sites.append(visit.sites[is_hole])
            return (gaps + radii > widest) & ~is_hole & (radii > _SMALLEST_CELL)

        self._region.walk(starts, look)
        return cells, np.concatenate(sites)
