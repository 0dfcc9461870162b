"""The rounds of the voxel method. Every choice rests on global counts, so no block or rank can sway it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.packing.block import (
    ANGLE_BITS,
    PLACE,
    POSE,
    POSITION_BITS,
    TIME,
    Contest,
    PackingBlock,
    Round,
    VoxelSize,
    voxel_centers,
    voxel_range,
)
from hpcparticles.packing.shape import RADIUS, Shape
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.margins import Margins
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.restart import State
from hpcparticles.parallel.route import Route
from hpcparticles.spatial.box import Box

RECORD = ("round", "level", "time", "candidates", "accepted", "shapes", "voxels", "coverage")
PHASES = ("throw", "resolve", "split")
_MOST_PER_VOXEL = 64.0  # keeps exp(-mean) far from underflow


class Adsorption:
    def __init__(self, driver: Driver, shape: Shape, size: np.ndarray, seed: int, state: State | None) -> None:
        self.driver, self.backend, self.shape, self.seed = driver, driver.backend, shape, seed
        self.box = Box(np.zeros(2), size, periodic=(True, True))
        side = max(2 * shape.disks[:, RADIUS].max(), shape.radius / 2)
        # A voxel is about as long along the arc of the outermost disk as it is wide.
        self.arc = 2 * math.pi / shape.symmetry if shape.symmetry else 0.0
        angles = math.ceil(self.arc * max(shape.arms.max() / side, 2 / math.pi)) if shape.symmetry else 1
        self.roots = [*np.ceil(size / side).astype(int).tolist(), angles]
        self.deepest = min(POSITION_BITS - max(self.roots[:2]).bit_length(), ANGLE_BITS - angles.bit_length())
        self.notes: dict[str, Any] = (
            state.notes if state else {"level": 0, "time": 0.0, "shapes": 0, "free": 1.0, "history": []}
        )

        self.partition = Partition.even(driver.comm, self.backend, driver.block_count, self.box)
        # A pose may lie up to a root voxel outside the block that owns it.
        self.reach = (2 * shape.radius + side) * 1.001
        regions = [self.partition.region(block, self.box) for block in driver.local_blocks]
        voxels = self._restored_voxels(state) if state else [self._root_voxels(region) for region in regions]
        self.blocks = [
            PackingBlock(self.backend, shape, Box(region.lo - self.reach, region.hi + self.reach), own)
            for region, own in zip(regions, voxels)
        ]
        if state:
            self._restore_poses(self.backend.asarray(state.rows["poses"]))
        self.voxel_count = self._count_voxels()

    def voxel_size(self) -> VoxelSize:
        return VoxelSize(*(np.array([*self.box.size, self.arc]) / self.roots / 2.0 ** self.notes["level"]).tolist())

    def _count_voxels(self) -> int:
        return int(self.driver.comm.sum(sum(len(block.voxels) for block in self.blocks)))

    def _root_voxels(self, region: Box) -> Array:
        first, stop = (np.ceil(corner / self.voxel_size()[:2] - 0.5) for corner in (region.lo, region.hi))
        return voxel_range(self.backend, first, stop, self.roots[2])

    def _restored_voxels(self, state: State) -> list[Array]:
        voxels = self.backend.asarray(state.rows["voxels"])
        return Route.by_position(
            self.driver, self.partition, voxel_centers(self.backend, voxels, self.voxel_size())
        ).send(voxels)

    def _restore_poses(self, poses: Array) -> None:
        parts = Route.by_position(self.driver, self.partition, self.backend.asarray(poses[:, PLACE])).send(poses)
        ghosts = Margins(self.driver, self.partition, self.box, self.reach, parts).share(parts, shifted=True)
        for block, own, others in zip(self.blocks, parts, ghosts):
            block.poses.append(own)
            block.place(self.backend.join([own, *others]))

    def poses(self) -> Array:
        return self.backend.xp.concatenate(
            [self.backend.xp.empty((0, POSE)), *(part for block in self.blocks for part in block.poses)]
        )

    def state(self) -> State:
        voxels = self.backend.join(
            [block.voxels for block in self.blocks] or [self.backend.xp.empty((0, 2), np.uint64)]
        )
        return State({"poses": self.poses(), "voxels": voxels}, self.notes)

    def _candidates_per_voxel(self, batch: int | None) -> float:
        if batch is not None:
            return min(batch / self.voxel_count, _MOST_PER_VOXEL)
        # Free candidates that crowd each other are wasted, and so is a pass over voxels that mostly get none.
        room = self.box.size.prod() / (math.pi * self.shape.radius**2)
        return min(0.4 * room / (self.notes["free"] * self.voxel_count), 2.0 if self.arc else 0.7)

    def advance(self, batch: int | None, threshold: float) -> bool:
        """One round. Returns False if the voxels are due to split but are already as small as their numbers allow."""
        driver, notes = self.driver, self.notes
        before = dict(driver.monitor.seconds)
        mean, size = self._candidates_per_voxel(batch), self.voxel_size()
        with driver.phase("throw"):
            round_ = Round(self.seed, len(notes["history"]), mean, math.exp(-mean))
            candidates = driver.map(lambda block: block.throw(size, round_), self.blocks)
        with driver.phase("resolve"):
            # Time counts attempts per area of one shape, over the whole box and all angles.
            duration = (
                mean * self.roots[2] * 2.0 ** (notes["level"] * bool(self.arc)) * self.shape.area / (size.x * size.y)
            )
            free, accepted = self._resolve(candidates, duration)
        thrown = mean * self.voxel_count
        notes.update(
            time=notes["time"] + duration, shapes=notes["shapes"] + accepted, free=max(free, 1) / max(thrown, 1)
        )
        due = accepted < threshold * thrown
        possible = notes["level"] < self.deepest
        with driver.phase("split"):
            if due and possible:
                notes["level"] += 1
                half = self.voxel_size()
                driver.map(lambda block: block.split(half), self.blocks)
                self.voxel_count = self._count_voxels()
        coverage = notes["shapes"] * self.shape.area / self.box.size.prod()
        seconds = driver.comm.max(
            np.array([driver.monitor.seconds[phase] - before.get(phase, 0) for phase in PHASES])
        ).tolist()
        record = (
            round_.number,
            notes["level"],
            notes["time"],
            round(thrown),
            accepted,
            notes["shapes"],
            self.voxel_count,
            coverage,
        )
        notes["history"].append([*record, *seconds])
        return possible or not due

    def _resolve(self, candidates: list[Array], duration: float) -> tuple[int, int]:
        """Places the candidates that no earlier one blocks. Returns how many there were, and how many were placed."""
        driver = self.driver
        free = driver.comm.sum(sum(len(own) for own in candidates))
        if not free:
            return 0, 0
        margins = Margins(driver, self.partition, self.box, self.reach, candidates)
        contests = driver.map(Contest, self.blocks, candidates, margins.share(candidates, shifted=True))
        waiting = True
        while waiting:
            waiting = driver.comm.any(sum(driver.map(Contest.settle, contests)))
            fates = margins.share([each.fates for each in contests], [each.slots for each in contests])
            for contest, parts in zip(contests, fates):
                if parts:
                    contest.fates[contest.slots[contest.owned :]] = self.backend.join(parts)

        def place(block: PackingBlock, contest: Contest) -> int:
            own, with_ghosts = contest.accepted()
            block.place(with_ghosts)
            own[:, TIME] = self.notes["time"] + own[:, TIME] * duration
            block.poses.append(own)
            return len(own)

        return free, driver.comm.sum(sum(driver.map(place, self.blocks, contests)))
