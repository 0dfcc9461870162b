"""The voxels of one kind of shape: their sizes, and their numbers."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.jobs.pack.shape import Shape
from hpcparticles.spatial.box import Box

_POSITION_BITS, _ANGLE_BITS = 44, 40
_HALF = np.uint64(_ANGLE_BITS // 2)
_LOW = np.uint64((1 << _ANGLE_BITS // 2) - 1)


class VoxelSize(NamedTuple):
    x: float
    y: float
    angle: float  # or z


class VoxelGrid:
    """At level 0 there are `roots` along each axis, and each level halves them."""

    def __init__(self, shape: Shape, box: Box) -> None:
        self.shape, self.side = shape, max(2 * shape.largest_disk, shape.radius / 2)
        self.roots, self.spans = np.ceil(box.size / self.side).astype(int).tolist(), box.size.tolist()
        if shape.dims == 2:
            # A voxel is about as long along the arc of the outermost disk as it is wide.
            self.spans.append(arc := 2 * math.pi / shape.symmetry if shape.symmetry else 0.0)
            self.roots.append(math.ceil(arc * max(shape.arms.max() / self.side, 2 / math.pi)) if arc else 1)
        self.deepest = min(_POSITION_BITS - max(self.roots[:2]).bit_length(), _ANGLE_BITS - self.roots[2].bit_length())

    def size(self, level: int) -> VoxelSize:
        return VoxelSize(*(np.array(self.spans) / self.roots / 2.0**level).tolist())

    def time_for(self, mean: float, level: int, area: float) -> float:
        """In which each voxel gets `mean` attempts. Time counts them per `area`, over the whole box and all angles."""
        size = self.size(level)
        if self.shape.dims == 3:
            return mean * area / math.prod(size)
        return mean * self.roots[2] * 2.0 ** (level * bool(self.shape.symmetry)) * area / (size.x * size.y)

    def roots_in(self, backend: Backend, region: Box) -> Array:
        xp, size = backend.xp, self.size(0)[: self.shape.dims]
        first, stop = (np.ceil(corner / size - 0.5).astype(int).tolist() for corner in (region.lo, region.hi))
        x, y, third = (xp.arange(*ends, dtype=np.uint64) for ends in zip([*first, 0][:3], [*stop, self.roots[2]]))
        voxels = xp.empty((len(x), len(y), len(third), 2), np.uint64)
        voxels[..., 0], voxels[..., 1] = x[:, None, None] << _HALF | third >> _HALF, y[:, None] << _HALF | third & _LOW
        return voxels.reshape(-1, 2)

    def centers(self, backend: Backend, voxels: Array, level: int) -> Array:
        numbers = [voxels[:, 0] >> _HALF, voxels[:, 1] >> _HALF, (voxels[:, 0] & _LOW) << _HALF | voxels[:, 1] & _LOW]
        places = backend.xp.stack(numbers[: self.shape.dims], axis=1).astype(np.float64) + 0.5
        return places * backend.asarray(self.size(level)[: self.shape.dims])
