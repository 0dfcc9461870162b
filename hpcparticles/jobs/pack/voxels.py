"""The voxels of one kind of shape: their sizes, and their numbers."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, Exports
from hpcparticles.jobs.pack.shape import Shape
from hpcparticles.spatial.box import Box

HEADERS = Exports("pack")


class VoxelSize(NamedTuple):
    x: float
    y: float
    angle: float  # or z


class _VoxelRange(NamedTuple):
    first: list[int]
    counts: list[int]


class VoxelGrid:
    """At level 0 there are `roots` along each axis, and each level halves them."""

    def __init__(self, shape: Shape, box: Box) -> None:
        self.shape = shape
        self.side = max(2 * shape.largest_disk, shape.radius / 2)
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

    def time_for(self, mean: float, level: int, area: float) -> float:
        """In which each voxel gets `mean` attempts. Time counts them per `area`, over the whole box and all angles."""
        size = self.size(level)
        if self.shape.dims == 3:
            return mean * area / math.prod(size)
        halvings = level if self.shape.symmetry else 0  # of the angle
        return mean * self.roots[2] * 2.0**halvings * area / (size.x * size.y)

    def roots_in(self, backend: Backend, region: Box) -> Array:
        """Those whose centers lie in it."""
        first, counts = [0, 0, 0], self.roots.copy()
        for axis, (low, high, side) in enumerate(zip(region.lo.tolist(), region.hi.tolist(), self.root_size)):
            first[axis] = math.ceil(low / side - 0.5)
            counts[axis] = max(math.ceil(high / side - 0.5) - first[axis], 0)
        voxels = backend.xp.empty((math.prod(counts), HEADERS.VOXEL_WORDS), np.uint64)
        backend.launch("pack.list_voxels", len(voxels), _VoxelRange(first, counts), voxels)
        return voxels

    def centers(self, backend: Backend, voxels: Array, level: int) -> Array:
        centers = backend.xp.empty((len(voxels), self.shape.dims))
        backend.launch("pack.voxel_centers", len(voxels), voxels, self.size(level), self.shape.dims, centers)
        return centers
