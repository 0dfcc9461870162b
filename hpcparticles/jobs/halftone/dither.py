"""From free dots to a one-bit image, in strips of rows that do not depend on the ranks."""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d

from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.communicator import even_bounds
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import route_to_owners
from hpcparticles.parallel.sorting import sorted_places

_BLURS = (1, 1.6)  # σ in pixels, of a fine blur and a coarse one
# The weight of the error with no blur, which keeps the strokes of small text whole. On a photograph it costs 0.2 dB at
# σ = 1, and twice as much would fall behind Floyd-Steinberg there.
_SHARPNESS = 1.0
_REACH = 7  # in pixels; there the overlap of two coarse blurs is under 1% of its peak
_MOST_SWEEPS = 30
_STRIP_ROWS = 128  # so that most of it is out of its neighbors' reach
# No dot hops out of its strip, so the seams move between rounds. Most hops come in the first sweeps.
_SWEEPS_IN_STRIPS = (1, 1, _MOST_SWEEPS, _MOST_SWEEPS)


class _Bitmap(NamedTuple):
    dots: np.ndarray
    is_gray: np.ndarray
    rows: int
    columns: int


def onto_pixels(host: Driver, points: np.ndarray, darkness: np.ndarray) -> np.ndarray:
    """The centers of the black pixels, and of a gray one near each dot. There must be no more dots than gray pixels.

    Each rank gives any of the dots and its even share of the rows, and gets the dots of those rows.
    """
    height = host.comm.sum(len(darkness))
    slabs = Bricks.slabs(host, (height, darkness.shape[1]), np.uint8)
    is_black = darkness >= 1
    grays = np.where(is_black, 0, darkness)
    strips = np.r_[0:height:_STRIP_ROWS, height]
    shifted = np.r_[0, _STRIP_ROWS // 2 : height : _STRIP_ROWS, height]
    dots = slabs.add(_seated(host, slabs, points, grays, strips))
    rounds = zip(_SWEEPS_IN_STRIPS, itertools.cycle([shifted, strips]))
    for sweeps, bounds in rounds if height > _STRIP_ROWS else [(_MOST_SWEEPS, strips)]:
        own = _own_strips(host, bounds)
        patches = _fetched(slabs, [dots, grays], own, _REACH)
        dots = slabs.add(host.backend.map(functools.partial(_hopped, host, sweeps), list(zip(own, patches))))
    return np.argwhere(dots | is_black)[:, ::-1] + [0.5, slabs.own[0].start + 0.5]


def _own_strips(host: Driver, bounds: np.ndarray) -> list[range]:
    strips = list(itertools.starmap(range, itertools.pairwise(bounds.tolist())))
    return strips[host.comm.share(len(strips))]


def _fetched(slabs: Bricks, maps: list[np.ndarray], strips: list[range], rim: int) -> list[Patch]:
    height, width = slabs.shape
    ends = [(max(rows.start - rim, 0), min(rows.stop + rim, height)) for rows in strips]
    patches = [Patch((low, 0), np.empty((len(maps), high - low, width), np.float32)) for low, high in ends]
    slabs.fetch(maps, patches)
    return patches


def _within_capacity(bounds: np.ndarray, capacities: np.ndarray) -> np.ndarray:
    """Moves the bounds of runs of items until no run is longer than its capacity. Both are running totals."""
    excess = np.minimum.accumulate(bounds - capacities)
    excess[-1] = bounds[-1] - capacities[-1]
    return capacities + np.maximum.accumulate(excess[::-1])[::-1]


def _seated(host: Driver, slabs: Bricks, points: np.ndarray, grays: np.ndarray, strips: np.ndarray) -> list[Patch]:
    """This rank's strips. One that is too full passes its outermost dots to the next."""
    comm = host.comm
    own = _own_strips(host, strips)
    masks = [(patch.values[0] > 0).view(np.uint8) for patch in _fetched(slabs, [grays], own, 0)]
    capacities = np.r_[0, comm.concatenate(np.array([np.count_nonzero(mask) for mask in masks], np.int64)).cumsum()]
    above = comm.sum(np.searchsorted(np.sort(np.minimum(points[:, 1], strips[-1] - 0.5)), strips))
    bounds = _within_capacity(above, capacities)
    numbers = np.searchsorted(bounds, sorted_places(host, points[:, 1], points[:, 0]), "right") - 1
    route = route_to_owners(host, numbers, even_bounds(len(strips) - 1, comm.size))
    points, numbers = route.send(points)[0], route.send(numbers)[0]
    by_strip = np.split(
        points[np.argsort(numbers, kind="stable")], np.cumsum(np.unique(numbers, return_counts=True)[1])
    )
    patches = []
    for number, dots in zip(np.unique(numbers).tolist(), by_strip):
        first = int(strips[number])
        mask = masks[(first - own[0].start) // _STRIP_ROWS]
        bitmap = _Bitmap(np.zeros_like(mask), mask, *mask.shape)
        host.backend.launch("halftone.seat_dots", 1, np.clip(dots - [0, first], 0, mask.shape[::-1]), len(dots), bitmap)
        patches.append(Patch((first, 0), bitmap.dots))
    return patches


def _hopped(host: Driver, sweeps: int, strip: tuple[range, Patch]) -> Patch:
    """Snapping adds noise, which hops remove again. The patch has the dots and the grays around the strip's rows."""
    rows, ((low, _), (dots, grays)) = strip
    own = slice(rows.start - low, rows.stop - low)
    bitmap = _Bitmap(dots[own].astype(np.uint8), (grays[own] > 0).view(np.uint8), len(rows), dots.shape[1])
    error = dots.astype(float) - grays
    potential, overlap = _SHARPNESS * error[own], np.zeros((2 * _REACH + 1,) * 2)
    overlap[_REACH, _REACH] = _SHARPNESS
    for sigma in _BLURS:
        taps = np.exp(-(np.arange(-_REACH, _REACH + 1) ** 2) / (4 * sigma**2))
        overlap += np.outer(taps, taps)
        potential += correlate1d(correlate1d(error, taps, 0, mode="constant")[own], taps, 1, mode="constant")
    host.backend.launch("halftone.hop_dots", 1, bitmap, overlap, _REACH, sweeps, potential)
    return Patch((rows.start, 0), bitmap.dots)
