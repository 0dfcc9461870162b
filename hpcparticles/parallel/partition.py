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

_SAMPLES_PER_BLOCK = 1024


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
        self.backend, self.count, self.dims = backend, count, points.shape[1]
        spare = np.where(np.arange(3) < self.dims, 64, 0)
        if layers:
            spare[layers.axis] = int(np.log2(layers.most))
        found = find_cuts(comm, count, points, weights, spare) if count > 1 else np.zeros((1, 2))
        self._axes, self._cuts = all_axes, cuts = found[:, 0].astype(np.int32), found[:, 1].copy()
        lo, hi = np.full((count, self.dims), -np.inf), np.full((count, self.dims), np.inf)
        for first, middle, _ in levels_of(count):  # a cut must not leave the range that it divides
            axes = all_axes[middle]
            cuts[middle] = np.clip(cuts[middle], lo[first, axes], hi[first, axes])
            lo[middle], hi[middle] = lo[first], hi[first]
            hi[first, axes] = lo[middle, axes] = cuts[middle]
        self.axes, self.cuts = backend.asarray(all_axes), backend.asarray(cuts)

    @classmethod
    def even(cls, comm: Communicator, backend: Backend, count: int, box: Box) -> Partition:
        points = _even_sample(box, comm.share(_SAMPLES_PER_BLOCK // 4 * count))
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
        chunks = points if isinstance(points, Chunks) else Chunks.of(Chunk(points, {}))
        if count == 1:
            dims = 3 if isinstance(points, Chunks) else points.shape[1]
            return cls(comm, backend, 1, np.empty((0, dims)), np.empty(0))
        size = _SAMPLES_PER_BLOCK * max(count, 16)
        share = min(size / max(comm.sum(chunks.count()) if total is None else total, 1), 1)
        parts, weights = [], []
        for chunk in chunks:
            length, taken = len(chunk.points), math.ceil(share * len(chunk.points))
            # One row at random from each of equal stretches, which no lattice can resonate with.
            rows = (np.arange(taken) + np.random.default_rng(0).random(taken)) * (length / max(taken, 1))
            rows = backend.asarray(np.minimum(rows, length - 1), np.int64)
            parts.append(to_host(backend.xp.take(chunk.points, rows, axis=0)))
            weights.append((work_at(parts[-1]) if work_at else np.ones(taken)) * length / max(taken, 1))
        for box, load in loads:
            parts.append(_even_sample(box, comm.share(size // 4)))
            weights.append(np.full(len(parts[-1]), load / (size // 4)))
        return cls(comm, backend, count, np.concatenate(parts), np.concatenate(weights), layers)

    def corners(self, block: int) -> Box:
        lo, hi, first, last = np.full(self.dims, -np.inf), np.full(self.dims, np.inf), 0, self.count
        while last - first > 1:
            middle = (first + last) // 2
            (hi if block < middle else lo)[self._axes[middle]] = self._cuts[middle]
            first, last = (first, middle) if block < middle else (middle, last)
        return Box(lo, hi)

    def region(self, block: int, box: Box) -> Box:
        own = self.corners(block)
        return Box(np.clip(own.lo, box.lo, box.hi), np.clip(own.hi, box.lo, box.hi))

    def locate(self, points: Array) -> Array:
        blocks = self.backend.xp.empty(len(points), np.int32)
        for piece in self.backend.pieces(len(points)):
            part = points[piece]
            self.backend.launch("parallel.locate_blocks", len(part), self, part, part.shape[1], blocks[piece])
        return blocks

    def copies(self, points: Array, box: Box, margin: float, home: int) -> tuple[Array, Array, Array]:
        """The row, block and shift of every ghost of points in the plane or in space, for a reach known in advance."""
        backend, dims = self.backend, points.shape[1]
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


def _even_sample(box: Box, rows: slice) -> np.ndarray:
    """Points that fill a box evenly at every scale: an additive recurrence with irrational steps."""
    steps = np.sqrt([2.0, 3.0, 5.0])[: len(box.lo)]
    return box.lo + (np.arange(rows.start + 1, rows.stop + 1)[:, None] * steps % 1) * box.size
