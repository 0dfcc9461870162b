"""Slices of Voronoi cells: each pixel takes the mass over the volume of the cell that holds its center."""

from __future__ import annotations

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.jobs.density.estimators.base import Selection
from hpcparticles.jobs.density.estimators.exact import ExactEstimator
from hpcparticles.jobs.density.estimators.tess.estimator import TessBlock, TessEstimator
from hpcparticles.jobs.density.estimators.tess.generators import Generators, placed, walls_in_frame
from hpcparticles.jobs.density.views.view import View
from hpcparticles.jobs.tessellate.solver import CellBatch, CellBlock, CellSolver
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box


class SliceBlock(TessBlock, CellBlock):
    pass


class CellSliceEstimator(TessEstimator):
    """TESS finds the pixels' owners, and only their cells are built. A cell's volume takes the place of its count."""

    block_class = SliceBlock
    suits_small_blocks = False
    memory_per_particle = ExactEstimator.memory_per_particle
    scratch_bytes = staticmethod(ExactEstimator.scratch_bytes)

    def __init__(self, driver: Driver, view: View, selection: Selection) -> None:
        self._unscaled = view
        farthest = float(np.linalg.norm(np.where(view.box.periodic, 0.5, 1) * view.box.size))
        self._reach = selection.spacing or farthest  # from a pixel to its owner
        chunks = placed(driver.backend, view, selection.with_ids(driver.backend))
        super().__init__(driver, view, Generators(chunks, selection.total, np.array(view.visible)), selection.weights)

    def _ghost_shifts(self, view: View) -> np.ndarray:
        """Those that shape the cells, and those whose cells may show."""
        shifts = np.concatenate([view.image_shifts(), view.images_near(self._reach)])
        periods = np.round(shifts @ view.axes @ np.linalg.inv(view.periods)) + 0.0
        return shifts[np.sort(np.unique(periods, axis=0, return_index=True)[1])]

    def _count(self) -> None:
        driver, view, xp = self.driver, self._unscaled, self.backend.xp
        self._count_visible()
        owners = driver.map(lambda block: xp.flatnonzero(block.counts[: block.owned]), self.blocks)
        unit = view.grid.spacing.min()

        def forget_counts(block: SliceBlock) -> None:
            block.counts = xp.full(block.owned, 1.0)
            block.cache = None  # more ghosts would change the slots
            first, stop = self._visible(block)
            is_shown = (stop > first).all()
            block.reach = self.view.span(first, stop) if is_shown else Box(np.full(3, np.inf), np.full(3, -np.inf))

        def measure(block: SliceBlock, batch: CellBatch) -> None:
            volumes = xp.empty(len(batch.slots))
            self.backend.launch("density.cell_volumes", len(volumes), batch, volumes, workers=batch.workers)
            block.counts[batch.rows[batch.is_complete]] = volumes[batch.is_complete] * unit**3

        driver.map(forget_counts, self.blocks)
        CellSolver.quickest(self.exchange, walls_in_frame(view)).solve(measure, owners)

    def _divisors(self, block: TessBlock, rows: Array | slice) -> Array:
        return block.counts[rows]
