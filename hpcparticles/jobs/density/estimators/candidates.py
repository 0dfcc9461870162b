"""Which particles, in which periodic image, may be the nearest one somewhere in a set of balls."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.jobs.density.views.tiles import halved, tile_balls, tiles_over
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.ghosts import GhostExchange
from hpcparticles.spatial.box import bounding_box
from hpcparticles.spatial.neighbors import FAR, NeighborSearch

_PAST_ROUNDING = 1 + 1e-9  # of a reach, so that the rounding of a distance leaves out no particle
# A part of a grid is covered by so many tiles at first. Each is halved while its radius is over a share of its distance
# from the nearest particle, unless it is small or they are too many.
_FIRST_TILES, _COARSE_SHARE, _LEAST_EDGE, _MOST_HALVED_TILES = 64, 1 / 3, 4, 5000


class Balls(NamedTuple):
    centers: np.ndarray
    radii: np.ndarray
    nearest: np.ndarray  # the distance from each center to the nearest particle


class OwnerCandidates:
    """Every rank asks about the same balls."""

    def __init__(self, exchange: GhostExchange[Any], shifts: np.ndarray) -> None:
        self.exchange, self.shifts, self.backend = exchange, shifts, exchange.backend
        self.extents = {block.index: bounding_box(self.backend, block.points) for block in exchange.blocks}

    def _near(self, block: Block, centers: np.ndarray, reaches: np.ndarray) -> np.ndarray:
        extent = self.extents[block.index]
        gaps = np.maximum(np.maximum(extent.lo - centers, centers - extent.hi), 0)
        return np.flatnonzero(np.linalg.norm(gaps, axis=1) <= reaches * _PAST_ROUNDING)

    def _gaps_of_images(self, block: Block, centers: np.ndarray) -> np.ndarray:
        """No center is nearer to an image of the block. That rules out most images at once."""
        extent = self.extents[block.index]
        lowest, highest = centers.min(axis=0, initial=FAR), centers.max(axis=0, initial=-FAR)
        gaps = np.maximum(extent.lo + self.shifts - highest, lowest - extent.hi - self.shifts)
        return gaps.max(axis=1) / _PAST_ROUNDING

    def balls(self, centers: np.ndarray, radii: np.ndarray) -> Balls:
        def nearest_in(block: Block) -> np.ndarray:
            distances = np.full(len(centers), FAR)
            if not (block.owned and len(centers)):
                return distances
            search = NeighborSearch(block.tree(), None, 1)
            gaps = self._gaps_of_images(block, centers)
            for image in np.argsort(gaps, kind="stable").tolist():
                if gaps[image] > distances.max():
                    break
                moved = centers - self.shifts[image]
                near = self._near(block, moved, distances)
                found = to_host(search.last_distances(self.backend.asarray(moved[near])))
                distances[near] = np.minimum(distances[near], found)
            return distances

        driver = self.exchange.driver
        found = driver.map(nearest_in, self.exchange.blocks)
        return Balls(centers, radii, driver.comm.min(np.min([np.full(len(centers), FAR), *found], axis=0)))

    def covering(self, parts: np.ndarray, spacing: np.ndarray, origin: np.ndarray | float = 0) -> Balls:
        """Balls that hold some tiles, and a spacing around them. Grid point i is at origin + i × spacing."""
        tiles = np.concatenate([parts[:0], *(tiles_over(part, _FIRST_TILES, _LEAST_EDGE) for part in parts)])
        found = [Balls(np.empty((0, 3)), np.empty(0), np.empty(0))]
        while len(tiles):
            centers, radii = tile_balls(tiles, spacing)
            balls = self.balls(centers + origin, radii + np.linalg.norm(spacing))
            coarse = radii > np.maximum(_COARSE_SHARE * balls.nearest, _LEAST_EDGE * spacing.max())
            coarse &= len(tiles) < _MOST_HALVED_TILES
            found.append(Balls(*(column[~coarse] for column in balls)))
            tiles = halved(tiles[coarse])
        return Balls(*map(np.concatenate, zip(*found)))

    def rows(self, block: Block, balls: Balls) -> list[Array]:
        """The candidates among a block's own rows, for each image."""
        backend, xp = self.backend, self.backend.xp
        found = [xp.empty(0, np.int32)] * len(self.shifts)
        if not block.owned:
            return found
        reaches = balls.nearest + 2 * balls.radii
        for image in np.flatnonzero(self._gaps_of_images(block, balls.centers) <= reaches.max(initial=0)).tolist():
            moved = balls.centers - self.shifts[image]
            near = self._near(block, moved, reaches)
            if not len(near):
                continue
            tree, marks = block.tree(), xp.zeros(block.size, np.uint8)
            probes = self.exchange.probes(*(backend.asarray(each[near]) for each in (moved, reaches, balls.radii)))
            backend.launch("spatial.mark_candidates", len(probes), tree, probes, None, marks)
            rows = tree.order[xp.flatnonzero(marks.view(bool))]
            found[image] = rows[rows < block.owned]
        return found
