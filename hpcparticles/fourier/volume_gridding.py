"""Spreads the particles of the blocks onto a periodic mesh that is held in slabs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.fourier.windows import kaiser_bessel
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.slabs import Patch, Slabs
from hpcparticles.spatial.box import Box, bounding_box
from hpcparticles.spatial.cells import CellGrid, Cells

VOLUME_WINDOW = kaiser_bessel(8)  # as wide as the kernel's VOLUME_TAPS
_CELL_NODES = 8


class _Volume(NamedTuple):
    origin: np.ndarray
    inverse_spacing: np.ndarray
    shape: np.ndarray
    degree: int
    values: Array


def spread_in_volume(driver: Driver, blocks: Sequence[Block], box: Box, shape: tuple[int, ...]) -> Array:
    """This rank's slab of the blocks' "mass". Node 0 is at the box's lower corner."""
    backend, window, spacing = driver.backend, VOLUME_WINDOW, box.size / shape
    coefficients = backend.asarray(window.coefficients)

    def spread(block: Block) -> Patch:
        extent = bounding_box(backend, block.points)
        first, last = (
            np.floor((corner - box.lo) / spacing + nudge).astype(int)
            for corner, nudge in ((extent.lo, -1e-6), (extent.hi, 1e-6))
        )
        values = backend.xp.zeros(tuple((last - first + window.width).tolist()))
        volume = _Volume(box.lo + first * spacing, 1 / spacing, np.array(values.shape), len(coefficients) - 1, values)
        cells = Cells(backend, block.points, CellGrid.over(extent, _CELL_NODES * spacing.max()))
        arguments = volume, coefficients, cells.points, cells.order, block.private.get("mass")
        backend.launch("fourier.spread_in_volume", block.owned, *arguments, workers=backend.tuning.contended_workers)
        return Patch(tuple((first + 1 - window.width // 2).tolist()), values)

    slabs, slab, wave = Slabs(driver, shape), None, 1 if driver.shelf else max(driver.comm.max(len(blocks)), 1)
    for first in range(0, driver.comm.max(len(blocks)), wave):
        slab = slabs.add(backend.map(spread, [block for block in blocks[first : first + wave] if block.owned]), slab)
    return slabs.add([]) if slab is None else slab
