"""The field of charges on a mesh, by FFT."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike
from scipy.fft import next_fast_len

from hpcparticles.backend import Array
from hpcparticles.fourier.slab_fft import SlabFFT
from hpcparticles.parallel.driver import Driver

_CHUNK_NODES = 1 << 16
_LEAST_DISTANCE2 = 1e-100  # keeps the strength finite at the offset 0, which then gives no force


class FieldConvolution:
    """Convolves slabs with the vector kernel offset × strength(|offset|²), with no wrap-around.

    The two components are convolved apart: forming them from scalar sums would cancel most digits.
    `correction` scales each frequency along each axis; `margin` is how many nodes its effect reaches.
    """

    def __init__(
        self,
        driver: Driver,
        shape: tuple[int, int],
        spacing: float,
        strength: Callable[[Array], Array],
        dtype: DTypeLike,
        correction: Callable[[np.ndarray], np.ndarray] = np.ones_like,
        margin: int = 0,
    ) -> None:
        self.driver = driver
        self.spacing = spacing
        self.dtype = dtype
        self.strength, self.correction = strength, correction
        self.padded = next_fast_len(2 * shape[0] + margin, True), next_fast_len(2 * shape[1] + margin, True)
        self.fft = SlabFFT(driver, shape, self.padded)
        self._multipliers = [self._multiplier(axis) for axis in range(2)]

    def _multiplier(self, axis: int) -> Array:
        """The spectrum of one component, which is odd and so has only an imaginary part."""
        backend = self.driver.backend
        padded = self.padded
        x, y = (backend.asarray(np.fft.fftfreq(count, 1 / count).round() * self.spacing) for count in padded)
        x = x[self.driver.comm.share(padded[0]), None]
        kernel = backend.xp.empty((len(x), len(y)), self.dtype)
        step = max(_CHUNK_NODES // len(y), 1)

        def fill(start: int) -> None:
            offsets = x[start : start + step], y
            distances2 = backend.xp.maximum(offsets[0] ** 2 + y**2, _LEAST_DISTANCE2)
            kernel[start : start + step] = offsets[axis] * self.strength(distances2)

        backend.map(fill, range(0, len(x), step))
        spectrum = SlabFFT(self.driver, padded, padded).forward(kernel)
        spectrum.real = 0
        down, across = np.fft.fftfreq(padded[0]), np.fft.rfftfreq(padded[1])[self.fft.columns]
        spectrum *= backend.asarray(self.correction(down)[:, None] / padded[0], self.dtype)
        spectrum *= backend.asarray(self.correction(across) / padded[1], self.dtype)
        return spectrum

    def field(self, charges: Array) -> list[Array]:
        return self.fft.convolve(charges, self._multipliers)
