"""Finds the densest place: the peaks of a coarse histogram, each followed by a shrinking sphere."""

from __future__ import annotations

import functools
import itertools

import numpy as np

from hpcparticles.backend.arrays import to_host
from hpcparticles.backend.cpu import CpuBackend
from hpcparticles.errors import InputError
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.parallel.chunks import Chunk, Chunks
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box, Region

_PEAKS = 12
_SHRINK = 0.85
_LAST_COUNT = 100  # particles in the last sphere


def in_ball(box: Box, piece: Chunk, center: np.ndarray, radius: float) -> Chunk:
    """On the host, with the offsets of their nearest images in place of their positions, and always with a mass."""
    points = to_host(piece.points)
    rows = Region.of(box, center, np.full(3, radius)).rows(CpuBackend(), points)
    offsets = points[rows] - center
    offsets -= box.size * box.periodic * np.rint(offsets / box.size)
    inside = np.einsum("ij,ij->i", offsets, offsets) <= radius**2
    rows = rows[inside]
    columns = {name: to_host(values)[rows] for name, values in piece.columns.items()}
    return Chunk(offsets[inside], {"mass": np.ones(len(rows))} | columns)


def _peaks(comm: Communicator, supply: ParticleSource) -> tuple[np.ndarray, float]:
    """The corners between the heaviest groups of eight cells, and a radius that holds such a group."""
    box = supply.box
    side = box.size.max() / np.clip(round((supply.total / 32) ** (1 / 3)), 2, 64)
    shape = np.ceil(box.size / side - 1e-9).astype(int).clip(1)
    sums = np.zeros(shape.prod())
    for piece in supply.chunks():
        points, cells = to_host(piece.points), np.zeros(len(piece.points), np.int64)
        for axis, count in enumerate(shape):
            along = ((points[:, axis] - box.lo[axis]) * (count / box.size[axis])).astype(np.int64)
            cells = cells * count + np.minimum(along, count - 1)
        sums += np.bincount(cells, to_host(piece.columns["mass"]) if "mass" in piece.columns else None, len(sums))
    sums = comm.sum(sums).reshape(tuple(shape))
    for axis in range(3):
        sums = np.pad(sums, [(0, each == axis) for each in range(3)], "wrap" if box.periodic[axis] else "constant")
        sums = np.delete(sums, 0, axis) + np.delete(sums, -1, axis)
    peaks: list[np.ndarray] = []
    while len(peaks) < _PEAKS and sums.max() > 0:
        peaks.append(np.array(np.unravel_index(sums.argmax(), sums.shape)))
        for step in itertools.product((-1, 0, 1), repeat=3):
            sums[tuple(np.where(box.periodic, (peaks[-1] + step) % shape, (peaks[-1] + step).clip(0, shape - 1)))] = 0
    return box.lo + (np.reshape(peaks, (-1, 3)) + 1) * box.size / shape, float(np.linalg.norm(box.size / shape))


def _nearer(center: np.ndarray, radius: float, piece: Chunk) -> Chunk:
    return piece.take(np.flatnonzero(((piece.points - center) ** 2).sum(axis=1) <= radius**2))


def _shrunk(driver: Driver, ball: Chunks, radius: float, last_count: int) -> tuple[float, np.ndarray]:
    """The mean density of the last sphere, and its center."""
    center, density, least = np.zeros(3), 0.0, 1e-12 * radius
    while radius > least:
        sums = np.zeros(5)
        for offsets, columns, *_ in ball:
            sums += [*(columns["mass"] @ offsets), columns["mass"].sum(), len(offsets)]
        *moment, mass, count = driver.comm.sum(sums)
        if not mass or (count < last_count and density):
            break
        center, density = np.array(moment) / mass, mass / radius**3 * min(count / last_count, 1) ** 2
        radius *= _SHRINK
        ball = ball.changed(functools.partial(_nearer, center, radius)).kept(driver)
    return density, center


def densest_point(driver: Driver, supply: ParticleSource) -> np.ndarray:
    box, backend, pieces = supply.box, driver.backend, supply.chunks()
    peaks, radius = _peaks(driver.comm, supply)
    if not len(peaks):
        raise InputError("the particles have no mass, so there is no densest point")
    if not pieces.in_memory:  # one pass over the file serves all peaks
        regions = [Region.of(box, peak, np.full(3, radius)) for peak in peaks]
        pieces = pieces.changed(
            lambda piece: piece.take(backend.distinct([region.rows(backend, piece.points) for region in regions]))
        ).kept(driver)
    found = []
    for peak in peaks:
        ball = pieces.changed(functools.partial(in_ball, box, center=peak, radius=radius)).kept(driver)
        density, center = _shrunk(driver, ball, radius, max(min(_LAST_COUNT, supply.total // 10), 1))
        found.append((density, peak + center))
    center = max(found, key=lambda pair: pair[0])[1]
    return np.where(box.periodic, box.lo + (center - box.lo) % box.size, center)
