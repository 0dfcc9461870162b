"""The estimators with a fixed window: NGP, CIC and TSC."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.jobs.density.estimators.base import Estimator, Selection
from hpcparticles.jobs.density.views.view import KernelPatch, View
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.blocks import Block, distribute
from hpcparticles.parallel.bricks import Patch
from hpcparticles.parallel.chunks import Chunk
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box, bounding_box

SPLINE_WIDTHS = {"ngp": 1, "cic": 2, "tsc": 3}
_MOST_BINS = 512
_MOST_THREADS, _POINTS_PER_THREAD = 16, 1 << 16  # each thread reads all the points
QUEUED_PARTICLES = 1 << 21


class _Bins(NamedTuple):
    shifts: np.ndarray = np.zeros(3, int)
    shape: np.ndarray = np.zeros(3, int)
    capacity: int = 0
    lengths: Array | None = None
    entries: Array | None = None

    @classmethod
    def over(cls, patch: KernelPatch, count: int) -> _Bins:
        """A bin has whole rows of the patch, in few planes, since planes compete for the same cache sets."""
        shifts = np.where(patch.strides > 1, 0, 30)
        while (shape := ((patch.extent - 1) >> shifts) + 1).prod(dtype=float) > _MOST_BINS:
            shifts[(shape * [1, 2, 1]).argmax()] += 1
        bins = int(shape.prod())
        capacity = count // bins + 6 | 2  # no power of two, which would share cache sets
        return cls(shifts, shape, capacity, np.zeros(bins, np.int32), np.empty((bins * capacity, 4)))


def _slabs(patch: KernelPatch, points: Array, count: int) -> list[KernelPatch]:
    """Parts of the patch with about as many points each."""
    axis, lattice = 0 if patch.strides[0] else 1, patch.lattice
    sample = (points[:: len(points) // 4096 + 1 | 1, axis] - lattice.origin[axis]) / lattice.spacing[axis]
    cuts = np.quantile((sample - patch.start[axis]) % lattice.shape[axis], np.arange(1, count) / count).round()
    along, parts = np.arange(3) == axis, []
    for first, stop in itertools.pairwise(np.unique(np.clip([0, *cuts, np.inf], 0, len(patch.values))).astype(int)):
        start, extent = (
            np.where(along, (patch.start + first) % lattice.shape, patch.start),
            np.where(along, stop - first, patch.extent),
        )
        parts.append(patch._replace(start=start, extent=extent, values=patch.values[first:stop]))
    return parts


def deposit_clouds(backend: Backend, patch: KernelPatch, points: Array, masses: Array | None, method: str) -> None:
    if not len(points):
        return
    threads = min(backend.threads, backend.workers(1, 1), _MOST_THREADS, len(points) // _POINTS_PER_THREAD)
    parts = _slabs(patch, points, threads) if threads > 1 else [patch]

    def deposit(part: KernelPatch) -> None:
        binned = part.values.nbytes > backend.tuning.cached_bytes
        bins = _Bins.over(part, min(len(points), QUEUED_PARTICLES) // len(parts)) if binned else _Bins()
        kernel = f"density.deposit_clouds_float{8 * points.itemsize}"
        backend.launch(
            kernel,
            len(points),
            part,
            points,
            masses,
            bins,
            SPLINE_WIDTHS[method],
            workers=backend.tuning.contended_workers,
        )

    backend.side_by_side(deposit, parts)


class SplineEstimator(Estimator):
    """Particles go to blocks only where the grid is too large for each rank to deposit those that it has read."""

    works_in_one_pass = True
    need = MemoryEstimate(bytes_of(points=24, checks=4), dividing=bytes_of(copy=24))

    @staticmethod
    def scratch_bytes(particles: float, grid_points: float, threads: int) -> float:
        return bytes_of(bin_entry=32) * min(particles, QUEUED_PARTICLES)

    def __init__(self, driver: Driver, view: View, selection: Selection, method: str, banded: bool = False) -> None:
        super().__init__(driver, view)
        self.method, self.images = method, view.images_near(3 * view.lattice.spacing.max())
        pieces, self.blocks = selection.pieces, []
        self.streamed = None if pieces.in_memory or banded else pieces
        with driver.phase("distribute"):
            if pieces.in_memory and self._stay_where_read(selection):
                ((points, columns, *_),) = pieces
                self.blocks = [Block(self.backend, driver.comm.rank, points)]
                self.blocks[0].private.update(columns)
                driver.count(owned=len(points))
            elif not self.streamed:
                self.blocks = distribute(driver, self.balanced(pieces, selection.total), pieces)

    def _stay_where_read(self, selection: Selection) -> bool:
        """Where a rank's particles outweigh the whole grid, sending the grid costs less than sending them."""
        comm, cells = self.driver.comm, math.prod(self.view.map_shape)
        mean, most = selection.total / comm.size, comm.max(selection.pieces.count())
        return self.driver.block_count == comm.size and cells <= 2 * mean and most <= 1.2 * mean

    def reach(self, block: Block) -> Box:
        if self.driver.block_count == 1 and not self.view.tiled:
            return self.view.span(*self.view.visible)
        if "reach" not in block.work:
            block.work["reach"] = bounding_box(self.backend, block.points)
        return block.work["reach"]

    def fill(self, patch: KernelPatch, block: Block, weight: str, image: int) -> None:
        deposit_clouds(self.backend, patch, block.points, block.private.get(weight), self.method)

    def turns(self, weight: str, window: View, done: int = 0) -> Iterator[list[Patch]]:
        if self.streamed is None:
            yield from super().turns(weight, window, done)
            return
        # A turn has enough pieces to outweigh the patch that it hands on.
        length = -(-8 * math.prod(window.map_shape) // self.driver.block_points)
        for turn, numbered in itertools.groupby(enumerate(self.streamed), lambda pair: pair[0] // length):
            if turn >= done:
                yield [self._patch_of((piece for _, piece in numbered), weight, window)]

    def _patch_of(self, pieces: Iterable[Chunk], weight: str, window: View) -> Patch:
        patch = window.patch_around(self.backend, window.span(*window.visible))
        for piece in pieces:
            for shift in self.images if patch.values.size else ():
                seen = patch._replace(lattice=window.of_image(shift).lattice)
                deposit_clouds(self.backend, seen, piece.points, piece.columns.get(weight), self.method)
        return window.in_window(patch)
