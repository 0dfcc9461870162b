"""Makes the stamps in batches. Each is made by one rank alone, from the particles that it fetches."""

from __future__ import annotations

import dataclasses
import functools
import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from hpcparticles.backend import CpuBackend
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.density.estimators.base import Selection
from hpcparticles.jobs.density.estimators.choice import EstimatorOptions
from hpcparticles.jobs.density.reduction import reduce_maps
from hpcparticles.jobs.density.request import DensityRequest, GridOptions
from hpcparticles.jobs.density.selection import first_margin, in_frame, selection_for
from hpcparticles.jobs.density.views.camera import frame_of
from hpcparticles.jobs.density.views.culling import RIM
from hpcparticles.jobs.density.views.view import View
from hpcparticles.jobs.stamps.excerpt import Excerpt, NeedsMore
from hpcparticles.jobs.stamps.index import Fetch, SnapshotIndex
from hpcparticles.jobs.stamps.mosaic import Layout, Mosaic, Panel, fits_mosaic
from hpcparticles.jobs.stamps.outer_cells import OuterCells
from hpcparticles.jobs.stamps.request import camera_in
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.parallel.chunks import Chunk, Chunks
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Region

_STAMPS_PER_RANK = 64  # in a batch
_USUAL_FETCHED, _MOST_FETCHED = 1 << 21, 1 << 27  # particles on one rank: for a batch, and for one large stamp
_SHARE_OF_MEMORY = 1 / 3  # for those
_STAMP_COST = 3000  # of any stamp, in particles
_WIDER_MARGIN = 1.002  # than a view asks for, with its allowance for rounding
# A stamp whose wider margin would hold so many particles, and so many times those it has, looks for its cells instead.
_MANY_PARTICLES, _STEEP_GROWTH = 20_000, 2
_LEAST_IN_MOSAICS = 4  # stamps of a job; fewer save no launches


class Stamp(NamedTuple):
    number: int
    maps: list[np.ndarray]
    axes: np.ndarray
    total: float  # on the grid


_Outcome: TypeAlias = Stamp | tuple[int, Fetch]  # or its number, and the particles that it asks for next


def _shared_by_cost(costs: np.ndarray, ranks: int) -> list[int]:
    """The costliest goes first, each to the rank that has least so far."""
    loads = [(0.0, rank) for rank in range(min(ranks, len(costs)))]
    chosen = [0] * len(costs)
    for place in np.argsort(-costs, kind="stable").tolist():
        load, rank = heapq.heappop(loads)
        chosen[place] = rank
        heapq.heappush(loads, (load + costs[place], rank))
    return chosen


