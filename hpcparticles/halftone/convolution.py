"""The field of charges on a mesh, by FFT."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from hpcparticles.backend import Array
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.fft import SlabFFT

_CHUNK_NODES = 1 << 18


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
        dtype: Any,
        correction: Callable[[np.ndarray], np.ndarray] = np.ones_like,
        margin: int = 0,
    ) -> None:
        self.driver, self.spacing, self.strength, self.dtype, self.correction = (
            driver,
            spacing,
            strength,
            dtype,
            correction,
        )
        self.padded = next_fast_len(2 * shape[0] + margin, True), next_fast_len(2 * shape[1] + margin, True)
        self.fft = SlabFFT(driver, shape, self.padded, real=True)

    def multipliers(self) -> Iterator[Array]:
        """The spectrum of each component, which is odd and so has only an imaginary part."""
        backend, padded = self.driver.backend, self.padded
        x, y = (backend.asarray(np.fft.fftfreq(count, 1 / count).round() * self.spacing) for count in padded)
        x = x[self.driver.comm.share(padded[0]), None]
        scales = (
            self.correction(np.fft.fftfreq(padded[0])),
            self.correction(np.fft.rfftfreq(padded[1])[self.fft.columns]),
        )
        for axis in range(2):
            kernel, step = backend.xp.empty((len(x), len(y)), self.dtype), max(_CHUNK_NODES // len(y), 1)
            for start in range(0, len(x), step):
                offsets = x[start : start + step], y
                kernel[start : start + step] = offsets[axis] * self.strength(
                    backend.xp.maximum(offsets[0] ** 2 + y**2, 1e-100)
                )
            spectrum = SlabFFT(self.driver, padded, padded, real=True).forward(kernel)
            del kernel
            spectrum.real = 0
            spectrum *= backend.asarray(scales[0][:, None] / padded[0], self.dtype)
            spectrum *= backend.asarray(scales[1] / padded[1], self.dtype)
            yield spectrum

    def field(self, charges: Array, multipliers: Any) -> list[Array]:
        spectrum = self.fft.forward(charges)
        return [self.fft.backward(spectrum * multiplier) for multiplier in multipliers]
