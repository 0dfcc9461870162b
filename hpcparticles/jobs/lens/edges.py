"""Finds where the mass beyond an image's edge, which the image does not hold, would change its fields.

That mass is taken to go on as the edge has it, for one more image on each side. Its field is no correction, since the
truth may differ, but it shows how much is missing. An image whose edge is empty keeps every pixel.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Exports
from hpcparticles.jobs.lens.fields import Maps, corner_terms
from hpcparticles.parallel.driver import Driver

_HEADERS = Exports("lens")
TOLERANCE = 0.08  # of the missing field, over the rms field there
_MOST_TILES = 32  # along an axis; the missing field is smooth, so it is found at their centers
_MOST_SEGMENTS = 8  # of each side; the mean of a longer one has less shot noise
_OFF_CENTER = 1e-9  # of a tile, so that no center lies in line with the end of a segment


class _Tiles(NamedTuple):
    """See maps.h."""

    of_rows: np.ndarray
    of_columns: np.ndarray
    count: int  # type: ignore[assignment]


class Surroundings:
    """For images of one shape, in slabs over the ranks. Lengths are in widths of a pixel."""

    def __init__(self, host: Driver, shape: tuple[int, int], aspect: float) -> None:
        self.host, self.shape = host, shape
        self.rows = host.comm.share(shape[0])
        self.tile_counts = counts = min(shape[0], _MOST_TILES), min(shape[1], _MOST_TILES)
        row_tiles, column_tiles = (np.arange(size) * count // size for size, count in zip(shape, counts))
        self.tiles = _Tiles(row_tiles[self.rows] * counts[1], column_tiles, math.prod(counts))
        self.pixels_around = _sums_around(np.outer(np.bincount(row_tiles), np.bincount(column_tiles)))
        self.segment_cuts = [_segment_cuts(size) for size in shape]
        self.response = _response(shape, counts, aspect)

    def blank_unknown(self, edges: np.ndarray, maps: Maps) -> None:
        """Makes the deflection and the shear NaN where they are not known."""
        if not edges.any():
            return
        backend, images = self.host.backend, len(edges)
        scales = np.zeros((images, _HEADERS.TILE_FIELDS, *self.tile_counts))
        backend.launch("lens.sum_squares_by_tile", images, maps, self.tiles, scales)
        scales = self.host.comm.sum(scales)
        deflections, shears = scales[:, _HEADERS.TILE_DEFLECTION], scales[:, _HEADERS.TILE_SHEAR]
        # The deflection vanishes in the middle of a lens, where a small shift does no harm, so it has one scale.
        deflections[:] = deflections.sum(axis=(1, 2), keepdims=True) / math.prod(self.shape)
        shears[:] = _sums_around(shears) / self.pixels_around
        missing = np.square(edges @ self.response.T).reshape(images, 2, 2, *self.tile_counts).sum(axis=2)
        factors = np.where(missing > TOLERANCE**2 * scales, np.nan, 1.0)
        backend.launch("lens.scale_by_tile", images * maps.rows, maps, self.tiles, factors)

    def edges_of(self, convergence: np.ndarray) -> np.ndarray:
        """By image, the mean of the outermost pixels in each segment, in the order of `_response`."""
        rows, columns = self.shape
        sides = np.zeros((len(convergence), rows + columns, 2))
        sides[:, self.rows] = convergence[:, :, [0, -1]]
        for side, row in enumerate((0, rows - 1)):
            if self.rows.start <= row < self.rows.stop:
                sides[:, rows:, side] = convergence[:, row - self.rows.start]
        cuts = np.concatenate([self.segment_cuts[0][:-1], rows + self.segment_cuts[1]])
        means = self.host.comm.sum(np.add.reduceat(sides, cuts[:-1], axis=1)) / np.diff(cuts)[:, None]
        return means.reshape(len(means), -1)


def _segment_cuts(size: int) -> np.ndarray:
    count = min(size, _MOST_SEGMENTS)
    return np.arange(count + 1) * size // count


def _sums_around(tiles: np.ndarray) -> np.ndarray:
    """Over each tile and those that touch it, along the last two axes."""
    for _ in range(2):
        sums = tiles.copy()
        sums[..., 1:] += tiles[..., :-1]
        sums[..., :-1] += tiles[..., 1:]
        tiles = sums.swapaxes(-1, -2)
    return tiles


@functools.lru_cache(maxsize=4)
def _response(shape: tuple[int, int], tiles: tuple[int, int], aspect: float) -> np.ndarray:
    """By field and tile, and by segment of the edge: the field of the strip that continues it at unit convergence.

    The segments go along the first axis and then the second, each with its lower side and its upper one. Those at the
    ends of a side share the corner beyond with their neighbors.
    """
    reach = max(shape[0], shape[1] * aspect)
    bounds, centers = [], []
    for size, count, pixel in zip(shape, tiles, (1, aspect)):
        bounds.append(np.r_[-reach, _segment_cuts(size) * pixel, size * pixel + reach])
        centers.append((np.arange(count) + 0.5 + _OFF_CENTER) * size * pixel / count)
    u = np.subtract.outer(centers[0], bounds[0])[:, None, :, None]
    v = np.subtract.outer(centers[1], bounds[1])[None, :, None, :]
    rectangles = np.diff(np.diff(corner_terms(u, v), axis=-1), axis=-2)
    rectangles = rectangles.reshape(-1, *rectangles.shape[-2:])
    strips = []
    for along_first in (rectangles, rectangles.swapaxes(1, 2)):
        outer = along_first[:, :, [0, -1]]
        for end, corner in ((1, 0), (-2, -1)):
            outer[:, end] += outer[:, corner] / 2
        strips.append(outer[:, 1:-1].reshape(len(outer), -1))
    return np.concatenate(strips, axis=1)
