"""The rounds of the voxel method. Every choice rests on a run's global counts, so no block or rank can sway it.

Profiled: throwing and splitting take over half of the time for disks, and 90% for dimers. Chains of 100 disks spend a
third of theirs on reaching the limit of the voxels.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.jobs.pack.block import Interval, PackingBlock, Round
from hpcparticles.jobs.pack.conflicts import Conflicts
from hpcparticles.jobs.pack.geometry import Geometry
from hpcparticles.jobs.pack.goal import Goal, closing_times, cohorts_of, count_cohorts, coverages_before
from hpcparticles.jobs.pack.pace import Pace, Rules
from hpcparticles.jobs.pack.voxels import HEADERS, Voxels
from hpcparticles.parallel.communicator import even_bounds
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.margins import Margins
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.restart import State
from hpcparticles.parallel.route import Route
from hpcparticles.parallel.sorting import sorted_rows

RECORD = ("round", "level", "time", "candidates", "accepted", "shapes", "voxels", "coverage")
PHASES = ("throw", "resolve", "split")

_MOST_LEVELS_AT_ONCE = 3
# Up to so many disks in a round, one launch that places them in order was measured to save a quarter of a run. At ten
# times as many it is only level with settling them side by side, which threads can share.
_MOST_DISKS_IN_ORDER = 2000


class Setup(NamedTuple):
    """What all runs of one shape share. `partition` has the blocks' regions."""

    driver: Driver
    geometry: Geometry
    partition: Partition
    rules: Rules
    goal: Goal


def _voxels_name(kind: int) -> str:
    """In a checkpoint."""
    return f"voxels{kind}" if kind else "voxels"


def _with_all_columns(poses: np.ndarray) -> np.ndarray:
    """Some checkpoints have no kinds or runs."""
    return np.pad(poses, ((0, 0), (0, HEADERS.POSE_COLUMNS - poses.shape[1])))


