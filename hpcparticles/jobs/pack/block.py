"""One block's part of some runs: its voxels, its shapes, and the disks that can block them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.jobs.pack.geometry import Geometry
from hpcparticles.jobs.pack.voxels import HEADERS, Voxels
from hpcparticles.spatial.bins import BinGrid
from hpcparticles.spatial.box import LARGEST_COORDINATE, Box

_CHUNK_VOXELS = 1 << 16
# By dimension, first guesses that grow if need be: the share of the box that shapes cover, and a list's steps.
_USUAL_COVERAGE, _USUAL_LIST_STEPS = {2: 0.6, 3: 0.4}, {2: 2, 3: 3}
_LEAST_FILLING = 0.1  # of the square or cube on a shape's radius, since thin shapes pack loosely
_SPARE_SHARE, _SPARE_CANDIDATES = 1.1, 64  # beyond the mean of a throw
_FAR_AWAY = 1e10 * LARGEST_COORDINATE  # from any box, and yet its square is finite


class Round(NamedTuple):
    seed: int
    number: int
    levels: Array
    means: Array
    chances_of_none: Array
    latest: float


class Interval(NamedTuple):
    """The time that a round spans, in each run."""

    starts: Array
    durations: Array


class Children(NamedTuple):
    """What a split makes of some voxels, before it takes any memory."""

    parents: Voxels
    steps: np.ndarray
    steps_here: Array  # on the back end
    alive: Array
    earlier: Array
    counts: np.ndarray  # by cohort


class _Placed(NamedTuple):
    grid: BinGrid
    largest: float
    width: int
    lists: Array
    disks: Array
    sources: Array
    sources_per_run: int
    size_class: int


class _Placing(NamedTuple):
    reach: float
    totals: Array
    disks: Array
    sources: Array
    stored: int
    capacity: int
    poses: Array
    starts: Array
    durations: Array


class PackingBlock:
    """The lists of the placed disks are by size class."""

    def __init__(self, geometry: Geometry, region: Box, voxels: Voxels) -> None:
        self.geometry, self.backend, self.region = geometry, geometry.backend, region
        self.runs = voxels.cohorts // geometry.kinds
        self._live_classes = list(range(len(geometry.size_classes)))  # those that have voxels
        self.take(voxels)
        xp, dims = self.backend.xp, geometry.dims
        self.extent = Box(region.lo - geometry.reach, region.hi + geometry.reach)  # of every disk that matters
        self.poses = [xp.empty((0, HEADERS.POSE_COLUMNS))]
        disks_per_area = max(
            len(shape.disks) / max(shape.area, _LEAST_FILLING * shape.radius**dims) for shape in geometry.mixture.shapes
        )
        if_dilute = geometry.dilution.attempts * geometry.most_disks / geometry.volume
        disks_per_area = min(_USUAL_COVERAGE[dims] * disks_per_area, if_dilute)
        capacity = 1 + math.ceil(disks_per_area * self.runs * math.prod(self.extent.size.tolist()))
        self.disks = xp.empty((capacity, dims + 1))
        self.sources = xp.empty(capacity, np.int32)
        self.disks[0] = self.backend.asarray([_FAR_AWAY] * dims + [0])  # the empty entries of the lists name it
        self.stored = 1
        self._set_lists(
            [self._empty_lists(each, _USUAL_LIST_STEPS[dims]) for each in range(len(geometry.size_classes))]
        )

    def _set_lists(self, placed: list[_Placed]) -> None:
        self._placed, self._kernel_placed = placed, list(map(self.backend.settled, placed))

    def take(self, voxels: Voxels) -> None:
        self.voxels = voxels
        if len(self._live_classes) > 1 or not voxels.items:
            has_voxels = voxels.counts.reshape(self.runs, -1).any(axis=0)
            self._live_classes = sorted(set(self.geometry.class_of[has_voxels].tolist()))

    def _empty_lists(self, number: int, steps: int) -> _Placed:
        size_class = self.geometry.size_classes[number]
        grid = BinGrid.over(self.extent, size_class.bin_side)
        width = 1 + steps * HEADERS.LIST_STEP
        lists = self.backend.xp.zeros(self.runs * grid.size * width, np.int32)
        stored = self.disks, self.sources, self.geometry.disk_count
        return _Placed(grid, size_class.largest_disk, width, lists, *stored, number)

    def _relist(self, number: int, longer: bool) -> None:
        """Makes a size class's lists anew."""
        steps = self._placed[number].width // HEADERS.LIST_STEP
        if longer:
            steps += steps // 2
        self._set_lists([*self._placed[:number], self._empty_lists(number, steps), *self._placed[number + 1 :]])
        self._list(number, 1)

    def _list(self, number: int, first: int) -> None:
        """Enters the disks from `first` on in a size class's lists."""
        overflows = self.backend.xp.zeros(1, np.int64)
        arguments = self.geometry.dims, first, self._kernel_placed[number], overflows
        self.backend.launch("pack.list_disks", self.stored - first, *arguments)
        if int(overflows[0]):
            self._relist(number, longer=True)

    def _make_room(self, added: int) -> None:
        xp, spare = self.backend.xp, self.stored // 2 + added
        self.disks = xp.concatenate([self.disks[: self.stored], xp.empty((spare, self.disks.shape[1]))])
        self.sources = xp.concatenate([self.sources[: self.stored], xp.empty(spare, np.int32)])
        self._set_lists([each._replace(disks=self.disks, sources=self.sources) for each in self._placed])

    def _of_class(self, number: int) -> tuple[object, ...]:
        """The first arguments of the kernels that go through voxels."""
        return self.geometry.kernel_mixture, self.geometry.container, self.geometry.roots, self._kernel_placed[number]

    def throw(self, round_: Round, means: np.ndarray) -> Array:
        """The round's candidates that no placed shape blocks."""
        expected = float((means * self.voxels.counts).sum()) * min(round_.latest, 1)
        guess = min(int(_SPARE_SHARE * expected), len(self.disks)) + _SPARE_CANDIDATES
        parts = [
            self.backend.collect(
                "pack.throw_candidates",
                self.voxels.items,
                *self._of_class(number),
                self.voxels.for_kernels,
                round_,
                guess=guess,
                columns=HEADERS.POSE_COLUMNS,
                dtype=float,
            )
            for number in self._live_classes
        ]
        return self.backend.join(parts or self.poses[:1])

    def _placing(self, most_kept: int, interval: Interval) -> _Placing:
        xp = self.backend.xp
        totals = xp.zeros(HEADERS.TOTALS + self.voxels.cohorts, np.int64)
        kept = xp.empty((most_kept, HEADERS.POSE_COLUMNS))
        disks = self.disks, self.sources, self.stored, len(self.disks)
        return _Placing(self.geometry.reach, totals, *disks, kept, *interval)

    def _keep(self, placing: _Placing, totals: np.ndarray) -> np.ndarray:
        self.stored += int(totals[HEADERS.TOTAL_DISKS])
        self.poses.append(placing.poses[: int(totals[HEADERS.TOTAL_POSES])].copy())
        return totals[HEADERS.TOTALS :]

    def place(
        self, poses: Array, owned: int, order: Array | None, fates: Array | None, interval: Interval
    ) -> np.ndarray:
        """Makes the accepted poses block later ones, and keeps its own. Returns the number of those, by cohort."""
        backend, geometry, first = self.backend, self.geometry, self.stored
        while True:
            placing = self._placing(owned, interval)
            arguments = geometry.kernel_mixture, geometry.images, poses, order, owned, fates, placing
            backend.launch("pack.accept_poses", len(poses), *arguments, workers=backend.tuning.contended_workers)
            totals = to_host(placing.totals)
            if first + totals[HEADERS.TOTAL_DISKS] <= len(self.disks):
                break
            self._make_room(int(totals[HEADERS.TOTAL_DISKS]))
        counts = self._keep(placing, totals)
        for number in self._live_classes:
            self._list(number, first)
        return counts

    def place_in_order(self, candidates: Array, interval: Interval) -> np.ndarray:
        """As `place`, for a lone block of one size class: it tests and places the candidates one by one."""
        backend, geometry = self.backend, self.geometry
        arrivals = backend.sort_order(candidates[:, HEADERS.POSE_TIME], candidates[:, HEADERS.POSE_ANGLE])
        while True:
            placing = self._placing(len(candidates), interval)
            arguments = geometry.kernel_mixture, geometry.images, candidates, arrivals, len(candidates)
            backend.launch("pack.place_in_order", 1, *arguments, self._kernel_placed[0], placing)
            totals = to_host(placing.totals)
            disks_fit = self.stored + totals[HEADERS.TOTAL_DISKS] <= len(self.disks)
            lists_fit = not totals[HEADERS.TOTAL_OVERFLOWS]
            if disks_fit and lists_fit:
                return self._keep(placing, totals)
            if not disks_fit:
                self._make_room(int(totals[HEADERS.TOTAL_DISKS]))
            self._relist(0, longer=not lists_fit)

    def restart(self, cohort: int, words: Array) -> None:
        """Takes voxels that may reach where there were none, and so no lists were kept."""
        self._live_classes = list(range(len(self._placed)))
        self.take(self.voxels.with_cohort(cohort, [words]))
        self._relist(int(self.geometry.class_of[cohort % self.geometry.kinds]), longer=False)

    def split(self, voxels: Voxels, levels: Array, steps: np.ndarray, bones: Array | None) -> Children:
        """`levels` and `steps` are by cohort."""
        xp, steps_here = self.backend.xp, self.backend.asarray(steps)
        alive = xp.empty(len(voxels.words), np.uint8)
        counts = xp.zeros(voxels.items, np.int64)
        for number in self._live_classes:
            arguments = *self._of_class(number), voxels.for_kernels, levels, steps_here, bones, alive, counts
            self.backend.launch("pack.judge_children", voxels.items, *arguments)
        earlier = self.backend.offsets(counts)
        starts = to_host(earlier[voxels.first_items])
        return Children(voxels, steps, steps_here, alive, earlier, starts[1:] - starts[:-1])

    def written(self, children: Children) -> Voxels:
        """It may use the parents' memory."""
        parents = children.parents
        voxels = parents.successors(children.counts, children.steps != HEADERS.STAYS)
        arguments = (
            parents.for_kernels,
            children.steps_here,
            children.alive,
            children.earlier,
            voxels.starts,
            voxels.words,
        )
        self.backend.launch("pack.write_children", parents.items, self.geometry.kinds, *arguments)
        return voxels

    def descendants(self, cohort: int, levels: list[Array], steps: np.ndarray, limit: int) -> tuple[list[Array], int]:
        """A cohort's live voxels after a split at each of these levels, and their number. It gives up past `limit`."""
        words, parts, count = self.voxels.of(cohort), [], 0
        for start in range(0, len(words), _CHUNK_VOXELS):
            chunk = words[start : start + _CHUNK_VOXELS]
            counts = np.zeros_like(self.voxels.counts)
            counts[cohort] = len(chunk)
            some = Voxels(self.backend, chunk, counts)
            for level in levels:
                some = self.written(self.split(some, level, steps, self.geometry.bones))
            parts.append(some.words)
            count += len(some.words)
            if count > limit:
                return [], count
        return parts, count
