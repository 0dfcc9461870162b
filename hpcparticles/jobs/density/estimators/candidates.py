"""Which particles, in which periodic image, may be the nearest one somewhere in a set of balls."""

from __future__ import annotations

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.ghosts import GhostExchange
from hpcparticles.spatial.box import Box, bounding_box
from hpcparticles.spatial.neighbors import FAR, NeighborSearch


class OwnerCandidates:
    """The blocks have no ghosts yet. Every rank asks about the same balls."""

    def __init__(self, halo: GhostExchange, shifts: np.ndarray) -> None:
        self.halo, self.shifts, self.backend = halo, shifts, halo.backend
        self.extents = {block.index: bounding_box(self.backend, block.points) for block in halo.blocks}

    def _near(self, block: Block, centers: np.ndarray, reaches: np.ndarray) -> np.ndarray:
        extent = self.extents[block.index]
        gaps = np.maximum(np.maximum(extent.lo - centers, centers - extent.hi), 0)
        return np.flatnonzero(np.linalg.norm(gaps, axis=1) <= reaches * (1 + 1e-9))

    def _gaps_of_images(self, block: Block, centers: np.ndarray) -> np.ndarray:
        """No center is nearer to an image of the block. That rules out most images at once."""
        extent, around = self.extents[block.index], Box(centers.min(0, initial=FAR), centers.max(0, initial=-FAR))
        gaps = np.maximum(extent.lo + self.shifts - around.hi, around.lo - extent.hi - self.shifts)
        return gaps.max(axis=1) * (1 - 1e-9)

    def nearest_distances(self, centers: np.ndarray) -> np.ndarray:
        def in_block(block: Block) -> np.ndarray:
            distances = np.full(len(centers), FAR)
            if not block.owned:
                return distances
            search = NeighborSearch(block.tree(), None, 1)
            for shift, gap in zip(self.shifts, self._gaps_of_images(block, centers)):
                if gap <= distances.max(initial=0):
                    near = self._near(block, centers - shift, distances)
                    found = to_host(search.last_distances(self.backend.asarray(centers[near] - shift)))
                    distances[near] = np.minimum(distances[near], found)
            return distances

        found = self.halo.driver.map(in_block, self.halo.blocks)
        return self.halo.driver.comm.min(np.min([np.full(len(centers), FAR), *found], axis=0))

    def rows(self, block: Block, centers: np.ndarray, radii: np.ndarray, nearest: np.ndarray) -> list[Array]:
        """The candidates among a block's rows, for each image."""
        backend, found, reaches = self.backend, [], nearest + 2 * radii
        for shift, gap in zip(self.shifts, self._gaps_of_images(block, centers)):
            near = self._near(block, centers - shift, reaches) if gap <= reaches.max(initial=0) else np.empty(0, int)
            if not (block.owned and len(near)):
                found.append(backend.xp.empty(0, np.int32))
                continue
            tree, marks = block.tree(), backend.xp.zeros(block.owned, np.uint8)
            probes = self.halo.probes(*(backend.asarray(each[near]) for each in (centers - shift, reaches, radii)))
            backend.launch("spatial.mark_candidates", len(probes), tree, probes, None, marks)
            found.append(tree.order[backend.xp.flatnonzero(marks)])
        return found
