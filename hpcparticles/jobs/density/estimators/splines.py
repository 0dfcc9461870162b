"""The estimators with a fixed kernel: NGP, CIC and TSC.

Profiled: these are bound by memory. Half of TSC's time is adding to the grid, and a quarter sorting particles into
queues.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, Exports
from hpcparticles.jobs.density.estimators.base import Estimator, Selection
from hpcparticles.jobs.density.views.view import KernelPatch, View
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.blocks import Block, block_state, distribute
from hpcparticles.parallel.bricks import Patch
from hpcparticles.parallel.chunks import Chunk
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box, bounding_box

SPLINE_WIDTHS = {"ngp": 1, "cic": 2, "tsc": 3}
QUEUED_PARTICLES = 1 << 21
_HEADERS = Exports("density")
_MOST_QUEUES = 512
_WHOLE_AXIS = 30  # a shift that leaves one queue along any axis
_MOST_THREADS, _POINTS_PER_THREAD = 16, 1 << 16  # each thread reads all the points
_SAMPLED_POINTS = 4096  # that place the cuts between threads
_PARTICLES_PER_CELL = 8  # that a step takes from a stream, so that they outweigh the patch that it hands on
_SPARE_CELLS = 3  # around the window, from which a cloud may reach it
_CELLS_PER_PARTICLE = 2  # that cost less to send than it does
_MOST_IMBALANCE = 1.2  # of the fullest rank, over the mean, at which particles stay where they were read


class _CloudQueues(NamedTuple):
    shifts: np.ndarray = np.zeros(3, int)
    shape: np.ndarray = np.zeros(3, int)
    capacity: int = 0
    lengths: Array | None = None
    entries: Array | None = None

    @classmethod
    def over(cls, patch: KernelPatch, count: int) -> _CloudQueues:
        """A queue has whole rows of the patch, in few planes, since planes compete for the same cache sets."""
        shifts = np.where(patch.strides > 1, 0, _WHOLE_AXIS)
        while (shape := ((patch.extent - 1) >> shifts) + 1).prod(dtype=float) > _MOST_QUEUES:
            shifts[(shape * [1, 2, 1]).argmax()] += 1
        queues = int(shape.prod())
        capacity = (count // queues + 6) | 2  # no power of two, which would share cache sets
        entries = np.empty((queues * capacity, _HEADERS.ENTRY_DOUBLES))
        return cls(shifts, shape, capacity, np.zeros(queues, np.int32), entries)


def _slabs(patch: KernelPatch, points: Array, count: int) -> list[KernelPatch]:
    """Parts of the patch with about as many points each."""
    grid = patch.grid
    axis = 0 if patch.strides[0] else 1
    step = (len(points) // _SAMPLED_POINTS + 1) | 1  # odd, so that it does not keep step with a lattice
    sample = (points[::step, axis] - grid.origin[axis]) / grid.spacing[axis]
    cuts = np.quantile((sample - patch.start[axis]) % grid.shape[axis], np.arange(1, count) / count).round()
    bounds = np.unique(np.clip([0, *cuts, np.inf], 0, len(patch.values))).astype(int)
    slabs = []
    for first, stop in itertools.pairwise(bounds):
        start, extent = patch.start.copy(), patch.extent.copy()
        start[axis] = (start[axis] + first) % grid.shape[axis]
        extent[axis] = stop - first
        slabs.append(patch._replace(start=start, extent=extent, values=patch.values[first:stop]))
    return slabs


def deposit_clouds(backend: Backend, patch: KernelPatch, points: Array, masses: Array | None, method: str) -> None:
    """Into a patch of one map."""
    if not len(points):
        return
    threads = min(backend.threads, backend.workers(1, 1), _MOST_THREADS, len(points) // _POINTS_PER_THREAD)
    parts = _slabs(patch, points, threads) if threads > 1 else [patch]
    kernel = f"density.deposit_clouds_float{8 * points.itemsize}"

    def deposit(part: KernelPatch) -> None:
        queues = _CloudQueues()
        if part.values.nbytes > backend.tuning.cached_bytes:
            queues = _CloudQueues.over(part, min(len(points), QUEUED_PARTICLES) // len(parts))
        arguments = part, points, masses, queues, SPLINE_WIDTHS[method]
        backend.launch(kernel, len(points), *arguments, workers=backend.tuning.contended_workers)

    backend.side_by_side(deposit, parts)


class CloudBlock(Block):
    reach: Box | None = block_state(optional=True)


class SplineEstimator(Estimator[CloudBlock]):
    """Particles go to blocks only where the grid is too large for each rank to deposit those that it has read."""

    works_in_one_pass = True
    memory_per_particle = MemoryEstimate(bytes_of(points=24, checks=4), dividing=bytes_of(copy=24))

    @staticmethod
    def scratch_bytes(particles: float, grid_points: float, threads: int) -> float:
        return bytes_of(queue_entry=32) * min(particles, QUEUED_PARTICLES)

    def __init__(self, driver: Driver, view: View, selection: Selection, method: str, banded: bool = False) -> None:
        super().__init__(driver, view)
        self.method = method
        self.images = view.images_near(_SPARE_CELLS * view.grid.spacing.max())
        self.blocks = []
        chunks = selection.chunks
        self.streamed = None if chunks.in_memory or banded else chunks
        with driver.phase("distribute"):
            if chunks.in_memory and self._stay_where_read(selection):
                ((points, columns, *_),) = chunks
                self.blocks = [CloudBlock(self.backend, driver.comm.rank, points)]
                self.blocks[0].named_columns.update(columns)
                driver.count(owned=len(points))
            elif not self.streamed:
                self.blocks = distribute(driver, self.balanced(chunks, selection.total), chunks, CloudBlock)

    def _stay_where_read(self, selection: Selection) -> bool:
        """Where a rank's particles outweigh the whole grid, sending the grid costs less than sending them."""
        comm = self.driver.comm
        cells = math.prod(self.view.map_shape)
        mean = selection.total / comm.size
        most = comm.max(selection.chunks.count())
        return (
            self.driver.block_count == comm.size
            and cells <= _CELLS_PER_PARTICLE * mean
            and most <= _MOST_IMBALANCE * mean
        )

    def reach(self, block: CloudBlock) -> Box:
        if self.driver.block_count == 1 and not self.view.tiled:
            return self.view.span(*self.view.visible)
        if block.reach is None:
            block.reach = bounding_box(self.backend, block.points)
        return block.reach

    def fill_maps(self, patch: KernelPatch, block: CloudBlock, weights: Sequence[str], image: int) -> None:
        self._fill(patch, block.points, block.named_columns, weights)

    def _fill(self, patch: KernelPatch, points: Array, columns: Mapping[str, Array], weights: Sequence[str]) -> None:
        """A cloud costs what its additions do, so the maps take their passes one by one, each in the cache."""
        for number, weight in enumerate(weights):
            one_map = patch._replace(values=patch.values[number])
            deposit_clouds(self.backend, one_map, points, columns.get(weight), self.method)

    def steps(self, weights: Sequence[str], window: View, done: int = 0) -> Iterator[list[Patch]]:
        if self.streamed is None:
            yield from super().steps(weights, window, done)
            return
        length = -(-_PARTICLES_PER_CELL * math.prod(window.map_shape) // self.driver.block_points)
        for step, numbered in itertools.groupby(enumerate(self.streamed), lambda pair: pair[0] // length):
            if step >= done:
                yield [self._patch_of((chunk for _, chunk in numbered), weights, window)]

    def _patch_of(self, chunks: Iterable[Chunk], weights: Sequence[str], window: View) -> Patch:
        patch = self.empty_patch(window, window.span(*window.visible), len(weights))
        shifts = self.images if patch.values.size else self.images[:0]
        for chunk in chunks:
            for shift in shifts:
                self._fill(patch.on_grid(window.of_image(shift).grid), chunk.points, chunk.columns, weights)
        return window.in_window(patch)