class Adsorption:
    """Runs that advance together, one for each seed. Several need a lone block. A cohort is one kind in one run.

    The first round drops the candidates after `horizon`. If that cuts it short, it is the last.
    """

    def __init__(self, setup: Setup, seeds: range, horizon: float, state: State | None) -> None:
        self.driver, self.geometry, self.partition, self.rules, self.goal = setup
        driver, geometry = self.driver, self.geometry
        self.backend, self.mixture, self.box = driver.backend, geometry.mixture, geometry.box
        self.seeds, self.runs, self.kinds = seeds, len(seeds), geometry.kinds
        self.grids = geometry.voxel_grids
        self._deepest = np.array([grid.deepest for grid in self.grids])
        self._areas = self.mixture.areas.tolist()
        self._horizon, self.is_cut_short = horizon, False
        self.endings: dict[int, str] = {}  # by run, why it cannot go on

        if state and state.notes.get("voxel_side", 0) != geometry.dilution.voxel_side:
            state = self._without_voxels(state)
        notes: dict[str, Any] = state.notes if state else {}
        self.pace = Pace(geometry, self.rules, self.runs, notes)
        self.history: list[list[float]] = notes.get("history", [])  # of the last run
        self._round = len(self.history)

        self.regions = [self.partition.region(block, self.box) for block in driver.local_blocks]
        voxels = [
            self._restored(state, kind) if state and _voxels_name(kind) in state.rows else self._roots(kind)
            for kind in range(self.kinds)
        ]
        self.blocks = [
            PackingBlock(geometry, region, Voxels.joined(self.backend, own * self.runs))
            for region, *own in zip(self.regions, *voxels)
        ]
        if state:
            self._restore_poses(state.rows["poses"])
        self.voxel_counts = self._total([block.voxels.counts for block in self.blocks])
        self._is_live = self._live_cohorts()

    def _without_voxels(self, state: State) -> State:
        """A state on other voxels still has the start of a packing. It is kept up to the horizon."""
        time, poses = min(state.notes["time"], self._horizon), state.rows["poses"]
        poses = _with_all_columns(poses[poses[:, HEADERS.POSE_TIME] <= time])
        counts = self.driver.comm.sum(np.bincount(cohorts_of(poses, self.kinds), minlength=self.kinds))
        kinds = [{"shapes": count} for count in counts.tolist()]
        return State({"poses": poses}, {"time": time, "kinds": kinds, "history": state.notes["history"]})

    def _total(self, counts: Sequence[np.ndarray]) -> np.ndarray:
        """By run and kind, from those of the local blocks."""
        if self.partition.count == self.driver.comm.size == 1:
            return counts[0].reshape(self.runs, self.kinds)
        own = sum(counts, np.zeros(self.runs * self.kinds, np.int64))
        return self.driver.comm.sum(own).reshape(self.runs, self.kinds)

    def _roots(self, kind: int) -> list[Array]:
        return [self.grids[kind].roots_in(self.backend, region) for region in self.regions]

    def _restored(self, state: State, kind: int) -> list[Array]:
        voxels = self.backend.asarray(state.rows[_voxels_name(kind)])
        centers = self.grids[kind].centers(self.backend, voxels, int(self.pace.level[0, kind]))
        return Route.by_position(self.driver, self.partition, centers).send(voxels)

    def ghosts_of(self, rows: Sequence[Array], reach: float) -> tuple[Margins | None, list[list[Array]]]:
        """For each block, the other blocks' rows within reach. A lone block has none, and makes its own images."""
        if self.partition.count == 1:
            return None, [[] for _ in rows]
        margins = Margins(self.driver, self.partition, self.box, reach, rows)
        return margins, margins.share(rows, shifted=True)

    def by_block(self, poses: Array, reach: float) -> tuple[list[Array], list[list[Array]]]:
        """Each block's poses, and its ghosts."""
        centers = self.backend.asarray(poses[:, : self.mixture.dims])
        parts = Route.by_position(self.driver, self.partition, centers).send(poses)
        return parts, self.ghosts_of(parts, reach)[1]

    def _restore_poses(self, rows: Array) -> None:
        poses = self.backend.asarray(_with_all_columns(rows))
        as_they_are = Interval(self.backend.xp.zeros(1), self.backend.xp.full(1, 1.0))
        for block, own, others in zip(self.blocks, *self.by_block(poses, self.geometry.reach)):
            block.place(self.backend.join([own, *others]), len(own), None, None, as_they_are)

    @property
    def coverages(self) -> np.ndarray:
        return (self.pace.shapes * self.mixture.areas).sum(axis=1) / self.geometry.volume

    def _live_cohorts(self) -> np.ndarray:
        is_live = self.voxel_counts > 0
        if not self.goal.is_saturation:
            is_live &= ((self.coverages < self.goal.coverage) & (self.pace.time < self.goal.time))[:, None]
        if self.goal.quotas:
            is_live &= self.pace.shapes < self.goal.quotas
        if self.endings:
            is_live[list(self.endings)] = False
        return is_live

    @property
    def is_done(self) -> bool:
        return not self._is_live.any()

    @property
    def progress(self) -> float:
        return float(np.where(self._is_live, self.pace.level / self._deepest, 1).min())

    def _poses(self) -> Array:
        nothing = self.backend.xp.empty((0, HEADERS.POSE_COLUMNS))
        return self.backend.xp.concatenate([nothing, *(part for block in self.blocks for part in block.poses)])

    def arrivals(self) -> tuple[Array, np.ndarray]:
        """This rank's share of the poses up to the goal, in order of run and arrival, and the count of each cohort."""
        comm, backend, goal = self.driver.comm, self.backend, self.goal
        poses, counts = self._poses(), self.pace.shapes
        keys = poses[:, HEADERS.POSE_TIME].copy(), poses[:, HEADERS.POSE_X].copy()
        poses = sorted_rows(self.driver, *keys, poses, even_bounds(int(counts.sum()), comm.size))
        if self.runs > 1:
            order = backend.order_by(poses[:, HEADERS.POSE_RUN].astype(np.int64), self.runs)
            poses = backend.xp.take(poses, order, axis=0)
        if goal.is_saturation:
            return poses, counts
        is_early = coverages_before(comm, self.geometry, poses, self.runs) < goal.coverage
        poses = poses[is_early & (poses[:, HEADERS.POSE_TIME] <= goal.time)]
        return poses, comm.sum(count_cohorts(backend, poses, self.runs, self.kinds))

    def state(self) -> State:
        """Of a lone run."""
        nothing = [self.backend.xp.empty((0, HEADERS.VOXEL_WORDS), np.uint64)]
        rows = {"poses": to_host(self._poses())}
        for kind in range(self.kinds):
            voxels = self.backend.join([block.voxels.of(kind) for block in self.blocks] or nothing)
            rows[_voxels_name(kind)] = to_host(voxels)
        return State(
            rows, self.pace.notes() | {"history": self.history, "voxel_side": self.geometry.dilution.voxel_side}
        )

    def advance(self) -> None:
        """One round of every run that is not done."""
        driver, monitor, pace, on_device = self.driver, self.driver.monitor, self.pace, self.backend.asarray
        before = [monitor.seconds.get(phase, 0) for phase in PHASES]
        means, durations = pace.plan(self.voxel_counts, self._is_live)
        latest = math.inf if self._round else self._horizon / float(durations[0])
        self.is_cut_short = latest < 1
        # Each phase ends with a count that waits for the device.
        with monitor.phase("throw"):
            tables = on_device(pace.level), on_device(means), on_device(np.exp(-means))
            round_ = Round(self.seeds[0], self._round, *tables, latest)
            candidates = driver.map(lambda block: block.throw(round_, means.ravel()), self.blocks)
        with monitor.phase("resolve"):
            free = self._count_by_run(candidates)
            accepted = self._resolve(candidates, int(free.sum()), Interval(on_device(pace.time), on_device(durations)))
        pace.time = pace.time + durations * min(latest, 1)
        thrown, is_due = pace.review(self.voxel_counts, means, free, accepted)
        with monitor.phase("split"):
            if is_due.any() and not self.is_cut_short:
                self._refine(is_due)

        if durations[-1]:
            seconds = np.array([monitor.seconds[phase] - start for phase, start in zip(PHASES, before)])
            shapes = pace.shapes[-1].tolist()
            coverage = math.fsum(map(operator.mul, shapes, self._areas)) / self.geometry.volume
            record = [
                self._round,
                max(pace.level[-1].tolist()),
                float(pace.time[-1]),
                round(float(thrown[-1]) * min(latest, 1)),
            ]
            record += [sum(accepted[-1].tolist()), sum(shapes), sum(self.voxel_counts[-1].tolist()), coverage]
            self.history.append(record + driver.comm.max(seconds).tolist())
        self._round += 1
        self._is_live = self._live_cohorts()

    def _count_by_run(self, candidates: Sequence[Array]) -> np.ndarray:
        if self.runs == 1:
            return np.array([self.driver.comm.sum(sum(map(len, candidates)))])
        return to_host(self.backend.bincount(candidates[0][:, HEADERS.POSE_RUN].astype(np.int64), self.runs))

    def _resolve(self, candidates: Sequence[Array], count: int, interval: Interval) -> np.ndarray:
        """Places those of all ranks' `count` candidates that no earlier one blocks. Returns their number by cohort."""
        if not count:
            return np.zeros((self.runs, self.kinds), np.int64)
        is_simple = self.partition.count == 1 and len(self.geometry.size_classes) == 1 and not self.goal.quotas
        if is_simple and count * self.geometry.most_disks <= _MOST_DISKS_IN_ORDER / self.backend.tuning.team_size:
            return self._total([block.place_in_order(own, interval) for block, own in zip(self.blocks, candidates)])
        conflicts = self._settled_within_quotas(candidates) if self.goal.quotas else self._settled(candidates)
        return self._total(self.driver.map(lambda each: each.place(interval), conflicts))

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

    def _settled_within_quotas(self, candidates: Sequence[Array]) -> Sequence[Conflicts]:
        """When a kind has met its quota, its later candidates never came, and the round is settled without them."""
        backend, wanted = self.backend, self.goal.quotas - self.pace.shapes
        while True:
            conflicts = self._settled(candidates)
            nothing = [backend.xp.empty((0, HEADERS.POSE_COLUMNS))]
            accepted = backend.join([each.accepted() for each in conflicts] or nothing)
            closing = closing_times(self.driver.comm, backend, accepted, wanted)
            if np.isinf(closing).all():
                return conflicts
            by_cohort = backend.asarray(closing.ravel())
            candidates = [
                own[own[:, HEADERS.POSE_TIME] <= by_cohort[cohorts_of(own, self.kinds)]] for own in candidates
            ]

    def _refine(self, is_due: np.ndarray) -> None:
        """Splits these cohorts: all at once, or else in turn, since the voxels of one kind limit those of the next."""
        pace = self.pace
        is_too_deep = is_due & (pace.level + pace.leap > self._deepest)
        if is_too_deep.any():
            runs = np.flatnonzero(is_too_deep.any(axis=1)).tolist()
            self.endings |= dict.fromkeys(runs, "the voxels reached the limit of precision")
            is_due = is_due & ~is_too_deep
        if not (pace.has_patient_kinds and (pace.leap[is_due] > 1).any()) and self._split(is_due):
            return
        for run, kind in np.argwhere(is_due).tolist():
            if not (self._split_one(run, kind) or self._grow_patient(run, kind)):
                self.endings[run] = f"there were over {self.rules.limit} voxels; raise max_voxels to go on"

    def _steps(self, is_due: np.ndarray) -> np.ndarray:
        steps = np.where(is_due, HEADERS.SPLITS, HEADERS.STAYS).astype(np.uint8)
        if self.pace.has_patient_kinds:
            steps[is_due & self.pace.patient.any(axis=1, keepdims=True)] = HEADERS.SPLITS_BY_BONES
        return steps.ravel()

    def _split(self, is_due: np.ndarray) -> bool:
        """By one level. Returns False, and changes nothing, if a run would at some point have too many voxels."""
        levels, steps = self.backend.asarray(self.pace.level), self._steps(is_due)
        bones = self.geometry.bones if self.pace.has_patient_kinds else None
        children = self.driver.map(lambda block: block.split(block.voxels, levels, steps, bones), self.blocks)
        counts = self._total([each.counts for each in children])
        if (counts + self.voxel_counts).sum() > self.rules.limit:
            in_turn = self.voxel_counts.sum(axis=1, keepdims=True) + (counts - self.voxel_counts).cumsum(axis=1)
            if (in_turn[is_due] > self.rules.limit).any():
                return False
        self.driver.map(lambda block, own: block.take(block.written(own)), self.blocks, children)
        self.voxel_counts = counts
        self.pace.level += is_due
        return True

    def _split_one(self, run: int, kind: int) -> bool:
        """As `_split`, for one cohort and all the levels of its leap."""
        pace, cohort = self.pace, run * self.kinds + kind
        is_due = np.zeros((self.runs, self.kinds), bool)
        is_due[run, kind] = True
        if pace.leap[run, kind] == 1:
            return self._split(is_due)
        levels = [self.backend.asarray(pace.level + step) for step in range(pace.leap[run, kind])]
        steps = self._steps(is_due)
        limit = int(self.rules.limit - self.voxel_counts[run].sum() + self.voxel_counts[run, kind])
        found = self.driver.map(lambda block: block.descendants(cohort, levels, steps, limit), self.blocks)
        if self.driver.comm.sum(sum(count for _, count in found)) > limit:
            return False
        for block, (parts, _) in zip(self.blocks, found):
            block.take(block.voxels.with_cohort(cohort, parts))
        self.voxel_counts = self._total([block.voxels.counts for block in self.blocks])
        pace.level[run, kind] += pace.leap[run, kind]
        pace.leap[run, kind] = 1
        return True

    def _grow_patient(self, run: int, kind: int) -> bool:
        """After a split that gave too many voxels. Returns False if nothing more can be done about that."""
        pace = self.pace
        if not self.rules.persists or pace.leap[run, kind] == _MOST_LEVELS_AT_ONCE:
            return False
        if pace.patient[run, kind]:
            pace.leap[run, kind] += 1  # the children of a chunk are split again at once, and never all held
            return True
        # A thin shape's voxels die only when they are tiny, so it starts over, and lets the box fill first.
        pace.patient[run, kind] = pace.has_patient_kinds = True
        pace.level[run, kind] = 0
        for block, roots in zip(self.blocks, self._roots(kind)):
            block.restart(run * self.kinds + kind, roots)
        self.voxel_counts = self._total([block.voxels.counts for block in self.blocks])
        return True
