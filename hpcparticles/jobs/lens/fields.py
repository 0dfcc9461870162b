"""Deflection and shear from the convergence, by FFT."""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy.fft import next_fast_len

from hpcparticles.backend import Array, to_host
from hpcparticles.fourier.slab_fft import SlabFFT
from hpcparticles.parallel.driver import Driver


def _pixel_integrals(x: np.ndarray, y: np.ndarray, aspect: float) -> list[np.ndarray]:
    """α_x, α_y, γ₁ and γ₂ at these offsets from a pixel of unit convergence, with sides 1 and `aspect`.

    Each is a sum over the pixel's corners. No corner lies on an axis, since the offsets are whole pixels.
    """
    sums = [np.zeros((len(x), len(y))) for _ in range(4)]
    for across, up in itertools.product((-1, 1), repeat=2):
        u, v = (x + across / 2)[:, None], (y + up / 2) * aspect
        logarithm, from_x, from_y = np.log(u * u + v * v) / 2, np.arctan(v / u), np.arctan(u / v)
        for total, term in zip(
            sums, (v * logarithm + u * from_x, u * logarithm + v * from_y, (from_x - from_y) / 2, logarithm)
        ):
            total += across * up / np.pi * term
    return sums


class LensSolver:
    """For images of one shape. Deflections come in widths of a pixel."""

    def __init__(self, driver: Driver, shape: tuple[int, int], aspect: float, periodic: bool) -> None:
        self.driver, self.backend = driver, driver.backend
        padded = shape if periodic else (next_fast_len(2 * shape[0], True), next_fast_len(2 * shape[1], True))
        self.fft = SlabFFT(driver, shape, padded)
        spectra = self._periodic_spectra(aspect) if periodic else self._isolated_spectra(aspect)
        self._multipliers = [each / math.prod(padded) for each in spectra]

    def _isolated_spectra(self, aspect: float) -> list[Array]:
        padded = self.fft.padded
        x, y = (np.fft.fftfreq(count, 1 / count).round() for count in padded)
        whole, kernels = (
            SlabFFT(self.driver, padded, padded),
            _pixel_integrals(x[self.driver.comm.share(len(x))], y, aspect),
        )
        return [whole.forward(self.backend.asarray(kernel)) for kernel in kernels]

    def _periodic_spectra(self, aspect: float) -> list[Array]:
        """The mean convergence deflects nothing. An odd derivative has no Nyquist mode."""
        rows, columns = self.fft.shape
        down, across = np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns)[self.fft.columns]
        kx, ky = 2 * np.pi * down, 2 * np.pi * across / aspect
        inverse = 1 / np.where((kx == 0) & (ky == 0), np.inf, kx**2 + ky**2)
        odd_x, odd_y = kx * (np.abs(down) < 0.5), ky * (across < 0.5)
        factors = -2j * odd_x, -2j * odd_y, kx**2 - ky**2, 2 * odd_x * odd_y
        return [self.backend.asarray(factor * inverse, complex) for factor in factors]

    def fields(self, convergence: np.ndarray) -> list[np.ndarray]:
        """Of this rank's rows: α_x, α_y, γ₁ and γ₂."""
        return [to_host(each) for each in self.fft.convolve(self.backend.asarray(convergence), self._multipliers)]
