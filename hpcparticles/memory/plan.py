"""Plans: from what a job needs and what it may take, to its blocks and where they wait."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import NoReturn

from hpcparticles.backend import Backend
from hpcparticles.data.types import PathLike
from hpcparticles.errors import InputError
from hpcparticles.memory.estimate import MemoryEstimate
from hpcparticles.memory.limit import MemoryLimit
from hpcparticles.memory.spill import SpillStore
from hpcparticles.parallel.driver import BLOCK_POINTS, Driver
from hpcparticles.parallel.partition import cutting_bytes
from hpcparticles.parallel.pretended import Foreseen, PretendedRanks

_MOST_POINTS_A_BLOCK = 1 << 28  # however few blocks are asked for, so that slots fit 32 bits
_LEAST_POINTS_FOR_THREADS = 20_000  # on a rank; below it, more blocks cost more than threads gain
_MOST_BLOCKS_A_THREAD = 32  # in memory; past it, ghosts take what smaller blocks save
_ALWAYS_ALLOWED_BLOCKS = 1024  # even if they are empty; each costs some milliseconds
_LEAST_SPILLED_POINTS, _MOST_SPILLED_POINTS = 1 << 14, 1 << 21  # in a block that waits on the disk
_MOST_SPILLED_BLOCKS = 1 << 14  # on a rank
_MOST_STREAMED_POINTS = 1 << 20  # the chunk of a file that is being worked on, and the next
_SPILLING_BYTES = 4 << 20  # the store's own tables and buffers
UNBOUNDED_BLOCKS = 1 << 62  # as block_points, for a job that builds no tree
_USUAL_GHOSTS = 1.25  # particles with their ghosts, over those alone, that estimates allow for
_AMPLE = 30  # times the estimate; a block that fetched every periodic image of every particle would still fit
# Of a block's size after each overflow. Ghosts fill what is still smaller, and the letters between blocks take memory.
_SPLITS = (2, 4)
CROWDING = 1.5  # of the fullest block with its ghosts, over the mean


@dataclass(frozen=True)
class MemoryPlan:
    limit: MemoryLimit
    backend: Backend
    blocks: int
    peak_bytes: float  # on one rank
    device_bytes: float = 0
    keeps_trees: bool = True
    block_points: int = BLOCK_POINTS
    most_block_points: float = math.inf  # in a rank's memory at a time, with ghosts
    points_in_memory: float = math.inf  # on one rank; finite if the others go to the disk
    splits: int = 0  # how often its blocks have been made smaller
    ample_bytes: float = 0  # on one rank, that a job which spills takes if it has the room
    scratch_bytes: float = 0  # of all ranks

    @property
    def spills(self) -> bool:
        return self.points_in_memory < math.inf

    @property
    def fits(self) -> bool:
        return self.peak_bytes <= self.limit.budget_bytes

    def with_smaller_blocks(self, largest: int) -> MemoryPlan | None:
        """After a block has outgrown the plan, to `largest` particles. None if blocks cannot usefully get smaller."""
        if self.splits == len(_SPLITS):
            return None
        factor = min(max(CROWDING * largest / self.most_block_points, _SPLITS[self.splits]), 8)
        if self.block_points / factor < _LEAST_SPILLED_POINTS / 16:
            return None
        blocks, block_points = math.ceil(self.blocks * factor), int(self.block_points / factor)
        return dataclasses.replace(self, blocks=blocks, block_points=block_points, splits=self.splits + 1)

    def with_guard(self, points: float, point_bytes: float) -> MemoryPlan:
        """For `points` on each rank, in memory. Where room is tight, ghosts are counted as they come."""
        spare = self.limit.budget_bytes - self.peak_bytes
        if spare > _AMPLE * self.peak_bytes:
            return self
        return dataclasses.replace(self, most_block_points=_USUAL_GHOSTS * points + spare / point_bytes)

    def _end_dry_run(self, ranks: PretendedRanks) -> NoReturn:
        ranks.memory_bytes = max(ranks.memory_bytes or 0, self.peak_bytes, self.ample_bytes)
        ranks.reserved_bytes = self.limit.reserved
        ranks.device_bytes = self.device_bytes if self.backend.name == "gpu" else 0
        ranks.scratch_bytes += self.scratch_bytes
        ranks.streams = self.spills
        raise Foreseen

    def applied_to(self, driver: Driver) -> Driver:
        """A new driver, which follows the plan."""
        if isinstance(driver.comm, PretendedRanks):
            self._end_dry_run(driver.comm)
        monitor = driver.monitor
        monitor.planned = max(monitor.planned, self.peak_bytes)
        monitor.planned_on_device = self.device_bytes
        monitor.backend, monitor.blocks = self.backend.description, self.blocks
        return driver.but(
            backend=self.backend,
            block_count=self.blocks,
            keeps_trees=self.keeps_trees,
            block_points=self.block_points,
            most_block_points=self.most_block_points,
            points_in_memory=self.points_in_memory,
            budget_bytes=self.limit.budget_bytes,
            store=SpillStore(self.limit.scratch) if self.spills else None,
            scratch=self.limit.scratch,
        )


def _asked_blocks(driver: Driver, points: float) -> int | None:
    asked = driver.asked_blocks
    if asked and asked > max(points, _ALWAYS_ALLOWED_BLOCKS, 4 * driver.comm.size):
        raise InputError(f"{asked} blocks are more than there is work for, with {points:.0f} points; ask for fewer")
    return asked


def plan_in_memory(
    driver: Driver,
    limit: MemoryLimit,
    estimate: MemoryEstimate,
    points: int,
    block_points: int = BLOCK_POINTS,
    per_thread: bool = False,
) -> MemoryPlan:
    """With more blocks, if that makes the job fit. See `fits` for whether it does.

    With `per_thread`, each thread gets blocks of its own, which puts the work between kernels in parallel too.
    """
    comm, ranks = driver.comm, driver.comm.size
    device_bytes = driver.backend.tuning.memory_factor * estimate.whole / ranks
    backend, least = driver.backend_for(estimate.whole / ranks).fitted(device_bytes)
    least, threads = comm.max(least), comm.max(backend.threads)
    side_by_side = threads if per_thread and points > _LEAST_POINTS_FOR_THREADS * ranks else 1
    per_rank = max(least, math.ceil(points / (ranks * block_points)))
    blocks = _asked_blocks(driver, points) or ranks * side_by_side * math.ceil(per_rank / side_by_side)
    if least > 1:
        blocks = max(blocks, ranks * least)
    blocks = max(blocks, math.ceil(points / max(block_points, _MOST_POINTS_A_BLOCK)))

    at_once, budget = ranks * threads, ranks * limit.budget_bytes
    keeps_trees = not estimate.passing or estimate.on_blocks(blocks, at_once) <= budget
    if not keeps_trees:
        while estimate.on_blocks(blocks, at_once, False) > budget and blocks < _MOST_BLOCKS_A_THREAD * at_once:
            blocks *= 2
    peak_bytes = estimate.on_blocks(blocks, at_once, keeps_trees) / ranks
    return MemoryPlan(limit, backend, blocks, peak_bytes, device_bytes, keeps_trees, min(block_points, BLOCK_POINTS))


def plan_memory(
    driver: Driver,
    estimate: MemoryEstimate | float,
    points: int,
    what: str,
    remedy: str = "use more nodes",
    per_thread: bool = False,
    block_points: int = BLOCK_POINTS,
    scratch: PathLike | None = None,
) -> MemoryPlan:
    """For a job on `points` points that must fit in memory. `what` and `remedy` go into a refusal."""
    estimate = estimate if isinstance(estimate, MemoryEstimate) else MemoryEstimate(estimate)
    plan = plan_in_memory(driver, MemoryLimit.of(driver, scratch=scratch), estimate, points, block_points, per_thread)
    plan.limit.require(plan.peak_bytes, what, remedy)
    return plan


def _fewest_spilled_points(points: float, ranks: int) -> float:
    return max(min(_LEAST_SPILLED_POINTS, points), points / (_MOST_SPILLED_BLOCKS * ranks), 1)


def least_spilled_bytes(points: float, point_bytes: float, ranks: int) -> float:
    """For the store, and for the smallest block with its ghosts or for finding the cuts."""
    block_bytes = CROWDING * _fewest_spilled_points(points, ranks) * point_bytes
    return _SPILLING_BYTES + max(block_bytes, cutting_bytes(points / ranks))


def plan_spilled(
    driver: Driver, limit: MemoryLimit, points: float, point_bytes: float, fixed_bytes: float, kept_bytes: float = 0
) -> MemoryPlan:
    """For a job whose blocks wait on the disk. Each rank holds `fixed_bytes`, and one block with its ghosts.

    The caller has required `least_spilled_bytes` beside the fixed ones. `kept_bytes` is what all blocks take on the
    disk, and 0 for a job that keeps none.
    """
    ranks = driver.comm.size
    fewest = _fewest_spilled_points(points, ranks)
    least_bytes = fixed_bytes + least_spilled_bytes(points, point_bytes, ranks)
    fixed_bytes += _SPILLING_BYTES
    most = min((limit.budget_bytes - fixed_bytes) / point_bytes, 2.0**62)
    block_points = int(max(min(most / CROWDING, _MOST_SPILLED_POINTS), fewest))
    blocks = ranks * max(math.ceil(points / (ranks * block_points)), 1)
    points_in_memory = int(most / CROWDING / 2)
    held_points = points / ranks if kept_bytes else min(points / ranks, _MOST_STREAMED_POINTS)
    return MemoryPlan(
        limit,
        driver.backend.with_host_arrays(),
        max(_asked_blocks(driver, points) or 1, blocks),
        least_bytes,
        block_points=block_points,
        most_block_points=most,
        points_in_memory=points_in_memory,
        ample_bytes=fixed_bytes + held_points * point_bytes,
        scratch_bytes=kept_bytes if points / ranks > points_in_memory else 0,
    )


def foresee(driver: Driver, memory_bytes: float = 0, scratch_bytes: float = 0) -> None:
    """Tells a dry run what each rank takes beyond the job's plan, for a result that goes to the disk if it must."""
    if isinstance(driver.comm, PretendedRanks):
        driver.comm.result_bytes += memory_bytes
        driver.comm.scratch_bytes += scratch_bytes * driver.comm.size


def require_memory(driver: Driver, size: float, what: str, remedy: str) -> None:
    """For `size` bytes, shared evenly among the ranks, that need no blocks of their own."""
    share = size / driver.comm.size
    MemoryLimit.of(driver).require(share, what, remedy)
    driver.monitor.planned = max(driver.monitor.planned, share)
    if isinstance(driver.comm, PretendedRanks):
        driver.comm.memory_bytes = max(driver.comm.memory_bytes or 0, share)
