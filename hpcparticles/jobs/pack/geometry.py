"""The shapes and the box as the kernels take them, which all blocks and runs share; see shapes.h."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.jobs.pack.mixture import Mixture
from hpcparticles.jobs.pack.shape import Shape
from hpcparticles.jobs.pack.voxels import VoxelGrid
from hpcparticles.spatial.box import Box

# Kinds whose disks differ by less than this factor share their lists of placed disks. The smallest then read lists that
# are up to twice as long as their own would be.
_MOST_SIZE_RATIO = 1.4
_PAST_ROUNDING = 1.001


class KernelShape(NamedTuple):
    disks: Array
    arms: Array
    count: int  # type: ignore[assignment]
    first: int
    kind: int
    rotates: bool


class KernelMixture(NamedTuple):
    disks: Array
    starts: Array
    radii: Array
    radius: float
    dims: int


class Container(NamedTuple):
    size: tuple[float, ...]
    hard: tuple[bool, ...]


class PeriodicImages(NamedTuple):
    periods: tuple[float, ...]


class SizeClass(NamedTuple):
    """Kinds that share their lists of placed disks."""

    kinds: list[int]
    largest_disk: float
    bin_side: float


def bin_side(shape: Shape) -> float:
    """About a disk wide, unless the shape is so sparse that most such bins would stay empty."""
    return max(2 * shape.largest_disk, shape.radius / len(shape.disks) / 2)


def _size_classes(shapes: list[Shape]) -> list[SizeClass]:
    classes: list[SizeClass] = []
    for kind, shape in sorted(enumerate(shapes), key=lambda pair: -pair[1].largest_disk):
        if not classes or classes[-1].largest_disk > _MOST_SIZE_RATIO * shape.largest_disk:
            classes.append(SizeClass([], shape.largest_disk, 0.0))
        kinds, largest_disk, side = classes.pop()
        classes.append(SizeClass([*kinds, kind], largest_disk, max(side, bin_side(shape))))
    return classes


class Geometry:
    def __init__(self, backend: Backend, mixture: Mixture, box: Box, is_lone: bool) -> None:
        """A block that `is_lone` makes its own periodic images."""
        self.backend, self.mixture, self.box = backend, mixture, box
        self.dims = mixture.dims
        self.volume = float(box.size.prod())
        self.voxel_grids = [VoxelGrid(shape, box) for shape in mixture.shapes]
        self.size_classes = _size_classes(mixture.shapes)
        # A pose may lie up to a root voxel outside the block that owns it.
        self.reach = (2 * mixture.radius + max(grid.side for grid in self.voxel_grids)) * _PAST_ROUNDING

        disks, starts = backend.asarray(mixture.disks), mixture.starts.tolist()
        radii = backend.asarray([shape.radius for shape in mixture.shapes])
        self.kernel_mixture = KernelMixture(disks, backend.asarray(starts, np.int64), radii, mixture.radius, self.dims)
        self.kernel_shapes = [
            KernelShape(disks[first:], backend.asarray(shape.arms), len(shape.disks), first, kind, shape.symmetry > 0)
            for kind, (shape, first) in enumerate(zip(mixture.shapes, starts))
        ]
        missing = (0, 3 - self.dims)
        periods = np.where(box.periodic, box.size, 0) if is_lone else np.zeros(self.dims)
        hard = np.pad(np.logical_not(box.periodic), missing)
        self.container = Container(tuple(np.pad(box.size, missing).tolist()), tuple(hard.tolist()))
        self.images = PeriodicImages(tuple(np.pad(periods, missing).tolist()))

    def bones(self) -> Array:
        from hpcparticles.jobs.pack.bones import bones_of  # it needs SciPy, and few packings need it

        return self.backend.asarray(np.concatenate([bones_of(shape.disks) for shape in self.mixture.shapes]))
