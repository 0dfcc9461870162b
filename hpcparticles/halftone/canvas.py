"""The image at the resolution that its dots can show, its pull on them, and their first positions."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from hpcparticles.backend import Array, CpuBackend, to_host
from hpcparticles.errors import InputError
from hpcparticles.halftone.convolution import FieldConvolution
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.intake import real_array
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.slabs import Patch, Slabs
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.curves import curve_keys

_MOST_PIXELS_PER_DOT = 64


class Attraction(NamedTuple):
    origin: np.ndarray
    shape: tuple[int, ...]
    values: Array


def darkness_of(image: Any) -> np.ndarray:
    """By row and column, from gray values between 0 and 1, or from unsigned integers that span their type."""
    gray = to_host(real_array(image, "image"))
    if gray.ndim != 2 or not gray.size:
        raise InputError(f"image must be an array of gray values with rows and columns, not of shape {gray.shape}")
    white = np.iinfo(gray.dtype).max if gray.dtype.kind == "u" and gray.itemsize <= 2 else 1
    if not (gray.min() >= 0 and gray.max() <= white * (1 + 1e-6)):
        raise InputError(
            f"image values must lie between 0 (black) and 1 (white), not from {gray.min()} to {gray.max()}"
        )
    darkness = np.divide(gray, -white, dtype=np.float32)
    darkness += 1
    return np.maximum(darkness, 0, out=darkness)


class Canvas:
    """Lengths are in its own pixels, and `darkness` is indexed [x, y] and peaks at 1."""

    def __init__(self, darkness: np.ndarray, dots: int) -> None:
        height, width = darkness.shape
        closest_spacing = math.sqrt(darkness.sum(dtype=float) / darkness.max() / dots)
        shrink = max(closest_spacing / 2, math.sqrt(darkness.size / (_MOST_PIXELS_PER_DOT * dots + (1 << 20))))
        if closest_spacing < 0.75 and shrink < 1:
            grow = min(round(1 / closest_spacing + 0.2), math.floor(1 / shrink))
            darkness = darkness.repeat(grow, axis=0).repeat(grow, axis=1)
        elif shrink >= 2:
            size = max(round(width / shrink), 1), max(round(height / shrink), 1)
            darkness = np.asarray(Image.fromarray(darkness).resize(size, Image.Resampling.BOX))
        self.darkness = np.ascontiguousarray(darkness.T / darkness.max())
        self.box = Box(np.zeros(2), np.array(self.darkness.shape, float))
        self.scale = np.array([width, height]) / self.box.size  # image pixels in one of the canvas
        total = self.darkness.sum(dtype=float)
        self.dots, self.charge = dots, total / dots
        self.crowding = float(np.square(self.darkness).sum(dtype=float) * self.darkness.size / total**2)

    def first_positions(self, rows: slice, seed: int) -> np.ndarray:
        """Dot i falls at random in the i-th equal share of darkness along a Hilbert curve.

        That is in proportion to darkness, yet without the clumps that the dots would take long to dissolve.
        """
        host = CpuBackend()
        pixels = np.argwhere(self.darkness > 0).astype(float, order="C")
        side = 1 << int(self.box.size.max() - 1).bit_length()
        order = np.argsort(curve_keys(host, pixels + 0.5, Box(np.zeros(2), np.full(2, float(side))), "hilbert"))
        running = np.cumsum(self.darkness[self.darkness > 0][order], dtype=float)
        ids = np.arange(rows.start, rows.stop)
        numbers = host.uniform(seed, 0, ids, 3)
        chosen = np.minimum(np.searchsorted(running, (ids + numbers[:, 0]) * (running[-1] / self.dots)), len(order) - 1)
        return pixels[order[chosen]] + numbers[:, 1:]

    def attraction(self, driver: Driver, partition: Partition) -> list[Attraction]:
        """The pull on each local block's region, at pixel centers, with one more pixel all round."""
        backend = driver.backend
        shape = self.darkness.shape[0] + 2, self.darkness.shape[1] + 2
        convolution = FieldConvolution(driver, shape, 1, lambda distance2: -1 / distance2, np.float32)
        charges = backend.asarray(np.pad(self.darkness, 1)[driver.comm.share(shape[0])])
        field = convolution.field(charges, convolution.multipliers())
        patches = []
        for region in (partition.region(block, self.box) for block in driver.local_blocks):
            first, last = (np.floor(corner + 0.5).astype(int) for corner in (region.lo, region.hi))
            patches.append(
                Patch(tuple(first.tolist()), backend.xp.empty((2, *(last + 2 - first).tolist()), np.float32))
            )
        Slabs(driver, shape, np.float32).fetch(field, patches)
        return [Attraction(np.array(patch.start) - 0.5, patch.values.shape[1:], patch.values) for patch in patches]
