"""Moves values between points and a periodic mesh in three dimensions that is held in slabs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.fourier.windows import MOST_TAPS, Window, kaiser_bessel
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.slabs import Patch, Slabs
from hpcparticles.spatial.box import Box, bounding_box
from hpcparticles.spatial.cells import CellGrid, Cells
from hpcparticles.spatial.points import SortedPoints

VOLUME_WINDOW = kaiser_bessel(8)  # that of the spectra
_CELL_NODES = 8


class _Volume(NamedTuple):
    origin: np.ndarray
    inverse_spacing: np.ndarray
    shape: tuple[int, ...]
    widths: np.ndarray
    degree: int
    parts: int
    values: Array


class _PointValues(NamedTuple):
    points: SortedPoints
    order: Array
    sources: Array | None
    targets: Array | None


class VolumePoints:
    """One block's points, sorted, and the part of the mesh under them. Node 0 is at the box's lower corner.

    An axis of one node is none of the transform's.
    """

    def __init__(self, backend: Backend, points: Array, box: Box, shape: tuple[int, ...], window: Window) -> None:
        self.backend, self.count, self.spacing = backend, len(points), box.size / shape
        self.widths, self.coefficients = (
            np.where(np.equal(shape, 1), 1, window.width),
            backend.asarray(window.coefficients),
        )
        extent, offsets = bounding_box(backend, points), (self.widths > 1) * (1 - window.width / 2)
        first, last = (
            np.floor((corner - box.lo) / self.spacing + offsets + nudge * (self.widths > 1)).astype(int)
            for corner, nudge in ((extent.lo, -1e-6), (extent.hi, 1e-6))
        )
        self.first, self.origin = tuple(first.tolist()), box.lo + (first - offsets) * self.spacing
        self.shape = tuple((last - first + self.widths).tolist())
        self.cells = Cells(backend, points, CellGrid.over(extent, _CELL_NODES * self.spacing[self.widths > 1].max()))

    def zeros(self, dtype: type) -> tuple[Array, Patch]:
        """Room for the kernel, whose vectors run past the last node, and the patch within it."""
        room = self.backend.xp.zeros(math.prod(self.shape) + MOST_TAPS, dtype)
        return room, Patch(self.first, room[:-MOST_TAPS].reshape(self.shape))

    def _launch(self, room: Array, sources: Array | None, targets: Array | None, workers: int | None) -> None:
        degree, parts = len(self.coefficients) - 1, room.itemsize // 8
        volume = _Volume(self.origin, 1 / self.spacing, self.shape, self.widths, degree, parts, room.view(float))
        values = _PointValues(self.cells.points, self.cells.order, sources, targets)
        self.backend.launch("fourier.grid_in_volume", self.count, volume, self.coefficients, values, workers=workers)

    def spread(self, values: Array | None) -> Patch:
        """None stands for real ones."""
        room, patch = self.zeros(complex if values is not None and values.dtype.kind == "c" else float)
        self._launch(room, None if values is None else values.view(float), None, self.backend.tuning.contended_workers)
        return patch

    def interpolate(self, room: Array) -> Array:
        values = self.backend.xp.empty(self.count, room.dtype)
        self._launch(room, None, values.view(float), None)
        return values


def spread_in_volume(driver: Driver, blocks: Sequence[Block], box: Box, shape: tuple[int, ...]) -> Array:
    """This rank's slab of the blocks' "mass"."""

    def spread(block: Block) -> Patch:
        return VolumePoints(driver.backend, block.points, box, shape, VOLUME_WINDOW).spread(block.private.get("mass"))

    slabs, slab, wave = Slabs(driver, shape), None, 1 if driver.shelf else max(driver.comm.max(len(blocks)), 1)
    for first in range(0, driver.comm.max(len(blocks)), wave):
        slab = slabs.add(
            driver.backend.map(spread, [block for block in blocks[first : first + wave] if block.owned]), slab
        )
    return slabs.add([]) if slab is None else slab
