"""Blocks from k-d bisection, weighted by work."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from hpcparticles.backend import Array, Backend, to_host
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.spatial.box import Box

_SAMPLES_PER_BLOCK = 2048
_MOST_SAMPLES = 1 << 19


class Partition:
    """Block b holds the points with lo[b] <= x < hi[b]. The outer blocks reach to infinity."""

    def __init__(self, backend: Backend, count: int, samples: np.ndarray, weights: np.ndarray) -> None:
        self.backend, self.count = backend, count
        self.lo = np.full((count, samples.shape[1]), -np.inf)
        self.hi = -self.lo
        axes, cuts = np.zeros(count, np.int32), np.zeros(count)
        ranges = [(0, count, np.arange(len(samples)))]
        while ranges:
            first, last, rows = ranges.pop()
            if last - first > 1:
                middle = (first + last) // 2
                axis, cut = _bisect(samples[rows], weights[rows], (middle - first) / (last - first))
                cut = float(np.clip(cut, self.lo[first, axis], self.hi[first, axis]))
                axes[middle], cuts[middle] = axis, cut
                self.hi[first:middle, axis] = self.lo[middle:last, axis] = cut
                below = samples[rows, axis] < cut
                ranges += [(first, middle, rows[below]), (middle, last, rows[~below])]
        self.axes, self.cuts = backend.asarray(axes), backend.asarray(cuts)

    @classmethod
    def balance(
        cls,
        comm: Communicator,
        backend: Backend,
        count: int,
        points: Array,
        loads: Sequence[tuple[Box, float]] = (),
        work_at: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> Partition:
        """Each point is a unit of work, or what `work_at` says. Each of `loads` is work spread evenly over a box."""
        size = sample_size(count)
        taken = min(len(points), -(-size * len(points) // max(comm.sum(len(points)), 1)))
        # One row at random from each of equal stretches, which no lattice can resonate with.
        rows = (np.arange(taken) + np.random.default_rng(0).random(taken)) * (len(points) / max(taken, 1))
        sample = to_host(points[backend.asarray(np.minimum(rows, len(points) - 1), np.int64)])
        work = (work_at(sample) if work_at else np.ones(taken)) * len(points) / max(taken, 1)
        parts = [comm.concatenate(np.column_stack([sample, work]))]
        parts += [np.column_stack([even_sample(box, size), np.full(size, load / size)]) for box, load in loads]
        samples = np.concatenate(parts)
        return cls(backend, count, samples[:, :-1], samples[:, -1])

    def region(self, block: int, box: Box) -> Box:
        return Box(np.clip(self.lo[block], box.lo, box.hi), np.clip(self.hi[block], box.lo, box.hi))

    def locate(self, points: Array) -> Array:
        blocks = self.backend.xp.empty(len(points), np.int32)
        for piece in self.backend.pieces(len(points)):
            part = points[piece]
            self.backend.launch("parallel.locate_blocks", len(part), self, part, part.shape[1], blocks[piece])
        return blocks

    def copies(self, points: Array, box: Box, margin: float, home: int) -> tuple[Array, Array, Array]:
        """The row, block and shift of every ghost of points in the plane, for a reach known in advance."""
        backend = self.backend
        shifts = backend.asarray(box.image_shifts())
        own = self.region(home, box)
        corners = backend.asarray(np.pad([box.lo, box.hi, own.lo, own.hi], ((0, 0), (0, 1))))
        arguments = self, points, corners, shifts, len(shifts), margin, home
        copies = backend.collect(
            "parallel.find_copies", len(points), *arguments, guess=len(points) // 8 + 64, columns=3
        )
        rows, blocks, images = (copies[:, column] for column in range(3))
        order = backend.sort_order(rows * len(shifts) + images)
        return rows[order], blocks[order], shifts[images[order], :2]


def sample_size(blocks: int) -> int:
    return 1 if blocks == 1 else max(min(_SAMPLES_PER_BLOCK * blocks, _MOST_SAMPLES), 32 * blocks)


def even_sample(box: Box, count: int) -> np.ndarray:
    """Points that fill a box evenly at every scale: an additive recurrence with irrational steps."""
    steps = np.sqrt([2.0, 3.0, 5.0])[: len(box.lo)]
    return box.lo + (np.arange(1, count + 1)[:, None] * steps % 1) * box.size


def _bisect(samples: np.ndarray, weights: np.ndarray, share: float) -> tuple[int, float]:
    if not len(samples):
        return 0, 0.0
    quantiles = np.quantile(samples, [0, 0.15, 0.85, 1], axis=0)
    axis = int(np.argmax(quantiles[2] - quantiles[1] + 1e-6 * (quantiles[3] - quantiles[0])))
    order = np.argsort(samples[:, axis])
    running = np.cumsum(weights[order])
    place = np.searchsorted(running - weights[order] / 2, share * running[-1])
    return axis, float(samples[order[min(place, len(order) - 1)], axis])