class StampRenderer:
    def __init__(
        self, driver: Driver, request: DensityRequest, index: SnapshotIndex, grids: Sequence[GridOptions]
    ) -> None:
        self.driver, self.request, self.index, self.grids = driver, request, index, grids
        self.source = index.source
        self.options = request.options  # for the fetched particles, which may bring their radii
        particle_bytes = self.options.kind.memory_per_particle.whole + bytes_of(
            fetched=2 * 32, columns=24 * len(index.names)
        )
        self.most_fetched = int(min(_SHARE_OF_MEMORY * driver.budget_bytes / particle_bytes, _MOST_FETCHED))
        self.fetches = self._first_fetches()
        self._share_radii_if_cheaper(self.fetches)
        self.panels = self._first_panels()  # of the stamps that have yet to be tried in a mosaic

    def _region_of(self, grid: GridOptions, margin: float) -> Region:
        """Around a stamp, whichever way it may come to face."""
        camera = camera_in(grid)
        half = np.array([camera.width, camera.width, camera.depth]) * (0.5 + RIM / grid.shape)
        if grid.is_slice:
            half[2] = (0.5 + RIM) * camera.width / grid.shape.min()
        if isinstance(camera.sight, np.ndarray):
            half = np.abs(frame_of(camera.sight, camera.up).T) @ half
        else:
            half = np.full(3, np.linalg.norm(half))
        return Region.of(self.source.box, np.asarray(camera.center), half + margin)

    def _first_fetches(self) -> list[Fetch]:
        margin = _WIDER_MARGIN * first_margin(self.source, self.options)
        return [Fetch(self._region_of(grid, margin), self.options.smoothed) for grid in self.grids]

    def _first_panels(self) -> dict[int, Panel]:
        source = self.source
        is_tess = self.options.method == "tess" and not self.request.grid.is_slice
        if not is_tess or self.driver.store or len(self.grids) < _LEAST_IN_MOSAICS:
            return {}
        margin = first_margin(source, self.options)
        panels = (Panel.of(grid, source.box, source.total, margin) for grid in self.grids)
        return {number: panel for number, panel in enumerate(panels) if panel}

    def _fetch_of(self, number: int) -> Fetch:
        return Fetch(self.panels[number].region) if number in self.panels else self.fetches[number]

    def _share_radii_if_cheaper(self, fetches: Sequence[Fetch]) -> None:
        """Finds the SPH radii once for all, if these fetches would together search more particles than there are."""
        options, total = self.options, self.source.total
        if options.method == "sph" and not options.smoothed and self.index.counts(fetches).sum() > total:
            with self.driver.phase("radii"):
                self.index.find_radii(min(options.support, total))
            self.options = dataclasses.replace(options, neighbors=None, smoothed=True)
            self.fetches = self._first_fetches()

    @functools.cached_property
    def _outer_cells(self) -> OuterCells:
        return OuterCells(self.index)

    def _ask_again(self, wider: dict[int, Fetch]) -> None:
        """For the stamps, by number, whose particles were too few."""
        if self.options.method not in ("tess", "exact"):
            far = []
        else:
            before = self.index.counts([self.fetches[number] for number in wider])
            after = self.index.counts(list(wider.values()))
            far = list(itertools.compress(wider, after > np.maximum(_MANY_PARTICLES, _STEEP_GROWTH * before)))
        for number, fetch in wider.items():
            self.fetches[number] = fetch
        if far:
            regions = [self._region_of(self.grids[number], 0) for number in far]
            for number, region, rows in zip(far, regions, self._outer_cells.rows(regions)):
                self.fetches[number] = Fetch(region, outer_rows=rows)
        self._share_radii_if_cheaper(list(wider.values()))

    def _stamp(
        self,
        driver: Driver,
        source: ParticleSource,
        options: EstimatorOptions,
        number: int,
        needed: Chunk | None = None,
    ) -> Stamp:
        """`needed` are particles that are known to be enough."""
        request = dataclasses.replace(self.request, options=options, grid=self.grids[number])
        view, _ = request.grid.aim(driver, source, options)
        if needed is None or view.misses_box:
            selection = selection_for(driver, request, source, view)
        else:
            chunks = in_frame(driver, request, source, view, Chunks.of(needed))
            selection = Selection(chunks, len(needed.points), request.quantities.weights)
        estimator = selection and options.estimator(driver, view, selection, source.total, has_walls=source.has_walls)
        values, fields, total = reduce_maps(driver, request, view, estimator)
        return Stamp(number, [driver.comm.gather_rows(each) for each in (values, *fields.values())], view.axes, total)

    def _alone(self, job: tuple[int, Chunk]) -> _Outcome:
        number, chunk = job
        fetch = self.fetches[number]
        needed = None if fetch.outer_rows is None else chunk
        try:
            return self._stamp(self.driver.alone(), Excerpt(self.source, fetch, chunk), self.options, number, needed)
        except NeedsMore as more:
            return number, more.fetch

    def _finished(self, number: int, view: View, sums: np.ndarray) -> Stamp:
        request, quantities = self.request, self.request.quantities
        maps = dict(zip(quantities.weights, sums))
        total = float(maps[quantities.total_column].sum())
        quantities.finish(maps, CpuBackend.xp, request.cell_size(view), request.scales.mass)
        values, fields = quantities.maps_of(maps)
        return Stamp(number, [values, *fields.values()], view.axes, total)

    def _in_mosaic(self, jobs: Sequence[tuple[int, Chunk]]) -> list[_Outcome]:
        """One that fails there asks for the particles of its single view."""
        driver, quantities = self.driver.alone(), self.request.quantities
        views = {number: self.grids[number].aim(driver, self.source, self.options)[0] for number, _ in jobs}
        chunks = {
            number: chunk._replace(columns=quantities.weighted(chunk.columns, views[number].away, driver.backend.xp))
            for number, chunk in jobs
            if fits_mosaic(views[number])
        }
        sums: dict[int, np.ndarray | None] = {}
        if chunks:
            centers = np.array([camera_in(self.grids[number]).center for number in chunks])
            panels = [self.panels[number] for number in chunks]
            mosaic = Mosaic(driver.backend, panels, [views[number] for number in chunks], centers)
            sums = dict(zip(chunks, mosaic.sums(list(chunks.values()), quantities.weights)))
        return [
            (number, self.fetches[number]) if (maps := sums.get(number)) is None else self._finished(number, view, maps)
            for number, view in views.items()
        ]

    def _made(self, jobs: Sequence[tuple[int, Chunk]], must_stop: Callable[[], bool]) -> list[_Outcome]:
        backend = self.driver.backend
        by_layout: dict[Layout, list[tuple[int, Chunk]]] = defaultdict(list)
        for number, chunk in jobs:
            if number in self.panels:
                by_layout[self.panels[number].layout].append((number, chunk))
        groups = [[job] for job in jobs if job[0] not in self.panels]
        for layout, alike in by_layout.items():
            size = min(layout.most_panels(backend), math.ceil(len(jobs) / backend.threads))
            groups += [alike[first : first + size] for first in range(0, len(alike), size)]

        def make(group: list[tuple[int, Chunk]]) -> Sequence[_Outcome]:
            if must_stop():
                return []
            return self._in_mosaic(group) if group[0][0] in self.panels else [self._alone(group[0])]

        return list(itertools.chain(*backend.map(make, groups)))

    def _together(self, number: int) -> list[Stamp]:
        """A stamp that needs more particles than one rank can hold is an ordinary view."""
        stamp = self._stamp(self.driver, self.source, self.request.options, number)
        return [stamp] if self.driver.comm.rank == 0 else []

    def _batch_size(self, counts: np.ndarray) -> int:
        """How many of the next stamps, which fetch so many particles, fit the ranks' memory together."""
        ranks = self.driver.comm.size
        for_each_rank = min(self.most_fetched, max(_USUAL_FETCHED, counts[0] * self.driver.backend.threads))
        # Half of it, since the ranks' shares are uneven.
        fits = (counts.cumsum() <= ranks * max(for_each_rank // 2, counts[0])) & (counts <= self.most_fetched)
        return int(np.append(fits, False).argmin())

    def batches(self, numbers: Sequence[int], must_stop: Callable[[], bool]) -> Iterator[list[Stamp]]:
        """The stamps that this rank has made, batch after batch. Every rank passes the same numbers.

        Once it `must_stop`, a batch lacks those that were not begun, and the caller must ask for no more.
        """
        comm, waiting = self.driver.comm, list(numbers)
        while waiting:
            counts = self.index.counts(list(map(self._fetch_of, waiting[: _STAMPS_PER_RANK * comm.size])))
            size = self._batch_size(counts)
            if not size:
                yield self._together(waiting.pop(0))
                continue
            batch, waiting = waiting[:size], waiting[size:]
            ranks = _shared_by_cost(counts[:size] + _STAMP_COST, comm.size)
            chunks = self.index.fetch(list(map(self._fetch_of, batch)), ranks)
            made = self._made([(batch[place], chunk) for place, chunk in chunks.items()], must_stop)
            del chunks
            for number in batch:  # their rows are no longer needed
                self.fetches[number] = self.fetches[number]._replace(outer_rows=None)
                self.panels.pop(number, None)
            failed = [each for each in made if not isinstance(each, Stamp)]
            if wider := dict(itertools.chain(*comm.allgather(failed))):
                self._ask_again(wider)
                waiting = [*wider, *waiting]
            yield [each for each in made if isinstance(each, Stamp)]
