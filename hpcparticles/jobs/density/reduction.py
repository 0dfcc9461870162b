"""Sums an estimator's patches into this rank's slabs of the maps."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.backend.disk import DiskRows, row_chunks
from hpcparticles.jobs.density.estimators.base import Estimator, map_number
from hpcparticles.jobs.density.plan import DensityPlan
from hpcparticles.jobs.density.request import DensityRequest
from hpcparticles.jobs.density.views.view import View
from hpcparticles.parallel.bricks import Bricks
from hpcparticles.parallel.communicator import even_bounds
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.restart import Checkpoints, State

_PASSES_NOTE, _STEPS_NOTE = "step", "turn"  # as checkpoint files name them


class BandedSums:
    """For a job that is short of memory. It goes band by band, and may stop and go on after any step."""

    def __init__(self, driver: Driver, plan: DensityPlan, view: View, checkpoints: Checkpoints) -> None:
        self.driver, self.checkpoints = driver, checkpoints
        self.shape = view.map_shape
        rows, height = self.shape[0], plan.band_rows
        weights = plan.request.quantities.weights
        self.bands = [slice(first, min(first + height, rows)) for first in range(0, rows, height)]
        self.own = driver.comm.share(self.shape[0])
        local = (self.own.stop - self.own.start, *self.shape[1:])
        self.sums: dict[str, Any] = {
            name: DiskRows(driver.scratch, local) if plan.on_disk else np.zeros(local) for name in weights
        }
        self.passes_done = 0  # a pass over the blocks makes one band of one weight
        self.steps_done = 0  # of the next pass

    def _own_rows(self, band: slice) -> slice:
        first, stop = np.clip([band.start, band.stop], self.own.start, self.own.stop) - self.own.start
        return slice(int(first), int(stop))

    def _slabs_of(self, band: slice) -> Bricks:
        """Each rank has what its slab of the whole grid has of those rows."""
        bounds = np.clip(even_bounds(self.shape[0], self.driver.comm.size), band.start, band.stop) - band.start
        return Bricks.slabs(self.driver, self.shape, rows=bounds.tolist())

    def restore(self, settings: dict[str, Any]) -> None:
        """Steps mean the same only on the same ranks, blocks and bands."""
        driver = self.driver
        cuts = {
            "ranks": driver.comm.size,
            "blocks": driver.block_count,
            "memory": [self.bands[0].stop, driver.block_points],
        }
        if state := self.checkpoints.restore("density", settings | cuts):
            self.passes_done = state.notes[_PASSES_NOTE]
            self.steps_done = state.notes[_STEPS_NOTE]
            for number, sums in enumerate(self.sums.values()):
                for first, rows in row_chunks(state.rows[str(number)]):
                    sums[first : first + len(rows)] = rows

    def add(self, estimator: Estimator | None) -> None:
        passes = list(itertools.product(self.sums, self.bands))
        with self.checkpoints.listening():
            while estimator and self.passes_done < len(passes):
                self._make_pass(estimator, *passes[self.passes_done])
                self.passes_done += 1
                self.steps_done = 0

    def _make_pass(self, estimator: Estimator, weight: str, band: slice) -> None:
        window = estimator.view if len(self.bands) == 1 else estimator.view.band(band)
        slabs = self._slabs_of(band)
        rows = self._own_rows(band)
        slab = self.sums[weight][rows]
        for patches in estimator.steps([weight], window, self.steps_done):
            slabs.add(map_number(patches, 0), slab)
            del patches  # before the next step makes its own
            self.steps_done += 1
            if self.checkpoints.due():
                self.sums[weight][rows] = slab
                saved = {str(number): sums for number, sums in enumerate(self.sums.values())}
                self.checkpoints.save(State(saved, {_PASSES_NOTE: self.passes_done, _STEPS_NOTE: self.steps_done}))
        self.sums[weight][rows] = slab

    def finish(self, finish: Callable[[dict[str, Array]], float]) -> float:
        """Changes the sums in place, a band at a time, and adds up what the function gives."""
        total = 0.0
        for rows in map(self._own_rows, self.bands):
            band = {name: sums[rows] for name, sums in self.sums.items()}
            total += finish(band)
            for name in self.sums:
                self.sums[name][rows] = band.pop(name)
        return total


class Maps(NamedTuple):
    values: Array
    fields: dict[str, Array]
    total: float  # on the grid, in the input's units


def reduce_maps(
    driver: Driver, request: DensityRequest, view: View, estimator: Estimator | None, banded: BandedSums | None = None
) -> Maps:
    """With no estimator, no mass reaches the grid."""
    quantities = request.quantities

    def finish(sums: dict[str, Array]) -> float:
        total = float(sums[quantities.total_column].sum())
        quantities.finish(sums, driver.backend.xp, request.cell_size(view), request.scales.mass)
        return total

    if banded:
        banded.add(estimator)
        total = banded.finish(finish)
        sums = {name: each.mapped() if isinstance(each, DiskRows) else each for name, each in banded.sums.items()}
    else:
        pencils = Bricks.pencils(driver, view.map_shape)
        if estimator:
            sums = dict(zip(quantities.weights, estimator.deposit_maps(quantities.weights, pencils)))
        else:
            sums = {name: pencils.add([]) for name in quantities.weights}
        total = finish(sums)
        sums = {name: pencils.as_slab(driver, sums.pop(name)) for name in list(sums)}
    return Maps(*quantities.maps_of(sums), request.total_of(view, driver.comm.sum(total)))
