"""Conflicts among one round's candidates; see conflicts.h."""

from __future__ import annotations

import functools

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.jobs.pack.block import Interval, PackingBlock
from hpcparticles.spatial.bins import BinGrid, BinnedPoints

_LEAST_BIN_RADII = 2.001  # a diameter and its rounding, so that a search reads three bins a side
_BINS_PER_CANDIDATE = 2
_SWEEPS_PER_COUNT = 3  # a sweep that finds little to do costs less than a look at the count


class Conflicts:
    """A block's candidates, then the ghosts of other blocks', and the fate of each."""

    def __init__(self, block: PackingBlock, own: Array, ghosts: list[Array]) -> None:
        backend, geometry = block.backend, block.geometry
        self.block, self.backend = block, backend
        self.owned = self.undecided = len(own)
        poses = backend.join([own, *ghosts])
        side = max(
            _LEAST_BIN_RADII * min(shape.radius for shape in geometry.mixture.shapes),
            BinGrid.of_about(block.extent, _BINS_PER_CANDIDATE * len(poses)).side,
        )
        centers = backend.xp.ascontiguousarray(poses[:, : geometry.dims])
        self.bins = BinnedPoints(backend, centers, BinGrid.over(block.extent, side))
        self.poses = backend.xp.take(poses, self.bins.order, axis=0)
        self.fates = backend.xp.zeros(len(poses), np.uint8)

    @functools.cached_property
    def slots(self) -> Array:
        """Of each row."""
        slots = self.backend.xp.empty(len(self.poses), np.int64)
        slots[self.bins.order] = self.backend.xp.arange(len(slots))
        return slots

    def _sweep(self, undecided: Array | None) -> None:
        geometry = self.block.geometry
        candidates = self.bins, self.poses, self.bins.order, self.owned, self.fates
        arguments = geometry.kernel_mixture, geometry.images, *candidates, undecided
        self.backend.launch("pack.settle_conflicts", len(self.poses), *arguments)

    def settle(self) -> int:
        """Decides all that can be decided here. Returns how many wait for another block."""
        while self.undecided:
            for _ in range(_SWEEPS_PER_COUNT - 1):
                self._sweep(None)
            counter = self.backend.xp.zeros(1, np.int64)
            self._sweep(counter)
            left = int(counter[0])
            if left == self.undecided:
                break
            self.undecided = left
        return self.undecided

    def learn_ghosts_fates(self, parts: list[Array]) -> None:
        if parts:
            self.fates[self.slots[self.owned :]] = self.backend.join(parts)

    def place(self, interval: Interval) -> np.ndarray:
        return self.block.place(self.poses, self.owned, self.bins.order, self.fates, interval)
