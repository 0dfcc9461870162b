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
from hpcparticles.spatial.periodic import nearest_image

_PARTICLES_PER_BIN, _MOST_BINS_A_SIDE = 32, 64  # of the histogram
_PEAKS = 12  # of the histogram, that are followed
_SHRINK = 0.85  # of the radius, from one sphere to the next
_LEAST_RADIUS = 1e-12  # over the first, for particles that coincide
# A sphere in even matter keeps 61% of the one before, and one about a peak more. One that keeps less than this share
# has closed in on the gap between two clumps.
_KEPT_IN_A_GAP = 0.25
_LAST_COUNT = 100  # particles in the last sphere


def in_ball(box: Box, chunk: Chunk, center: np.ndarray, radius: float) -> Chunk:
    """On the host, with the offsets of their nearest images in place of their positions, and always with a mass."""
    points = to_host(chunk.points)
    rows = Region.of(box, center, np.full(3, radius)).rows(CpuBackend(), points)
    offsets = nearest_image(points[rows] - center, np.where(box.periodic, box.size, 0))
    inside = np.einsum("ij,ij->i", offsets, offsets) <= radius**2
    rows = rows[inside]
    columns = {name: to_host(values)[rows] for name, values in chunk.columns.items()}
    return Chunk(offsets[inside], {"mass": np.ones(len(rows))} | columns)


def bins_along_longest(total: int) -> int:
    """Of the histogram in which peaks are looked for, along the box's longest side."""
    return min(max(round((total / _PARTICLES_PER_BIN) ** (1 / 3)), 2), _MOST_BINS_A_SIDE)


def _histogram(comm: Communicator, source: ParticleSource) -> np.ndarray:
    """Of the mass, in bins that are nearly cubes."""
    box = source.box
    along_longest = bins_along_longest(source.total)
    bins_along = np.round(box.size / box.size.max() * along_longest, 9)  # so that rounding adds no bin
    shape = np.ceil(bins_along).astype(int).clip(1)
    sums = np.zeros(shape.prod())
    for chunk in source.chunks():
        points = to_host(chunk.points)
        bins = np.zeros(len(points), np.int64)
        for axis, count in enumerate(shape):
            along = ((points[:, axis] - box.lo[axis]) * (count / box.size[axis])).astype(np.int64)
            bins = bins * count + np.minimum(along, count - 1)
        masses = to_host(chunk.columns["mass"]) if "mass" in chunk.columns else None
        sums += np.bincount(bins, masses, len(sums))
    return comm.sum(sums).reshape(tuple(shape))


def _peaks(box: Box, masses: np.ndarray) -> np.ndarray:
    """The corners between the heaviest groups of eight bins."""
    shape = np.array(masses.shape)
    for axis in range(3):
        padding = [(0, 1) if each == axis else (0, 0) for each in range(3)]
        masses = np.pad(masses, padding, "wrap" if box.periodic[axis] else "constant")
        masses = np.delete(masses, 0, axis) + np.delete(masses, -1, axis)
    peaks: list[np.ndarray] = []
    while len(peaks) < _PEAKS and masses.max() > 0:
        peak = np.array(np.unravel_index(masses.argmax(), masses.shape))
        peaks.append(peak)
        around = peak + np.array(list(itertools.product((-1, 0, 1), repeat=3)))
        masses[tuple(np.where(box.periodic, around % shape, around.clip(0, shape - 1)).T)] = 0
    return box.lo + (np.reshape(peaks, (-1, 3)) + 1) * box.size / shape


def _nearer(center: np.ndarray, radius: float, chunk: Chunk) -> Chunk:
    return chunk.take(np.flatnonzero(((chunk.points - center) ** 2).sum(axis=1) <= radius**2))


def _sums(comm: Communicator, ball: Chunks) -> np.ndarray:
    """The first moments, the mass and the number of particles."""
    sums = np.zeros(5)
    for offsets, columns, *_ in ball:
        sums += [*(columns["mass"] @ offsets), columns["mass"].sum(), len(offsets)]
    return comm.sum(sums)


def _nearest_particle(comm: Communicator, ball: Chunks, center: np.ndarray) -> np.ndarray:
    found = [(np.inf, center.tolist())]
    for offsets, *_ in ball:
        distances = ((offsets - center) ** 2).sum(axis=1)
        least = distances.min(initial=np.inf)
        found += [(least, each) for each in offsets[distances == least].tolist()]
    return np.array(min(comm.allgather(min(found)))[1])


def _shrunk(driver: Driver, ball: Chunks, radius: float, last_count: int) -> tuple[float, np.ndarray]:
    """The mean density of the last sphere, and its center."""

    def smaller(center: np.ndarray) -> tuple[Chunks, np.ndarray]:
        inner = ball.changed(functools.partial(_nearer, center, radius)).kept(driver)
        return inner, _sums(driver.comm, inner)

    center = np.zeros(3)
    density = 0.0
    least = _LEAST_RADIUS * radius
    sums = _sums(driver.comm, ball)
    while radius > least:
        *moment, mass, count = sums
        if not mass or (count < last_count and density):
            break
        center = np.array(moment) / mass
        density = mass / radius**3 * min(count / last_count, 1) ** 2  # a sphere with few particles counts for less
        radius *= _SHRINK
        inner, sums = smaller(center)
        if count >= 2 * last_count and sums[-1] < _KEPT_IN_A_GAP * count:
            inner, sums = smaller(_nearest_particle(driver.comm, ball, center))
        ball = inner
    return density, center


def dense_points(driver: Driver, source: ParticleSource) -> list[tuple[float, np.ndarray]]:
    """The density and the center, within the box, of each of the heaviest peaks."""
    box = source.box
    masses = _histogram(driver.comm, source)
    peaks = _peaks(box, masses)
    if not len(peaks):
        raise InputError("the particles have no mass, so there is no densest point")
    radius = float(np.linalg.norm(box.size / masses.shape))  # holds a group of eight bins
    chunks = source.around(*(Region.of(box, peak, np.full(3, radius)) for peak in peaks))
    last_count = max(min(_LAST_COUNT, source.total // 10), 1)
    found = []
    for peak in peaks:
        ball = chunks.changed(functools.partial(in_ball, box, center=peak, radius=radius)).kept(driver)
        density, center = _shrunk(driver, ball, radius, last_count)
        center += peak
        found.append((density, np.where(box.periodic, box.lo + (center - box.lo) % box.size, center)))
    return found


def densest_point(driver: Driver, source: ParticleSource) -> np.ndarray:
    return max(dense_points(driver, source), key=lambda pair: pair[0])[1]
