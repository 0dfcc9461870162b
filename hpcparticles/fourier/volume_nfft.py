"""The NFFT in three dimensions, and in one as a volume that is one node across. It works in double precision."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import cast

import numpy as np
from scipy.fft import next_fast_len

from hpcparticles.backend import Array
from hpcparticles.fourier.volume_gridding import VolumePoints
from hpcparticles.fourier.windows import Window
from hpcparticles.parallel.communicator import Message, even_bounds
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.need import bytes_of
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.route import Route
from hpcparticles.parallel.slabs import Patch, Slabs
from hpcparticles.spatial.box import Box


class VolumeTransform:
    """The mesh's axes are y, x and z, so that the FFT leaves each rank with rows of the coefficients."""

    def __init__(self, driver: Driver, points: Array, modes: tuple[int, ...], window: Window) -> None:
        self.driver, self.backend, backend, comm = driver, driver.backend, driver.backend, driver.comm
        self.counts = (1, modes[0], 1) if len(modes) == 1 else (modes[1], modes[0], modes[2])
        self.mesh = tuple(
            next_fast_len(2 * count) if count > 1 or axis == 1 else 1 for axis, count in enumerate(self.counts)
        )
        size = 16 * math.prod(self.mesh) * bytes_of(slab=1, patches=1.3, half_done=0.5)
        driver.require_memory(size, f"an NFFT of {modes} modes", "use fewer modes or more nodes")
        driver.plan_blocks(comm.sum(len(points)), size, per_thread=True)
        placed = backend.xp.zeros((len(points), 3))
        for axis, source in {1: 0}.items() if len(modes) == 1 else enumerate((1, 0, 2)):
            if self.mesh[axis] > 1:
                placed[:, axis] = points[:, source] - backend.xp.floor(points[:, source])
        self.route = Route.by_position(driver, Partition.balance(comm, backend, driver.block_count, placed), placed)
        cube = Box(np.zeros(3), np.ones(3))
        self.blocks = driver.map(
            lambda own: VolumePoints(backend, own, cube, self.mesh, window) if len(own) else None,
            self.route.send(placed),
        )
        self.slabs, self.rows = Slabs(driver, self.mesh, complex), comm.share(modes[0])
        waves = [np.arange(count) - count // 2 for count in self.counts]
        self.kept = [backend.asarray(each % size) for each, size in zip(waves, self.mesh)]
        y, x, z = (window.transform(each / size) if size > 1 else np.ones(1) for each, size in zip(waves, self.mesh))
        self.correction = backend.asarray(1 / (y[:, None, None] * x[self.rows, None] * z))

    def _transposed(self, array: Array, dealt: int, count: int) -> Array:
        """Deals out one of the first two axes, and collects the other."""
        runs = [
            (slice(None),) * dealt + (slice(*run),)
            for run in itertools.pairwise(even_bounds(count, self.driver.comm.size))
        ]
        arrived = self.driver.comm.deliver(
            self.backend, [Message(rank, None, [array[run]]) for rank, run in enumerate(runs)]
        )
        return (
            self.backend.xp.concatenate([each.arrays[0] for each in arrived], axis=1 - dealt)
            if arrived[1:]
            else arrived[0].arrays[0]
        )

    def _to_modes(self, array: Array, axis: int) -> Array:
        if array.size:
            array = self.backend.fft("ifft", array, axis=axis, norm="forward", overwrite_x=True)
        return self.backend.xp.take(array, self.kept[axis], axis=axis)

    def _to_nodes(self, array: Array, axis: int) -> Array:
        padded = self.backend.xp.zeros((*array.shape[:axis], self.mesh[axis], *array.shape[axis + 1 :]), complex)
        before, half, count = (slice(None),) * axis, self.counts[axis] // 2, self.counts[axis]
        padded[(*before, slice(count - half))] = array[(*before, slice(half, None))]
        padded[(*before, slice(self.mesh[axis] - half, None))] = array[(*before, slice(half))]
        return self.backend.fft("fft", padded, axis=axis, overwrite_x=True) if padded.size else padded

    def _by_planes(self, change: Callable[[Array], Array], source: Array, plane: tuple[int, ...]) -> Array:
        """A few at a time stay in the cache."""
        target = self.backend.xp.empty((len(source), *plane), complex)
        step = max(int(min(self.backend.tuning.cached_bytes / 64 / math.prod(self.mesh[1:]), len(source))), 1)

        def do(first: int) -> None:
            target[first : first + step] = change(source[first : first + step])

        self.backend.map(do, range(0, len(source), step))
        return target

    def forward(self, coefficients: Array) -> Array:
        own = (
            coefficients.reshape(len(coefficients), self.counts[0], self.counts[2]).transpose(1, 0, 2) * self.correction
        )
        half_done = self._transposed(self._to_nodes(own, 0), 0, self.mesh[0])
        slab = self._by_planes(lambda planes: self._to_nodes(self._to_nodes(planes, 1), 2), half_done, self.mesh[1:])
        rooms = {block: block.zeros(complex) for block in self.blocks if block}
        self.slabs.fetch([slab], [Patch(start, values[None]) for _, (start, values) in rooms.values()])
        nothing = self.backend.xp.empty(0, complex)
        parts = self.driver.map(lambda block: block.interpolate(rooms[block][0]) if block else nothing, self.blocks)
        return self.route.back(parts, dtype=complex)

    def adjoint(self, values: Array) -> Array:
        pairs = [pair for pair in zip(self.blocks, self.route.send(self.backend.asarray(values, complex))) if pair[0]]
        slab = self.slabs.add(self.backend.map(lambda pair: cast(VolumePoints, pair[0]).spread(pair[1]), pairs))
        half_done = self._by_planes(lambda planes: self._to_modes(self._to_modes(planes, 2), 1), slab, self.counts[1:])
        del slab
        modes = self._to_modes(self._transposed(half_done, 1, self.counts[1]), 0) * self.correction
        return modes.transpose(1, 0, 2)
