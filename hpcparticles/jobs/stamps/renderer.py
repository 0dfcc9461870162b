"""Makes the stamps in batches. Each is made by one rank alone, from the particles that it fetches."""

from __future__ import annotations

import dataclasses
import heapq
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.density.estimators.choice import EstimatorOptions
from hpcparticles.jobs.density.plan import DensityPlan
from hpcparticles.jobs.density.reduction import reduce_maps
from hpcparticles.jobs.density.request import GridOptions
from hpcparticles.jobs.density.selection import estimator_for, first_margin
from hpcparticles.jobs.density.views.camera import Camera, frame_of
from hpcparticles.jobs.stamps.index import Excerpt, Index, NeedsMore, Query
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.parallel.chunks import Chunk
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Region

_STAMPS_PER_RANK = 64  # in a batch
_MOST_FETCHED = 1 << 21  # particles, by one rank for one batch
_STAMP_COST = 3000  # of any stamp, in particles


class Picture(NamedTuple):
    number: int
    maps: list[np.ndarray]
    record: np.ndarray  # the three rows of the frame, and then the total on the grid


def _shared_by_cost(costs: np.ndarray, ranks: int) -> list[int]:
    """The costliest goes first, each to the rank that has least so far."""
    loads, chosen = [(0.0, rank) for rank in range(min(ranks, len(costs)))], [0] * len(costs)
    for place in np.argsort(-costs, kind="stable").tolist():
        load, chosen[place] = heapq.heappop(loads)
        heapq.heappush(loads, (load + costs[place], chosen[place]))
    return chosen


class StampRenderer:
    def __init__(self, driver: Driver, plan: DensityPlan, index: Index, framings: Sequence[GridOptions]) -> None:
        self.driver, self.plan, self.index, self.framings, self.supply = driver, plan, index, framings, index.supply
        self.recipe = recipe = plan.request.recipe
        need = recipe.kind.need.whole + bytes_of(fetched=2 * 32, columns=24 * len(index.names))
        self.most_fetched = int(min(driver.budget_bytes / 3 / need, 1 << 27))
        self.queries = [self._first_query(framing) for framing in framings]
        if recipe.method == "sph" and not recipe.smoothed and self.index.counts(self.queries).sum() > self.supply.total:
            with driver.phase("windows"):
                index.find_radii(min(recipe.support, self.supply.total))
            self.recipe = dataclasses.replace(recipe, neighbors=None, smoothed=True)
            self.queries = [self._first_query(framing) for framing in framings]

    def _first_query(self, framing: GridOptions) -> Query:
        """What the stamp will ask for first, whichever way it turns out to face."""
        camera, recipe = cast(Camera, framing.camera), self.recipe
        half = np.array([camera.width, camera.width, camera.depth]) * (0.5 + 2 / framing.shape)
        half = (
            np.abs(frame_of(camera.sight, camera.up).T) @ half
            if isinstance(camera.sight, np.ndarray)
            else np.full(3, np.linalg.norm(half))
        )
        margin = first_margin(self.supply, recipe) if recipe.rings else 0
        return Query(
            Region.of(self.supply.box, cast(np.ndarray, camera.center), half + 1.002 * margin), recipe.smoothed
        )

    def _picture(self, driver: Driver, supply: ParticleSource, recipe: EstimatorOptions, number: int) -> Picture:
        request = dataclasses.replace(self.plan.request, recipe=recipe, framing=self.framings[number])
        view, _ = request.framing.aim(driver, supply, recipe)
        values, fields, total = reduce_maps(driver, request, view, estimator_for(driver, request, supply, view))
        maps = [driver.comm.gather_rows(each) for each in (values, *fields.values())]
        return Picture(number, maps, np.r_[view.turn.ravel(), total])

    def _alone(self, job: tuple[int, Chunk]) -> Picture | tuple[int, Query]:
        number, piece = job
        try:
            return self._picture(
                self.driver.alone(), Excerpt(self.supply, self.queries[number], piece), self.recipe, number
            )
        except NeedsMore as more:
            return number, more.query

    def _together(self, number: int) -> list[Picture]:
        """A stamp that needs more particles than one rank can hold is an ordinary view."""
        picture = self._picture(self.driver, self.supply, self.plan.request.recipe, number)
        return [picture] * (self.driver.comm.rank == 0)

    def batches(self, numbers: Sequence[int]) -> Iterator[list[Picture]]:
        """The pictures that this rank has made, batch after batch. Every rank passes the same numbers."""
        comm, waiting = self.driver.comm, list(numbers)
        while waiting:
            counts = self.index.counts([self.queries[number] for number in waiting[: _STAMPS_PER_RANK * comm.size]])
            if counts[0] > self.most_fetched:
                yield self._together(waiting.pop(0))
                continue
            budget = comm.size * min(self.most_fetched, max(_MOST_FETCHED, counts[0] * self.driver.backend.threads))
            fits = (counts.cumsum() <= max(budget // 2, comm.size * counts[0])) & (counts <= self.most_fetched)
            size = int(np.r_[fits, False].argmin())
            batch, waiting = waiting[:size], waiting[size:]
            ranks = _shared_by_cost(counts[:size] + _STAMP_COST, comm.size)
            pieces = self.index.fetch([self.queries[number] for number in batch], ranks)
            made = self.driver.backend.map(self._alone, [(batch[place], piece) for place, piece in pieces.items()])
            del pieces
            for number, query in itertools.chain(
                *comm.allgather([each for each in made if not isinstance(each, Picture)])
            ):
                self.queries[number] = query
                waiting.append(number)
            yield [each for each in made if isinstance(each, Picture)]
