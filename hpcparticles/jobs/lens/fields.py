"""Deflection and shear from the convergence, by FFT."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from hpcparticles.backend import Array, to_host
from hpcparticles.fourier.slab_fft import SlabFFT
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver

_MOST_KEPT_BYTES = 160 << 20  # the transforms for an isolated image of 1024²
_ODD_IN_Y = (False, True, False, True)  # of α_x, α_y, γ₁ and γ₂
_kept: dict[tuple[object, ...], list[np.ndarray]] = {}  # the last transforms, which a series of images reuses


class Maps(NamedTuple):
    """See maps.h."""

    convergence: np.ndarray
    deflection_x: np.ndarray
    deflection_y: np.ndarray
    shear_1: np.ndarray
    shear_2: np.ndarray

    @property
    def rows(self) -> int:
        return self.convergence.shape[1]

    @property
    def columns(self) -> int:
        return self.convergence.shape[2]


def mean_convergence(comm: Communicator, rows: np.ndarray) -> np.ndarray:
    """Of each image, from this rank's rows. That of a periodic one deflects nothing, and so magnifies nothing."""
    return comm.sum(rows.sum(axis=(1, 2))) / comm.sum(math.prod(rows.shape[1:]))


def corner_terms(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """α_x, α_y, γ₁ and γ₂, on a first axis, at the offsets u and v from a corner. Neither offset may be 0.

    The field of a rectangle of unit convergence is the sum of these for its lower left and upper right corners, less
    those for the other two.
    """
    logarithm = np.log(u * u + v * v) / 2
    from_x = np.arctan(v / u)
    from_y = np.arctan(u / v)
    return np.array([v * logarithm + u * from_x, u * logarithm + v * from_y, (from_x - from_y) / 2, logarithm]) / np.pi


class LensSolver:
    """For images of one shape, whose pixels are `aspect` times as high as wide. Deflections come in their widths."""

    def __init__(self, driver: Driver, shape: tuple[int, int], aspect: float, periodic: bool) -> None:
        self.driver, self.backend = driver, driver.backend
        padded = shape if periodic else (next_fast_len(2 * shape[0], True), next_fast_len(2 * shape[1], True))
        self.fft = SlabFFT(driver, shape, padded)
        key = padded, aspect, periodic, driver.comm.rank, driver.comm.size
        spectra = _kept.get(key, [])
        if driver.comm.any(not spectra):
            _kept.clear()
            spectra = self._periodic_spectra(aspect) if periodic else self._isolated_spectra(aspect)
            for each in spectra:
                each /= math.prod(padded)
            if sum(each.nbytes for each in spectra) <= _MOST_KEPT_BYTES:
                _kept[key] = list(map(to_host, spectra))
        self._multipliers = [self.backend.asarray(each) for each in spectra]

    def _isolated_spectra(self, aspect: float) -> list[Array]:
        """Of the field of one pixel, which is computed for offsets y from 0 up, and mirrored."""
        padded = self.fft.padded
        x, y = (np.fft.fftfreq(count, 1 / count).round().astype(int) for count in padded)
        x = x[self.driver.comm.share(len(x)), None]
        heights = (np.arange(np.abs(y).max() + 2) - 0.5) * aspect
        upward = np.diff(corner_terms(x + 0.5, heights) - corner_terms(x - 0.5, heights))
        whole, spectra = SlabFFT(self.driver, padded, padded), []
        for half, is_odd in zip(upward, _ODD_IN_Y):
            kernel = half[:, np.abs(y)]
            if is_odd:
                kernel *= np.sign(y)
            spectra.append(whole.forward(self.backend.asarray(kernel)))
        return spectra

    def _periodic_spectra(self, aspect: float) -> list[Array]:
        """The mean convergence deflects nothing. An odd derivative has no Nyquist mode."""
        rows, columns = self.fft.shape
        down = np.fft.fftfreq(rows)[:, None]
        across = np.fft.rfftfreq(columns)[self.fft.columns]
        kx = 2 * np.pi * down
        ky = 2 * np.pi * across / aspect
        inverse = 1 / np.where((kx == 0) & (ky == 0), np.inf, kx**2 + ky**2)
        odd_x = np.where(np.abs(down) < 0.5, kx, 0)
        odd_y = np.where(across < 0.5, ky, 0)
        factors = -2j * odd_x, -2j * odd_y, kx**2 - ky**2, 2 * odd_x * odd_y
        return [self.backend.asarray(factor * inverse, complex) for factor in factors]

    def fields(self, convergence: np.ndarray) -> list[np.ndarray]:
        """Of this rank's rows of each image: α_x, α_y, γ₁ and γ₂. Several images must be whole."""
        images = self.backend.asarray(convergence)
        if len(images) == 1:
            return [to_host(each)[None] for each in self.fft.convolve(images[0], self._multipliers)]
        (rows, columns), padded, fft = self.fft.shape, self.fft.padded, self.backend.fft
        spectra = fft("fft", fft("rfft", images, n=padded[1], axis=2), n=padded[0], axis=1, overwrite_x=True)
        fields = self.backend.xp.empty((len(self._multipliers), *images.shape))
        for number, multiplier in enumerate(self._multipliers):
            half_done = fft("ifft", spectra * multiplier, axis=1, norm="forward", overwrite_x=True)
            fields[number] = fft("irfft", half_done[:, :rows], n=padded[1], axis=2, norm="forward")[:, :, :columns]
        return list(to_host(fields))
