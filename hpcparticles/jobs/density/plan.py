"""Fits a density job into memory: all at once if it can, and else with its blocks on the disk and its grid in bands."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from hpcparticles.backend.disk import require_scratch
from hpcparticles.data.domain import Domain
from hpcparticles.errors import InputError
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import ParticleSource, unpacking_bytes
from hpcparticles.jobs.density.estimators.adaptive import AdaptiveEstimator
from hpcparticles.jobs.density.estimators.base import Estimator, Selection
from hpcparticles.jobs.density.estimators.exact import ShearedTessEstimator
from hpcparticles.jobs.density.estimators.tess.estimator import TessEstimator
from hpcparticles.jobs.density.request import DensityRequest
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.memory.limit import MemoryLimit
from hpcparticles.memory.plan import (
    CROWDING,
    UNBOUNDED_BLOCKS,
    MemoryPlan,
    foresee,
    least_spilled_bytes,
    plan_in_memory,
    plan_spilled,
)
from hpcparticles.parallel.driver import BLOCK_POINTS, BlockOverflow, Driver

Made = TypeVar("Made")
_LEAST_STREAMED = 1 << 20  # particles of a file, below which a view reads all of them at once
_SMALL_BLOCK_POINTS, _LEAST_IN_SMALL_BLOCKS = 1 << 20, 1 << 22  # the second on each rank
_GRID_SHARE = 0.5  # of the memory, when blocks wait on the disk
# A bound that a refusal names has room for so many more of the smallest blocks, as a margin.
# Few particles get more, since their ghosts reach across the box and outnumber them: 7 times for a clustered acic.
_SPARE_BLOCKS, _SPARE_BLOCKS_OF_FEW = 0.1, 4
_FEW_PARTICLES = 1 << 15
# After an overflow, it has room for so many times a rank's particles, and so many times the block that was too large.
_WITH_ALL_GHOSTS, _PAST_OVERFLOW = 3, 4


def _may_be_tilted(given: ParticleInput) -> bool:
    """Before the box is settled."""
    box = given.asked.box
    if isinstance(box, Sequence | np.ndarray) and (edges := np.array(box, object)).size == 9:
        return bool(np.delete(edges, [0, 4, 8]).any())
    return given.particles.lattice is not None


@dataclass(frozen=True)
class DensityPlanner:
    """All that a plan follows from. `grids` is for a job that holds other things than the maps.

    With `indexed`, all particles wait in trees, and the estimator sees only a few at a time.
    """

    request: DensityRequest
    particle_input: ParticleInput
    limit: MemoryLimit
    grids: MemoryEstimate | None = None
    indexed: bool = False

    @functools.cached_property
    def kind(self) -> type[Estimator]:
        kind = self.request.kind
        is_sheared = kind is TessEstimator and not self.request.grid.is_partial and _may_be_tilted(self.particle_input)
        return ShearedTessEstimator if is_sheared else kind

    def first_plan(self, driver: Driver) -> DensityPlan:
        """Before any particle is read."""
        if self.kind.runs_on_host:
            driver = driver.on_host()
        count, grid = self.particle_input.count, self.request.grid
        is_large_file = self.particle_input.file is not None and count > _LEAST_STREAMED
        # Holding the particles is pointless if one pass serves, and the grid is small beside them.
        one_pass_serves = self.kind.works_in_one_pass and grid.map_bytes < 4 * count / driver.comm.size
        reads_in_chunks = is_large_file and self.grids is None and (grid.is_partial or one_pass_serves)
        plan = None if reads_in_chunks else self.in_memory(driver, count)
        return plan or self.spilled(driver, count)

    def _has_small_blocks(self, driver: Driver, count: int) -> bool:
        """Many particles go straight to small blocks, so that no step holds a second copy of them all."""
        are_many = count > _LEAST_IN_SMALL_BLOCKS * driver.comm.size
        return self.kind.suits_small_blocks and are_many and not self.request.grid.is_partial

    def _for_each_particle(self) -> MemoryEstimate:
        column = MemoryEstimate(bytes_of(given=8, weighted=8), dividing=bytes_of(copy=8))
        kind = AdaptiveEstimator if self.indexed else self.kind
        each = kind.memory_per_particle.plus(column.times(len(self.particle_input.columns)))
        is_placed = self.particle_input.dims == 2 or _may_be_tilted(self.particle_input)
        return each.plus(MemoryEstimate(bytes_of(placed=24), passing=bytes_of(on_the_way=72))) if is_placed else each

    def _for_the_grid(self, driver: Driver) -> MemoryEstimate:
        """Beside the slabs there are the patches of the blocks at work, and on several ranks the parts that arrive."""
        if self.grids:
            return self.grids
        size, quantities = self.request.grid.map_bytes, self.request.quantities
        filling = self.kind.patch_overhead * len(quantities.weights)
        if driver.comm.size == 1 and (driver.asked_blocks or 1) == 1:
            return MemoryEstimate(quantities.maps * size, filling * size)
        arrivals = 1 if driver.comm.size > 1 else 0
        patches = bytes_of(patches=1.2 * len(quantities.weights), filling=filling, arrivals=arrivals)
        return MemoryEstimate(quantities.maps * size, patches * size)

    def in_memory(self, driver: Driver, count: int) -> DensityPlan | None:
        """None if the job does not fit."""
        kind, ranks, grid_points = self.kind, driver.comm.size, self.request.grid.grid_points
        scratch = kind.scratch_bytes(count / ranks, grid_points, driver.backend.threads)
        beside = MemoryEstimate((scratch + unpacking_bytes(self.particle_input)) * ranks)
        estimate = self._for_each_particle().times(count).plus(self._for_the_grid(driver), beside)
        # Threads share a block's tiles more evenly than they share blocks, which wins if the grid is most of the work.
        is_mostly_grid = grid_points > 4 * kind.grid_points_per_particle * count
        per_thread = not (kind.works_in_one_pass or is_mostly_grid or self.indexed)
        has_small_blocks = self._has_small_blocks(driver, count)
        block_points = _SMALL_BLOCK_POINTS if has_small_blocks else BLOCK_POINTS
        if kind.works_in_one_pass and not self.indexed:
            block_points = UNBOUNDED_BLOCKS
        memory = plan_in_memory(driver, self.limit, estimate, count, block_points, per_thread)
        if not memory.fits:
            return None
        memory = memory.with_guard(count / ranks, self._point_bytes())
        return DensityPlan(self, count, memory, memory.applied_to(driver), has_small_blocks)

    def _point_bytes(self) -> float:
        """Of each particle or ghost in a block that is being worked on. Ghosts take no scratch."""
        each = self._for_each_particle()
        scratch = self.kind.scratch_bytes(1, 0, 1) - self.kind.scratch_bytes(0, 0, 1)
        return each.whole + each.dividing + scratch / CROWDING

    def _bands(self, driver: Driver, other_bytes: float) -> tuple[int, bool, float]:
        """The rows of a band, whether the maps lie on the disk, and the bytes that the grid then takes on a rank."""
        grid, ranks, quantities = self.request.grid, driver.comm.size, self.request.quantities
        rows = grid.map_shape[0]
        row_bytes = grid.map_bytes / rows
        share = max(min(_GRID_SHARE * self.limit.budget_bytes, self.limit.budget_bytes - other_bytes), 0)
        # In bands, since a block may reach all of one.
        working = bytes_of(patch=1, filling=self.kind.patch_overhead, band=1, arrivals=1 if ranks > 1 else 0)
        held = (self.grids.lasting if self.grids else quantities.maps * grid.map_bytes) / ranks
        on_disk = self.grids is None and held > share / 2
        if on_disk:
            held = 0
            working += bytes_of(finishing=len(quantities.weights) + 1)
        height = int(np.clip((share - held) // (working * row_bytes), 1, rows))
        return height, on_disk, held + height * working * row_bytes

    def spilled(self, driver: Driver, count: int) -> DensityPlan:
        kind, grid = self.kind, self.request.grid
        buffers = kind.scratch_bytes(0, 0, 1) + unpacking_bytes(self.particle_input)
        point_bytes = self._point_bytes()
        work = count + grid.grid_points / kind.grid_points_per_particle
        block_bytes = least_spilled_bytes(work, point_bytes, driver.comm.size)
        band_rows, on_disk, grid_bytes = self._bands(driver, buffers + block_bytes)
        what = f"{grid} with {count} particles"
        remedy = f"use a smaller grid, a {'projection' if grid.project is None else 'window'} or more nodes"
        is_mostly_ghosts = count < _FEW_PARTICLES and (self.indexed or not kind.works_in_one_pass)
        spare_blocks = _SPARE_BLOCKS_OF_FEW if is_mostly_ghosts else _SPARE_BLOCKS
        self.limit.require(grid_bytes + buffers + block_bytes, what, remedy, spare_blocks * block_bytes)
        keeps_blocks = self.indexed or grid.is_partial or not kind.works_in_one_pass
        kept = count * bytes_of(sorted=60, columns=16 * len(self.particle_input.columns)) if keeps_blocks else 0
        memory = plan_spilled(driver, self.limit, work, point_bytes, grid_bytes + buffers, kept)
        if on_disk:
            size = len(self.request.quantities.weights) * grid.map_bytes / driver.comm.size
            foresee(driver, scratch_bytes=size)
            require_scratch(self.limit.scratch, size, str(grid))
        return DensityPlan(self, count, memory, memory.applied_to(driver), True, band_rows, on_disk)

    def ample_bound(self, plan: DensityPlan, largest: int) -> str:
        """After a block of `plan` has overflowed. The ghosts were counted only that far, so it allows for many more."""
        points = max(_WITH_ALL_GHOSTS * plan.count / plan.driver.comm.size, _PAST_OVERFLOW * largest)
        block_bytes = points * self._point_bytes()
        grid_bytes = min(self._for_the_grid(plan.driver).whole, block_bytes)
        return self.limit.bound_for(plan.memory.peak_bytes + block_bytes + grid_bytes)


@dataclass(frozen=True)
class DensityPlan:
    planner: DensityPlanner
    count: int  # of the particles that it is for
    memory: MemoryPlan
    driver: Driver  # which follows it
    is_streamed: bool
    band_rows: int = 0  # of the map that are made at a time; 0 if the job runs in memory
    on_disk: bool = False  # whether the maps themselves lie there

    @property
    def request(self) -> DensityRequest:
        return self.planner.request

    @property
    def is_banded(self) -> bool:
        return 0 < self.band_rows < self.request.grid.map_shape[0]

    def source(self, as_given: bool = True, within: Domain | None = None, takes_tilted: bool = False) -> ParticleSource:
        # One block of clouds folds its own indices, so it takes the positions as they are, with no copy.
        folds = self.request.options.folds_indices and self.memory.blocks == 1
        grid = self.request.grid
        as_given = as_given and folds and grid.is_whole_and_upright and not (self.is_streamed or grid.in_plane)
        return ParticleSource(
            self.driver, self.planner.particle_input, self.is_streamed, as_given, takes_tilted, within
        )

    def narrowed_to(self, selection: Selection) -> DensityPlan:
        """Once a view has left out the particles that it does not need."""
        if not self.memory.spills or selection.total == self.count:
            return self
        plan = self.planner.in_memory(self.driver, selection.total) if selection.chunks.in_memory else None
        return plan or self.planner.spilled(self.driver, selection.total)

    def carried_out(self, work: Callable[[DensityPlan], Made]) -> tuple[DensityPlan, Made]:
        """Whenever a block outgrows its plan, as in a dense clump it may, the work starts anew on smaller blocks."""
        plan, largest = self, 0
        while True:
            try:
                return plan, work(plan)
            except BlockOverflow as overflow:
                is_stuck = overflow.points == largest  # as when particles coincide
                largest = overflow.points
            plan = plan._after_overflow(largest, is_stuck)

    def _after_overflow(self, largest: int, is_stuck: bool) -> DensityPlan:
        if not self.memory.spills:
            return self.planner.spilled(self.driver, self.count)
        memory = self.memory.with_smaller_blocks(largest)
        if memory is None or is_stuck:
            raise InputError(
                f"no block can be split to fit the memory, since one needs {largest} particles and ghosts or more; "
                f"allow {self.planner.ample_bound(self, largest)} on each rank (less may do), "
                "or use a spline such as tsc"
            )
        return dataclasses.replace(self, memory=memory, driver=memory.applied_to(self.driver))
