"""One block's part of a packing: its voxels, its shapes, and the disks that can block them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, to_host
from hpcparticles.jobs.pack.mixture import Mixture
from hpcparticles.jobs.pack.shape import Shape
from hpcparticles.jobs.pack.voxels import VoxelSize
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.cells import CellGrid

X, Y, ANGLE, TIME, COSINE, SINE, KIND, POSE = range(8)  # the columns of a pose, and their number
_CHUNK_VOXELS = 1 << 16


class KernelShape(NamedTuple):
    disks: Array
    arms: Array
    count: int  # type: ignore[assignment]
    first: int
    kind: int
    turns: bool


class KernelMixture(NamedTuple):
    disks: Array
    starts: Array
    radii: Array
    radius: float
    dims: int


class Container(NamedTuple):
    size: np.ndarray
    hard: np.ndarray


class Images(NamedTuple):
    periods: np.ndarray


class Round(NamedTuple):
    seed: int
    number: int
    mean: float
    chance_of_none: float


class _Placed(NamedTuple):
    grid: CellGrid
    width: int
    lists: Array
    disks: Array
    sources: Array


class _Harvest(NamedTuple):
    totals: Array
    disks: Array
    sources: Array
    capacity: int
    poses: Array
    start: float
    duration: float


class Stock:
    """What all blocks have in common, as the kernels take it."""

    def __init__(self, backend: Backend, mixture: Mixture, box: Box, reach: float, lone: bool) -> None:
        self.backend, self.shapes, self.dims, self.reach = backend, mixture.shapes, mixture.dims, reach
        disks, starts, missing = backend.asarray(mixture.disks), mixture.starts.tolist(), (0, 3 - mixture.dims)
        radii = backend.asarray([shape.radius for shape in mixture.shapes])
        self.mixture = KernelMixture(disks, backend.asarray(starts, np.int64), radii, mixture.radius, mixture.dims)
        self.kinds = [
            KernelShape(disks[first:], backend.asarray(shape.arms), len(shape.disks), first, kind, shape.symmetry > 0)
            for kind, (shape, first) in enumerate(zip(mixture.shapes, starts))
        ]
        self.container = Container(np.pad(box.size, missing), np.pad(~np.array(box.periodic), missing))
        self.images = Images(np.pad(box.size * box.periodic * lone, missing))
        self.bones: Array | None = None


def cell_side(shape: Shape) -> float:
    """About a disk wide, unless the shape is so sparse that most such cells would stay empty."""
    return max(2 * shape.largest_disk, shape.radius / len(shape.disks) / 2)


class PackingBlock:
    """`voxels`, and the lists of the placed disks, are by kind."""

    def __init__(self, stock: Stock, region: Box, voxels: list[Array]) -> None:
        self.stock, self.backend, self.voxels, xp = stock, stock.backend, voxels, stock.backend.xp
        self.extent = Box(region.lo - stock.reach, region.hi + stock.reach)  # of every disk that matters
        self.poses = [xp.empty((0, POSE))]
        self.grids = [CellGrid.over(self.extent, cell_side(shape)) for shape in stock.shapes]
        # A length, then a multiple of the kernels' LIST_STEP entries.
        self.widths = [17 if stock.dims == 2 else 25] * len(voxels)
        self.lists = [xp.zeros(grid.size * width, np.int32) for grid, width in zip(self.grids, self.widths)]
        each = max(len(shape.disks) / max(shape.area, shape.radius**stock.dims / 10) for shape in stock.shapes)
        room = math.ceil((0.6 if stock.dims == 2 else 0.4) * each * self.extent.size.prod())
        self.disks, self.sources, self.stored = xp.empty((room, stock.dims + 1)), xp.empty(room, np.int32), 0

    def _placed(self, kind: int) -> _Placed:
        return _Placed(self.grids[kind], self.widths[kind], self.lists[kind], self.disks, self.sources)

    def _collect(
        self, verb: str, kind: int, voxels: Array, *rest: object, guess: int, columns: int, dtype: type
    ) -> Array:
        stock, kernel = self.stock, f"pack.{verb}_{'shapes' if self.stock.dims == 2 else 'spheres'}"
        arguments = stock.kinds[kind], stock.container, self._placed(kind), voxels, *rest
        return self.backend.collect(kernel, len(voxels), *arguments, guess=guess, columns=columns, dtype=dtype)

    def throw(self, rounds: dict[int, tuple[VoxelSize, Round]]) -> Array:
        """The round's candidates that no placed shape blocks."""
        parts = []
        for kind, (size, round_) in rounds.items():
            guess = min(int(1.1 * round_.mean * len(self.voxels[kind])), len(self.disks)) + 64
            parts.append(
                self._collect("throw", kind, self.voxels[kind], size, round_, guess=guess, columns=POSE, dtype=float)
            )
        return self.backend.join(parts)

    def place(
        self, poses: Array, owned: int, order: Array | None, fates: Array | None, start: float, duration: float
    ) -> np.ndarray:
        """Makes the accepted poses block later ones, and keeps its own. Returns the number of those, by kind."""
        stock, xp, first = self.stock, self.backend.xp, self.stored
        kept = xp.empty((owned, POSE))
        while True:
            totals, room = xp.zeros(2 + len(self.voxels), np.int64), len(self.disks) - first
            harvest = _Harvest(totals, self.disks[first:], self.sources[first:], room, kept, start, duration)
            arguments = stock.mixture, stock.images, stock.reach, poses, order, owned, fates, harvest
            self.backend.launch(
                "pack.accept_poses", len(poses), *arguments, workers=self.backend.tuning.contended_workers
            )
            added, count, *counts = to_host(totals).tolist()
            if added <= room:
                break
            self.disks, self.sources = (
                xp.concatenate([old[:first], xp.empty((first // 2 + added, *old.shape[1:]), old.dtype)])
                for old in (self.disks, self.sources)
            )
        self.stored += added
        self.poses.append(kept[:count].copy())
        for kind, voxels in enumerate(self.voxels):
            if len(voxels):
                self._list(kind, first)
        return np.array(counts)

    def restart(self, kind: int, voxels: Array) -> None:
        """Takes voxels that may reach where there were none, and so no lists were kept."""
        self.voxels[kind], self.lists[kind] = voxels, self.backend.xp.zeros(len(self.lists[kind]), np.int32)
        self._list(kind, 0)

    def _list(self, kind: int, first: int) -> None:
        xp, stock = self.backend.xp, self.stock
        while first < self.stored:
            overflow = xp.zeros(1, np.uint8)
            arguments = stock.dims, stock.shapes[kind].largest_disk, first, self._placed(kind), overflow
            self.backend.launch("pack.list_disks", self.stored - first, *arguments)
            if not int(overflow[0]):
                return
            first, self.widths[kind] = 0, self.widths[kind] + 8 * (self.widths[kind] // 16)
            self.lists[kind] = xp.zeros(self.grids[kind].size * self.widths[kind], np.int32)

    def split(self, kind: int, sizes: list[VoxelSize], limit: float) -> tuple[list[Array], int]:
        """The live descendants, through levels of these sizes, and their number. It gives up past `limit`."""
        voxels, parts, count = self.voxels[kind], [], 0
        step = max(_CHUNK_VOXELS if len(sizes) > 1 else int(min(limit / 16, len(voxels))), _CHUNK_VOXELS)
        for start in range(0, max(len(voxels), 1), step):
            some = voxels[start : start + step]
            for half in sizes:
                rest = [self.stock.bones] * (self.stock.dims == 2)
                guess = self.backend.tuning.spare_factor * len(some)
                some = self._collect("split", kind, some, half, *rest, guess=guess, columns=2, dtype=np.uint64)
            parts.append(some)
            if (count := count + len(some)) > limit:
                return [], count
        return parts, count
