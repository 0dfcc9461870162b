"""Spreads the mass of particles to the mesh of a periodic box, for the spectra."""

from __future__ import annotations

from collections.abc import Sequence

from hpcparticles.backend import Array
from hpcparticles.fourier.gridding import BlockPoints, MeshPatch
from hpcparticles.fourier.kernels import kaiser_bessel
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box

VOLUME_WINDOW = kaiser_bessel(8, 2.0)


def spread_in_volume(driver: Driver, blocks: Sequence[Block], box: Box, bricks: Bricks) -> Array:
    """This rank's brick of the blocks' "mass"."""
    backend = driver.backend

    def spread(block: Block) -> Patch:
        in_nodes = (block.points - backend.asarray(box.lo)) * backend.asarray(bricks.shape / box.size)
        patch = MeshPatch(BlockPoints.in_nodes(backend, in_nodes, bricks.shape), VOLUME_WINDOW, float, 3)
        patch.spread(block.named_columns.get("mass"))
        return patch.as_patch()

    brick, most = None, driver.comm.max(len(blocks))
    wave = 1 if driver.store else max(most, 1)
    for first in range(0, most, wave):
        filled = [block for block in blocks[first : first + wave] if block.owned]
        brick = bricks.add(driver.backend.map(spread, filled), brick)
    return bricks.add([]) if brick is None else brick
