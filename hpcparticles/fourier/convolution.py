"""The field of charges on a mesh, by FFT."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike
from scipy.fft import next_fast_len

from hpcparticles.backend import Array
from hpcparticles.fourier.slab_fft import SlabFFT
from hpcparticles.parallel.driver import Driver

_CHUNK_NODES = 1 << 16
_LEAST_DISTANCE2 = 1e-100  # keeps the strength finite at the offset 0, which then gives no force
_CLOUD_NODES = 1.5  # σ of a Gaussian whose spectrum is 1.5e-5 at the highest frequency
_CLOUD_REACH = 5  # in σ, where it has fallen to 4e-6


class FieldConvolution:
    """Convolves slabs with the vector kernel offset × strength(|offset|²), with no wrap-around unless `periodic`.

    The two components are convolved apart: forming them from scalar sums would cancel most digits.
    `correction` scales each frequency along each axis; `margin` is how many nodes its effect reaches.
    A periodic strength must be 1 / |offset|² from a few nodes on, and a uniform charge then has no field.
    """

    def __init__(
        self,
        driver: Driver,
        shape: tuple[int, int],
        spacings: np.ndarray,
        strength: Callable[[Array], Array],
        dtype: DTypeLike,
        correction: Callable[[np.ndarray], np.ndarray] = np.ones_like,
        margin: int = 0,
        periodic: bool = False,
    ) -> None:
        self.driver = driver
        self.spacings = spacings
        self.dtype = dtype
        self.strength, self.correction = strength, correction
        self.periodic = periodic
        self.padded = shape
        if not periodic:
            self.padded = next_fast_len(2 * shape[0] + margin, True), next_fast_len(2 * shape[1] + margin, True)
        self._cloud = _CLOUD_NODES * float(spacings.max())
        self.fft = SlabFFT(driver, shape, self.padded)
        self._multipliers = [self.fft.packed(self._multiplier(axis)) for axis in range(2)]

    def _kernel(self, axis: int, x: Array, y: Array) -> Array:
        """If it is periodic, less the field of a Gaussian cloud, which leaves a short reach (Ewald's splitting)."""
        xp = self.driver.backend.xp
        distances2 = xp.maximum(x**2 + y**2, _LEAST_DISTANCE2)
        strength = self.strength(distances2)
        if self.periodic:
            strength += xp.expm1(distances2 / (-2 * self._cloud**2)) / distances2
        return (x, y)[axis] * strength

    def _image_shifts(self) -> list[tuple[float, ...]]:
        periods = self.spacings * self.padded
        reach = _CLOUD_REACH * self._cloud if self.periodic else 0
        counts = np.rint(reach / periods)
        return list(itertools.product(*(np.arange(-n, n + 1) * period for n, period in zip(counts, periods))))

    def _cloud_spectrum(self, axis: int, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """The imaginary part, at frequencies in cycles a node."""
        waves = 2 * np.pi * down[:, None] / self.spacings[0], 2 * np.pi * across / self.spacings[1]
        squares = np.maximum(waves[0] ** 2 + waves[1] ** 2, _LEAST_DISTANCE2)
        return -2 * np.pi / self.spacings.prod() * waves[axis] / squares * np.exp(-squares * self._cloud**2 / 2)

    def _multiplier(self, axis: int) -> Array:
        """The spectrum of one component, which is odd and so has only an imaginary part."""
        backend = self.driver.backend
        padded = self.padded
        nodes = [np.fft.fftfreq(count, 1 / count).round() for count in padded]
        x, y = (backend.asarray(each * spacing) for each, spacing in zip(nodes, self.spacings))
        x = x[self.driver.comm.share(padded[0]), None]
        kernel = backend.xp.zeros((len(x), len(y)), self.dtype)
        step = max(_CHUNK_NODES // len(y), 1)
        shifts = self._image_shifts()

        def fill(start: int) -> None:
            for dx, dy in shifts:
                kernel[start : start + step] += self._kernel(axis, x[start : start + step] + dx, y + dy)

        backend.map(fill, range(0, len(x), step))
        spectrum = SlabFFT(self.driver, padded, padded).forward(kernel)
        spectrum.real = 0
        down, across = np.fft.fftfreq(padded[0]), np.fft.rfftfreq(padded[1])[self.fft.columns]
        if self.periodic:
            spectrum += backend.asarray(1j * self._cloud_spectrum(axis, down, across), spectrum.dtype)
        spectrum *= backend.asarray(self.correction(down)[:, None] / padded[0], self.dtype)
        spectrum *= backend.asarray(self.correction(across) / padded[1], self.dtype)
        return spectrum

    def field(self, charges: Array) -> list[Array]:
        return self.fft.convolve_by_chunk(charges, self._multipliers)
