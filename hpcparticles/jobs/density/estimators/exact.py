"""Exact deposition of Voronoi cells."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.jobs.density.estimators.base import Estimator, Selection, Weights, merge_coincident
from hpcparticles.jobs.density.estimators.candidates import OwnerCandidates
from hpcparticles.jobs.density.views.tiles import tile_balls, tiles_over
from hpcparticles.jobs.density.views.view import KernelPatch, Shear, View
from hpcparticles.jobs.tessellate.container import REACH_MARGIN
from hpcparticles.jobs.tessellate.solver import CellBatch, CellBlock, CellSolver, Walls
from hpcparticles.jobs.tessellate.stars import stars_bytes
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.blocks import Block, block_state, distribute
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import GhostExchange
from hpcparticles.spatial.box import Box, bounding_box
from hpcparticles.spatial.tree import TREE_BYTES

_WINDOW_TILES = 512  # in which a window is searched for the cells that meet it
# Of the prisms over cells in the plane, in mean spacings: so thin that their height brings in no further neighbors, and
# far above the width at which sheared.h leaves out a face.
_PRISM_HEIGHT = 1e-3


def walls_of(view: View, margin: float = 0, unit: float = 1) -> Walls:
    """Those of the box along the view's axes, in that unit of length. The open ones are moved out by the margin."""
    box, cell, rotation = view.box, view.lattice, view.axes / unit
    margins = np.where(box.periodic, 0, margin)
    if cell is None:
        return Walls.of(Box(box.lo - margins, box.hi + margins, box.periodic), rotation)
    outward = cell.edges * (margins / np.linalg.norm(cell.edges, axis=1))[:, None]
    corner, edges = rotation @ (cell.origin - outward.sum(axis=0)), (cell.edges + 2 * outward) @ rotation.T
    reach = cell.cell_reach() + REACH_MARGIN
    return Walls(corner, edges.ravel(), np.linalg.inv(edges).T.ravel(), reach, box.periodic, True)


class ExactBlock(CellBlock):
    wanted: list[Array] = block_state()  # for each image, the rows whose cells may meet the window
    reach: Box = block_state()


class ExactEstimator(Estimator[ExactBlock]):
    kernel = "density.deposit_cells"
    memory_per_particle = MemoryEstimate(
        bytes_of(points=24, ids=16, wanted_rows=16, node_fits=20, merging=24),
        trees=TREE_BYTES,
        dividing=bytes_of(copy=24, ghosts=116),
    )

    @staticmethod
    def scratch_bytes(particles: float, grid_points: float, threads: int) -> float:
        clipping = Estimator.scratch_bytes(particles, grid_points, threads)
        return max(clipping, stars_bytes(particles, threads))

    def __init__(self, driver: Driver, view: View, selection: Selection) -> None:
        if view.dims == 2:
            view = view.with_thickness(_PRISM_HEIGHT * float(view.box.size[:2].prod() / selection.total) ** 0.5)
        super().__init__(driver, view)
        with driver.phase("distribute"):
            partition = self.balanced(selection.chunks, selection.total)
            self.blocks = distribute(driver, partition, selection.with_ids(self.backend), ExactBlock)
            driver.map(lambda block: merge_coincident(block, selection.weights), self.blocks)
        with driver.phase("cells"):
            exchange = GhostExchange(driver, self.blocks, view.image_shifts(), view.box.diameter)
            # A first pass proves the cells and finds how far they reach. A block that covers the grid needs neither.
            covers_grid = driver.block_count == 1 and not view.tiled
            reach = view.span(*view.visible) if covers_grid else Box(np.full(3, np.inf), np.full(3, -np.inf))
            for block, rows in zip(self.blocks, self._wanted(exchange)):
                block.wanted = rows
                block.reach = reach
            self.solver = CellSolver.quickest(exchange, walls_of(view), dims=view.dims)
            if not covers_grid:
                wanted = driver.map(lambda block: self.backend.distinct(block.wanted), self.blocks)
                self.solver.solve(self._widen_reach, wanted)

    def _wanted(self, exchange: GhostExchange[ExactBlock]) -> Iterable[list[Array]]:
        """For each block and image, the rows whose cells may meet the window. Sets the images that have any."""
        view, grid = self.view, self.view.grid
        # Seen obliquely, a periodic cell hangs over the walls, and the grid's edge gathers what falls past it.
        gathers_overhang = view.box.wraps and not (any(grid.periodic) or view.tiled)
        if not view.zoomed or gathers_overhang:
            return ([self.backend.xp.arange(block.owned)] for block in self.blocks)
        shifts = view.images_near(view.box.diameter) if view.tiled else exchange.shifts
        candidates = OwnerCandidates(exchange, shifts)
        centers, radii = tile_balls(tiles_over(view.visible, _WINDOW_TILES, least_edge=1), grid.spacing)
        balls = candidates.balls(centers + grid.origin + grid.spacing / 2, radii + np.linalg.norm(grid.spacing))
        wanted = self.driver.map(lambda block: candidates.rows(block, balls), self.blocks)
        if not view.tiled:
            return ([self.backend.distinct(rows)] for rows in wanted)
        counts = sum((np.array([len(each) for each in rows]) for rows in wanted), np.zeros(len(shifts), int))
        is_used = self.driver.comm.max(counts) > 0
        self.images = shifts[is_used]
        return (list(itertools.compress(rows, is_used)) for rows in wanted)

    def _widen_reach(self, block: ExactBlock, batch: CellBatch) -> None:
        bounds = self.backend.xp.empty((len(batch.slots), 2, 3))
        self.backend.launch("tessellate.cell_bounds", len(bounds), batch, bounds, workers=batch.workers)
        more = self.view.bounds_along_grid(bounding_box(self.backend, bounds[batch.is_complete].reshape(-1, 3)))
        block.reach = Box(np.minimum(block.reach.lo, more.lo), np.maximum(block.reach.hi, more.hi))

    def reach(self, block: ExactBlock) -> Box:
        return block.reach

    def fill_maps(self, patch: KernelPatch, block: ExactBlock, weights: Sequence[str], image: int) -> None:
        def deposit(block: Block, batch: CellBatch) -> None:
            columns, rows = block.named_columns, batch.rows
            masses = Weights.of(
                self.backend, patch, [columns[name][rows] if name in columns else None for name in weights]
            )
            self.backend.launch(self.kernel, len(rows), batch, patch, shear, masses, workers=batch.workers)

        shear = self.view.shear or Shear()
        if self.view.dims == 2:
            patch = patch.with_layer_of(self.view.grid)
        self.solver.build(block, block.wanted[image], deposit)


class ShearedTessEstimator(ExactEstimator):
    """TESS's descent needs a grid with right angles. Along a tilted box's edges, each cell lists its grid points."""

    kernel = "density.share_cells"
