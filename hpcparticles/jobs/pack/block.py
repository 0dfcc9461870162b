"""One block's part of a packing: its voxels, its shapes, and the disks that can block them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.jobs.pack.geometry import Geometry, SizeClass
from hpcparticles.jobs.pack.voxels import HEADERS, VoxelSize
from hpcparticles.spatial.bins import BinGrid
from hpcparticles.spatial.box import Box

_CHUNK_VOXELS = 1 << 16
_LEAST_CHUNKS = 16  # in the limit of voxels. A voxel has 8 children, so a split passes the limit by half at most.
# By dimension, first guesses that grow if need be: the share of the box that shapes cover, and a list's steps.
_USUAL_COVERAGE, _USUAL_LIST_STEPS = {2: 0.6, 3: 0.4}, {2: 2, 3: 3}
_LEAST_FILLING = 0.1  # of the square or cube on a shape's radius, since thin shapes pack loosely
_SPARE_SHARE, _SPARE_CANDIDATES = 1.1, 64  # beyond the mean of a throw


class Round(NamedTuple):
    seed: int
    number: int
    mean: float
    chance_of_none: float


class Interval(NamedTuple):
    """The time that a round spans."""

    start: float
    duration: float


class _Placed(NamedTuple):
    grid: BinGrid
    largest: float
    width: int
    lists: Array
    disks: Array
    sources: Array


class _Placing(NamedTuple):
    reach: float
    totals: Array
    disks: Array
    sources: Array
    stored: int
    capacity: int
    poses: Array
    start: float
    duration: float


class PackingBlock:
    """`voxels` are by kind, and the lists of the placed disks by size class."""

    def __init__(self, geometry: Geometry, region: Box, voxels: list[Array]) -> None:
        self.geometry, self.backend, self.voxels = geometry, geometry.backend, voxels
        xp, dims = self.backend.xp, geometry.dims
        self.extent = Box(region.lo - geometry.reach, region.hi + geometry.reach)  # of every disk that matters
        self.poses = [xp.empty((0, HEADERS.POSE_COLUMNS))]
        disks_per_area = max(
            len(shape.disks) / max(shape.area, _LEAST_FILLING * shape.radius**dims) for shape in geometry.mixture.shapes
        )
        capacity = math.ceil(_USUAL_COVERAGE[dims] * disks_per_area * math.prod(self.extent.size.tolist()))
        self.disks = xp.empty((capacity, dims + 1))
        self.sources = xp.empty(capacity, np.int32)
        self.stored = 0
        self._placed = [self._empty_lists(each, _USUAL_LIST_STEPS[dims]) for each in geometry.size_classes]
        self._class_of = {kind: number for number, each in enumerate(geometry.size_classes) for kind in each.kinds}

    def _empty_lists(self, size_class: SizeClass, steps: int) -> _Placed:
        grid = BinGrid.over(self.extent, size_class.bin_side)
        width = 1 + steps * HEADERS.LIST_STEP
        lists = self.backend.xp.zeros(grid.size * width, np.int32)
        return _Placed(grid, size_class.largest_disk, width, lists, self.disks, self.sources)

    def _relist(self, number: int, longer: bool) -> None:
        """Makes a size class's lists anew."""
        steps = self._placed[number].width // HEADERS.LIST_STEP
        if longer:
            steps += steps // 2
        self._placed[number] = self._empty_lists(self.geometry.size_classes[number], steps)
        self._list(number, 0)

    def _list(self, number: int, first: int) -> None:
        """Enters the disks from `first` on in a size class's lists."""
        overflows = self.backend.xp.zeros(1, np.int64)
        arguments = self.geometry.dims, first, self._placed[number], overflows
        self.backend.launch("pack.list_disks", self.stored - first, *arguments)
        if int(overflows[0]):
            self._relist(number, longer=True)

    def _make_room(self, added: int) -> None:
        xp, spare = self.backend.xp, self.stored // 2 + added
        self.disks = xp.concatenate([self.disks[: self.stored], xp.empty((spare, self.disks.shape[1]))])
        self.sources = xp.concatenate([self.sources[: self.stored], xp.empty(spare, np.int32)])
        self._placed = [each._replace(disks=self.disks, sources=self.sources) for each in self._placed]

    def _of_kind(self, kind: int) -> tuple[object, ...]:
        """The first arguments of the kernels that go through voxels."""
        return self.geometry.kernel_shapes[kind], self.geometry.container, self._placed[self._class_of[kind]]

    def throw(self, rounds: dict[int, tuple[VoxelSize, Round]]) -> Array:
        """The round's candidates that no placed shape blocks."""
        kernel = "pack.throw_shapes" if self.geometry.dims == 2 else "pack.throw_spheres"
        parts = []
        for kind, (size, round_) in rounds.items():
            voxels = self.voxels[kind]
            guess = min(int(_SPARE_SHARE * round_.mean * len(voxels)), len(self.disks)) + _SPARE_CANDIDATES
            arguments = *self._of_kind(kind), voxels, size, round_
            parts.append(
                self.backend.collect(
                    kernel, len(voxels), *arguments, guess=guess, columns=HEADERS.POSE_COLUMNS, dtype=float
                )
            )
        return self.backend.join(parts)

    def _placing(self, most_kept: int, interval: Interval) -> _Placing:
        xp = self.backend.xp
        totals = xp.zeros(HEADERS.TOTALS + len(self.voxels), np.int64)
        kept = xp.empty((most_kept, HEADERS.POSE_COLUMNS))
        disks = self.disks, self.sources, self.stored, len(self.disks)
        return _Placing(self.geometry.reach, totals, *disks, kept, *interval)

    def _keep(self, placing: _Placing, totals: list[int]) -> np.ndarray:
        self.stored += totals[HEADERS.TOTAL_DISKS]
        self.poses.append(placing.poses[: totals[HEADERS.TOTAL_POSES]].copy())
        return np.array(totals[HEADERS.TOTALS :])

    def place(
        self, poses: Array, owned: int, order: Array | None, fates: Array | None, interval: Interval
    ) -> np.ndarray:
        """Makes the accepted poses block later ones, and keeps its own. Returns the number of those, by kind."""
        backend, geometry, first = self.backend, self.geometry, self.stored
        while True:
            placing = self._placing(owned, interval)
            arguments = geometry.kernel_mixture, geometry.images, poses, order, owned, fates, placing
            backend.launch("pack.accept_poses", len(poses), *arguments, workers=backend.tuning.contended_workers)
            totals = to_host(placing.totals).tolist()
            if first + totals[HEADERS.TOTAL_DISKS] <= len(self.disks):
                break
            self._make_room(totals[HEADERS.TOTAL_DISKS])
        counts = self._keep(placing, totals)
        for number, size_class in enumerate(geometry.size_classes):
            if any(len(self.voxels[kind]) for kind in size_class.kinds):
                self._list(number, first)
        return counts

    def place_in_order(self, candidates: Array, interval: Interval) -> np.ndarray:
        """As `place`, for a lone block of one size class: it tests and places the candidates one by one."""
        backend, geometry = self.backend, self.geometry
        arrivals = backend.sort_order(candidates[:, HEADERS.POSE_TIME], candidates[:, HEADERS.POSE_ANGLE])
        while True:
            placing = self._placing(len(candidates), interval)
            arguments = geometry.kernel_mixture, geometry.images, candidates, arrivals, len(candidates)
            backend.launch("pack.place_in_order", 1, *arguments, self._placed[0], placing)
            totals = to_host(placing.totals).tolist()
            disks_fit = self.stored + totals[HEADERS.TOTAL_DISKS] <= len(self.disks)
            lists_fit = not totals[HEADERS.TOTAL_OVERFLOWS]
            if disks_fit and lists_fit:
                return self._keep(placing, totals)
            if not disks_fit:
                self._make_room(totals[HEADERS.TOTAL_DISKS])
            self._relist(0, longer=not lists_fit)

    def restart(self, kind: int, voxels: Array) -> None:
        """Takes voxels that may reach where there were none, and so no lists were kept."""
        self.voxels[kind] = voxels
        self._relist(self._class_of[kind], longer=False)

    def _children(self, kind: int, voxels: Array, half: VoxelSize, bones: Array | None) -> Array:
        arguments: tuple[object, ...] = *self._of_kind(kind), voxels, half
        if self.geometry.dims == 2:
            kernel, arguments = "pack.split_shapes", (*arguments, bones)
        else:
            kernel = "pack.split_spheres"
        guess = self.backend.tuning.spare_factor * len(voxels)
        return self.backend.collect(
            kernel, len(voxels), *arguments, guess=guess, columns=HEADERS.VOXEL_WORDS, dtype=np.uint64
        )

    def split(self, kind: int, sizes: list[VoxelSize], limit: float, bones: Array | None) -> tuple[list[Array], int]:
        """The live descendants, through levels of these sizes, and their number. It gives up past `limit`."""
        voxels = self.voxels[kind]
        step = _CHUNK_VOXELS
        if len(sizes) == 1:
            step = max(int(min(limit / _LEAST_CHUNKS, len(voxels))), step)
        parts, count = [], 0
        for start in range(0, max(len(voxels), 1), step):
            some = voxels[start : start + step]
            for half in sizes:
                some = self._children(kind, some, half, bones)
            parts.append(some)
            count += len(some)
            if count > limit:
                return [], count
        return parts, count
