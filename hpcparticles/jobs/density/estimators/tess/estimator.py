"""TESS: each particle's mass is shared equally among the grid points that are nearest to it."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.jobs.density.estimators.base import Estimator, merge_coincident
from hpcparticles.jobs.density.estimators.splines import deposit_clouds
from hpcparticles.jobs.density.estimators.tess.frame import OwnerFrame
from hpcparticles.jobs.density.estimators.tess.generators import RIM, Generators
from hpcparticles.jobs.density.views.tiles import around, halved, tile_balls, tiles_over
from hpcparticles.jobs.density.views.view import KernelPatch, View
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.blocks import Block, distribute
from hpcparticles.parallel.bricks import Patch
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import PROBE_COLUMNS, GhostExchange
from hpcparticles.spatial.box import Box, bounding_box
from hpcparticles.spatial.neighbors import FAR, NeighborSearch
from hpcparticles.spatial.tree import TREE_BYTES, Tree

GRID_POINTS_PER_PARTICLE = 250  # cost about as much as one particle does
_PROBE_NEIGHBORS = 4
_CACHED_POINTS = 1 << 24  # on a rank, beside two for each particle


class _OwnerCache(NamedTuple):
    owners: Array | None = None
    capacity: int = 0
    used: Array | None = None
    places: Array | None = None
    cubes_per_tile: int = 0


class TessEstimator(Estimator):
    """A block owns the grid points in its region, and holds as ghosts the foreign particles that may own them."""

    suits_small_blocks = True
    grid_points_per_particle = GRID_POINTS_PER_PARTICLE
    need = MemoryEstimate(
        bytes_of(points=24, counts=4, cached_owners=4),
        passing=bytes_of(placed_points=24, sort_keys=8, shares=16, orphans=16),
        trees=TREE_BYTES,
        dividing=bytes_of(ghosts=22),
    )

    @staticmethod
    def scratch_bytes(particles: float, grid_points: float, threads: int) -> float:
        return bytes_of(tiles=8e6, cached_owners=min(32 * particles, 4 * grid_points, 4 * _CACHED_POINTS))

    def __init__(self, driver: Driver, view: View, generators: Generators, weights: Sequence[str]) -> None:
        self.frame, self.counted = OwnerFrame.of(view), generators.counted
        super().__init__(driver, view.rescaled(-self.frame.aspect / 2, self.frame.aspect))
        with driver.phase("distribute"):
            self._distribute(generators, weights)
        with driver.phase("ghosts"):
            shifts = np.zeros((1, 3)) if view.tiled else view.image_shifts() / view.grid.spacing.min()
            diameter = self.view.span(np.zeros(3), view.grid.shape + 1).diameter
            self.halo = GhostExchange(driver, self.blocks, shifts, diameter)
            self._fetch_ghosts()
        with driver.phase("count"):
            self._count()
        self._shared_weight = ""
        self._band: tuple[np.ndarray, np.ndarray] | None = None

    def _distribute(self, generators: Generators, weights: Sequence[str]) -> None:
        driver, (first, stop) = self.driver, self.view.visible
        load = self.view.span(first, stop), float(np.prod(stop - first, dtype=float)) / GRID_POINTS_PER_PARTICLE
        self.partition = self.balanced(generators.pieces, generators.total, [load])
        corners = np.reshape([[box.lo, box.hi] for box in map(self.partition.corners, driver.local_blocks)], (-1, 2, 3))
        self._regions = np.clip(np.ceil(corners / self.frame.aspect), *self.counted).astype(np.int64)
        self._shown = np.clip(self._regions, first, stop)
        self.blocks = distribute(driver, self.partition, generators.pieces)
        driver.map(lambda block: merge_coincident(block, weights), self.blocks)
        driver.count(work=int(sum(block.owned + self._visible(block)[1] for block in self.blocks)))

    def _region(self, block: Block) -> np.ndarray:
        return self._regions[block.index - self.driver.local_blocks.start]

    def _visible(self, block: Block) -> tuple[np.ndarray, float]:
        """The block's grid points in the window, and the work that they are."""
        tile = self._shown[block.index - self.driver.local_blocks.start]
        return tile, math.prod((tile[1] - tile[0]).tolist()) / GRID_POINTS_PER_PARTICLE

    def _tiles(self, tile: np.ndarray) -> Array:
        """Where items must not add to the same entries, each tile of a projection takes whole lines of sight."""
        tuning = self.backend.tuning
        depth = (np.arange(3) == self.view.projected) & (not tuning.shared_sums)
        stop = np.where(depth, np.minimum(tile[0] + 1, tile[1]), tile[1])
        tiles = tiles_over((tile[0], stop), tuning.tiles, tuning.tile_edge)
        tiles[:, 1, depth] = tile[1, depth]
        return self.backend.asarray(tiles)

    def _fetch_ghosts(self) -> None:
        if self.halo.alone:
            return
        driver, backend = self.driver, self.backend

        def is_lonely(block: Block) -> bool:
            return not block.size and bool((np.diff(self._region(block), axis=0) > 0).all())

        def first_contact(block: Block, growth: float) -> Array:
            tiles = tiles_over(self._region(block), most=8, least_edge=1)[: None if is_lonely(block) else 0]
            size = float(np.linalg.norm(np.diff(self._region(block), axis=0) * self.frame.aspect))
            return self.halo.probes(
                backend.asarray(tile_balls(tiles, self.frame.aspect)[0]), min(growth * size, FAR), 0
            )

        # Any particle at all bounds the distance to the nearest one, so after an empty block has a few, one round does.
        # Among many blocks it looks nearby first, since every block in its reach answers.
        for growth in (1, 3, 9, FAR)[0 if driver.block_count > 64 else -1 :]:
            if driver.comm.any(any(map(is_lonely, self.blocks))):
                self.halo.fetch(driver.map(first_contact, self.blocks, [growth] * len(self.blocks)))
        self.halo.fetch(driver.map(self._probes, self.blocks))

    def _probes(self, block: Block) -> Array:
        """Splits the tiles that a foreign particle may reach until each is about as large as the gaps around it."""
        backend = self.backend
        probes, tiles = (
            [backend.xp.empty((0, PROBE_COLUMNS))],
            tiles_over(self._region(block), most=min(max(block.owned // 12, 64), 512), least_edge=1),
        )
        if not len(tiles):
            return probes[0]
        search = NeighborSearch(block.tree(), None, min(_PROBE_NEIGHBORS, block.size))
        while len(tiles):
            centers, radii = (backend.asarray(each) for each in tile_balls(tiles, self.frame.aspect))
            distances = search.around_points(centers)[1]
            radii += 4 * self.frame.noise * self.frame.aspect.max()
            reaches = distances[:, 0] + 2 * radii
            exposed = self.halo.clearance(block, centers) <= reaches
            single = backend.asarray((tiles[:, 1] - tiles[:, 0]).max(axis=1) == 1)
            coarse = (radii > 2.5 * distances[:, -1]) & ~single
            probes.append(self.halo.probes(centers, reaches, radii)[exposed & ~coarse])
            tiles = halved(tiles[to_host(exposed & coarse)])
        return backend.xp.concatenate(probes)

    def _new_cache(self, block: Block, tiles: int) -> _OwnerCache:
        """Room for the owners that are costly to find, which the host pays for only where it is used."""
        tuning, lengths = self.backend.tuning, np.diff(self._visible(block)[0], axis=0)[0]
        cubes = int(lengths.max()) // tuning.tile_edge + 1
        if not (tuning.caches_owners and block.keeps_tree and tiles * cubes < _CACHED_POINTS // 16):
            return _OwnerCache()
        spare = 0 if self.driver.store else _CACHED_POINTS // len(self.blocks)
        capacity = int(min(np.prod(lengths + 3, dtype=float), spare + (1 if block.compact else 2) * block.owned))
        return _OwnerCache(
            np.empty(capacity, np.int32), capacity, np.zeros(1, np.int64), np.full(tiles * cubes, -1), cubes
        )

    def _count_in(self, block: Block, tree: Tree, tiles: Array, cache: _OwnerCache | None = None) -> Array:
        by_slot, by_row = self.backend.xp.zeros(block.size, np.int64), self._no_counts(block)
        self.backend.launch("density.count_owned", len(tiles), tree, self.frame, tiles, cache or _OwnerCache(), by_slot)
        by_row[tree.order] = by_slot
        return by_row

    def _no_counts(self, block: Block) -> Array:
        few = np.prod(self.view.grid.shape, dtype=float) < 1 << 31
        return self.backend.xp.zeros(block.size, np.int32 if few else np.int64)

    def _count(self) -> None:
        """Leaves in "counts" how many grid points each particle owns, in all blocks together."""
        driver, done = self.driver, []

        def count_visible(block: Block) -> None:
            tiles, counts = self._tiles(self._visible(block)[0]), self._no_counts(block)
            if len(tiles):
                block.work["cache"] = cache = self._new_cache(block, len(tiles))
                counts = self._count_in(block, block.tree(), tiles, cache)
            block.work["counts"] = counts
            done.append(block.index)
            driver.progress(len(done) / len(self.blocks))

        driver.map(count_visible, self.blocks)
        self.halo.sum_to_owners("counts")
        if self.view.zoomed:
            self.halo.ask_owners("ghost counts", lambda block, rows: block.work["counts"][rows])
            driver.map(lambda block: block.work.update(hidden=self._count_hidden(block)), self.blocks)
            self.halo.sum_to_owners("hidden")
        driver.map(self._settle_counts, self.blocks)

    def _settle_counts(self, block: Block) -> None:
        """Particles that own no grid point are orphans, and go to the grid by CIC."""
        backend, xp, own = self.backend, self.backend.xp, slice(block.owned)
        if "hidden" in block.work:
            block.work["counts"] = block.work["counts"] + block.work.pop("hidden")
        if (totals := block.private.get("totals")) is not None:
            block.work["counts"] = xp.where(totals < 0, block.work["counts"][own], totals)
        tile, work = self._visible(block)
        reach = bounding_box(backend, self._orphans(block)[1])
        span = self.view.span(*tile) if work else reach
        block.work["reach"] = Box(np.minimum(reach.lo, span.lo), np.maximum(reach.hi, span.hi))

    def _orphans(self, block: Block) -> tuple[Array, Array]:
        """Their rows and positions."""
        xp = self.backend.xp
        rows = xp.flatnonzero(block.work["counts"][: block.owned] == 0)
        return rows, xp.take(block.points, rows, axis=0) if len(rows) else xp.empty((0, 3))

    def _count_hidden(self, block: Block) -> Array:
        """Counts outside the window, but only in tiles where a particle that shows in it may own points."""
        backend, aspect = self.backend, self.frame.aspect
        first, stop = self.view.visible
        tiles, chosen = around(self._region(block), np.array([first, stop])), []
        if not len(tiles):
            return self._no_counts(block)
        # A particle beside the window shows in it if it owns no grid point at all.
        center, half = (first + stop - 1) / 2 * aspect, ((stop - first) / 2 + 1) * aspect
        offsets = abs(block.points - backend.asarray(center))
        periods = self.view.grid.shape * aspect * self.view.grid.periodic
        offsets = backend.xp.minimum(offsets, abs(offsets - backend.asarray(periods)))
        tree, counts = block.tree(), backend.join([block.work["counts"][: block.owned], *block.work["ghost counts"]])
        marks = ((counts > 0) | (offsets <= backend.asarray(half)).all(axis=1))[tree.order].astype(np.uint8)
        if (np.diff(self.counted, axis=0) <= stop - first + 2 * RIM).all():
            return self._count_in(
                block, tree, self.backend.asarray(np.concatenate([tiles_over(each, 256, 4) for each in tiles]))
            )
        if not bool(marks.any()):
            return self._no_counts(block)
        marked = Tree(backend, block.points[tree.order[backend.xp.flatnonzero(marks)]])
        to_any, to_marked = NeighborSearch(tree, None, 1), NeighborSearch(marked, None, 1)
        # Where cells are large, a tile is counted in less time than its children are tested.
        least_edge = max(16, (stop - first).max() // 8, min((first - self.counted[0]).max() // 4, 48))
        while len(tiles):
            centers, radii = (backend.asarray(each) for each in tile_balls(tiles, aspect))
            radii += 4 * self.frame.noise * aspect.max()
            near = to_host(to_marked.last_distances(centers) <= to_any.last_distances(centers) + 2.001 * radii)
            small = ((tiles[:, 1] - tiles[:, 0]).max(axis=1) <= least_edge) | (near.sum() > 1 << 14)
            last = backend.asarray(np.flatnonzero(near & small))
            probes, meets = self.halo.probes(centers[last], FAR, radii[last]), backend.xp.empty(len(last), np.uint8)
            backend.launch("spatial.meets_marked_candidate", len(last), tree, probes, marks, meets)
            chosen.append(tiles[near & small][to_host(meets) > 0])
            tiles = halved(tiles[near & ~small])
        return self._count_in(block, tree, backend.asarray(np.concatenate(chosen)))

    def turns(self, weight: str, window: View, done: int = 0) -> Iterator[list[Patch]]:
        if weight != self._shared_weight:
            self._shared_weight = weight
            self.halo.ask_owners("ghost shares", functools.partial(self._shares_of, weight))
        self._band = None if window is self.view else window.visible
        return super().turns(weight, window, done)

    def _shares_of(self, weight: str, block: Block, rows: Array | slice) -> Array:
        """What some of a block's own particles give to each of their grid points."""
        masses = block.private[weight][rows] if weight in block.private else 1.0
        return masses / self.backend.xp.maximum(block.work["counts"][rows], 1)

    def reach(self, block: Block) -> Box:
        return block.work["reach"]

    def fill(self, patch: KernelPatch, block: Block, weight: str, image: int) -> None:
        backend, (orphans, points) = self.backend, self._orphans(block)
        shares = backend.join([self._shares_of(weight, block, slice(block.owned)), *block.work["ghost shares"]])
        deposit_clouds(backend, patch, points, shares[orphans], "cic")
        tile, cache = self._visible(block)[0], block.work.get("cache", _OwnerCache())
        if self._band is not None:  # the cache goes by the tiles of the whole view
            tile, cache = np.clip(tile, *self._band), _OwnerCache()
        if len(tiles := self._tiles(tile)):
            tree = block.tree()
            backend.launch(
                "density.deposit_shares", len(tiles), tree, self.frame, tiles, cache, patch, shares[tree.order]
            )
