"""The last steps, in which the dots feel a Gaussian at their local spacing in place of Coulomb's force."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Exports
from hpcparticles.fourier.gridding import BlockPoints
from hpcparticles.jobs.halftone.canvas import Attraction, Canvas
from hpcparticles.jobs.halftone.force_sum import mean_spacing, with_ghosts
from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.migration import MigratingRows
from hpcparticles.parallel.partition import Partition

_HEADERS = Exports("halftone")
# The reach, in local spacings, scores best at σ = 1 on photographs; a longer one favors σ = 2. At a rate of 3 the
# scores fall.
_WIDTH, _RATE = 3.1, 1.5
_LONGEST_REACH = 12  # in mean spacings; dots in a twelfth of the mean darkness still move
_BIN_SIDE = 2  # in spacings; from 1.8 to 3.5 the time hardly changes


class _Blur(NamedTuple):
    width: float
    longest_reach: float
    rate: float


class _Charges(NamedTuple):
    start: tuple[int, ...]
    stride: int
    values: Array


class Polish:
    def __init__(self, driver: Driver, canvas: Canvas, partition: Partition) -> None:
        self.driver, self.box, self.partition = driver, canvas.box, partition
        spacing = mean_spacing(self.box, canvas.dots)
        self.bin_side = _BIN_SIDE * spacing / canvas.contrast**0.25
        self.blur = _Blur(_WIDTH, min(_LONGEST_REACH * spacing, float(self.box.size.min())), _RATE)
        self.charges = self._charges(canvas)

    def _charges(self, canvas: Canvas) -> list[_Charges]:
        """Within reach of each local block. Past a wall they are 0."""
        backend, rim = self.driver.backend, math.ceil(self.blur.longest_reach) + 1
        patches = []
        for region in (self.partition.region(block, self.box) for block in self.driver.local_blocks):
            first = region.lo.astype(int) - rim
            shape = region.hi.astype(int) + rim + (0, _HEADERS.SPARE_PIXELS) - first
            patches.append(Patch(tuple(first.tolist()), np.empty((1, *shape), np.float32)))
        Bricks.slabs(canvas.host, canvas.shape, rows=canvas.bounds).fetch([canvas.darkness], patches)
        for (x, y), (values,) in patches:
            values /= np.float32(canvas.charge)
            if not self.box.wraps:
                values[: max(-x, 0)] = values[canvas.shape[0] - x :] = 0
                values[:, : max(-y, 0)] = values[:, canvas.shape[1] - y :] = 0
        return [_Charges(start, values.shape[2], backend.asarray(values)) for start, values in patches]

    def move(self, step: object, attractions: Sequence[Attraction], blocks: Sequence[MigratingRows]) -> None:
        def move_block(attraction: Attraction, charges: _Charges, near: BlockPoints, own: MigratingRows) -> None:
            arguments = attraction, charges, near.bins, near.order, near.owned, own["points"], own["velocities"]
            near.backend.launch("halftone.polish_dots", len(near.order), step, self.blur, *arguments)

        points = [block["points"] for block in blocks]
        corner = math.sqrt(2) * self.blur.longest_reach
        binned = with_ghosts(self.driver, self.partition, self.box, points, corner, self.bin_side)
        with self.driver.phase("polish"):
            self.driver.map(move_block, attractions, self.charges, binned, blocks)
