"""The rounds of the voxel method. Every choice rests on global counts, so no block or rank can sway it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.jobs.pack.block import Interval, PackingBlock, Round
from hpcparticles.jobs.pack.conflicts import Conflicts
from hpcparticles.jobs.pack.geometry import Geometry
from hpcparticles.jobs.pack.voxels import HEADERS
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.margins import Margins
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.restart import State
from hpcparticles.parallel.route import Route

RECORD = ("round", "level", "time", "candidates", "accepted", "shapes", "voxels", "coverage")
PHASES = ("throw", "resolve", "split")

# These decide which packing a seed gives, though not its statistics.
_USUAL_PER_VOXEL, _USUAL_PER_ROTATING_VOXEL = 0.7, 2.0  # candidates; a pass that mostly throws none is wasted
_MOST_PER_VOXEL = 64.0  # keeps exp(-mean) far from underflow
_FREE_PER_PLACE = 0.4  # free candidates for each shape that the box could hold; more would crowd each other
_PATIENT_THRESHOLD = 3e-5
_PATIENT_SUCCESSES = 30  # that a round has at that threshold, so that it can be judged
_MOST_LEVELS_AT_ONCE = 3

# Up to so many disks in a round, one launch that places them in order was measured to save a quarter of a run. At ten
# times as many it is only level with settling them side by side, which threads can share.
_MOST_DISKS_IN_ORDER = 2000


class Rules(NamedTuple):
    batch: int | None
    thresholds: list[float]  # by kind
    limit: int  # of the voxels
    persists: bool  # whether to go on patiently at that limit


@dataclasses.dataclass
class KindProgress:
    level: int = 0
    shapes: int = 0
    patient: bool = False
    leap: int = 1  # how many levels the next split descends
    # Since the last time that a split was considered:
    mean: float = 0
    thrown: float = 0
    accepted: int = 0


def _voxels_name(kind: int) -> str:
    """In a checkpoint."""
    return f"voxels{kind}" if kind else "voxels"


class Adsorption:
    """One run. `partition` has the blocks' regions."""

    def __init__(
        self, driver: Driver, geometry: Geometry, partition: Partition, seed: int, rules: Rules, state: State | None
    ) -> None:
        self.driver, self.backend = driver, driver.backend
        self.geometry, self.mixture, self.box = geometry, geometry.mixture, geometry.box
        self.partition, self.seed, self.rules = partition, seed, rules
        self.grids = geometry.voxel_grids

        notes: dict[str, Any] = state.notes if state else {}
        self.time: float = notes.get("time", 0.0)
        self.free_share: float = notes.get("free", 1.0)  # of the last round's candidates
        self.history: list[list[float]] = notes.get("history", [])
        single = {name: notes.get(name, 0) for name in ("level", "shapes")}  # as some checkpoints have it
        self.kinds = [KindProgress(**each) for each in notes.get("kinds", [single] * len(self.grids))]
        self.bones = geometry.bones() if any(kind.patient for kind in self.kinds) else None

        self.regions = [partition.region(block, self.box) for block in driver.local_blocks]
        voxels = [self._restored(state, kind) if state else self._roots(kind) for kind in range(len(self.kinds))]
        self.blocks = [PackingBlock(geometry, region, list(own)) for region, *own in zip(self.regions, *voxels)]
        if state:
            self._restore_poses(state.rows["poses"])
        self.voxel_counts = [self._count_voxels(kind) for kind in range(len(self.kinds))]

    def _count_voxels(self, kind: int) -> int:
        return int(self.driver.comm.sum(sum(len(block.voxels[kind]) for block in self.blocks)))

    def _roots(self, kind: int) -> list[Array]:
        return [self.grids[kind].roots_in(self.backend, region) for region in self.regions]

    def _restored(self, state: State, kind: int) -> list[Array]:
        voxels = self.backend.asarray(state.rows[_voxels_name(kind)])
        centers = self.grids[kind].centers(self.backend, voxels, self.kinds[kind].level)
        return Route.by_position(self.driver, self.partition, centers).send(voxels)

    def ghosts_of(self, rows: Sequence[Array], reach: float) -> tuple[Margins | None, list[list[Array]]]:
        """For each block, the other blocks' rows within reach. A lone block has none, and makes its own images."""
        if self.partition.count == 1:
            return None, [[] for _ in rows]
        margins = Margins(self.driver, self.partition, self.box, reach, rows)
        return margins, margins.share(rows, shifted=True)

    def _restore_poses(self, rows: Array) -> None:
        missing = HEADERS.POSE_COLUMNS - rows.shape[1]  # some checkpoints have no kinds
        poses = self.backend.asarray(np.pad(rows, ((0, 0), (0, missing))))
        centers = self.backend.asarray(poses[:, : self.mixture.dims])
        parts = Route.by_position(self.driver, self.partition, centers).send(poses)
        _, ghosts = self.ghosts_of(parts, self.geometry.reach)
        for block, own, others in zip(self.blocks, parts, ghosts):
            block.place(self.backend.join([own, *others]), len(own), None, None, Interval(start=0, duration=1))

    @property
    def coverage(self) -> float:
        covered = math.fsum(shape.area * kind.shapes for shape, kind in zip(self.mixture.shapes, self.kinds))
        return covered / self.geometry.volume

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
        nothing = self.backend.xp.empty((0, HEADERS.POSE_COLUMNS))
        return self.backend.xp.concatenate([nothing, *(part for block in self.blocks for part in block.poses)])

    def state(self) -> State:
        nothing = [self.backend.xp.empty((0, HEADERS.VOXEL_WORDS), np.uint64)]
        rows = {"poses": to_host(self.poses())}
        for kind in range(len(self.kinds)):
            voxels = self.backend.join([block.voxels[kind] for block in self.blocks] or nothing)
            rows[_voxels_name(kind)] = to_host(voxels)
        kinds = [dataclasses.asdict(kind) for kind in self.kinds]
        return State(rows, {"time": self.time, "free": self.free_share, "history": self.history, "kinds": kinds})

    def _time_for(self, kind: int, mean: float) -> float:
        return self.grids[kind].time_for(mean, self.kinds[kind].level, self.mixture.area) / self.mixture.fractions[kind]

    def _mean_candidates(self, busiest: int, voxels: float) -> float:
        """For a voxel of the kind that gets the most, if all live voxels count as so many of those."""
        if self.rules.batch is not None:
            return min(self.rules.batch / voxels, _MOST_PER_VOXEL)
        shape = self.mixture.shapes[busiest]
        places = self.geometry.volume / (math.pi * shape.radius**2 if shape.dims == 2 else shape.area)
        usual = _USUAL_PER_ROTATING_VOXEL if shape.symmetry else _USUAL_PER_VOXEL
        if self.kinds[busiest].patient:
            usual = min(max(_PATIENT_SUCCESSES / (_PATIENT_THRESHOLD * voxels), usual), _MOST_PER_VOXEL)
        return min(_FREE_PER_PLACE * places / (self.free_share * voxels), usual)

    def _plan_round(self) -> tuple[dict[int, float], float]:
        """The mean number of candidates in a voxel of each live kind, and the time that they take."""
        units = {kind: self._time_for(kind, 1) for kind, count in enumerate(self.voxel_counts) if count}
        busiest = min(units, key=units.__getitem__)
        shares = {kind: units[busiest] / unit for kind, unit in units.items()}
        mean = self._mean_candidates(busiest, sum(share * self.voxel_counts[kind] for kind, share in shares.items()))
        return {kind: mean * share for kind, share in shares.items()}, self._time_for(busiest, mean)

    def advance(self) -> str:
        """One round. Returns why the packing cannot go on, if it cannot."""
        driver, monitor = self.driver, self.driver.monitor
        before = [monitor.seconds.get(phase, 0) for phase in PHASES]
        number = len(self.history)
        means, duration = self._plan_round()
        # Each phase ends with a count that waits for the device.
        with monitor.phase("throw"):
            rounds = {
                kind: (self.grids[kind].size(self.kinds[kind].level), Round(self.seed, number, mean, math.exp(-mean)))
                for kind, mean in means.items()
            }
            candidates = driver.map(lambda block: block.throw(rounds), self.blocks)
        with monitor.phase("resolve"):
            free = driver.comm.sum(sum(map(len, candidates)))
            accepted = self._resolve(candidates, free, Interval(self.time, duration))
        thrown = sum(mean * self.voxel_counts[kind] for kind, mean in means.items())
        self.time += duration
        self.free_share = max(free, 1) / max(thrown, 1)
        with monitor.phase("split"):
            usual_mean = max(means.values())
            endings = [self._review(kind, mean, accepted[kind], usual_mean) for kind, mean in means.items()]

        seconds = driver.comm.max(np.array([monitor.seconds[phase] - start for phase, start in zip(PHASES, before)]))
        level = max(kind.level for kind in self.kinds)
        shapes = sum(kind.shapes for kind in self.kinds)
        record = number, level, self.time, round(thrown), sum(accepted), shapes, sum(self.voxel_counts), self.coverage
        self.history.append([*record, *seconds.tolist()])
        return max(endings)

    def _resolve(self, candidates: Sequence[Array], count: int, interval: Interval) -> list[int]:
        """Places those of all ranks' `count` candidates that no earlier one blocks. Returns their number by kind."""
        if not count:
            return [0] * len(self.kinds)
        is_simple = self.partition.count == 1 and len(self.geometry.size_classes) == 1
        most_disks = count * max(shape.count for shape in self.geometry.kernel_shapes)
        placed: Sequence[np.ndarray]
        if is_simple and most_disks <= _MOST_DISKS_IN_ORDER / self.backend.tuning.team_size:
            placed = [block.place_in_order(own, interval) for block, own in zip(self.blocks, candidates)]
        else:
            placed = self.driver.map(lambda conflicts: conflicts.place(interval), self._settled(candidates))
        return self.driver.comm.sum(sum(placed, np.zeros(len(self.kinds), int))).tolist()

    def _settled(self, candidates: Sequence[Array]) -> Sequence[Conflicts]:
        """Blocks exchange the fates of their candidates until none is open."""
        driver = self.driver
        margins, ghosts = self.ghosts_of(candidates, self.geometry.reach)
        conflicts = driver.map(Conflicts, self.blocks, candidates, ghosts)
        is_open = True
        while is_open:
            is_open = driver.comm.any(sum(driver.map(Conflicts.settle, conflicts)))
            if margins:
                fates = margins.share([each.fates for each in conflicts], [each.slots for each in conflicts])
                for each, parts in zip(conflicts, fates):
                    each.learn_ghosts_fates(parts)
        return conflicts

    def _review(self, number: int, mean: float, accepted: int, usual_mean: float) -> str:
        """Splits a kind's voxels if few of their candidates succeed. A rare kind is judged over several rounds."""
        kind = self.kinds[number]
        kind.shapes += accepted
        kind.mean += mean
        kind.thrown += mean * self.voxel_counts[number]
        kind.accepted += accepted
        if kind.mean < usual_mean:
            return ""
        threshold = self.rules.thresholds[number]
        if kind.patient:
            threshold = min(threshold, _PATIENT_THRESHOLD / kind.leap**2)
        is_due = kind.accepted < threshold * kind.thrown
        kind.mean = kind.thrown = kind.accepted = 0
        if not is_due:
            return ""
        if kind.level + kind.leap > self.grids[number].deepest:
            return "the voxels reached the limit of precision"
        if self._split(number) or self._grow_patient(number):
            return ""
        return f"there were over {self.rules.limit} voxels; raise max_voxels to go on"

    def _split(self, number: int) -> bool:
        """Returns False, and changes nothing, if the children are too many."""
        kind, grid = self.kinds[number], self.grids[number]
        sizes = [grid.size(kind.level + step + 1) for step in range(kind.leap)]
        limit = self.rules.limit - sum(self.voxel_counts) + self.voxel_counts[number]
        children = self.driver.map(lambda block: block.split(number, sizes, limit, self.bones), self.blocks)
        count = int(self.driver.comm.sum(sum(count for _, count in children)))
        if count > limit:
            return False
        for block, (parts, _) in zip(self.blocks, children):
            block.voxels[number] = self.backend.join(parts)
        self.voxel_counts[number] = count
        kind.level += kind.leap
        kind.leap = 1
        return True

    def _grow_patient(self, number: int) -> bool:
        """After a split that gave too many voxels. Returns False if nothing more can be done about that."""
        kind = self.kinds[number]
        if not self.rules.persists or kind.leap == _MOST_LEVELS_AT_ONCE:
            return False
        if kind.patient:
            kind.leap += 1  # the children of a chunk are split again at once, and never all held
            return True
        # A thin shape's voxels die only when they are tiny, so it starts over, and lets the box fill first.
        kind.patient = True
        kind.level = 0
        self.bones = self.geometry.bones()
        for block, roots in zip(self.blocks, self._roots(number)):
            block.restart(number, roots)
        self.voxel_counts[number] = self._count_voxels(number)
        return True
