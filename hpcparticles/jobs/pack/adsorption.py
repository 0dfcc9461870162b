"""The rounds of the voxel method. Every choice rests on global counts, so no block or rank can sway it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.jobs.pack.block import POSE, PackingBlock, Round, Stock
from hpcparticles.jobs.pack.contest import Contest
from hpcparticles.jobs.pack.mixture import Mixture
from hpcparticles.jobs.pack.voxels import VoxelGrid
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.margins import Margins
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.restart import State
from hpcparticles.parallel.route import Route
from hpcparticles.spatial.box import Box

RECORD = ("round", "level", "time", "candidates", "accepted", "shapes", "voxels", "coverage")
PHASES = ("throw", "resolve", "split")
_MOST_PER_VOXEL = 64.0  # keeps exp(-mean) far from underflow
_PATIENT_THRESHOLD = 3e-5
_MOST_LEVELS_AT_ONCE = 3


class Rules(NamedTuple):
    batch: int | None
    thresholds: list[float]  # by kind
    limit: int  # of the voxels
    persists: bool  # whether to go on patiently at that limit


@dataclasses.dataclass
class _Kind:
    level: int = 0
    shapes: int = 0
    patient: bool = False
    leap: int = 1  # how many levels the next split descends
    # Since the last time that a split was considered:
    mean: float = 0
    thrown: float = 0
    accepted: int = 0


class Adsorption:
    def __init__(
        self, driver: Driver, mixture: Mixture, box: Box, seed: int, rules: Rules, state: State | None
    ) -> None:
        self.driver, self.backend, self.mixture, self.box = driver, driver.backend, mixture, box
        self.seed, self.rules, self.grids = seed, rules, [VoxelGrid(shape, box) for shape in mixture.shapes]
        self.notes: dict[str, Any] = state.notes if state else {"time": 0.0, "free": 1.0, "history": []}
        single = {name: self.notes.pop(name, 0) for name in ("level", "shapes")}  # as some checkpoints have it
        self.kinds = [_Kind(**each) for each in self.notes.get("kinds", [single] * len(self.grids))]

        self.partition = Partition.even(driver.comm, self.backend, driver.block_count, box)
        # A pose may lie up to a root voxel outside the block that owns it.
        reach = (2 * mixture.radius + max(grid.side for grid in self.grids)) * 1.001
        self.stock = Stock(self.backend, mixture, box, reach, lone=driver.block_count == 1)
        self.regions = [self.partition.region(block, box) for block in driver.local_blocks]
        voxels = [self._restored(state, kind) if state else self._roots(kind) for kind in range(len(self.kinds))]
        self.blocks = [PackingBlock(self.stock, region, list(own)) for region, *own in zip(self.regions, *voxels)]
        if state:
            self._restore_poses(state.rows["poses"])
        if any(kind.patient for kind in self.kinds):
            self._find_bones()
        self.voxel_counts = [self._count_voxels(kind) for kind in range(len(self.kinds))]

    def _count_voxels(self, kind: int) -> int:
        return int(self.driver.comm.sum(sum(len(block.voxels[kind]) for block in self.blocks)))

    def _roots(self, kind: int) -> list[Array]:
        return [self.grids[kind].roots_in(self.backend, region) for region in self.regions]

    def _restored(self, state: State, kind: int) -> list[Array]:
        voxels = self.backend.asarray(state.rows[f"voxels{kind or ''}"])
        centers = self.grids[kind].centers(self.backend, voxels, self.kinds[kind].level)
        return Route.by_position(self.driver, self.partition, centers).send(voxels)

    def _ghosts(self, poses: Sequence[Array]) -> tuple[Margins | None, list[list[Array]]]:
        if self.partition.count == 1:
            return None, [[] for _ in poses]
        margins = Margins(self.driver, self.partition, self.box, self.stock.reach, poses)
        return margins, margins.share(poses, shifted=True)

    def _restore_poses(self, rows: Array) -> None:
        poses = self.backend.asarray(np.pad(rows, ((0, 0), (0, POSE - rows.shape[1]))))  # some have no kinds
        centers = self.backend.asarray(poses[:, : self.mixture.dims])
        parts = Route.by_position(self.driver, self.partition, centers).send(poses)
        for block, own, others in zip(self.blocks, parts, self._ghosts(parts)[1]):
            block.place(self.backend.join([own, *others]), len(own), None, None, 0, 1)

    def _find_bones(self) -> None:
        from hpcparticles.jobs.pack.bones import bones_of

        self.stock.bones = self.backend.asarray(np.concatenate([bones_of(each.disks) for each in self.mixture.shapes]))

    @property
    def coverage(self) -> float:
        return math.fsum(self.mixture.areas * [kind.shapes for kind in self.kinds]) / float(self.box.size.prod())

    @property
    def saturated(self) -> bool:
        return not any(self.voxel_counts)

    @property
    def progress(self) -> float:
        return min(
            kind.level / grid.deepest if count else 1
            for kind, grid, count in zip(self.kinds, self.grids, self.voxel_counts)
        )

    def poses(self) -> Array:
        xp = self.backend.xp
        return xp.concatenate([xp.empty((0, POSE)), *(part for block in self.blocks for part in block.poses)])

    def state(self) -> State:
        nothing = [self.backend.xp.empty((0, 2), np.uint64)]
        voxels = {
            f"voxels{kind or ''}": self.backend.join([block.voxels[kind] for block in self.blocks] or nothing)
            for kind in range(len(self.kinds))
        }
        return State(
            {"poses": self.poses(), **voxels}, self.notes | {"kinds": list(map(dataclasses.asdict, self.kinds))}
        )

    def _time_for(self, kind: int, mean: float) -> float:
        return self.grids[kind].time_for(mean, self.kinds[kind].level, self.mixture.area) / self.mixture.fractions[kind]

    def _plan_round(self) -> tuple[dict[int, float], float]:
        """The mean number of candidates in a voxel of each live kind, and the time that they take."""
        units = {kind: self._time_for(kind, 1) for kind, count in enumerate(self.voxel_counts) if count}
        busiest = min(units, key=lambda kind: units[kind])
        shares = {kind: units[busiest] / unit for kind, unit in units.items()}
        voxels, shape = (
            sum(share * self.voxel_counts[kind] for kind, share in shares.items()),
            self.mixture.shapes[busiest],
        )
        # Free candidates that crowd each other are wasted, and so is a pass over voxels that mostly get none.
        room = self.box.size.prod() / (math.pi * shape.radius**2 if shape.dims == 2 else shape.area)
        usual = 2.0 if shape.symmetry else 0.7
        if self.kinds[busiest].patient:
            usual = min(max(30 / (_PATIENT_THRESHOLD * voxels), usual), _MOST_PER_VOXEL)
        mean = min(0.4 * room / (self.notes["free"] * voxels), usual)
        if self.rules.batch is not None:
            mean = min(self.rules.batch / voxels, _MOST_PER_VOXEL)
        return {kind: mean * share for kind, share in shares.items()}, self._time_for(busiest, mean)

    def advance(self) -> str:
        """One round. Returns why the packing cannot go on, if it cannot."""
        # Each phase ends with a count that waits for the device.
        driver, notes, monitor = self.driver, self.notes, self.driver.monitor
        before, number, (means, duration) = dict(monitor.seconds), len(notes["history"]), self._plan_round()
        with monitor.phase("throw"):
            rounds = {
                kind: (self.grids[kind].size(self.kinds[kind].level), Round(self.seed, number, mean, math.exp(-mean)))
                for kind, mean in means.items()
            }
            candidates = driver.map(lambda block: block.throw(rounds), self.blocks)
        with monitor.phase("resolve"):
            free, accepted = self._resolve(candidates, duration)
        thrown = sum(mean * self.voxel_counts[kind] for kind, mean in means.items())
        notes.update(time=notes["time"] + duration, free=max(free, 1) / max(thrown, 1))
        with monitor.phase("split"):
            endings = [self._review(kind, mean, accepted[kind], max(means.values())) for kind, mean in means.items()]
        seconds = driver.comm.max(np.array([monitor.seconds[phase] - before.get(phase, 0) for phase in PHASES]))
        level, shapes = max(kind.level for kind in self.kinds), sum(kind.shapes for kind in self.kinds)
        record = number, level, notes["time"], round(thrown), sum(accepted), shapes, sum(self.voxel_counts)
        notes["history"].append([*record, self.coverage, *seconds.tolist()])
        return max(endings)

    def _resolve(self, candidates: Sequence[Array], duration: float) -> tuple[int, list[int]]:
        """Places the candidates that no earlier one blocks. Returns how many there were, and those placed by kind."""
        driver, nothing = self.driver, np.zeros(len(self.kinds), int)
        free = driver.comm.sum(sum(len(own) for own in candidates))
        if not free:
            return 0, nothing.tolist()
        margins, ghosts = self._ghosts(candidates)
        contests = driver.map(Contest, self.blocks, candidates, ghosts)
        waiting = True
        while waiting:
            waiting = driver.comm.any(sum(driver.map(Contest.settle, contests)))
            fates = (
                margins.share([each.fates for each in contests], [each.slots for each in contests]) if margins else []
            )
            for contest, parts in zip(contests, fates):
                if parts:
                    contest.fates[contest.slots[contest.owned :]] = self.backend.join(parts)
        placed = driver.map(lambda contest: contest.place(self.notes["time"], duration), contests)
        return free, driver.comm.sum(sum(placed, nothing)).tolist()

    def _review(self, number: int, mean: float, accepted: int, usual_mean: float) -> str:
        """Splits a kind's voxels if few of their candidates succeed. A rare kind is judged over several rounds."""
        kind, threshold = self.kinds[number], self.rules.thresholds[number]
        kind.shapes += accepted
        kind.mean += mean
        kind.thrown += mean * self.voxel_counts[number]
        kind.accepted += accepted
        if kind.mean < usual_mean:
            return ""
        due = (
            kind.accepted
            < (min(threshold, _PATIENT_THRESHOLD / kind.leap**2) if kind.patient else threshold) * kind.thrown
        )
        kind.mean = kind.thrown = kind.accepted = 0
        if not due:
            return ""
        if kind.level + kind.leap > self.grids[number].deepest:
            return "the voxels reached the limit of precision"
        return "" if self._split(number) else f"there were over {self.rules.limit} voxels; raise max_voxels to go on"

    def _split(self, number: int) -> bool:
        """Returns False if the children are too many, and nothing more can be done about it."""
        kind, grid = self.kinds[number], self.grids[number]
        sizes = [grid.size(kind.level + step + 1) for step in range(kind.leap)]
        limit = self.rules.limit - sum(self.voxel_counts) + self.voxel_counts[number]
        children = self.driver.map(lambda block: block.split(number, sizes, limit), self.blocks)
        count = int(self.driver.comm.sum(sum(count for _, count in children)))
        if count <= limit:
            for block, (parts, _) in zip(self.blocks, children):
                block.voxels[number] = self.backend.join(parts)
            kind.level, kind.leap, self.voxel_counts[number] = kind.level + kind.leap, 1, count
        elif not self.rules.persists or kind.leap == _MOST_LEVELS_AT_ONCE:
            return False
        elif kind.patient:
            kind.leap += 1  # the children of a chunk are split again at once, and never all held
        else:
            # A thin shape's voxels die only when they are tiny, so it starts over, and lets the box fill first.
            kind.patient, kind.level = True, 0
            self._find_bones()
            for block, roots in zip(self.blocks, self._roots(number)):
                block.restart(number, roots)
            self.voxel_counts[number] = self._count_voxels(number)
        return True
