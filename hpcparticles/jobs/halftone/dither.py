"""From free dots to a one-bit image, of which each rank works on a strip of rows."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d

from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import route_to_owners
from hpcparticles.parallel.sorting import sorted_places

_BLURS = (1, 1.6)  # σ in pixels, of a fine blur and a coarse one
_REACH = 7  # in pixels; there the overlap of two coarse blurs is under 1% of its peak
_MOST_SWEEPS = 30
_LEAST_ROWS = 32  # of a strip, so that most of it is out of its neighbors' reach
# No dot hops out of its strip, so the seams move between rounds. Most hops come in the first sweeps.
_SWEEPS_IN_STRIPS = (1, 1, _MOST_SWEEPS, _MOST_SWEEPS)


class _Bitmap(NamedTuple):
    dots: np.ndarray
    rows: int
    columns: int


def onto_pixels(host: Driver, points: np.ndarray, darkness: np.ndarray) -> np.ndarray:
    """The centers of distinct pixels, one near each dot. There must be no more dots than pixels.

    Each rank gives any of the dots and its even share of the rows, and gets the dots of those rows.
    """
    comm = host.comm
    height, width = comm.sum(len(darkness)), darkness.shape[1]
    slabs = Bricks.slabs(host, (height, width), np.uint8)
    count = min(max(height // _LEAST_ROWS, 1), comm.size)
    strips = np.minimum(np.arange(comm.size + 1) * height // count, height)
    dots = slabs.add([_seated(host, points, strips, width)])
    shifted = np.r_[0, np.where(strips[1:] < height, strips[1:] - _LEAST_ROWS // 2, height)]
    for sweeps, bounds in zip(_SWEEPS_IN_STRIPS if count > 1 else [_MOST_SWEEPS], itertools.cycle([shifted, strips])):
        rows = range(*bounds[comm.rank : comm.rank + 2].tolist())
        dots = slabs.add([_hopped(host, slabs, [dots, darkness], rows, sweeps)])
    return np.argwhere(dots)[:, ::-1] + [0.5, slabs.own[0].start + 0.5]


def _within_capacity(bounds: np.ndarray, capacities: np.ndarray) -> np.ndarray:
    """Moves the bounds of runs of items until no run is longer than its capacity. Both are running totals."""
    excess = np.minimum.accumulate(bounds - capacities)
    excess[-1] = bounds[-1] - capacities[-1]
    return capacities + np.maximum.accumulate(excess[::-1])[::-1]


def _seated(host: Driver, points: np.ndarray, strips: np.ndarray, width: int) -> Patch:
    """This rank's strip. One that is too full passes its outermost dots to the next."""
    comm = host.comm
    first, stop = strips[comm.rank : comm.rank + 2].tolist()
    if comm.size > 1:
        above = comm.sum(np.searchsorted(np.sort(np.minimum(points[:, 1], strips[-1] - 0.5)), strips))
        places = sorted_places(host, points[:, 1], points[:, 0])
        points = route_to_owners(host, places, _within_capacity(above, strips * width).tolist()).send(points)[0]
    points = np.clip(points - [0, first], 0, [width, stop - first])
    bitmap = _Bitmap(np.zeros((stop - first, width), np.uint8), stop - first, width)
    host.backend.launch("halftone.seat_dots", 1, np.ascontiguousarray(points), len(points), bitmap)
    return Patch((first, 0), bitmap.dots)


def _hopped(host: Driver, slabs: Bricks, maps: Sequence[np.ndarray], rows: range, sweeps: int) -> Patch:
    """Snapping adds noise, which hops remove again. `maps` has the slabs of the dots and of the darkness."""
    height, width = slabs.shape
    low, high = max(rows.start - _REACH, 0), min(rows.stop + _REACH, height)
    around = np.empty((2, high - low if rows else 0, width))
    slabs.fetch(maps, [Patch((low, 0), around)])
    dots, darkness = around
    own = slice(rows.start - low, rows.stop - low)
    bitmap = _Bitmap(dots[own].astype(np.uint8), len(rows), width)
    if rows:
        error = dots - darkness
        potential, overlap = np.zeros(bitmap.dots.shape), np.zeros((2 * _REACH + 1,) * 2)
        for sigma in _BLURS:
            taps = np.exp(-(np.arange(-_REACH, _REACH + 1) ** 2) / (4 * sigma**2))
            overlap += np.outer(taps, taps)
            potential += correlate1d(correlate1d(error, taps, 0, mode="constant")[own], taps, 1, mode="constant")
        host.backend.launch("halftone.hop_dots", 1, bitmap, overlap, _REACH, sweeps, potential)
    return Patch((rows.start, 0), bitmap.dots)
