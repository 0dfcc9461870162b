"""Sums an estimator's patches into this rank's slabs of the maps."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.backend.disk import DiskRows, row_chunks
from hpcparticles.jobs.density.estimators.base import Estimator
from hpcparticles.jobs.density.plan import DensityPlan
from hpcparticles.jobs.density.request import DensityRequest
from hpcparticles.jobs.density.views.view import View
from hpcparticles.parallel.bricks import Bricks
from hpcparticles.parallel.communicator import even_bounds
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.restart import Checkpoints, State


class BandedSums:
    """For a job that is short of memory. It goes band by band, and may stop and go on after any turn."""

    def __init__(self, driver: Driver, plan: DensityPlan, view: View, checkpoints: Checkpoints) -> None:
        self.driver, self.checkpoints, self.shape = driver, checkpoints, view.map_shape
        rows, height, weights = self.shape[0], plan.band_rows, plan.request.quantities.weights
        self.bands = [slice(first, min(first + height, rows)) for first in range(0, rows, height)]
        self.own = driver.comm.share(self.shape[0])
        local = (self.own.stop - self.own.start, *self.shape[1:])
        self.sums: dict[str, Any] = {
            name: DiskRows(driver.scratch, local) if plan.on_disk else np.zeros(local) for name in weights
        }
        self.step = self.turn = 0  # a step is one weight in one band

    def _own_rows(self, band: slice) -> slice:
        first, stop = np.clip([band.start, band.stop], self.own.start, self.own.stop) - self.own.start
        return slice(int(first), int(stop))

    def _slabs_of(self, band: slice) -> Bricks:
        """Each rank has what its slab of the whole grid has of those rows."""
        bounds = np.clip(even_bounds(self.shape[0], self.driver.comm.size), band.start, band.stop) - band.start
        return Bricks.slabs(self.driver, self.shape, rows=bounds.tolist())

    def restore(self, settings: dict[str, Any]) -> None:
        """Turns mean the same only on the same ranks, blocks and bands."""
        driver = self.driver
        cuts = {
            "ranks": driver.comm.size,
            "blocks": driver.block_count,
            "memory": [self.bands[0].stop, driver.block_points],
        }
        if state := self.checkpoints.restore("density", settings | cuts):
            self.step, self.turn = state.notes["step"], state.notes["turn"]
            for number, sums in enumerate(self.sums.values()):
                for first, rows in row_chunks(state.rows[str(number)]):
                    sums[first : first + len(rows)] = rows

    def add(self, estimator: Estimator | None) -> None:
        steps = list(itertools.product(self.sums, self.bands)) if estimator else []
        with self.checkpoints.listening():
            while estimator and self.step < len(steps):
                weight, band = steps[self.step]
                window = estimator.view if len(self.bands) == 1 else estimator.view.band(band)
                slabs, rows = self._slabs_of(band), self._own_rows(band)
                slab = self.sums[weight][rows]
                for patches in estimator.turns(weight, window, self.turn):
                    slabs.add(patches, slab)
                    del patches
                    self.turn += 1
                    if self.checkpoints.due():
                        self.sums[weight][rows] = slab
                        saved = {str(number): sums for number, sums in enumerate(self.sums.values())}
                        self.checkpoints.save(State(saved, {"step": self.step, "turn": self.turn}))
                self.sums[weight][rows] = slab
                self.step, self.turn = self.step + 1, 0
                del slab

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
    quantities, xp = request.quantities, driver.backend.xp

    def finish(sums: dict[str, Array]) -> float:
        total = float(sums[quantities.total_column].sum())
        quantities.finish(sums, xp, request.cell_size(view), request.scales.mass)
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
    return Maps(*quantities.maps_of(sums), driver.comm.sum(total))
