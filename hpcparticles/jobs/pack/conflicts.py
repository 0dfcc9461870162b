"""Conflicts among one round's candidates."""

from __future__ import annotations

import functools

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.jobs.pack.block import PackingBlock
from hpcparticles.spatial.cells import CellGrid, Cells


class Contest:
    """A block's candidates, then the ghosts of other blocks', and the fate of each."""

    def __init__(self, block: PackingBlock, own: Array, ghosts: list[Array]) -> None:
        self.block, self.backend, self.owned, stock = block, block.backend, len(own), block.stock
        xp, poses = self.backend.xp, self.backend.join([own, *ghosts])
        side = max(
            2.001 * min(shape.radius for shape in stock.shapes), CellGrid.of_about(block.extent, 2 * len(poses)).side
        )
        self.cells = Cells(
            self.backend, xp.ascontiguousarray(poses[:, : stock.dims]), CellGrid.over(block.extent, side)
        )
        self.poses, self.fates = xp.take(poses, self.cells.order, axis=0), xp.zeros(len(poses), np.uint8)
        self.undecided = self.owned

    @functools.cached_property
    def slots(self) -> Array:
        """Of each row."""
        slots = self.backend.xp.empty(len(self.poses), np.int64)
        slots[self.cells.order] = self.backend.xp.arange(len(slots))
        return slots

    def settle(self) -> int:
        """Decides all that can be decided here. Returns how many wait for another block."""
        stock = self.block.stock
        arguments = stock.mixture, stock.images, self.cells, self.poses, self.cells.order, self.owned, self.fates
        while self.undecided:
            left = self.backend.xp.zeros(1, np.int64)
            for counter in (None, None, left):  # a sweep that finds little to do costs less than a look at the count
                self.backend.launch("pack.settle_conflicts", len(self.poses), *arguments, counter)
            before, self.undecided = self.undecided, int(left[0])
            if self.undecided == before:
                break
        return self.undecided

    def place(self, start: float, duration: float) -> np.ndarray:
        return self.block.place(self.poses, self.owned, self.cells.order, self.fates, start, duration)
