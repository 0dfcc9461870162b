"""Radial profiles about the middle of an image, and its Einstein radius."""

from __future__ import annotations

import functools
import math

import numpy as np

from hpcparticles.backend import Exports
from hpcparticles.jobs.lens.fields import corner_terms
from hpcparticles.parallel.driver import Driver

PROFILES = ("radius", "sigma", "delta_sigma", "tangential_shear")
_HEADERS = Exports("lens")
_FINE = 16  # thin rings in each ring of a profile, from which the mean within a radius is summed
_ROUNDING_IN_PIXELS = 1e-9


class Rings:
    """One pixel wide, out to the nearest edge. Radii are in widths of a pixel.

    Mass outside a ring adds nothing to its mean tangential shear, so the profiles hold whatever lies beyond the image.
    """

    def __init__(self, host: Driver, shape: tuple[int, int], aspect: float) -> None:
        self.host = host
        self.shape = shape
        self.aspect = aspect
        self.x = (np.arange(shape[0]) - (shape[0] - 1) / 2)[host.comm.share(shape[0])]
        self.y = (np.arange(shape[1]) - (shape[1] - 1) / 2) * aspect
        self.width = max(aspect, 1)
        self.count = max(int(min(shape[0], shape[1] * aspect) / 2 / self.width + _ROUNDING_IN_PIXELS), 1)

    def profiles(
        self, convergence: np.ndarray, shear_1: np.ndarray, shear_2: np.ndarray, sheet: float = 0
    ) -> tuple[np.ndarray, float]:
        """The rows of PROFILES, in units of the critical density, and the greatest radius with a mean convergence of 1.

        That is 0 if there is none, and NaN if the mean is still above 1 at the edge.
        `sheet` is the convergence outside the image.
        """
        sums = self._sums(convergence, shear_1, shear_2)
        if sheet:
            sums[_HEADERS.RING_TANGENTIAL] -= sheet * self._shear_of_cut_sheet
        pixels, masses = sums[_HEADERS.RING_PIXELS], sums[_HEADERS.RING_CONVERGENCE]
        mean_within = (masses.cumsum() - masses / 2) / np.maximum(pixels.cumsum() - pixels / 2, 0.5)
        excess = mean_within * pixels - masses
        thin = np.array([pixels, sums[_HEADERS.RING_RADII], masses, excess, sums[_HEADERS.RING_TANGENTIAL]])
        totals = thin.reshape(len(thin), -1, _FINE).sum(axis=2)
        return totals[1:] / np.maximum(totals[0], 1), self._einstein_radius(masses.cumsum(), pixels.cumsum())

    def _sums(self, convergence: np.ndarray, shear_1: np.ndarray, shear_2: np.ndarray) -> np.ndarray:
        """By column of RingColumn, and by thin ring."""
        sums = np.zeros((self.count * _FINE, _HEADERS.RING_COLUMNS))
        arguments = self.x, self.y, len(self.y), convergence, shear_1, shear_2, self.width / _FINE, len(sums), sums
        self.host.backend.launch("lens.sum_rings", len(self.x), *arguments, workers=1)
        return self.host.comm.sum(sums).T

    @functools.cached_property
    def _shear_of_cut_sheet(self) -> np.ndarray:
        """The tangential sums of a uniform image. They would be 0 if a ring's pixels lay evenly around it."""
        shear = np.zeros((2, len(self.x), len(self.y)))
        for across in (-1, 1):
            u = self.x[:, None] + across * self.shape[0] / 2
            # The two corners of a side are mirror images, in which γ₁ is odd and γ₂ even.
            first, second = corner_terms(u, self.y + len(self.y) * self.aspect / 2)[2:]
            shear[0] += across * (first + first[:, ::-1])
            shear[1] += across * (second - second[:, ::-1])
        return self._sums(shear[0], *shear)[_HEADERS.RING_TANGENTIAL]

    def _einstein_radius(self, masses: np.ndarray, areas: np.ndarray) -> float:
        """As the area of the pixels within it, which is smoother than their distance."""
        excess = masses - areas
        if excess[-1] > 0:
            return math.nan
        if not (excess > 0).any():
            return 0.0
        last = int(np.flatnonzero(excess > 0)[-1])
        area = areas[last] + (areas[last + 1] - areas[last]) * excess[last] / (excess[last] - excess[last + 1])
        return math.sqrt(area * self.aspect / math.pi)
