"""Checks what a pack job is asked for, and plans its memory."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcparticles.data.types import Flags, Sizes
from hpcparticles.errors import InputError, positive_number, seed_number, whole_number
from hpcparticles.jobs.pack.geometry import Dilution, bin_side
from hpcparticles.jobs.pack.goal import Goal
from hpcparticles.jobs.pack.mixture import Mixture, ShapeLike, positive_numbers
from hpcparticles.jobs.pack.pace import Rules
from hpcparticles.jobs.pack.shape import Shape
from hpcparticles.jobs.pack.voxels import VoxelGrid
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.memory.plan import plan_memory, require_memory
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.bins import BinGrid
from hpcparticles.spatial.box import Box

_MOST_RUNS = 10**6  # whose statistics every rank keeps
_FEW_RUNS = 100  # whose statistics are too small to plan for
_VOXELS_PER_SHAPE, _LEAST_VOXEL_LIMIT = 400, 1 << 25
# The share of successes below which voxels split. With angles or depth, a split makes eight voxels, not four.
_THRESHOLD_OF_FOUR, _THRESHOLD_OF_EIGHT = 0.15, 0.03
_BELOW_ROUNDING = 1 - 1e-12  # so that a whole number of shapes meets a coverage that it equals
_SATURATED_COVERAGE = {2: 0.55, 3: 0.385}  # about, by dimension
_LEAST_FILLING = 0.25  # of the square or cube on a shape's radius, since thin shapes pack loosely
_MOST_BLOCKERS = 1e6  # keeps the least fraction far from rounding
_MOST_COUNTED = 1e18  # shapes; a plan for more is refused by its bytes
_MOST_DISKS_A_SIDE = 1e12  # a disk's place is then known to 1e-4 of its size

# A dilute packing makes at most this many attempts for each shape of a saturated one, so that most succeed. It needs
# more than so many attempts for each shape, and the spare ones, only by chance; it then starts over.
_DILUTE_ATTEMPTS = 0.1
_ATTEMPTS_PER_SHAPE, _SPARE_ATTEMPTS = 1.5, 50
# Up to so many root voxels, a dilute packing visits them all, and so is the start of the saturated one.
_MOST_DILUTE_ROOTS = 1 << 24

_BATCH_BYTES_PER_ENTRY = 32  # of the tuning's batch_entries, for the runs that advance together
_LEAST_SHARED_DISKS = 5000  # on each rank, for which sharing a run is worth its exchanges


class Dealing(NamedTuple):
    threads: int  # that every rank has
    runs: int  # that each thread may advance together


class _Estimate(NamedTuple):
    shapes: float
    bytes: float


@dataclass(frozen=True)
class PackRequest:
    mixture: Mixture
    box: Box
    goal: Goal
    rules: Rules
    seeds: range
    fit_from: float | None
    dilution: Dilution

    @classmethod
    def checked(
        cls,
        shape: ShapeLike,
        size: Sizes,
        disks: int | None,
        scales: Sizes | None,
        fractions: Sizes | None,
        periodic: Flags,
        coverage: Sizes | None,
        time: float | None,
        seed: int,
        batch: int | None,
        split_threshold: float | None,
        max_voxels: int | None,
        runs: int,
        fit_from: float | None,
    ) -> PackRequest:
        mixture = Mixture.parse(shape, scales, fractions, disks)
        first = seed_number(seed)
        box = mixture.container(size, periodic)
        goal = checked_goal(mixture, box, coverage, time)
        if goal.quotas and fractions is None:
            mixture = Mixture(mixture.shapes, _fractions_for(goal.quotas, mixture, box))
        rules = _checked_rules(mixture, box, batch, split_threshold, max_voxels)
        seeds = range(first, first + whole_number("runs", runs, 1, _MOST_RUNS))
        if fit_from is not None and positive_number("fit_from", fit_from) and runs == 1:
            raise InputError("fit_from applies to the exponent, which needs several runs")
        return cls(mixture, box, goal, rules, seeds, fit_from, _dilution(mixture, box, goal))

    @property
    def horizon(self) -> float:
        """The time of a dilute packing's attempts."""
        return self.dilution.attempts * self.mixture.area / float(self.box.size.prod())

    @property
    def shapes(self) -> float:
        """About how many a run ends with."""
        return min(max(_saturated_shapes(shape, self.box) for shape in self.mixture.shapes), self.dilution.attempts)

    def settings(self, seed: int) -> dict[str, Any]:
        """All that decides one run, as its checkpoint has it."""
        mixture, rules = self.mixture, self.rules
        return {
            "disks": mixture.disks.tolist(),
            "size": self.box.size.tolist(),
            "seed": seed,
            "batch": rules.batch,
            "threshold": rules.thresholds[0],
            "thresholds": rules.thresholds,
            "max_voxels": rules.limit,
            "mixture": [mixture.starts.tolist(), mixture.fractions] if len(mixture.shapes) > 1 else None,
            "walls": None if all(self.box.periodic) else self.box.periodic,
            "goal": None if self.goal.is_saturation else str(self.goal),
        }

    def planned(self, driver: Driver) -> tuple[Driver, Dealing | None]:
        """A driver, and how the runs are dealt, unless all ranks share each one."""
        estimate, runs, ranks = self._estimate(), len(self.seeds), driver.comm.size
        what, remedy = f"a packing of about {estimate.shapes:.3g} shapes", "use a smaller box or more nodes"
        if self.box.size.max() > _MOST_DISKS_A_SIDE * min(shape.largest_disk for shape in self.mixture.shapes):
            raise InputError(f"the box is too large: over {_MOST_DISKS_A_SIDE:.0e} radii a side, places get too coarse")
        if runs > 1 and not driver.asked_blocks:
            if runs > _FEW_RUNS:
                require_memory(driver, bytes_of(measured=20_000) * runs * ranks, f"{runs} runs", "ask for fewer runs")
            each = estimate.bytes + bytes_of(measured=20_000)
            entries, threads = zip(
                *driver.comm.allgather((driver.backend.tuning.batch_entries, driver.backend.threads))
            )
            fitting = int(_BATCH_BYTES_PER_ENTRY * min(entries) / each)
            would_idle = runs < ranks and self.shapes * len(self.mixture.disks) > _LEAST_SHARED_DISKS * ranks
            if fitting and not would_idle:
                at_once = min(fitting * max(threads), math.ceil(runs / ranks))
                plan = plan_memory(driver, each * at_once * ranks, 0, f"{at_once} runs at a time", "use fewer threads")
                if plan.blocks == ranks:  # or else the device is too small
                    return plan.applied_to(driver), Dealing(min(threads), fitting)
        count = int(min(estimate.shapes, _MOST_COUNTED))
        return plan_memory(driver, estimate.bytes, count, what, remedy, per_thread=True).applied_to(driver), None

    def _estimate(self) -> _Estimate:
        """Of one run."""
        estimate = _estimate_dilute if self.dilution.bin_side else _estimate_saturated
        return _Estimate(*np.sum([estimate(self, kind) for kind in range(len(self.mixture.shapes))], axis=0).tolist())


