"""From free dots to a one-bit image, of which each rank works on a strip of rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate

from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import route_to_owners
from hpcparticles.parallel.sorting import sorted_places

_REACH, _SWEEPS = 7, 30
_LEAST_ROWS = 32  # of a strip, so that most of it is out of its neighbors' reach


class _Bitmap(NamedTuple):
    dots: np.ndarray
    rows: int
    columns: int


def onto_pixels(host: Driver, points: np.ndarray, darkness: np.ndarray) -> np.ndarray:
    """The centers of distinct pixels, one near each dot. There must be no more dots than pixels.

    Each rank gives any of the dots and its even share of the rows, and gets the dots of those rows.
    """
    comm, shape = host.comm, (host.comm.sum(len(darkness)), darkness.shape[1])
    slabs, count = Bricks.slabs(host, shape, np.uint8), min(max(shape[0] // _LEAST_ROWS, 1), comm.size)
    strips = np.minimum(np.arange(comm.size + 1) * shape[0] // count, shape[0])
    dots = slabs.add([_seated(host, points, strips, shape[1])])
    # No dot hops out of its strip, so a second round has its seams elsewhere.
    shifted = np.r_[0, np.where(strips[1:] < shape[0], strips[1:] - _LEAST_ROWS // 2, shape[0])]
    for bounds in [strips, shifted][: 1 if count == 1 else 2]:
        dots = slabs.add([_hopped(host, slabs, [dots, darkness], *bounds[comm.rank : comm.rank + 2].tolist())])
    return np.argwhere(dots)[:, ::-1] + [0.5, slabs.own[0].start + 0.5]


def _within_capacity(bounds: np.ndarray, capacities: np.ndarray) -> np.ndarray:
    """Moves the bounds of runs of items until no run is longer than its capacity. Both are running totals."""
    excess = np.minimum.accumulate(bounds - capacities)
    excess[-1] = bounds[-1] - capacities[-1]
    return capacities + np.maximum.accumulate(excess[::-1])[::-1]


def _seated(host: Driver, points: np.ndarray, strips: np.ndarray, width: int) -> Patch:
    """This rank's strip. One that is too full passes its outermost dots to the next."""
    comm, (first, stop) = host.comm, strips[host.comm.rank : host.comm.rank + 2].tolist()
    if comm.size > 1:
        above = comm.sum(np.searchsorted(np.sort(np.minimum(points[:, 1], strips[-1] - 0.5)), strips))
        places = sorted_places(host, points[:, 1], points[:, 0])
        points = route_to_owners(host, places, _within_capacity(above, strips * width).tolist()).send(points)[0]
    points = np.clip(points - [0, first], 0, [width, stop - first])
    bitmap = _Bitmap(np.zeros((stop - first, width), np.uint8), stop - first, width)
    host.backend.launch("halftone.seat_dots", 1, np.ascontiguousarray(points), len(points), bitmap)
    return Patch((first, 0), bitmap.dots)


def _hopped(host: Driver, slabs: Bricks, maps: Sequence[np.ndarray], first: int, stop: int) -> Patch:
    """Snapping adds noise, which hops remove again. They lower the error under a fine blur and a coarse one."""
    (height, width), low = slabs.shape, max(first - _REACH, 0)
    dots, darkness = around = np.empty((2, min(stop + _REACH, height) - low if stop > first else 0, width))
    slabs.fetch(maps, [Patch((low, 0), around)])
    distances2 = (np.indices((2 * _REACH + 1,) * 2) - _REACH) ** 2
    overlap = sum(np.exp(-distances2.sum(axis=0) / (4 * sigma**2)) for sigma in (1, 1.6))
    own = slice(first - low, stop - low)
    bitmap = _Bitmap(dots[own].astype(np.uint8), stop - first, width)
    if stop > first:
        potential = correlate(dots - darkness, overlap, mode="constant")[own]
        host.backend.launch("halftone.hop_dots", 1, bitmap, overlap, _REACH, _SWEEPS, potential)
    return Patch((first, 0), bitmap.dots)
