"""The mesh on which a Kaiser-Bessel kernel gives the transform of the particles with next to no aliases."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from scipy.fft import next_fast_len

from hpcparticles.backend import Array
from hpcparticles.fourier.gridding import BlockPoints, MeshPatch
from hpcparticles.fourier.kernels import GriddingKernel, kaiser_bessel
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box


def oversampled(grid: Sequence[int], factor: float) -> tuple[int, ...]:
    """The one layer of a mesh in the plane stays one."""
    return tuple(next_fast_len(math.ceil(factor * size), True) if size > 1 else 1 for size in grid)


class ExactMesh(NamedTuple):
    oversampling: float
    width: int

    @property
    def kernel(self) -> GriddingKernel:
        return kaiser_bessel(self.width, self.oversampling)

    def shape(self, grid: Sequence[int]) -> tuple[int, ...]:
        return oversampled(grid, self.oversampling)

    def spread(self, driver: Driver, blocks: Sequence[Block], box: Box, bricks: Bricks) -> Array:
        """This rank's brick of the blocks' "mass"."""
        backend, dims = driver.backend, 3 if bricks.shape[2] > 1 else 2

        def spread_block(block: Block) -> Patch:
            in_nodes = (block.points - backend.asarray(box.lo)) * backend.asarray(bricks.shape / box.size)
            points = BlockPoints.in_nodes(backend, backend.asarray(in_nodes[:, :dims]), bricks.shape[:dims])
            patch = MeshPatch(points, self.kernel, float, dims)
            patch.spread(block.named_columns.get("mass"))
            return patch.as_patch() if dims == 3 else Patch((*patch.start, 0), patch.nodes[:, :, None])

        brick = None
        most = driver.comm.max(len(blocks))
        at_once = 1 if driver.store else max(most, 1)
        for first in range(0, most, at_once):
            filled = [block for block in blocks[first : first + at_once] if block.owned]
            brick = bricks.add(backend.map(spread_block, filled), brick)
        return bricks.add([]) if brick is None else brick


QUICK = ExactMesh(2.0, 8)  # its aliases are 2e-7 of the highest mode
COMPACT = ExactMesh(1.15, 12)  # 1e-5, in a fifth of the memory
