"""Voxels: their sizes for each kind of shape, and how a block keeps them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, Exports
from hpcparticles.jobs.pack.shape import Shape
from hpcparticles.spatial.box import Box

HEADERS = Exports("pack")
_SPARE_FACTOR, _MOST_SPARE_VOXELS = 2, 1 << 19  # for the children of later splits: 8 MiB at most


class VoxelSize(NamedTuple):
    x: float
    y: float
    angle: float  # or z


class VoxelRange(NamedTuple):
    first: list[int]
    counts: list[int]

    @classmethod
    def within(cls, region: Box, size: Sequence[float], angles: int) -> VoxelRange:
        """Of the voxels whose centers lie in it. In space, z takes the place of the angles."""
        first, counts = [0, 0, 0], [0, 0, angles]
        for axis, (low, high, side) in enumerate(zip(region.lo.tolist(), region.hi.tolist(), size)):
            first[axis] = math.ceil(low / side - 0.5)
            counts[axis] = max(math.ceil(high / side - 0.5) - first[axis], 0)
        return cls(first, counts)


class _KernelVoxels(NamedTuple):
    words: Array
    starts: Array
    stops: Array
    first_items: Array
    cohorts: int
    stretch: int


class Voxels:
    """A block's voxels, with so many `counts` of each cohort; see voxels.h. By default they lie one after another."""

    def __init__(self, backend: Backend, words: Array, counts: np.ndarray, starts: np.ndarray | None = None) -> None:
        self.backend, self.words, self.counts, self.cohorts = backend, words, counts, len(counts)
        self.stretch = HEADERS.LONGEST_STRETCH if backend.tuning.team_size == 1 else 1
        self.host_starts = counts.cumsum() - counts if starts is None else starts
        self.host_stops = self.host_starts + counts
        first_items = np.zeros(len(counts) + 1, np.int64)
        first_items[1:] = ((counts + (self.stretch - 1)) // self.stretch).cumsum()
        self.items = int(first_items[-1])
        self.starts, stops, self.first_items = map(backend.asarray, (self.host_starts, self.host_stops, first_items))
        tables = _KernelVoxels(words, self.starts, stops, self.first_items, self.cohorts, self.stretch)
        self.for_kernels = backend.settled(tables)

    @classmethod
    def joined(cls, backend: Backend, cohorts: Sequence[Array]) -> Voxels:
        return cls(backend, backend.join(cohorts), np.array([len(words) for words in cohorts]))

    def of(self, cohort: int) -> Array:
        return self.words[self.host_starts[cohort] : self.host_stops[cohort]]

    def with_cohort(self, cohort: int, parts: Sequence[Array]) -> Voxels:
        """The same, but for one cohort."""
        counts = self.counts.copy()
        counts[cohort] = sum(map(len, parts))
        own = [self.of(each) for each in range(self.cohorts)]
        words = self.backend.xp.concatenate([*own[:cohort], self.words[:0], *parts, *own[cohort + 1 :]])
        return Voxels(self.backend, words, counts)

    def successors(self, counts: np.ndarray, splits: np.ndarray) -> Voxels:
        """Room for what these become. Cohorts that do not split stay where they are, if the others fit behind them."""
        added = np.where(splits, counts, 0)
        stops, used, total = added.cumsum(), int(self.host_stops.max()), int(counts.sum())
        staying = total - int(stops[-1])
        if staying and used + stops[-1] <= len(self.words):
            return Voxels(self.backend, self.words, counts, np.where(splits, used + stops - added, self.host_starts))
        spare = min(_SPARE_FACTOR * staying, _MOST_SPARE_VOXELS)
        return Voxels(self.backend, self.backend.xp.empty((total + spare, HEADERS.VOXEL_WORDS), np.uint64), counts)


class VoxelGrid:
    """Of one kind of shape. At level 0 there are `roots` along each axis, and each level halves them."""

    def __init__(self, shape: Shape, box: Box, least_side: float = 0) -> None:
        self.shape = shape
        self.side = max(2 * shape.largest_disk, shape.radius / 2, least_side)
        spans = box.size.tolist()
        self.roots = [math.ceil(span / self.side) for span in spans]
        if shape.dims == 2:
            arc = 2 * math.pi / shape.symmetry if shape.symmetry else 0.0
            # A voxel is about as long along the arc of the outermost disk as it is wide, and at most a right angle.
            roots_per_radian = max(shape.arms.max() / self.side, 2 / math.pi)
            spans.append(arc)
            self.roots.append(max(math.ceil(arc * roots_per_radian), 1))
        self.root_size = VoxelSize(*(span / roots for span, roots in zip(spans, self.roots)))
        self.deepest = min(
            HEADERS.POSITION_BITS - max(self.roots[:2]).bit_length(), HEADERS.ANGLE_BITS - self.roots[2].bit_length()
        )

    def size(self, level: int) -> VoxelSize:
        x, y, angle = self.root_size
        scale = 0.5**level
        return VoxelSize(x * scale, y * scale, angle * scale)

    def roots_in(self, backend: Backend, region: Box) -> Array:
        """Those whose centers lie in it."""
        owned = VoxelRange.within(region, self.root_size, self.roots[2])
        voxels = backend.xp.empty((math.prod(owned.counts), HEADERS.VOXEL_WORDS), np.uint64)
        backend.launch("pack.list_voxels", len(voxels), owned, voxels)
        return voxels

    def centers(self, backend: Backend, voxels: Array, level: int) -> Array:
        centers = backend.xp.empty((len(voxels), self.shape.dims))
        backend.launch("pack.voxel_centers", len(voxels), voxels, self.size(level), self.shape.dims, centers)
        return centers
