"""The shapes and the box as the kernels take them, which all blocks and runs share; see shapes.h."""

from __future__ import annotations

import functools
import math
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
# Many kinds mostly lie between the extremes, and read a list far more often than it is written. For 30 sizes within a
# factor of 1.9, one class was measured to save a tenth of the time, and finer bins up to a twentieth.
_MANY_KINDS, _MOST_SIZE_RATIO_OF_MANY, _BIN_SHARE_OF_MANY = 8, 2, 0.6
_PAST_ROUNDING = 1.001


class KernelMixture(NamedTuple):
    disks: Array
    arms: Array
    starts: Array
    radii: Array
    radius: float
    kinds: int
    dims: int


class Roots(NamedTuple):
    sizes: Array
    size_classes: Array


class Dilution(NamedTuple):
    """How a packing that ends long before saturation is kept small. The defaults are those of any other."""

    attempts: float = math.inf  # that a run is unlikely to need
    bin_side: float = 0  # the least
    voxel_side: float = 0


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


def _size_classes(shapes: list[Shape], least_side: float) -> list[SizeClass]:
    classes: list[SizeClass] = []
    ratio, share = (
        (_MOST_SIZE_RATIO, 1) if len(shapes) < _MANY_KINDS else (_MOST_SIZE_RATIO_OF_MANY, _BIN_SHARE_OF_MANY)
    )
    for kind, shape in sorted(enumerate(shapes), key=lambda pair: -pair[1].largest_disk):
        if not classes or classes[-1].largest_disk > ratio * shape.largest_disk:
            classes.append(SizeClass([], shape.largest_disk, least_side))
        kinds, largest_disk, side = classes.pop()
        classes.append(SizeClass([*kinds, kind], largest_disk, max(side, share * bin_side(shape))))
    return classes


class Geometry:
    def __init__(self, backend: Backend, mixture: Mixture, box: Box, dilution: Dilution, is_lone: bool) -> None:
        """A block that `is_lone` makes its own periodic images."""
        self.backend, self.mixture, self.box, self.dilution = backend, mixture, box, dilution
        self.dims, self.kinds = mixture.dims, len(mixture.shapes)
        self.volume = float(box.size.prod())
        self.voxel_grids = [VoxelGrid(shape, box, dilution.voxel_side) for shape in mixture.shapes]
        self.size_classes = _size_classes(mixture.shapes, dilution.bin_side)
        self.class_of = np.zeros(self.kinds, np.int32)
        for number, size_class in enumerate(self.size_classes):
            self.class_of[size_class.kinds] = number
        # A pose may lie up to a root voxel outside the block that owns it.
        self.reach = (2 * mixture.radius + max(grid.side for grid in self.voxel_grids)) * _PAST_ROUNDING
        self.most_disks = max(len(shape.disks) for shape in mixture.shapes)

        arms = np.concatenate([shape.arms for shape in mixture.shapes])
        tables = mixture.disks, arms, mixture.starts.astype(np.int64), [shape.radius for shape in mixture.shapes]
        disks, arms, starts, radii = map(backend.asarray, tables)
        self.disk_count = len(disks)
        kernel_mixture = KernelMixture(disks, arms, starts, radii, mixture.radius, self.kinds, self.dims)
        self.kernel_mixture = backend.settled(kernel_mixture)
        sizes = backend.asarray([grid.root_size for grid in self.voxel_grids])
        self.roots = backend.settled(Roots(sizes, backend.asarray(self.class_of)))
        size, hard = (*box.size.tolist(), 0.0)[:3], (*(not wraps for wraps in box.periodic), False)[:3]
        self.container = backend.settled(Container(size, hard))
        periods = tuple(side if is_lone and not is_hard else 0.0 for side, is_hard in zip(size, hard))
        self.images = PeriodicImages(periods)

    @functools.cached_property
    def bones(self) -> Array:
        from hpcparticles.jobs.pack.bones import bones_of  # it needs SciPy, and few packings need it

        return self.backend.asarray(np.concatenate([bones_of(shape.disks) for shape in self.mixture.shapes]))
