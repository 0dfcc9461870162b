"""TESS: each particle's mass is shared equally among the grid points that are nearest to it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.density.estimators.base import Estimator, Weights, merge_coincident
from hpcparticles.density.estimators.splines import deposit_clouds
from hpcparticles.density.estimators.tess.frame import OwnerFrame
from hpcparticles.density.estimators.tess.generators import RIM, Generators
from hpcparticles.density.views.tiles import around, halved, tile_balls, tiles_over
from hpcparticles.density.views.view import KernelPatch, View
from hpcparticles.parallel.blocks import Block, distribute
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.halo import PROBE_COLUMNS, Halo
from hpcparticles.spatial.box import Box, bounding_box
from hpcparticles.spatial.neighbors import FAR, NeighborSearch
from hpcparticles.spatial.tree import Tree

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

    def __init__(self, driver: Driver, view: View, generators: Generators, weights: Weights) -> None:
        self.cache: dict[int, _OwnerCache] = {}
        self.frame, self.counted = OwnerFrame.of(view), generators.counted
        super().__init__(driver, view.rescaled(-self.frame.aspect / 2, self.frame.aspect))
        with driver.phase("distribute"):
            self._distribute(generators, weights)
        with driver.phase("ghosts"):
            shifts = np.zeros((1, 3)) if view.tiled else view.image_shifts() / view.lattice.spacing.min()
            diameter = self.view.span(np.zeros(3), view.lattice.shape + 1).diameter
            self.halo = Halo(driver, self.blocks, shifts, diameter)
            self._fetch_ghosts()
        with driver.phase("count"):
            self.counts = dict(zip(driver.local_blocks, self._count()))
        self.shares: dict[int, Array] = {}

    def _distribute(self, generators: Generators, weights: Weights) -> None:
        driver, (first, stop) = self.driver, self.view.visible
        load = self.view.span(first, stop), float(np.prod(stop - first, dtype=float)) / GRID_POINTS_PER_PARTICLE
        self.partition = self.balanced(generators.points, [load])
        corners = np.stack([self.partition.lo, self.partition.hi], axis=1)
        self._regions = np.clip(np.ceil(corners / self.frame.aspect), *self.counted).astype(np.int64)
        self._shown = np.clip(self._regions, first, stop)
        self.blocks = distribute(driver, self.partition, generators.points, {}, weights | {"totals": generators.totals})
        driver.map(lambda block: merge_coincident(block, list(weights)), self.blocks)
        driver.count(work=int(sum(block.owned + self._visible(block)[1] for block in self.blocks)))

    def _region(self, block: Block) -> np.ndarray:
        return self._regions[block.index]

    def _visible(self, block: Block) -> tuple[np.ndarray, float]:
        """The block's grid points in the window, and the work that they are."""
        tile = self._shown[block.index]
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
            return not len(block.points) and bool((np.diff(self._region(block), axis=0) > 0).all())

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
        search = NeighborSearch(block.tree(), None, min(_PROBE_NEIGHBORS, len(block.points)))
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

    def _new_cache(self, block: Block, tiles: int) -> _OwnerCache | None:
        """Room for the owners that are costly to find, which the host pays for only where it is used."""
        tuning, lengths = self.backend.tuning, np.diff(self._visible(block)[0], axis=0)[0]
        if not tuning.caches_owners or not block.keeps_tree:
            return None
        capacity = int(min(np.prod(lengths + 3, dtype=float), _CACHED_POINTS // len(self.blocks) + 2 * block.owned))
        cubes = int(lengths.max()) // tuning.tile_edge + 1
        if tiles * cubes < _CACHED_POINTS // 16:
            self.cache[block.index] = _OwnerCache(
                np.empty(capacity, np.int32), capacity, np.zeros(1, np.int64), np.full(tiles * cubes, -1), cubes
            )
        return self.cache.get(block.index)

    def _count_in(self, block: Block, tree: Tree, tiles: Array, cache: _OwnerCache | None = None) -> Array:
        by_slot, by_row = (self.backend.xp.zeros(len(block.points), np.int64) for _ in range(2))
        self.backend.launch("density.count_owned", len(tiles), tree, self.frame, tiles, cache or _OwnerCache(), by_slot)
        by_row[tree.order] = by_slot
        return by_row

    def _count(self) -> list[Array]:
        """How many grid points each particle owns, in all blocks together."""
        done: list[int] = []

        def count_visible(block: Block) -> Array:
            tiles = self._tiles(self._visible(block)[0])
            counts = (
                self._count_in(block, block.tree(), tiles, self._new_cache(block, len(tiles)))
                if len(tiles)
                else self.backend.xp.zeros(len(block.points), np.int64)
            )
            done.append(block.index)
            self.driver.progress(len(done) / len(self.blocks))
            return counts

        counts = self.driver.map(count_visible, self.blocks)
        self.halo.sum_to_owners(counts)
        if self.view.zoomed:
            self.halo.copy_to_ghosts(counts)
            hidden = self.driver.map(self._count_hidden, self.blocks, counts)
            self.halo.sum_to_owners(hidden)
            counts = [visible + more for visible, more in zip(counts, hidden)]
        for block, own in zip(self.blocks, counts):
            if (totals := block.private.get("totals")) is not None:
                own[: block.owned] = self.backend.xp.where(totals < 0, own[: block.owned], totals)
        return counts

    def _count_hidden(self, block: Block, visible_counts: Array) -> Array:
        """Counts outside the window, but only in tiles where a particle that shows in it may own points."""
        backend, aspect = self.backend, self.frame.aspect
        first, stop = self.view.visible
        tiles, chosen = around(self._region(block), np.array([first, stop])), []
        if not len(tiles):
            return backend.xp.zeros(len(block.points), np.int64)
        # A particle beside the window shows in it if it owns no grid point at all.
        center, half = (first + stop - 1) / 2 * aspect, ((stop - first) / 2 + 1) * aspect
        offsets = abs(block.points - backend.asarray(center))
        periods = self.view.lattice.shape * aspect * self.view.lattice.periodic
        offsets = backend.xp.minimum(offsets, abs(offsets - backend.asarray(periods)))
        tree = block.tree()
        marks = ((visible_counts > 0) | (offsets <= backend.asarray(half)).all(axis=1))[tree.order].astype(np.uint8)
        if (np.diff(self.counted, axis=0) <= stop - first + 2 * RIM).all():
            return self._count_in(
                block, tree, self.backend.asarray(np.concatenate([tiles_over(each, 256, 4) for each in tiles]))
            )
        least_edge = max(16, (stop - first).max() // 8)
        while len(tiles):
            centers, radii = (backend.asarray(each) for each in tile_balls(tiles, aspect))
            probes, meets = (
                self.halo.probes(centers, FAR, radii + 4 * self.frame.noise * aspect.max()),
                backend.xp.empty(len(tiles), np.uint8),
            )
            backend.launch("spatial.meets_marked_candidate", len(tiles), tree, probes, marks, meets)
            tiles = tiles[to_host(meets) > 0]
            small = ((tiles[:, 1] - tiles[:, 0]).max(axis=1, initial=0) <= least_edge) | (len(tiles) > 1 << 14)
            chosen.append(tiles[small])
            tiles = halved(tiles[~small])
        return self._count_in(block, tree, backend.asarray(np.concatenate(chosen)))

    def deposit(self, weight: str) -> Array:
        xp = self.backend.xp
        for block in self.blocks:
            self.shares[block.index] = shares = xp.empty(len(block.points))
            shares[: block.owned] = block.private.get(weight, 1.0) / xp.maximum(
                self.counts[block.index][: block.owned], 1
            )
        self.halo.copy_to_ghosts(list(self.shares.values()))
        return super().deposit(weight)

    def fill(self, block: Block, weight: str, image: int) -> KernelPatch:
        backend = self.backend
        tile, work = self._visible(block)
        orphans = backend.xp.flatnonzero(self.counts[block.index][: block.owned] == 0)
        points = backend.xp.take(block.points, orphans, axis=0)
        reach = bounding_box(backend, points)
        if work:
            span = self.view.span(*tile)
            reach = Box(np.minimum(reach.lo, span.lo), np.maximum(reach.hi, span.hi))
        patch, shares = self.view.patch_around(backend, reach), self.shares.pop(block.index)
        deposit_clouds(backend, patch, points, shares[orphans], "cic")
        if work:
            tree, tiles = block.tree(), self._tiles(tile)
            backend.launch(
                "density.deposit_shares",
                len(tiles),
                tree,
                self.frame,
                tiles,
                self.cache.get(block.index, _OwnerCache()),
                patch,
                shares[tree.order],
            )
        return patch
