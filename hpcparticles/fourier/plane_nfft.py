"""The NFFT in two dimensions."""

from __future__ import annotations

import math

import numpy as np
from scipy.fft import next_fast_len

from hpcparticles.backend import Array
from hpcparticles.fourier.complex_gridding import ComplexGridding
from hpcparticles.fourier.gridding import Dots
from hpcparticles.fourier.slab_fft import SlabFFT
from hpcparticles.fourier.windows import Window
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.route import Route

_CELL_NODES = 16


class PlaneTransform:
    def __init__(self, driver: Driver, points: Array, modes: tuple[int, ...], window: Window, real: np.dtype) -> None:
        # The mesh has y as its first axis, so that the FFT leaves each rank with rows of the coefficients.
        shape = next_fast_len(2 * modes[1], True), next_fast_len(2 * modes[0], True)
        size = (
            (2 if driver.comm.size == 1 and not driver.asked_blocks else 3.5) * 2 * real.itemsize * shape[0] * shape[1]
        )
        driver.require_memory(size, f"an NFFT of {modes} modes", "use fewer modes or more nodes")
        driver.plan_blocks(0, size + 100 * driver.comm.sum(len(points)))
        arrays = driver.backend
        points = arrays.asarray(points[:, ::-1] - arrays.xp.floor(points[:, ::-1]))
        self.route = Route.by_position(
            driver, Partition.balance(driver.comm, arrays, driver.block_count, points), points
        )
        side = _CELL_NODES / math.sqrt(shape[0] * shape[1])
        blocks_of_dots = driver.map(lambda own: Dots(arrays, own, len(own), side), self.route.send(points))
        self._gridding = ComplexGridding(driver, window, shape, real, blocks_of_dots)
        self._fft = SlabFFT(driver, shape, shape, (modes[1], modes[0]))
        self.rows = self._fft.columns
        k_x, k_y = (np.arange(count) - count // 2 for count in modes)
        window_transform = np.outer(window.transform(k_x[self.rows] / shape[1]), window.transform(k_y / shape[0]))
        self._correction = arrays.asarray(1 / window_transform, real)

    def forward(self, coefficients: Array) -> Array:
        parts = self._gridding.from_mesh(lambda slab: self._fft.from_modes(coefficients, self._correction, slab))
        return self.route.back(parts, dtype=coefficients.dtype)

    def adjoint(self, values: Array) -> Array:
        return self._fft.to_modes(self._gridding.to_mesh(self.route.send(values)), self._correction)