def checked_goal(mixture: Mixture, box: Box, coverage: Sizes | None, time: float | None) -> Goal:
    shares = positive_numbers("coverage", coverage)
    if sum(shares) > 1:
        raise InputError(f"coverage is a share of the box, so at most 1, not {sum(shares):.12g}")
    last_time = math.inf if time is None else positive_number("time", time)
    if len(shares) < 2:
        return Goal(min(shares, default=math.inf) * _BELOW_ROUNDING, last_time)
    if len(shares) != len(mixture.shapes):
        raise InputError(
            f"coverage must be one share, or one for each of the {len(mixture.shapes)} kinds, not {shares}"
        )
    shapes = np.minimum(np.array(shares) * _BELOW_ROUNDING * box.size.prod() / mixture.areas, _MOST_COUNTED)
    return Goal(math.inf, last_time, tuple(map(math.ceil, shapes)))


def _fractions_for(quotas: tuple[int, ...], mixture: Mixture, box: Box) -> list[float]:
    """As the numbers wanted, but a kind that the others would shut out arrives before they do."""
    lengths = mixture.areas ** (1 / mixture.dims)
    excluded = (lengths[:, None] + lengths) ** mixture.dims  # by one ball to another, of these volumes
    blockers = (excluded * np.array(quotas, float)).sum(axis=1) / box.size.prod()  # of an attempt, at the end
    # As many times sooner as it has blockers, a kind would still meet one in most attempts; hence the square.
    haste = np.clip(blockers / max(blockers.min(), 1), 1, _MOST_BLOCKERS) ** 2
    shares = haste * np.array(quotas, float)
    return (shares / shares.sum()).tolist()


