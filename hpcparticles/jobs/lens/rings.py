"""Radial profiles about the middle of images, their Einstein radii, and their stack."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import CpuBackend, Exports
from hpcparticles.jobs.lens.fields import Maps, corner_terms
from hpcparticles.jobs.profiles.shells import Shells, ratio
from hpcparticles.jobs.profiles.stacking import Stack
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver

PROFILES = ("radius", "sigma", "delta_sigma", "tangential_shear")
_HEADERS = Exports("lens")
_FINE = 16  # thin rings in each ring of a profile, from which the mean within a radius is summed
_ROUNDING_IN_PIXELS = 1e-9
_MOST_KEPT_PIXELS = 1 << 20  # of an image whose rings are kept for the next call


class _ThinRings(NamedTuple):
    """Of one rank's rows."""

    x: np.ndarray
    y: np.ndarray
    numbers: np.ndarray  # of each pixel's ring
    pixels: np.ndarray  # in each ring
    radii: np.ndarray  # their sum


@functools.lru_cache(maxsize=2)
def _thin_rings(shape: tuple[int, int], aspect: float, first_row: int, stop_row: int, count: int) -> _ThinRings:
    x = np.arange(first_row, stop_row) - (shape[0] - 1) / 2
    y = (np.arange(shape[1]) - (shape[1] - 1) / 2) * aspect
    radii2, host = np.add.outer(x * x, y * y).ravel(), CpuBackend()
    shells = Shells.of(host, np.arange(count + 1) * (max(aspect, 1) / _FINE))
    numbers = shells.numbers(host, radii2)
    sums = (np.bincount(numbers, weights, count + 1)[:-1].astype(float) for weights in (None, np.sqrt(radii2)))
    return _ThinRings(x, y, numbers, *sums)


class Rings:
    """One pixel wide, out to the nearest edge. Radii are in widths of a pixel.

    Mass outside a ring adds nothing to its mean tangential shear, so the profiles hold whatever lies beyond the image.
    """

    def __init__(self, host: Driver, shape: tuple[int, int], aspect: float) -> None:
        self.host, self.shape, self.aspect = host, shape, aspect
        self.count = max(int(min(shape[0], shape[1] * aspect) / 2 / max(aspect, 1) + _ROUNDING_IN_PIXELS), 1)
        rows = host.comm.share(shape[0])
        find = _thin_rings if math.prod(shape) <= _MOST_KEPT_PIXELS else _thin_rings.__wrapped__
        self.thin = find(shape, aspect, rows.start, rows.stop, self.count * _FINE)
        self.pixels, self.radii = host.comm.sum(np.array([self.thin.pixels, self.thin.radii]))

    def profiles(self, maps: Maps, sheets: np.ndarray | None, inert: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By image: the rows of PROFILES, in units of the critical density, and the Einstein radius.

        `sheets` has the convergence outside each image, and `inert` that part of its own which deflects nothing.
        """
        sums, pixels = self._sums(maps), self.pixels
        masses, tangential = sums[..., _HEADERS.RING_CONVERGENCE], sums[..., _HEADERS.RING_TANGENTIAL]
        if sheets is not None and sheets.any():
            tangential = tangential - sheets[:, None] * self._shear_of_cut_sheet
        within = masses.cumsum(axis=1)
        mean_within = (within - masses / 2) / np.maximum(pixels.cumsum() - pixels / 2, 0.5)
        thin = np.stack(np.broadcast_arrays(self.radii, masses, mean_within * pixels - masses, tangential), axis=1)
        totals = thin.reshape(len(thin), len(PROFILES), -1, _FINE).sum(axis=3)
        means = ratio(totals, pixels.reshape(-1, _FINE).sum(axis=1))
        means[:, PROFILES.index("delta_sigma"), 0] = np.nan  # the image does not resolve what lies within that ring
        return means, self._einstein_radii(within - np.outer(inert, pixels.cumsum()), pixels.cumsum())

    def _sums(self, maps: Maps) -> np.ndarray:
        """By image, by thin ring and by RingSum."""
        thin, images = self.thin, len(maps.convergence)
        sums = np.zeros((images, len(self.pixels), _HEADERS.RING_SUMS))
        self.host.backend.launch("lens.sum_rings", images, maps, thin.x, thin.y, thin.numbers, len(self.pixels), sums)
        return self.host.comm.sum(sums)

    @functools.cached_property
    def _shear_of_cut_sheet(self) -> np.ndarray:
        """The tangential sums of a uniform image. They would be 0 if a ring's pixels lay evenly around it."""
        x, y = self.thin.x, self.thin.y
        shear_1, shear_2 = np.zeros((2, 1, len(x), len(y)))
        for across in (-1, 1):
            u = x[:, None] + across * self.shape[0] / 2
            # The two corners of a side are mirror images, in which γ₁ is odd and γ₂ even.
            first, second = corner_terms(u, y + len(y) * self.aspect / 2)[2:]
            shear_1 += across * (first + first[:, ::-1])
            shear_2 += across * (second - second[:, ::-1])
        return self._sums(Maps(shear_1, shear_1, shear_1, shear_1, shear_2))[0, :, _HEADERS.RING_TANGENTIAL]

    def _einstein_radii(self, masses: np.ndarray, areas: np.ndarray) -> np.ndarray:
        """The greatest radius with a mean convergence of 1: 0 if there is none, and NaN if it lies past the edge.

        It is found from the area of the pixels within it, which is smoother than their distance.
        """
        excess = masses - areas
        radii = np.where(excess[:, -1] > 0, np.nan, 0.0)
        images = np.flatnonzero((excess > 0).any(axis=1) & (radii == 0))
        last = len(areas) - 1 - (excess[images, ::-1] > 0).argmax(axis=1)
        above, below = excess[images, last], excess[images, last + 1]
        area = areas[last] + (areas[last + 1] - areas[last]) * above / (above - below)
        radii[images] = np.sqrt(area * self.aspect / math.pi)
        return radii


def stacked(comm: Communicator, profiles: np.ndarray) -> dict[str, np.ndarray]:
    """Over the images of all ranks. A ring that one of them lacks is NaN, since the others are no fair sample."""
    stack = Stack.of(comm, profiles)
    means, errors = np.where(stack.counts == comm.sum(len(profiles)), [stack.mean, stack.error], np.nan)
    return dict(zip(PROFILES, means)) | {f"{name}_error": error for name, error in zip(PROFILES[1:], errors[1:])}
