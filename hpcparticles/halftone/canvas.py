"""The image at the resolution that its dots can show, its pull on them, and their first positions."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from PIL import Image

from hpcparticles.backend import Array, CpuBackend
from hpcparticles.fourier.convolution import FieldConvolution
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.slabs import Patch, Slabs
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.curves import curve_keys

_MOST_PIXELS_PER_DOT = 64
_TILE = 16  # a power of two, so that the curve passes through each tile in one stretch
_CHUNK_DOTS = 1 << 14


class Attraction(NamedTuple):
    origin: np.ndarray
    shape: tuple[int, ...]
    values: Array


def _resampling(darkness: np.ndarray, dots: int) -> tuple[int, float]:
    """The factors by which the canvas is finer, and coarser, than the image."""
    closest_spacing = math.sqrt(darkness.sum(dtype=float) / darkness.max() / dots)
    shrink = max(closest_spacing / 2, math.sqrt(darkness.size / (_MOST_PIXELS_PER_DOT * dots + (1 << 20))))
    if closest_spacing < 0.75 and shrink < 1:
        return min(round(1 / closest_spacing + 0.2), math.floor(1 / shrink)), 1
    return 1, shrink if shrink >= 2 else 1


def planned_bytes(darkness: np.ndarray, dots: int, ranks: int) -> float:
    """The peak comes with the image, with the FFT of its pull, or with the steps. Every rank has the whole canvas."""
    grow, shrink = _resampling(darkness, dots)
    pixels = darkness.size * (grow / shrink) ** 2
    shared = max(75 * pixels + 95 * dots, 12 * pixels + 200 * dots)
    return max(10 * darkness.size * ranks, shared + (4 * pixels + darkness.size) * ranks)


def canvases(layers: list[np.ndarray], total: np.ndarray, counts: list[int]) -> tuple[list[Canvas], Canvas]:
    """One for each ink and one for all together, on the same pixels and with the same charge of a dot."""
    darkest = max(range(len(layers)), key=lambda ink: layers[ink].max()) if len(layers) > 1 else 0
    grow, shrink = _resampling(layers[darkest], counts[darkest])

    def resampled(darkness: np.ndarray) -> np.ndarray:
        if shrink > 1:
            size = max(round(darkness.shape[1] / shrink), 1), max(round(darkness.shape[0] / shrink), 1)
            return np.asarray(Image.fromarray(darkness).resize(size, Image.Resampling.BOX)).T
        return (darkness.repeat(grow, axis=0).repeat(grow, axis=1) if grow > 1 else darkness).T

    inks = list(map(resampled, layers))
    if len(inks) == 1:
        alone = Canvas(inks[0] / inks[0].max(), counts[0], total.shape)
        return [alone], alone
    charge = total.sum(dtype=float) / sum(counts) * inks[0].size / total.size
    inks = [ink * np.float32(count * charge / ink.sum(dtype=float)) for ink, count in zip(inks, counts)]
    together = np.sum(inks, axis=0)
    peak = max(mixed(ink, together).max() for ink in inks)
    return [Canvas(ink / peak, count, total.shape) for ink, count in zip(inks, counts)], Canvas(
        together / peak, sum(counts), total.shape
    )


def mixed(own: Array, together: Array) -> Array:
    """A dot of one ink feels this blend of the forces within its ink and of those among all."""
    return own if own is together else 0.6 * own + 0.4 * together


class Canvas:
    """Lengths are in its own pixels, and `darkness` is indexed [x, y]. What a dot feels of it peaks at 1."""

    def __init__(self, darkness: np.ndarray, dots: int, image_shape: tuple[int, ...]) -> None:
        self.darkness = np.ascontiguousarray(darkness)
        self.box = Box(np.zeros(2), np.array(self.darkness.shape, float))
        self.scale = np.array(image_shape[::-1]) / self.box.size  # image pixels in one of the canvas
        total = self.darkness.sum(dtype=float)
        self.dots, self.charge = dots, total / dots
        self.crowding = float(np.square(self.darkness).sum(dtype=float) * self.darkness.size / total**2)

    def first_positions(self, rows: slice, seed: int, ink: int, threads: int) -> np.ndarray:
        """Dot i falls at random in the i-th equal share of darkness along a Hilbert curve.

        That is in proportion to darkness, yet without the clumps that the dots would take long to dissolve.
        """
        sums = self.darkness
        for axis in (1, 0):
            sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], _TILE), axis)
        corners = _TILE * np.argwhere(sums > 0)
        order = np.argsort(self._curve_keys(corners))
        bounds = np.append(0, np.cumsum(sums[sums > 0][order], dtype=float))
        positions = np.empty((rows.stop - rows.start, 2))

        def place(start: int) -> None:
            ids = np.arange(rows.start + start, min(rows.start + start + _CHUNK_DOTS, rows.stop))
            numbers = CpuBackend().uniform(seed, ink, ids, 3)
            targets = (ids + numbers[:, 0]) * (bounds[-1] / self.dots)
            tiles = np.minimum(np.searchsorted(bounds, targets, "right"), len(order)) - 1
            shares = np.minimum((targets - bounds[tiles]) / (bounds[tiles + 1] - bounds[tiles]), 1 - 1e-12)
            used, tiles = np.unique(tiles, return_inverse=True)
            positions[start : start + len(ids)] = self._pixels_at(corners[order[used]], tiles, shares) + numbers[:, 1:]

        CpuBackend(threads).map(place, range(0, len(positions), _CHUNK_DOTS))
        return positions

    def _curve_keys(self, pixels: np.ndarray) -> np.ndarray:
        square = Box(np.zeros(2), np.full(2, float(max(1 << int(self.box.size.max() - 1).bit_length(), _TILE))))
        return curve_keys(CpuBackend(), np.ascontiguousarray(pixels + 0.5), square, "hilbert")

    def _pixels_at(self, corners: np.ndarray, tiles: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The pixel at which the curve has passed each share of the darkness of its tile."""
        pixels = (corners[:, None] + np.argwhere(np.ones((_TILE, _TILE)))).reshape(-1, 2)
        order = np.argsort(self._curve_keys(pixels).reshape(len(corners), -1))
        pixels = pixels[order + _TILE**2 * np.arange(len(corners))[:, None]]
        x, y = (np.minimum(pixels[..., axis], self.darkness.shape[axis] - 1) for axis in range(2))
        running = np.cumsum(self.darkness[x, y] * ((x == pixels[..., 0]) & (y == pixels[..., 1])), 1, float)
        targets, places, step = shares * running[tiles, -1], np.zeros(len(tiles), int), _TILE**2
        while step := step // 2:
            places += step * (running[tiles, places + step - 1] <= targets)
        return pixels[tiles, places]

    def work_at(self, points: np.ndarray) -> np.ndarray:
        """What a dot costs, about 1 on average: half of that is its near field, which grows with the darkness."""
        x, y = np.minimum(points, self.box.size - 1).astype(int).T
        return 0.5 + 0.5 * self.darkness[x, y] * self.darkness.size / (self.crowding * self.charge * self.dots)

    def attraction(self, driver: Driver, partition: Partition, together: Canvas) -> list[Attraction]:
        """The pull on each local block's region, at pixel centers, with one more pixel all round."""
        backend = driver.backend
        shape = self.darkness.shape[0] + 2, self.darkness.shape[1] + 2
        convolution = FieldConvolution(driver, shape, 1, lambda distance2: -1 / distance2, np.float32)
        charges = backend.asarray(np.pad(mixed(self.darkness, together.darkness), 1)[driver.comm.share(shape[0])])
        field = convolution.field(charges)
        patches = []
        for region in (partition.region(block, self.box) for block in driver.local_blocks):
            first, last = (np.floor(corner + 0.5).astype(int) for corner in (region.lo, region.hi))
            patches.append(
                Patch(tuple(first.tolist()), backend.xp.empty((2, *(last + 2 - first).tolist()), np.float32))
            )
        Slabs(driver, shape, np.float32).fetch(field, patches)
        return [Attraction(np.array(patch.start) - 0.5, patch.values.shape[1:], patch.values) for patch in patches]
