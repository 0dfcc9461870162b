"""For a stamp in or beside a void: the far particles that shape the Voronoi cells which reach it.

A cell that meets a region either lies within it, and so do its neighbors' cells, or it crosses the region's surface.
So the particles within, those whose cells may cross the surface, and the neighbors of those have the same cells there
as all particles do. They are few, even if a margin that held them would hold a whole halo.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.jobs.density.estimators.candidates import OwnerCandidates
from hpcparticles.jobs.density.views.tiles import around
from hpcparticles.jobs.stamps.index import IndexBlock, SnapshotIndex
from hpcparticles.jobs.tessellate.solver import CellBatch, CellSolver, Walls
from hpcparticles.spatial.box import Region

_SURFACE_POINTS = 128  # along each side of the grid whose outer layer stands for a region's surface


class OuterCells:
    """Every rank asks about the same regions."""

    def __init__(self, index: SnapshotIndex) -> None:
        self.driver, self.backend, self.blocks = index.driver, index.backend, index.blocks
        self.box = box = index.source.box
        for block in self.blocks:
            if block.ghosts:  # the solver may search periodic images by itself
                block.drop_ghosts()
        self.exchange = index.ghost_exchange()
        # A region reaches half a period past the box at most, so the nearest images are those next to the box.
        self.candidates = OwnerCandidates(self.exchange, self.exchange.shifts)
        self.solver = CellSolver.quickest(self.exchange, Walls.of(box, np.eye(3)))

    def rows(self, regions: Sequence[Region]) -> list[dict[int, Array]]:
        """For each region, the rows that it needs besides its own, by the index of each local block."""
        driver = self.driver
        crossing = [self._crossing(region) for region in regions]
        self.solver.prove(driver.map(lambda *rows: self.backend.distinct(rows), *crossing))
        found = []
        for rows in crossing:
            driver.map(self._mark, self.blocks, rows)
            self.exchange.sum_to_owners("marks")
            found.append({block.index: self._take_marked(block) for block in self.blocks})
        return found

    def _crossing(self, region: Region) -> Sequence[Array]:
        """For each block, the rows whose cells may meet the region's surface."""
        box = self.box
        half = np.where(box.periodic, np.minimum(region.half, box.size / 2), region.half)
        corners = np.array([region.center - half, region.center + half])
        lo, hi = np.where(box.periodic, corners, corners.clip(box.lo, box.hi))
        whole = np.array([np.zeros(3, int), np.full(3, _SURFACE_POINTS)])
        surface = around(whole, whole + np.array([[1], [-1]]))
        balls = self.candidates.covering(surface, (hi - lo) / (_SURFACE_POINTS - 1), lo)
        return self.driver.map(lambda block: self.backend.distinct(self.candidates.rows(block, balls)), self.blocks)

    def _mark(self, block: IndexBlock, rows: Array) -> None:
        xp = self.backend.xp
        by_slot, by_row = xp.zeros(block.size, np.uint8), xp.zeros(block.size, np.int32)
        self.solver.build(block, rows, functools.partial(self._mark_batch, by_slot))
        if len(rows):
            by_row[block.tree().order[xp.flatnonzero(by_slot.view(bool))]] = 1
        block.marks = by_row

    def _mark_batch(self, marks: Array, block: IndexBlock, batch: CellBatch) -> None:
        self.backend.launch("stamps.mark_cells_and_neighbors", len(batch.slots), batch, marks, workers=batch.workers)

    def _take_marked(self, block: IndexBlock) -> Array:
        assert block.marks is not None
        rows = self.backend.xp.flatnonzero(block.marks[: block.owned] > 0)
        block.marks = None
        return rows
