"""TESS: each particle's mass is shared equally among the grid points that are nearest to it.

Profiled: most owners are found twice, which is the price of never storing the 3D grid. Of those two passes, a third
goes to the cubelets, a third to the octree above them, and a fifth to gathering particles from the tree. On a tilted
ring or a line with no noise, nearly every grid point has another owner than its neighbors, and over half of the time
goes to the bisection that finds it. A zoom on a lone halo spends much of its time on the vast cells at the halo's
edge.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Exports, to_host
from hpcparticles.jobs.density.estimators.base import Estimator, merge_coincident
from hpcparticles.jobs.density.estimators.splines import deposit_clouds
from hpcparticles.jobs.density.estimators.tess.frame import OwnerFrame
from hpcparticles.jobs.density.estimators.tess.generators import Generators
from hpcparticles.jobs.density.estimators.tess.ghosts import fetch_owners
from hpcparticles.jobs.density.views.tiles import around, halved, longest_edges, tile_balls, tiles_over, tiles_over_each
from hpcparticles.jobs.density.views.view import KernelPatch, View
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.blocks import Block, block_state, distribute, owned_column
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import REACH, GhostExchange
from hpcparticles.spatial.box import Box, bounding_box
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.tree import TREE_BYTES, Tree

HEADERS = Exports("density")
GRID_POINTS_PER_PARTICLE = 250  # cost about as much as one particle does
_CACHED_POINTS = 1 << 24  # on a rank, beside two for each particle
_MOST_CACHED_CUBES = _CACHED_POINTS // 16  # whose places then take an eighth of the cache's bytes
# Outside a window, the kernel prunes a tile of up to so many least tiles a side by itself. Larger ones are tested and
# halved first, until they are that small or that many.
_HIDDEN_EDGE_IN_TILES, _MOST_HIDDEN_TILES = 4, 1 << 14


class OwnerCache(NamedTuple):
    """See owner_cache.h."""

    owners: Array | None = None
    capacity: int = 0
    used: Array | None = None
    places: Array | None = None
    cubes_per_tile: int = 0


class Shares(NamedTuple):
    """See accumulators.h."""

    values: Array
    slots: int
    maps: int
    map_size: int


class TessBlock(Block):
    totals: Array | None = owned_column(optional=True)  # as `Generators` has them
    counts: Array = block_state(mutable=True)  # of each particle's grid points
    hidden_counts: Array | None = block_state(optional=True, mutable=True)  # of those outside the window
    ghost_counts: list[Array] = block_state()
    ghost_shares: list[Array] = block_state()
    cache: OwnerCache | None = block_state(optional=True)
    reach: Box = block_state()


class TessEstimator(Estimator[TessBlock]):
    """A block owns the grid points in its region, and holds as ghosts the foreign particles that may own them."""

    block_class: type[TessBlock] = TessBlock
    suits_small_blocks = True
    grid_points_per_particle = GRID_POINTS_PER_PARTICLE
    memory_per_particle = MemoryEstimate(
        bytes_of(points=24, counts=4, cached_owners=4),
        passing=bytes_of(placed_points=24, sort_keys=8, shares=16, orphans=16),
        trees=TREE_BYTES,
        dividing=bytes_of(ghosts=22),
    )

    @staticmethod
    def scratch_bytes(particles: float, grid_points: float, threads: int) -> float:
        return bytes_of(tiles=8e6, cached_owners=min(32 * particles, 4 * grid_points, 4 * _CACHED_POINTS))

    def __init__(self, driver: Driver, view: View, generators: Generators, weights: Sequence[str]) -> None:
        self.frame = OwnerFrame.of(view)
        self.counted = generators.counted
        self._shared_weights: list[str] = []
        self._band: tuple[np.ndarray, np.ndarray] | None = None
        super().__init__(driver, view.rescaled(-self.frame.aspect / 2, self.frame.aspect))
        with driver.phase("distribute"):
            self._distribute(generators, weights)
        with driver.phase("ghosts"):
            shifts = self._ghost_shifts(view) / view.grid.spacing.min()
            diameter = self.view.span(np.zeros(3), view.grid.shape + 1).diameter
            self.exchange = GhostExchange(driver, self.blocks, shifts, diameter)
            fetch_owners(self.exchange, self.frame, self._region)
        with driver.phase("count"):
            self._count()

    def _ghost_shifts(self, view: View) -> np.ndarray:
        return np.zeros((1, 3)) if view.tiled else view.image_shifts()

    def _distribute(self, generators: Generators, weights: Sequence[str]) -> None:
        driver = self.driver
        first, stop = self.view.visible
        load = self.view.span(first, stop), _work_of(first, stop)
        partition = self.balanced(generators.chunks, generators.total, [load])
        corners = np.reshape([[box.lo, box.hi] for box in map(partition.corners, driver.local_blocks)], (-1, 2, 3))
        self._regions = np.clip(np.ceil(corners / self.frame.aspect), *self.counted).astype(np.int64)
        self._shown = np.clip(self._regions, first, stop)
        self.blocks = distribute(driver, partition, generators.chunks, self.block_class)
        driver.map(lambda block: merge_coincident(block, weights), self.blocks)
        driver.count(work=int(sum(block.owned + _work_of(*self._visible(block)) for block in self.blocks)))

    def _region(self, block: Block) -> np.ndarray:
        """The tile of the block's grid points."""
        return self._regions[block.index - self.driver.local_blocks.start]

    def _visible(self, block: Block) -> np.ndarray:
        """The part of it in the window."""
        return self._shown[block.index - self.driver.local_blocks.start]

    def _tiles(self, tile: np.ndarray) -> Array:
        """Where items must not add to the same entries, each tile of a projection takes whole lines of sight."""
        tuning, depth = self.backend.tuning, self.view.projected
        if tuning.shared_sums or depth is None:
            return self.backend.asarray(tiles_over(tile, tuning.tiles, tuning.tile_edge))
        layer = tile.copy()
        layer[1, depth] = min(tile[0, depth] + 1, tile[1, depth])
        tiles = tiles_over(layer, tuning.tiles, tuning.tile_edge)
        tiles[:, 1, depth] = tile[1, depth]
        return self.backend.asarray(tiles)

    def _new_cache(self, block: Block, tiles: int) -> OwnerCache:
        """For the owners that are costly to find. The host pays for it only where it is used."""
        tuning = self.backend.tuning
        first, stop = self._visible(block)
        cubes = int((stop - first).max()) // tuning.tile_edge + 1
        if not (tuning.caches_owners and block.keeps_tree and tiles * cubes < _MOST_CACHED_CUBES):
            return OwnerCache()
        spare = 0 if self.driver.store else _CACHED_POINTS // len(self.blocks)
        afforded = spare + (block.owned if block.compact else 2 * block.owned)
        capacity = min(math.prod((stop - first + HEADERS.CUBELET - 1).tolist()), afforded)
        places = np.full(tiles * cubes, HEADERS.NOT_CACHED)
        return OwnerCache(np.empty(capacity, np.int32), capacity, np.zeros(1, np.int64), places, cubes)

    def _count_in(
        self, block: Block, tree: Tree, tiles: Array, cache: OwnerCache, wanted: Array | None = None
    ) -> Array:
        """By row. Given `wanted`, by slot, only the counts of the particles that it marks are complete."""
        by_slot = self.backend.xp.zeros(block.size, np.int64)
        self.backend.launch("density.count_owned", len(tiles), tree, self.frame, tiles, cache, wanted, by_slot)
        by_row = self._no_counts(block)
        by_row[tree.order] = by_slot
        return by_row

    def _no_counts(self, block: Block) -> Array:
        fits_32_bits = math.prod(self.view.grid.shape.tolist()) < 1 << 31
        return self.backend.xp.zeros(block.size, np.int32 if fits_32_bits else np.int64)

    def _count_visible(self) -> None:
        """Finds how many grid points of the window each particle owns, in all blocks together."""
        driver, finished = self.driver, itertools.count(1)

        def count_visible(block: TessBlock) -> None:
            tiles = self._tiles(self._visible(block))
            if len(tiles):
                cache = self._new_cache(block, len(tiles))
                block.counts = self._count_in(block, block.tree(), tiles, cache)
                block.cache = cache
            else:
                block.counts = self._no_counts(block)
            driver.progress(next(finished) / len(self.blocks))

        driver.map(count_visible, self.blocks)
        self.exchange.sum_to_owners("counts")

    def _count(self) -> None:
        driver = self.driver
        self._count_visible()
        if self.view.zoomed:
            self.exchange.ask_owners("ghost_counts", lambda block, rows: block.counts[rows])
            driver.map(self._count_hidden, self.blocks)
            self.exchange.sum_to_owners("hidden_counts")
        driver.map(self._settle_counts, self.blocks)

    def _count_hidden(self, block: TessBlock) -> None:
        """Counts outside the window, but only where a particle that shows in it may own points."""
        tuning = self.backend.tuning
        tiles = around(self._region(block), np.array(self.view.visible))
        block.hidden_counts = self._no_counts(block)
        if not len(tiles):
            return
        tree = block.tree()
        shows = self._showing(block)[tree.order].astype(np.uint8)
        if bool(shows.any()):
            edge = _HIDDEN_EDGE_IN_TILES * tuning.tile_edge
            if longest_edges(tiles).max() > edge:
                tiles = self._tiles_near_marked(block, tree, shows, tiles, edge)
            if tuning.shared_sums:  # each of the many workers takes a small tile
                tiles = tiles_over_each(tiles, tuning.tiles, tuning.tile_edge)
            block.hidden_counts = self._count_in(block, tree, self.backend.asarray(tiles), OwnerCache(), shows)

    def _showing(self, block: TessBlock) -> Array:
        """By row, whether a particle may give mass to the window. One beside it does if it owns no point at all."""
        backend, grid, aspect = self.backend, self.view.grid, self.frame.aspect
        first, stop = self.view.visible
        offsets = abs(block.points - backend.asarray((first + stop - 1) / 2 * aspect))
        if any(grid.periodic):
            periods = backend.asarray(np.where(grid.periodic, grid.shape * aspect, 0))
            offsets = backend.xp.minimum(offsets, abs(offsets - periods))
        near = offsets <= backend.asarray(((stop - first) / 2 + 1) * aspect)
        counts = backend.join([block.counts[: block.owned], *block.ghost_counts])
        return (counts > 0) | (near[:, 0] & near[:, 1] & near[:, 2])

    def _tiles_near_marked(self, block: Block, tree: Tree, marks: Array, tiles: np.ndarray, edge: int) -> np.ndarray:
        """The parts of the tiles in which a marked slot may own points."""
        backend, xp = self.backend, self.backend.xp
        marked = Tree(backend, block.points[tree.order[xp.flatnonzero(marks)]])
        to_any, to_marked = NeighborSearch(tree, None, 1), NeighborSearch(marked, None, 1)
        chosen = []
        while len(tiles):
            centers, radii = (backend.asarray(each) for each in tile_balls(tiles, self.frame.aspect))
            radii += self.frame.blur
            probes = self.exchange.probes(centers, to_any.last_distances(centers) + 2 * radii, radii)
            near = to_host(to_marked.last_distances(centers) <= probes[:, REACH])
            small = (longest_edges(tiles) <= edge) | (near.sum() > _MOST_HIDDEN_TILES)
            probes = probes[backend.asarray(np.flatnonzero(near & small))]
            meets = xp.empty(len(probes), np.uint8)
            backend.launch("spatial.meets_marked_candidate", len(probes), tree, probes, marks, meets)
            chosen.append(tiles[near & small][to_host(meets) > 0])
            tiles = halved(tiles[near & ~small])
        return np.concatenate(chosen)

    def _settle_counts(self, block: TessBlock) -> None:
        counts = block.counts[: block.owned]
        if block.hidden_counts is not None:
            counts = counts + block.hidden_counts[: block.owned]
            block.hidden_counts = None
        if block.totals is not None:
            counts = self.backend.xp.where(block.totals == HEADERS.NOT_COUNTED, counts, block.totals)
        block.counts = counts
        reach = bounding_box(self.backend, self._orphans(block)[1])
        first, stop = self._visible(block)
        if (stop > first).all():
            span = self.view.span(first, stop)
            reach = Box(np.minimum(reach.lo, span.lo), np.maximum(reach.hi, span.hi))
        block.reach = reach

    def _orphans(self, block: TessBlock) -> tuple[Array, Array]:
        """The rows and positions of the particles that own no grid point, and go to the grid by CIC."""
        xp = self.backend.xp
        rows = xp.flatnonzero(block.counts == 0)
        return rows, xp.take(block.points, rows, axis=0) if len(rows) else xp.empty((0, 3))

    def _divisors(self, block: TessBlock, rows: Array | slice) -> Array:
        return self.backend.xp.maximum(block.counts[rows], 1)

    def _shares_of(self, weights: Sequence[str], block: TessBlock, rows: Array | slice) -> Array:
        """What some of a block's own particles give to each of their grid points, with a row for each weight."""
        xp = self.backend.xp
        counts = self._divisors(block, rows)
        shares = xp.empty((len(weights), len(counts)))
        for number, name in enumerate(weights):
            masses = block.named_columns[name][rows] if name in block.named_columns else 1.0
            shares[number] = masses / counts
        return shares

    def prepare(self, weights: Sequence[str], window: View) -> None:
        if list(weights) != self._shared_weights:
            self._shared_weights = list(weights)
            self.exchange.ask_owners("ghost_shares", functools.partial(self._shares_of, weights))
        self._band = None if window is self.view else window.visible

    def reach(self, block: TessBlock) -> Box:
        return block.reach

    def fill_maps(self, patch: KernelPatch, block: TessBlock, weights: Sequence[str], image: int) -> None:
        backend, xp = self.backend, self.backend.xp
        shares = self._shares_of(weights, block, slice(None))
        orphans, points = self._orphans(block)
        for number in range(len(weights)):
            deposit_clouds(backend, patch._replace(values=patch.values[number]), points, shares[number][orphans], "cic")
        del orphans, points
        tile, cache = self._visible(block), block.cache or OwnerCache()
        if self._band is not None:  # the cache goes by the tiles of the whole view
            tile, cache = np.clip(tile, *self._band), OwnerCache()
        tiles = self._tiles(tile)
        if not len(tiles):
            return
        if block.ghost_shares:
            shares = xp.concatenate([shares, *block.ghost_shares], axis=1)
        tree = block.tree()
        for number in range(len(weights)):  # in place, so that only one row is ever copied
            shares[number] = shares[number][tree.order]
        by_slot = Shares(shares, block.size, len(weights), patch.values[0].size)
        backend.launch("density.deposit_shares", len(tiles), tree, self.frame, tiles, cache, patch, by_slot)


def _work_of(first: np.ndarray, stop: np.ndarray) -> float:
    """Of a range of grid points, in particles."""
    return math.prod((stop - first).tolist()) / GRID_POINTS_PER_PARTICLE