def _checked_rules(
    mixture: Mixture, box: Box, batch: int | None, threshold: float | None, max_voxels: int | None
) -> Rules:
    batch = None if batch is None else whole_number("batch", batch, 1)
    if threshold is not None and positive_number("split_threshold", threshold) > 1:
        raise InputError(f"split_threshold is a share of the candidates, so at most 1, not {threshold}")
    thresholds = [threshold or _usual_threshold(shape) for shape in mixture.shapes]
    if max_voxels is None:
        shapes = min(sum(_saturated_shapes(shape, box) for shape in mixture.shapes), _MOST_COUNTED / _VOXELS_PER_SHAPE)
        limit = max(_VOXELS_PER_SHAPE * int(shapes), _LEAST_VOXEL_LIMIT)
    else:
        limit = whole_number("max_voxels", max_voxels, 1)
    return Rules(batch, thresholds, limit, persists=limit >= _LEAST_VOXEL_LIMIT)


def _usual_threshold(shape: Shape) -> float:
    return _THRESHOLD_OF_EIGHT if shape.symmetry or shape.dims == 3 else _THRESHOLD_OF_FOUR


def _dilution(mixture: Mixture, box: Box, goal: Goal) -> Dilution:
    if goal.is_saturation:
        return Dilution()
    places = float(box.size.prod()) / mixture.area
    by_quotas = max((quota / share for quota, share in zip(goal.quotas, mixture.fractions)), default=math.inf)
    attempts = _ATTEMPTS_PER_SHAPE * min(goal.coverage * places, goal.time * places, by_quotas) + _SPARE_ATTEMPTS
    crowding = sum(share / _saturated_shapes(shape, box) for shape, share in zip(mixture.shapes, mixture.fractions))
    if attempts * crowding > _DILUTE_ATTEMPTS:
        return Dilution()
    spacing = BinGrid.of_about(box, attempts).side
    roots = sum(math.prod(VoxelGrid(shape, box).roots) for shape in mixture.shapes)
    return Dilution(attempts, spacing, spacing if roots > _MOST_DILUTE_ROOTS else 0)


def _saturated_shapes(shape: Shape, box: Box) -> float:
    """About, in a box that holds this shape alone."""
    volume = float(box.size.prod())
    return _SATURATED_COVERAGE[shape.dims] * volume / max(shape.area, _LEAST_FILLING * shape.radius**shape.dims)


def _estimate_dilute(request: PackRequest, kind: int) -> _Estimate:
    shape, (attempts, _, voxel_side) = request.mixture.shapes[kind], request.dilution
    shapes = attempts * request.mixture.fractions[kind]
    size = bytes_of(voxel=16) * float(math.prod(VoxelGrid(shape, request.box, voxel_side).roots))
    size += shapes * bytes_of(candidates=600) + attempts * bytes_of(disk=28, in_lists=100) * len(shape.disks)
    return _Estimate(shapes, size)


def _estimate_saturated(request: PackRequest, kind: int) -> _Estimate:
    shape, volume = request.mixture.shapes[kind], float(request.box.size.prod())
    dims, shapes = shape.dims, _saturated_shapes(shape, request.box)
    if shape.symmetry:
        each = bytes_of(voxels_with_angles=1000)
    elif dims == 3:
        each = bytes_of(voxels_in_space=700)
    else:
        each = bytes_of(voxels=330)
    size = shapes * (each + bytes_of(disk=28) * len(shape.disks))
    size += bytes_of(list_of_disks=32 * dims) * volume / bin_side(shape) ** dims
    if shape.is_thin:
        # Its voxels begin to die only when they are about as small as its disks.
        voxels = min(volume * shape.radius / shape.largest_disk**3 / 4, _LEAST_VOXEL_LIMIT)
        size += bytes_of(voxel_with_children=40) * voxels
    return _Estimate(shapes, size)
