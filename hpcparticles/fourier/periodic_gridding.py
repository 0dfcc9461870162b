"""Moves values between points and a periodic mesh that is held in slabs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from hpcparticles.backend import Array, Backend
from hpcparticles.fourier.gridding import Dots
from hpcparticles.fourier.windows import Window, kaiser_bessel
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box

VOLUME_WINDOW = kaiser_bessel(8)  # that of the spectra
_CELL_NODES = {1: 16, 2: 4, 3: 5}  # by dimensions; the windows of a cell's points fit in the nearest cache
_LINE_BYTES, _SPARE_NODES = 64, 16


class _Nodes(NamedTuple):
    origin: np.ndarray
    strides: np.ndarray
    dims: int
    width: int
    degree: int


class Room(NamedTuple):
    """A patch, and the flat array that it lies in, with the spare nodes that the kernel's vectors run into."""

    patch: Patch
    numbers: Array
    strides: list[int]  # of the patch, in those numbers


class MeshPoints:
    """One block's points, sorted, and the patch of the mesh under them. Node 0 is at the box's lower corner.

    The patch of a block that is `alone` holds the whole mesh within a rim, so that it can serve as the slab.
    """

    def __init__(
        self, backend: Backend, points: Array, box: Box, mesh: tuple[int, ...], window: Window, alone: bool = False
    ) -> None:
        self.backend, self.window, self.mesh, dims = backend, window, mesh, len(mesh)
        in_nodes = (points - backend.asarray(box.lo)) * backend.asarray(mesh / box.size)
        if dims == 1:  # cells have two dimensions or three
            in_nodes = backend.xp.concatenate([in_nodes, backend.xp.zeros(in_nodes.shape)], axis=1)
        self.dots = Dots(backend, in_nodes, len(points), _CELL_NODES[dims])
        extent = Box(np.zeros(dims), np.array(mesh, float)) if alone else self.dots.extent
        first, last = (
            np.floor(corner[:dims] + 1 - window.width / 2 + nudge).astype(int)
            for corner, nudge in ((extent.lo, -1e-6), (extent.hi, 1e-6))
        )
        self.first, self.shape = tuple(first.tolist()), tuple((last - first + window.width).tolist())

    def zeros(self, dtype: DTypeLike) -> Room:
        """Rows and planes are an odd number of cache lines apart, so that they do not compete for the same sets."""
        per_line = _LINE_BYTES // np.dtype(dtype).itemsize
        row = (-(-(self.shape[-1] + _SPARE_NODES) // per_line) | 1) * per_line
        padded = (*(count | 1 for count in self.shape[:-1]), row)
        flat = self.backend.xp.zeros(math.prod(padded) + per_line, dtype)
        skipped = -flat.ctypes.data % _LINE_BYTES // flat.itemsize if isinstance(flat, np.ndarray) else 0
        flat = flat[skipped : skipped + math.prod(padded)]
        nodes = flat.reshape(padded)[tuple(map(slice, self.shape))]
        real = np.finfo(flat.dtype).dtype
        strides = [math.prod(padded[axis + 1 :]) * flat.itemsize // real.itemsize for axis in range(len(padded))]
        return Room(Patch(self.first, nodes), flat.view(real), strides)

    def _launch(self, room: Room, values: Array | None, spreads: bool) -> None:
        backend, width, dims, real = self.backend, self.window.width, len(self.mesh), room.numbers.dtype
        origin = np.pad(np.add(self.first, width / 2 - 1), (3 - dims, 0))
        nodes = _Nodes(origin, np.pad(room.strides, (3 - dims, 0)), dims, width, len(self.window.coefficients) - 1)
        coefficients = backend.asarray(self.window.coefficients, real)
        values = None if values is None else values.view(real)
        source, target = (values, room.numbers) if spreads else (room.numbers, values)
        if backend.workers(1, 1) == 1:
            run_sets = [backend.asarray([[0, self.dots.owned]], np.int32)]
        else:
            run_sets = self.dots.run_sets(width + 1 + 2 * _SPARE_NODES * (dims == 1))
        for runs in run_sets:
            backend.launch(
                f"fourier.grid_{real}", len(runs), nodes, coefficients, self.dots, runs, source, target, spreads
            )

    def spread(self, room: Room, values: Array | None) -> Patch:
        """None stands for real ones."""
        self._launch(room, values, True)
        return room.patch

    def interpolate(self, room: Room) -> Array:
        values = self.backend.xp.empty(self.dots.owned, room.patch.values.dtype)
        self._launch(room, values, False)
        return values

    def within_rim(self, patch: Patch) -> Array:
        return patch.values[tuple(slice(-first, count - first) for first, count in zip(self.first, self.mesh))]

    def rims(self, patch: Patch) -> Iterator[tuple[Array, Array]]:
        """Each side of the rim, and the nodes that it repeats."""
        for axis, (first, count) in enumerate(zip(self.first, self.mesh)):
            layers = patch.values.swapaxes(0, axis)
            yield layers[:-first], layers[count : count - first]
            yield layers[count - first :], layers[-first : len(layers) - count]


def spread_in_volume(driver: Driver, blocks: Sequence[Block], box: Box, bricks: Bricks) -> Array:
    """This rank's brick of the blocks' "mass"."""

    def spread(block: Block) -> Patch:
        points = MeshPoints(driver.backend, block.points, box, bricks.shape, VOLUME_WINDOW)
        return points.spread(points.zeros(float), block.private.get("mass"))

    brick, most = None, driver.comm.max(len(blocks))
    wave = 1 if driver.store else max(most, 1)
    for first in range(0, most, wave):
        filled = [block for block in blocks[first : first + wave] if block.owned]
        brick = bricks.add(driver.backend.map(spread, filled), brick)
    return bricks.add([]) if brick is None else brick
