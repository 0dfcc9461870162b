"""The estimators with a fixed window: NGP, CIC and TSC."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.density.estimators.base import Estimator, Weights
from hpcparticles.density.views.view import KernelPatch, View
from hpcparticles.parallel.blocks import Block, distribute
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import bounding_box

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
    def __init__(self, driver: Driver, view: View, points: Array, weights: Weights, method: str) -> None:
        super().__init__(driver, view)
        self.method, self.images = method, view.images_near(3 * view.lattice.spacing.max())
        with driver.phase("distribute"):
            if self._stay_where_read(len(points)):
                values = {name: each for name, each in weights.items() if each is not None}
                self.blocks = [Block(self.backend, driver.comm.rank, points, len(points), private=values)]
                driver.count(owned=len(points))
            else:
                self.blocks = distribute(driver, self.balanced(points), points, {}, weights)

    def _stay_where_read(self, count: int) -> bool:
        """Where a rank's particles outweigh the whole grid, sending the grid costs less than sending them."""
        comm, cells = self.driver.comm, math.prod(self.view.window_shape[self.view.kept_axes].tolist())
        mean = comm.sum(count) / comm.size
        return self.driver.block_count == comm.size and cells <= 2 * mean and comm.max(count) <= 1.2 * mean

    def fill(self, block: Block, weight: str, image: int) -> KernelPatch:
        view = self.view.of_image(self.images[image])
        whole = self.driver.block_count == 1 and not view.tiled
        patch = view.patch_around(
            self.backend, view.span(*view.visible) if whole else bounding_box(self.backend, block.points)
        )
        if patch.values.size:
            deposit_clouds(self.backend, patch, block.points, block.private.get(weight), self.method)
        return patch
