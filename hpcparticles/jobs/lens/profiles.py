"""Radial profiles about the middle of an image, and its Einstein radius."""

from __future__ import annotations

import math

import numpy as np

from hpcparticles.parallel.communicator import Communicator

PROFILES = ("radius", "sigma", "delta_sigma", "tangential_shear")
_FINE = 16  # thin rings in each ring of a profile, from which the mean within a radius is summed


class Rings:
    """One pixel wide, out to the nearest edge. Radii are in widths of a pixel."""

    def __init__(self, comm: Communicator, shape: tuple[int, int], aspect: float) -> None:
        x = (np.arange(shape[0]) - (shape[0] - 1) / 2)[comm.share(shape[0]), None]
        y = (np.arange(shape[1]) - (shape[1] - 1) / 2) * aspect
        radii, angles, step = np.hypot(x, y), 2 * np.arctan2(y, x), max(aspect, 1)
        self.comm, self.count = comm, max(int(min(shape[0], shape[1] * aspect) / 2 / step + 1e-9), 1)
        self.aspect = aspect
        self.thin = np.minimum(radii / step * _FINE, self.count * _FINE).astype(np.int64).ravel()
        self.cosines, self.sines = np.cos(angles) * (radii > 0), np.sin(angles)
        self.pixels, self.radii = self._sums(np.ones(radii.shape)), self._sums(radii)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return self.comm.sum(np.bincount(self.thin, values.ravel(), self.count * _FINE + 1)[:-1].astype(float))

    def _means(self, sums: np.ndarray) -> np.ndarray:
        return sums.reshape(-1, _FINE).sum(axis=1) / np.maximum(self.pixels.reshape(-1, _FINE).sum(axis=1), 1)

    def profiles(self, convergence: np.ndarray, shear_1: np.ndarray, shear_2: np.ndarray) -> tuple[np.ndarray, float]:
        """The rows of PROFILES, in units of the critical density, and the greatest radius with a mean convergence of 1.

        That is 0 if there is none, and NaN if the mean is still above 1 at the edge.
        """
        sums, tangential = self._sums(convergence), self._sums(-shear_1 * self.cosines - shear_2 * self.sines)
        within = (sums.cumsum() - sums / 2) / np.maximum(self.pixels.cumsum() - self.pixels / 2, 0.5)
        rows = [self._means(each) for each in (self.radii, sums, within * self.pixels - sums, tangential)]
        return np.array(rows), self._einstein_radius(sums.cumsum(), self.pixels.cumsum())

    def _einstein_radius(self, masses: np.ndarray, areas: np.ndarray) -> float:
        """As the area of the pixels within it, which is smoother than their distance."""
        excess = masses - areas
        if not (excess > 0).any() or excess[-1] > 0:
            return math.nan if excess[-1] > 0 else 0.0
        last = int(np.flatnonzero(excess > 0)[-1])
        area = areas[last] + (areas[last + 1] - areas[last]) * excess[last] / (excess[last] - excess[last + 1])
        return math.sqrt(area * self.aspect / math.pi)
