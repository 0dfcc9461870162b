"""The first positions: dot i falls at random in the i-th equal share of darkness along a Hilbert curve.

That is in proportion to darkness, yet without the clumps that the dots would take long to dissolve.
"""

from __future__ import annotations

import math

import numpy as np

from hpcparticles.backend import CpuBackend
from hpcparticles.jobs.halftone.canvas import Canvas
from hpcparticles.parallel.bricks import Bricks, Patch, pencil_parts
from hpcparticles.parallel.communicator import even_bounds
from hpcparticles.parallel.route import fetch_rows, placed
from hpcparticles.parallel.sorting import sorted_places
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.curves import curve_keys

_TILE = 16  # a power of two, so that the curve passes through each tile in one stretch
_CHUNK_DOTS = 1 << 14
_JUST_BELOW_ONE = 1 - 1e-12  # a share that still falls in a tile's last dark pixel after rounding


def first_positions(canvas: Canvas, seed: int, ink: int) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and the positions of the dots that fall in this rank's tiles."""
    backend = canvas.host.backend
    own = _whole_tiles(canvas)
    sums = own.values
    for axis in (1, 0):
        sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], _TILE), axis)
    corners = _TILE * np.argwhere(sums > 0) + own.start
    keys = _curve_keys(canvas, corners)
    order = np.argsort(keys)
    spans, total = _spans_along_curve(canvas, keys[order], sums[sums > 0][order])
    charge = total / canvas.dots

    def target_of(ids: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        return (ids + numbers[:, 0]) * charge

    bounds = (spans.ravel() / charge).astype(np.int64)
    bounds[target_of(bounds, backend.uniform(seed, ink, bounds, 1)) < spans.ravel()] += 1
    first_ids, stop_ids = np.where(spans.ravel() < total, np.minimum(bounds, canvas.dots), canvas.dots).reshape(-1, 2).T
    ids, tiles = backend.expand_runs(first_ids, stop_ids - first_ids)
    positions = np.empty((len(ids), 2))

    def place(start: int) -> None:
        some = slice(start, start + _CHUNK_DOTS)
        numbers = backend.uniform(seed, ink, ids[some], 3)
        low, high = spans[tiles[some]].T
        shares = np.clip((target_of(ids[some], numbers) - low) / (high - low), 0, _JUST_BELOW_ONE)
        used, among_used = np.unique(tiles[some], return_inverse=True)
        positions[some] = _pixels_at(canvas, own, corners[order[used]], among_used, shares) + numbers[:, 1:]

    backend.map(place, range(0, len(ids), _CHUNK_DOTS))
    return ids, positions


def _whole_tiles(canvas: Canvas) -> Patch:
    """This rank's share of the darkness, cut between tiles."""
    counts = [-(-length // _TILE) for length in canvas.shape]
    cuts = map(even_bounds, counts, pencil_parts(counts, canvas.host.comm.size))
    pixels = [np.minimum(_TILE * np.array(each), length).tolist() for each, length in zip(cuts, canvas.shape)]
    bricks = Bricks(canvas.host, pixels, np.float32)
    return Patch(bricks.start, bricks.add([Patch((canvas.first, 0), canvas.darkness)]))


def _spans_along_curve(canvas: Canvas, keys: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, float]:
    """The darkness that the curve has passed as it enters and leaves each tile, and at its end."""
    host, comm = canvas.host, canvas.host.comm
    places = sorted_places(host, keys)
    bounds = comm.bounds(len(keys))
    grain = math.ulp(2 * canvas.charge * canvas.dots)  # sums of its multiples are exact, in any order
    running = np.r_[0, (np.rint(placed(host, places, bounds, sums).astype(float) / grain) * grain).cumsum()]
    before = np.r_[0, comm.concatenate(running[-1:]).cumsum()]
    running += before[comm.rank]
    return fetch_rows(host, places, bounds, np.column_stack([running[:-1], running[1:]])), float(before[-1])


def _curve_keys(canvas: Canvas, pixels: np.ndarray) -> np.ndarray:
    square = Box(np.zeros(2), np.full(2, float(max(1 << int(canvas.box.size.max() - 1).bit_length(), _TILE))))
    return curve_keys(CpuBackend(), np.ascontiguousarray(pixels + 0.5), square, "hilbert")


def _pixels_at(canvas: Canvas, own: Patch, corners: np.ndarray, tiles: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The pixel at which the curve has passed each share of the darkness of its tile."""
    pixels = (corners[:, None] + np.argwhere(np.ones((_TILE, _TILE)))).reshape(-1, 2)
    order = np.argsort(_curve_keys(canvas, pixels).reshape(len(corners), -1))
    pixels = pixels[order + _TILE**2 * np.arange(len(corners))[:, None]]
    x, y = (np.minimum(pixels[..., axis], int(canvas.box.size[axis]) - 1) for axis in range(2))
    inside = (x == pixels[..., 0]) & (y == pixels[..., 1])
    running = np.cumsum(np.where(inside, own.values[x - own.start[0], y - own.start[1]], 0), 1, float)
    targets = shares * running[tiles, -1]
    # A bisection of all the dots at once.
    places = np.zeros(len(tiles), int)
    step = _TILE**2
    while step := step // 2:
        places = np.where(running[tiles, places + step - 1] <= targets, places + step, places)
    return pixels[tiles, places]
