"""Finds the densest place: the peaks of a coarse histogram, each followed by a shrinking sphere."""

from __future__ import annotations

import itertools

import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.spatial.box import Box

_PEAKS = 12
_SHRINK = 0.85
_LAST_COUNT = 100  # particles in the last sphere


def offsets_from(box: Box, points: np.ndarray, center: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows within a radius, and the offsets of their nearest images."""
    rows = None
    for axis in range(3):
        along = (points[:, axis] if rows is None else points[rows, axis]) - center[axis]
        if box.periodic[axis]:
            along -= box.size[axis] * np.rint(along / box.size[axis])
        near = np.flatnonzero(np.abs(along) <= radius)
        rows = near if rows is None else rows[near]
    assert rows is not None
    offsets = points[rows] - center
    offsets -= box.size * box.periodic * np.rint(offsets / box.size)
    inside = np.einsum("ij,ij->i", offsets, offsets) <= radius**2
    return rows[inside], offsets[inside]


def _peaks(
    comm: Communicator, box: Box, points: np.ndarray, masses: np.ndarray | None, total: int
) -> tuple[np.ndarray, float]:
    """The corners between the heaviest groups of eight cells, and a radius that holds such a group."""
    side = box.size.max() / np.clip(round((total / 32) ** (1 / 3)), 2, 64)
    shape = np.ceil(box.size / side - 1e-9).astype(int).clip(1)
    cells = np.zeros(len(points), np.int64)
    for axis, count in enumerate(shape):
        cells = cells * count + np.minimum(
            ((points[:, axis] - box.lo[axis]) * (count / box.size[axis])).astype(np.int64), count - 1
        )
    sums = comm.sum(np.bincount(cells, masses, shape.prod()).astype(float)).reshape(tuple(shape))
    for axis in range(3):
        sums = np.pad(sums, [(0, each == axis) for each in range(3)], "wrap" if box.periodic[axis] else "constant")
        sums = np.delete(sums, 0, axis) + np.delete(sums, -1, axis)
    peaks: list[np.ndarray] = []
    while len(peaks) < _PEAKS and sums.max() > 0:
        peaks.append(np.array(np.unravel_index(sums.argmax(), sums.shape)))
        for step in itertools.product((-1, 0, 1), repeat=3):
            sums[tuple(np.where(box.periodic, (peaks[-1] + step) % shape, (peaks[-1] + step).clip(0, shape - 1)))] = 0
    return box.lo + (np.reshape(peaks, (-1, 3)) + 1) * box.size / shape, float(np.linalg.norm(box.size / shape))


def _shrunk(
    comm: Communicator, offsets: np.ndarray, weights: np.ndarray, radius: float, last_count: int
) -> tuple[float, np.ndarray]:
    """The mean density of the last sphere, and its center."""
    center, density, least = np.zeros(3), 0.0, 1e-12 * radius
    while radius > least:
        *moment, mass, count = comm.sum(np.array([*(weights @ offsets), weights.sum(), len(weights)]))
        if not mass or (count < last_count and density):
            break
        center, density = np.array(moment) / mass, mass / radius**3 * min(count / last_count, 1) ** 2
        radius *= _SHRINK
        inside = ((offsets - center) ** 2).sum(axis=1) <= radius**2
        offsets, weights = offsets[inside], weights[inside]
    return density, center


def densest_point(comm: Communicator, box: Box, points: np.ndarray, masses: np.ndarray | None) -> np.ndarray:
    total = comm.sum(len(points))
    peaks, radius = _peaks(comm, box, points, masses, total)
    if not len(peaks):
        raise InputError("the particles have no mass, so there is no densest point")
    found = []
    for peak in peaks:
        rows, offsets = offsets_from(box, points, peak, radius)
        weights = np.ones(len(rows)) if masses is None else masses[rows]
        density, center = _shrunk(comm, offsets, weights, radius, max(min(_LAST_COUNT, total // 10), 1))
        found.append((density, peak + center))
    center = max(found, key=lambda pair: pair[0])[1]
    return np.where(box.periodic, box.lo + (center - box.lo) % box.size, center)
