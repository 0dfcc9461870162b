"""The particles that one rank has fetched for one stamp, as a source for its view."""

from __future__ import annotations

import math

import numpy as np

from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.stamps.index import Fetch
from hpcparticles.parallel.chunks import Chunk, Chunks
from hpcparticles.spatial.box import Region
from hpcparticles.spatial.periodic import nearest_image

_PAST_ROUNDING = 1 + 1e-6  # of a region's sides; the index adds more than this to each


class NeedsMore(Exception):
    """A stamp has found that it needs particles from farther away than those it was given."""

    def __init__(self, fetch: Fetch) -> None:
        self.fetch = fetch


class Excerpt(ParticleSource):
    selects = True

    def __init__(self, source: ParticleSource, fetch: Fetch, chunk: Chunk) -> None:
        self.domain, self.rows, self.total = source.domain, source.rows, source.total
        self.assumed_density = source.assumed_density
        self._fetch, self._chunk = fetch, chunk

    def _within(self, region: Region, with_radii: bool = False) -> Chunks:
        held = self._fetch.region
        farthest = np.abs(nearest_image(region.center - held.center, held.periods)) + region.half
        is_inside = (farthest <= held.half * _PAST_ROUNDING).all() and (self._fetch.with_radii or not with_radii)
        if not (is_inside or held.covers(self.box) or len(self._chunk.points) == self.total):
            raise NeedsMore(Fetch(held._replace(half=np.maximum(held.half, farthest)), with_radii))
        return Chunks.of(self._chunk)

    def chunks(self) -> Chunks:
        return self._within(Region.of(self.box, (self.box.lo + self.box.hi) / 2, self.box.size / 2))

    def around(self, *regions: Region) -> Chunks:
        for region in regions:
            self._within(region)
        return Chunks.of(self._chunk)

    def reaching(self, region: Region) -> Chunks:
        return self._within(region, with_radii=True)

    def sum_of(self, column: str) -> float:
        return math.nan
