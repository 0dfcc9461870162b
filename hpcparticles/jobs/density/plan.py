"""Fits a density job into memory: all at once if it can, and else with its blocks on the disk and its grid in bands."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcparticles.backend.disk import require_scratch
from hpcparticles.data.particles import ParticleFile
from hpcparticles.jobs.density.estimators.adaptive import AdaptiveEstimator
from hpcparticles.jobs.density.estimators.base import Estimator, Selection
from hpcparticles.jobs.density.estimators.tess.estimator import GRID_POINTS_PER_PARTICLE
from hpcparticles.jobs.density.request import DensityRequest
from hpcparticles.jobs.density.selection import select
from hpcparticles.jobs.density.views.view import View
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.driver import BLOCK_POINTS, Driver
from hpcparticles.parallel.source import input_parameters
from hpcparticles.parallel.stream import StreamedSupply
from hpcparticles.parallel.supply import Given, HeldSupply, Supply
from hpcparticles.spatial.box import Box

_LEAST_STREAMED = 1 << 20  # particles of a file, below which a view reads all of them at once
_LEAN_BLOCK_POINTS, _LEAST_LEAN = 1 << 20, 1 << 22
_GRID_SHARE = 0.5  # of the memory, when blocks wait on the disk
_CROWDING = 1.5  # of the fullest block with its ghosts, over the mean


class Plan:
    """The map is made `band_rows` rows at a time, which is 0 if the job runs in memory."""

    def __init__(
        self,
        driver: Driver,
        request: DensityRequest,
        given: Given,
        grids: MemoryEstimate | None = None,
        indexed: bool = False,
    ) -> None:
        """`grids` is for a caller that holds other things than the maps, and selects no particles.

        With `indexed`, all particles wait in trees, and the estimator sees only a few at a time.
        """
        self.driver, self.request, self._grids, self._indexed = driver, request, grids, indexed
        if request.recipe.method == "dtfe":
            driver.use_host()
        self.given = given.with_fields(
            [each.values for each in request.columns.values() if isinstance(each.values, str)]
        )
        self.count, self._columns = self.given.count(driver), len(request.columns) + self.given.has_masses(driver)
        self.band_rows = 0
        self.on_disk = False  # whether the maps themselves lie there
        is_large_file = isinstance(given.positions, ParticleFile) and self.count > _LEAST_STREAMED
        if (is_large_file and not grids and (request.framing.is_partial or self._streams())) or not self._fit_in_memory(
            self.count
        ):
            self._fit_with_disk(self.count)

    @property
    def is_banded(self) -> bool:
        return 0 < self.band_rows < self.request.framing.map_shape[0]

    def supply(self, as_given: bool = True) -> Supply:
        driver, request = self.driver, self.request
        if driver.shelf or self._is_lean(self.count):
            return StreamedSupply(driver, self.given, request.columns)
        # One block of clouds folds its own indices, so it takes the positions as they are, with no copy.
        folds = as_given and request.recipe.method in ("cic", "tsc") and driver.block_count == 1
        return HeldSupply(driver, self.given, request.columns, folds and request.framing.is_whole_and_upright)

    def checkpoint_settings(self, box: Box, /, **views: object) -> dict[str, Any]:
        """What a resumed run must share with the stopped one. `views` are the caller's own settings."""
        smoothing = [str(each.values)[:200] for each in self.request.further_columns.values()]
        settings = {**self.request.parameters, **input_parameters(self.given.header, box, self.count), **views}
        return {name: np.asarray(value).tolist() for name, value in (settings | {"smoothing": smoothing}).items()}

    def narrow_to(self, selection: Selection) -> None:
        """Once a view has left out the particles that it does not need."""
        if self.driver.shelf and selection.total < self.count:
            shelf, self.driver.shelf = self.driver.shelf, None
            if selection.pieces.held and self._fit_in_memory(selection.total):
                self.band_rows, self.on_disk = 0, False
            else:
                self.driver.shelf = shelf
                self._fit_with_disk(selection.total)

    def _streams(self) -> bool:
        """Whether a grid that is small beside the particles makes holding them pointless."""
        return self.request.recipe.is_spline and self.request.framing.map_bytes < 4 * self.count / self.driver.comm.size

    def _is_lean(self, count: int) -> bool:
        """Many particles go straight to small blocks, so that no step holds a second copy of them all."""
        whole = not self.request.framing.is_partial
        return self.request.recipe.method == "tess" and whole and count > _LEAST_LEAN * self.driver.comm.size

    def _what(self, count: int) -> str:
        return f"{self.request.framing} with {count} particles"

    def _particle_need(self) -> MemoryEstimate:
        columns = MemoryEstimate(bytes_of(given=8, weighted=8), dividing=bytes_of(copy=8))
        return (AdaptiveEstimator if self._indexed else self.request.recipe.kind).need.plus(
            columns.times(self._columns)
        )

    def _grid_need(self) -> MemoryEstimate:
        """Beside the slabs there are the patches of the blocks at work, and on several ranks the pieces that arrive."""
        driver, size = self.driver, self.request.framing.map_bytes
        divided = driver.comm.size > 1 or (driver.asked_blocks or 1) > 1
        patches = bytes_of(patches=1.2, arrivals=driver.comm.size > 1) * size
        return self._grids or MemoryEstimate(self.request.quantities.maps * size, patches * divided)

    def _fit_in_memory(self, count: int) -> bool:
        driver, recipe, grid_points = self.driver, self.request.recipe, self.request.framing.grid_points
        ranks = driver.comm.size
        scratch = recipe.kind.scratch_bytes(count / ranks, grid_points, driver.backend.threads)
        need = self._particle_need().times(count).plus(self._grid_need(), MemoryEstimate(scratch * ranks))
        # Threads share a block's tiles more evenly than they share blocks, which wins if the grid is most of the work.
        mostly_grid = recipe.method == "tess" and grid_points > 4 * GRID_POINTS_PER_PARTICLE * count
        driver.block_points = _LEAN_BLOCK_POINTS if self._is_lean(count) else BLOCK_POINTS
        size, fits = driver.fit(
            0 if recipe.is_spline and not self._indexed else count,
            need,
            not (recipe.is_spline or mostly_grid or self._indexed),
        )
        if fits:
            driver.require_memory(size, self._what(count), "use more nodes")
        return fits

    def _fit_with_disk(self, count: int) -> None:
        driver, recipe, framing = self.driver, self.request.recipe, self.request.framing
        rows, weights = framing.map_shape[0], len(self.request.quantities.weights)
        row_bytes, share = framing.map_bytes / rows, _GRID_SHARE * max(driver.room(), 0)
        working = row_bytes * bytes_of(patch=1, arrivals=driver.comm.size > 1)  # a block may reach all of a band
        if self._grids:
            height = int(np.clip((share - self._grids.lasting / driver.comm.size) // (working + row_bytes), 1, rows))
            fixed = self._grids.lasting / driver.comm.size + height * (working + row_bytes)
        else:
            slabs = self.request.quantities.maps * framing.map_bytes / driver.comm.size
            self.on_disk = slabs > share / 2
            working += row_bytes * bytes_of(band=1, finishing=(weights + 1) * self.on_disk)
            held = 0 if self.on_disk else slabs
            height = int(np.clip((share - held) // working, 1, rows))
            fixed = held + height * working
        self.band_rows = height
        need = self._particle_need()
        each = (
            _CROWDING * (need.whole + need.dividing)
            + recipe.kind.scratch_bytes(1, 0, 1)
            - recipe.kind.scratch_bytes(0, 0, 1)
        )
        work = count + (recipe.method == "tess") * framing.grid_points / GRID_POINTS_PER_PARTICLE
        remedy = f"use a smaller grid, a {'projection' if framing.project is None else 'window'} or more nodes"
        driver.plan_shelved(work, each, fixed + recipe.kind.scratch_bytes(0, 0, 1), self._what(count), remedy)
        if self.on_disk:
            require_scratch(driver.scratch, weights * framing.map_bytes / driver.comm.size, str(framing))


def estimator_for(
    driver: Driver, request: DensityRequest, supply: Supply, view: View, plan: Plan | None = None
) -> Estimator | None:
    """None if no mass can reach the window. The `plan` is narrowed to the particles that the view needs."""
    if request.recipe.has_cells and view.misses_box:
        return None
    with driver.phase("select"):
        selection = select(driver, supply, view, request.recipe, request.quantities)
        if plan:
            plan.narrow_to(selection)
    banded = bool(plan and plan.is_banded)
    return request.recipe.estimator(driver, view, selection, supply.total, banded) if selection.total else None
