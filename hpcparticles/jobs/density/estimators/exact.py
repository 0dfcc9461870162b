"""Exact deposition of Voronoi cells."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.jobs.density.estimators.base import Estimator, Selection, merge_coincident
from hpcparticles.jobs.density.estimators.candidates import OwnerCandidates
from hpcparticles.jobs.density.views.tiles import tile_balls, tiles_over
from hpcparticles.jobs.density.views.view import KernelPatch, View
from hpcparticles.jobs.tessellate.solver import COMPLETE, CellBatch, CellSolver, Walls
from hpcparticles.jobs.tessellate.stars import stars_bytes
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.blocks import Block, distribute
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import GhostExchange
from hpcparticles.spatial.box import Box, bounding_box
from hpcparticles.spatial.tree import TREE_BYTES

_WINDOW_TILES = 512


class ExactEstimator(Estimator):
    need = MemoryEstimate(
        bytes_of(points=24, ids=16, wanted_rows=16, node_fits=20, merging=24),
        trees=TREE_BYTES,
        dividing=bytes_of(copy=24, ghosts=116),
    )

    @staticmethod
    def scratch_bytes(particles: float, grid_points: float, threads: int) -> float:
        clipping = Estimator.scratch_bytes(particles, grid_points, threads)
        return max(clipping, stars_bytes(particles, threads))

    def __init__(self, driver: Driver, view: View, selection: Selection) -> None:
        super().__init__(driver, view)
        with driver.phase("distribute"):
            partition = self.balanced(selection.pieces, selection.total)
            self.blocks = distribute(driver, partition, selection.with_ids(self.backend), ["ids"])
            driver.map(lambda block: merge_coincident(block, selection.weights), self.blocks)
        with driver.phase("cells"):
            self.halo = GhostExchange(driver, self.blocks, view.image_shifts(), view.box.diameter)
            # A first pass proves the cells and finds how far they reach. A block that covers the grid needs neither.
            covers_grid = driver.block_count == 1 and not view.tiled
            reach = view.span(*view.visible) if covers_grid else Box(np.full(3, np.inf), np.full(3, -np.inf))
            for block, rows in zip(self.blocks, self._wanted()):
                block.work.update(wanted=rows, reach=reach)
            self.solver = CellSolver.quickest(self.halo, Walls.of(view.box, view.axes))
            if not covers_grid:
                wanted = driver.map(lambda block: self.backend.distinct(block.work["wanted"]), self.blocks)
                self.solver.solve(self._widen_reach, wanted)

    def _wanted(self) -> Iterable[list[Array]]:
        """For each block and image, the rows whose cells may meet the window."""
        view, grid = self.view, self.view.grid
        # Seen obliquely, a periodic cell hangs over the walls, and the grid's edge gathers what falls past it.
        if not view.zoomed or (view.box.wraps and not (any(grid.periodic) or view.tiled)):
            return ([self.backend.xp.arange(block.owned)] for block in self.blocks)
        centers, radii = tile_balls(tiles_over(view.visible, _WINDOW_TILES, least_edge=1), grid.spacing)
        centers, radii = centers + grid.origin + grid.spacing / 2, radii + np.linalg.norm(grid.spacing)
        candidates = OwnerCandidates(self.halo, view.images_near(view.box.diameter) if view.tiled else self.halo.shifts)
        nearest = candidates.nearest_distances(centers)
        wanted = self.driver.map(lambda block: candidates.rows(block, centers, radii, nearest), self.blocks)
        if not view.tiled:
            return ([self.backend.distinct(rows)] for rows in wanted)
        used = self.driver.comm.max(
            np.array([any(len(rows[image]) for rows in wanted) for image in range(len(candidates.shifts))], int)
        )
        self.images = candidates.shifts[used > 0]
        return (list(itertools.compress(rows, used)) for rows in wanted)

    def _widen_reach(self, block: Block, batch: CellBatch) -> None:
        bounds = self.backend.xp.empty((len(batch.slots), 2, 3))
        self.backend.launch("tessellate.cell_bounds", len(bounds), batch, bounds, workers=batch.workers)
        old, new = self.reach(block), bounding_box(self.backend, bounds[batch.statuses == COMPLETE].reshape(-1, 3))
        block.work["reach"] = Box(np.minimum(old.lo, new.lo), np.maximum(old.hi, new.hi))

    def reach(self, block: Block) -> Box:
        return block.work["reach"]

    def fill(self, patch: KernelPatch, block: Block, weight: str, image: int) -> None:
        def deposit(block: Block, batch: CellBatch) -> None:
            masses = block.private[weight][batch.rows] if weight in block.private else None
            self.backend.launch("density.deposit_cells", len(batch.slots), batch, patch, masses, workers=batch.workers)

        self.solver.build(block, block.work["wanted"][image], deposit)
