"""Conflicts among one round's candidates; see conflicts.h."""

from __future__ import annotations

import functools

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.jobs.pack.binned import BinnedPoses
from hpcparticles.jobs.pack.block import Interval, PackingBlock
from hpcparticles.jobs.pack.voxels import HEADERS

_LEAST_BIN_RADII = 2.001  # a diameter and its rounding, so that a search reads three bins a side
_SWEEPS_PER_COUNT = 3  # a sweep that finds little to do costs less than a look at the count


class Conflicts:
    """A block's candidates, then the ghosts of other blocks', and the fate of each."""

    def __init__(self, block: PackingBlock, own: Array, ghosts: list[Array]) -> None:
        backend, geometry = block.backend, block.geometry
        self.block, self.backend = block, backend
        self.owned = self.undecided = len(own)
        poses = backend.join([own, *ghosts])
        side = _LEAST_BIN_RADII * min(shape.radius for shape in geometry.mixture.shapes)
        self.binned = BinnedPoses(geometry, poses, block.runs, block.region, geometry.reach, side)
        self.fates = backend.xp.zeros(len(poses), np.uint8)

    @functools.cached_property
    def slots(self) -> Array:
        """Of each row."""
        slots = self.backend.xp.empty(len(self.fates), np.int64)
        slots[self.binned.order] = self.backend.xp.arange(len(slots))
        return slots

    def _sweep(self, undecided: Array | None) -> None:
        arguments = self.block.geometry.kernel_mixture, self.binned, self.owned, self.fates, undecided
        self.backend.launch("pack.settle_conflicts", len(self.fates), *arguments)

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

    def accepted(self) -> Array:
        """The block's own."""
        return self.binned.poses[(self.fates == HEADERS.ACCEPTED) & (self.binned.order < self.owned)]

    def place(self, interval: Interval) -> np.ndarray:
        return self.block.place(self.binned.poses, self.owned, self.binned.order, self.fates, interval)
