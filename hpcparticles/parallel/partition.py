"""Blocks from k-d bisection, weighted by work."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, to_host
from hpcparticles.parallel.bisection import find_cuts, levels_of
from hpcparticles.parallel.chunks import Chunk, Chunks
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.spatial.box import Box

_SAMPLES_PER_BLOCK = 1024  # a block's share then varies by about 1/√1024
_LEAST_SAMPLED_BLOCKS = 16  # fewer blocks get as many samples as these, which costs little
_PARTICLES_PER_EVEN_SAMPLE = 4  # evenly spread samples have less noise, so fewer do
_UNLIMITED_CUTS = 64


class Layers(NamedTuple):
    """At most so many blocks may lie behind each other along an axis."""

    axis: int
    most: float


class Partition:
    """Each block holds the points with lo <= x < hi, by its `corners`. The outer blocks reach to infinity."""

    def __init__(
        self,
        comm: Communicator,
        backend: Backend,
        count: int,
        points: np.ndarray,
        weights: np.ndarray,
        layers: Layers | None = None,
    ) -> None:
        """From each rank's sample of the work."""
        self.backend, self.count = backend, count
        self.dims = points.shape[1]
        self._axes = np.zeros(count, np.int32)
        self._cuts = np.zeros(count)
        if count > 1:
            spare = np.where(np.arange(3) < self.dims, _UNLIMITED_CUTS, 0)
            if layers:
                spare[layers.axis] = int(np.log2(layers.most))
            self._axes[:], self._cuts[:] = find_cuts(comm, count, points, weights, spare).T
            self._nest_cuts()
        self.axes, self.cuts = backend.asarray(self._axes), backend.asarray(self._cuts)

    def _nest_cuts(self) -> None:
        """A cut must not leave the range that it divides."""
        lo, hi = np.full((self.count, self.dims), -np.inf), np.full((self.count, self.dims), np.inf)
        for first, middle, _ in levels_of(self.count):
            axes = self._axes[middle]
            self._cuts[middle] = np.clip(self._cuts[middle], lo[first, axes], hi[first, axes])
            lo[middle], hi[middle] = lo[first], hi[first]
            hi[first, axes] = lo[middle, axes] = self._cuts[middle]

    @classmethod
    def even(cls, comm: Communicator, backend: Backend, count: int, box: Box) -> Partition:
        points = _even_sample(box, comm.share(_SAMPLES_PER_BLOCK // _PARTICLES_PER_EVEN_SAMPLE * count))
        return cls(comm, backend, count, points, np.ones(len(points)))

    @classmethod
    def balance(
        cls,
        comm: Communicator,
        backend: Backend,
        count: int,
        points: Array | Chunks,
        loads: Sequence[tuple[Box, float]] = (),
        work_at: Callable[[np.ndarray], np.ndarray] | None = None,
        layers: Layers | None = None,
        total: int | None = None,
    ) -> Partition:
        """Each point is a unit of work, or what `work_at` says. Each of `loads` is work spread evenly over a box.

        The `total` of all ranks' points, if it is known, saves a pass over them.
        """
        if count == 1:
            dims = 3 if isinstance(points, Chunks) else points.shape[1]
            return cls(comm, backend, 1, np.empty((0, dims)), np.empty(0))
        chunks = points if isinstance(points, Chunks) else Chunks.of(Chunk(points, {}))
        if total is None:
            total = comm.sum(chunks.count())
        size = _SAMPLES_PER_BLOCK * max(count, _LEAST_SAMPLED_BLOCKS)
        share = min(size / max(total, 1), 1)
        parts, weights = [], []
        for chunk in chunks:
            sample = _stratified_sample(backend, chunk.points, share)
            work = work_at(sample) if work_at else np.ones(len(sample))
            parts.append(sample)
            weights.append(work * len(chunk.points) / max(len(sample), 1))
        even_size = size // _PARTICLES_PER_EVEN_SAMPLE
        for box, load in loads:
            parts.append(_even_sample(box, comm.share(even_size)))
            weights.append(np.full(len(parts[-1]), load / even_size))
        return cls(comm, backend, count, np.concatenate(parts), np.concatenate(weights), layers)

    def corners(self, block: int) -> Box:
        lo, hi = np.full(self.dims, -np.inf), np.full(self.dims, np.inf)
        first, last = 0, self.count
        while last - first > 1:
            middle = (first + last) // 2
            if block < middle:
                hi[self._axes[middle]] = self._cuts[middle]
                last = middle
            else:
                lo[self._axes[middle]] = self._cuts[middle]
                first = middle
        return Box(lo, hi)

    def region(self, block: int, box: Box) -> Box:
        own = self.corners(block)
        return Box(np.clip(own.lo, box.lo, box.hi), np.clip(own.hi, box.lo, box.hi))

    def locate(self, points: Array) -> Array:
        blocks = self.backend.xp.empty(len(points), np.int32)
        for rows in self.backend.launch_slices(len(points)):
            part = points[rows]
            self.backend.launch("parallel.locate_blocks", len(part), self, part, part.shape[1], blocks[rows])
        return blocks

    def copies(self, points: Array, box: Box, margin: float, home: int) -> tuple[Array, Array, Array]:
        """The row, block and shift of every ghost of points in the plane or in space, for a reach known in advance."""
        backend = self.backend
        dims = points.shape[1]
        shifts = backend.asarray(box.image_shifts())
        own = self.region(home, box)
        corners = backend.asarray(np.pad([box.lo, box.hi, own.lo, own.hi], ((0, 0), (0, 3 - dims))))
        arguments = self, points, dims, corners, shifts, len(shifts), margin, home
        copies = backend.collect(
            "parallel.find_copies", len(points), *arguments, guess=len(points) // 8 + 64, columns=3
        )
        rows, blocks, images = (copies[:, column] for column in range(3))
        order = backend.sort_order(rows * len(shifts) + images)
        return rows[order], blocks[order], shifts[images[order], :dims]


def _stratified_sample(backend: Backend, points: Array, share: float) -> np.ndarray:
    """One row at random from each of equal stretches, which no lattice can resonate with."""
    taken = math.ceil(share * len(points))
    stretch = len(points) / max(taken, 1)
    rows = (np.arange(taken) + np.random.default_rng(0).random(taken)) * stretch
    rows = backend.asarray(np.minimum(rows, len(points) - 1), np.int64)
    return to_host(backend.xp.take(points, rows, axis=0))


def _even_sample(box: Box, rows: slice) -> np.ndarray:
    """Points that fill a box evenly at every scale: an additive recurrence with irrational steps."""
    steps = np.sqrt([2.0, 3.0, 5.0])[: len(box.lo)]
    return box.lo + (np.arange(rows.start + 1, rows.stop + 1)[:, None] * steps % 1) * box.size
