"""One block's part of a packing: its voxels, its shapes, and the disks that can block them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.packing.shape import RADIUS, Shape
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.cells import CellGrid, Cells

X, Y, ANGLE, TIME, COSINE, SINE, POSE = range(7)  # the columns of a pose, and their number
PLACE = slice(X, Y + 1)
UNDECIDED, ACCEPTED, REJECTED = range(3)
POSITION_BITS, ANGLE_BITS = 44, 40
_HALF = np.uint64(ANGLE_BITS // 2)


class KernelShape(NamedTuple):
    disks: Array
    arms: Array
    count: int  # type: ignore[assignment]
    radius: float
    largest_disk: float
    turns: bool

    @classmethod
    def of(cls, backend: Backend, shape: Shape) -> KernelShape:
        disks, arms = backend.asarray(shape.disks), backend.asarray(shape.arms)
        return cls(disks, arms, len(disks), shape.radius, shape.disks[:, RADIUS].max(), shape.symmetry > 0)


class VoxelSize(NamedTuple):
    x: float
    y: float
    angle: float


class Round(NamedTuple):
    seed: int
    number: int
    mean: float
    chance_of_none: float


def cell_side(shape: Shape) -> float:
    """About a disk wide, unless the shape is so sparse that most such cells would stay empty."""
    return max(2 * float(shape.disks[:, RADIUS].max()), shape.radius / len(shape.disks) / 2)


def voxel_range(backend: Backend, first: np.ndarray, stop: np.ndarray, angles: int) -> Array:
    xp = backend.xp
    x, y = (xp.arange(int(low), int(high), dtype=np.uint64) << _HALF for low, high in zip(first, stop))
    voxels = xp.empty((len(x), len(y), angles, 2), np.uint64)
    voxels[..., 0], voxels[..., 1] = x[:, None, None], y[:, None] | xp.arange(angles, dtype=np.uint64)
    return voxels.reshape(-1, 2)


def voxel_centers(backend: Backend, voxels: Array, size: VoxelSize) -> Array:
    return ((voxels >> _HALF).astype(np.float64) + 0.5) * backend.asarray([size.x, size.y])


class PackingBlock:
    """It is the kernels' `Placed` too."""

    def __init__(self, backend: Backend, shape: Shape, reach: Box, voxels: Array) -> None:
        """No disk of a pose in the voxels has its center outside `reach`."""
        self.backend, self.voxels = backend, voxels
        self.shape = KernelShape.of(backend, shape)
        self.poses = [backend.xp.empty((0, POSE))]
        self.grid = CellGrid.over(reach, cell_side(shape))
        self.width = 17  # a length, then a multiple of the kernels' LIST_STEP entries
        self.lists = backend.xp.zeros(self.grid.size * self.width, np.int32)
        self.disks = backend.xp.empty((math.ceil(0.6 * len(shape.disks) * reach.size.prod() / shape.area), 3))
        self.stored = 0

    def throw(self, size: VoxelSize, round_: Round) -> Array:
        """The round's candidates that no placed shape blocks."""
        arguments = self.shape, self, self.voxels, size, round_
        guess = min(int(1.1 * round_.mean * len(self.voxels)), 2 * len(self.disks)) + 64
        return self.backend.collect(
            "packing.throw_candidates", len(self.voxels), *arguments, guess=guess, columns=POSE, dtype=float
        )

    def place(self, poses: Array) -> None:
        """Makes these shapes, its own or ghosts, block later ones."""
        backend, xp = self.backend, self.backend.xp
        first, self.stored = self.stored, self.stored + len(poses) * self.shape.count
        if self.stored > len(self.disks):
            self.disks = xp.concatenate([self.disks[:first], xp.empty((2 * self.stored - first, 3))])
        backend.launch("packing.store_disks", self.stored - first, self.shape, poses, first, self)
        while True:
            overflow = xp.zeros(1, np.uint8)
            backend.launch("packing.list_disks", self.stored - first, self.shape, first, self, overflow)
            if not int(overflow[0]):
                return
            first, self.width = 0, 2 * self.width - 1
            self.lists = xp.zeros(self.grid.size * self.width, np.int32)

    def split(self, half: VoxelSize) -> None:
        count = len(self.voxels)
        guess = self.backend.grain.spare_factor * count
        arguments = self.shape, self, self.voxels, half
        self.voxels = self.backend.collect(
            "packing.split_voxels", count, *arguments, guess=guess, columns=2, dtype=np.uint64
        )


class Contest:
    """A block's candidates of one round, then the ghosts of other blocks', and the fate of each."""

    def __init__(self, block: PackingBlock, own: Array, ghosts: list[Array]) -> None:
        self.backend, self.shape, self.owned = block.backend, block.shape, len(own)
        xp = self.backend.xp
        poses = self.backend.join([own, *ghosts])
        extent = Box(
            np.array(block.grid.origin[:2]), block.grid.origin[:2] + block.grid.side * np.array(block.grid.shape[:2])
        )
        grid = CellGrid.over(extent, max(2.001 * self.shape.radius, CellGrid.of_about(extent, 2 * len(poses)).side))
        self.cells = Cells(self.backend, xp.ascontiguousarray(poses[:, PLACE]), grid)
        self.poses, self.fates = xp.take(poses, self.cells.order, axis=0), xp.zeros(len(poses), np.uint8)
        self.open = xp.flatnonzero(self.cells.order < self.owned)
        self.slots = xp.empty(len(poses), np.int64)
        self.slots[self.cells.order] = xp.arange(len(poses))

    def settle(self) -> int:
        """Decides all that can be decided here. Returns how many wait for another block."""
        while len(self.open):
            self.backend.launch(
                "packing.settle_conflicts", len(self.open), self.shape, self.cells, self.poses, self.open, self.fates
            )
            before, self.open = len(self.open), self.open[self.fates[self.open] == UNDECIDED]
            if len(self.open) == before:
                break
        return len(self.open)

    def accepted(self) -> tuple[Array, Array]:
        """The block's own accepted poses, and those with the accepted ghosts."""
        slots = self.backend.xp.flatnonzero(self.fates == ACCEPTED)
        poses = self.backend.xp.take(self.poses, slots, axis=0)
        return self.backend.xp.compress(self.cells.order[slots] < self.owned, poses, axis=0), poses
