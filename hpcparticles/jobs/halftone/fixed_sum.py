"""The forces between moving dots, summed in fixed point.

The motion amplifies any difference in rounding. These sums do not depend on the order of their terms, so one seed gives
the same dots on any ranks, blocks and threads.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Exports
from hpcparticles.fourier.gridding import BlockPoints
from hpcparticles.jobs.halftone.force_sum import ForceSum
from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.partition import Partition

_HEADERS = Exports("halftone")


class _SplinePatch(NamedTuple):
    origin: Sequence[float] = (0, 0)
    inverse_spacing: Sequence[float] = (0, 0)
    start: tuple[int, ...] = (0, 0)
    shape: tuple[int, ...] = (0, 0)


class FixedPointSum(ForceSum):
    """For the direct sum, or the splitting with cubic B-splines."""

    def in_blocks(self, partition: Partition, points: Sequence[Array]) -> list[Array]:
        driver = self.driver
        blocks = self.with_ghosts(partition, points)
        patches = [_SplinePatch()] * len(blocks)
        fields: Sequence[Array | None] = [None] * len(blocks)
        if self.splitting:
            patches = [self._patch_under(dots) for dots in blocks]
            fields = self._mesh_fields(blocks, patches)
        with driver.phase("near field"):
            return list(driver.map(self._joined, blocks, patches, fields))

    def _patch_under(self, dots: BlockPoints) -> _SplinePatch:
        inverse = 1 / self.spacings
        first, last = (((corner - self.origin) * inverse).astype(int) for corner in (dots.extent.lo, dots.extent.hi))
        shape = last - first + _HEADERS.SPLINE_TAPS
        return _SplinePatch(self.origin.tolist(), inverse.tolist(), tuple((first - 1).tolist()), tuple(shape.tolist()))

    def _charges(self, dots: BlockPoints, patch: _SplinePatch) -> Patch:
        mesh = dots.backend.xp.zeros(patch.shape)
        for runs in dots.strips((_HEADERS.SPLINE_TAPS + 1) * self.spacing):
            arguments = patch, dots.points, dots.order, dots.owned, runs, mesh
            dots.backend.launch("halftone.spread_exactly", len(runs), *arguments)
        return Patch(patch.start, mesh)

    def _mesh_fields(self, blocks: Sequence[BlockPoints], patches: Sequence[_SplinePatch]) -> list[Array]:
        driver = self.driver
        with driver.phase("spread"):
            exact = Bricks.slabs(driver, self.slabs.shape, np.float64)
            charges = exact.add(driver.map(self._charges, blocks, patches)).astype(self.dtype, copy=False)
        with driver.phase("fft"):
            field = self.convolution.field(charges)
        with driver.phase("interpolate"):
            fields = [Patch(patch.start, driver.backend.xp.empty((2, *patch.shape), self.dtype)) for patch in patches]
            self.slabs.fetch(field, fields)
            return [each.values for each in fields]

    def _joined(self, dots: BlockPoints, patch: _SplinePatch, field: Array | None) -> Array:
        near = self._near_field(dots, f"u{self.dtype.itemsize}")
        forces = dots.backend.xp.empty((dots.owned, 2))
        arguments = patch, dots.points, dots.order, dots.owned, near, self.cutoff, field, forces
        dots.backend.launch(f"halftone.join_fields_{self.dtype.name}", len(dots.order), *arguments)
        return forces
