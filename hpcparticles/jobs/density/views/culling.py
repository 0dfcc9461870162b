"""Leaves out the particles that provably have no effect on a window, so that the cost follows what is in it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.jobs.density.views.view import View
from hpcparticles.parallel.chunks import Chunk, Chunks
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box, Region

RIM = 2  # grid spacings around a window, from within which a particle's cloud still reaches it
_GROWTH = 1.4  # from one reach that is tried to the next
_MOST_REACH = 1 / 5  # of the box's diagonal; the margins of a longer one leave nothing out
_MOST_BINS, _ALWAYS_AFFORDED_BINS = 1 << 21, 1 << 15
_BINS_PER_REACH = 4
_FEWEST_BINS_PER_REACH = 1.75  # over √3, so that a particle covers at least its own bin
_FEW_PARTICLES = 20_000  # which cost an estimator about what another proof would
# Gaps are in single precision, so a distance is widened before it is compared, and a region more so.
_GAP_ROUNDING, _REGION_ROUNDING = 1.0001, 1.001
# These keep the far wall of a zone in its last bin, and a covered bin within reach, whatever the rounding.
_BIN_ROUNDING, _REACH_ROUNDING = 1 - 1e-12, 1 - 1e-6


class _Window(NamedTuple):
    """See culling.h."""

    center: np.ndarray
    axes: np.ndarray
    half: np.ndarray
    around: np.ndarray
    periods: np.ndarray


class _Zone(NamedTuple):
    corner: np.ndarray
    scale: np.ndarray
    shape: np.ndarray


def usual_reach(volume_each: float, neighbors: int, dims: int = 3) -> float:
    """A distance within which nearly every place can be shown to have that many random points."""
    expected = neighbors + 4 * math.sqrt(neighbors) + 9  # four standard deviations more, and a floor for small counts
    for_whole_bins = 1.25  # a particle counts only for the bins that lie wholly within its reach
    unit_ball = 4 * math.pi / 3 if dims == 3 else math.pi
    return for_whole_bins * float(volume_each * expected / unit_ball) ** (1 / dims)


class Surroundings:
    """The particles by their distance from the window, which counts as RIM larger all round."""

    def __init__(self, driver: Driver, view: View, total: int) -> None:
        self.driver, self.backend, self.box, self.total = driver, driver.backend, view.box, total
        self.is_slice, self.dims = view.is_slice, view.dims
        first, stop = view.visible
        shown = view.span(first - RIM, stop + RIM)
        center = view.axes.T @ (shown.lo + shown.hi) / 2
        half = shown.size / 2
        periods = np.where(self.box.periodic, self.box.size, 0)
        self.window = _Window(center, view.axes.ravel(), half, np.abs(view.axes.T) @ half, periods)
        self._gap_scale = _GAP_ROUNDING / float(half.max())

    @property
    def is_small(self) -> bool:
        """Whether the window is a small part of the box."""
        return bool(self._zone(0).size.prod() < self.box.size.prod() / 8)

    def region(self, margin: float) -> Region:
        """It holds every particle within that distance."""
        return Region.of(self.box, self.window.center, self.window.around + _REGION_ROUNDING * margin)

    def measured(self, chunks: Chunks) -> Chunks:
        """With the column "gaps", which the other methods read."""
        return chunks.changed(lambda chunk: chunk._replace(columns=chunk.columns | {"gaps": self._gaps(chunk.points)}))

    def _gaps(self, points: Array) -> Array:
        gaps = self.backend.xp.empty(len(points), np.float32)
        for rows in self.backend.launch_slices(len(points)):
            self.backend.launch("density.gaps_to_window", len(gaps[rows]), points[rows], self.window, gaps[rows])
        return gaps

    def count_within(self, chunks: Chunks, distance: float) -> int:
        limit = distance * self._gap_scale
        counts = [int((chunk.columns["gaps"] <= limit).sum()) for chunk in chunks]
        return self.driver.comm.sum(sum(counts))

    def within(self, chunks: Chunks, distance: float) -> Chunks:
        """The particles within a distance, plus their own "radii" if they have those."""

        def select(chunk: Chunk) -> Chunk:
            columns = dict(chunk.columns)
            near = self.backend.xp.empty(len(chunk.points), np.uint8)
            reaches = columns.pop("gaps"), columns.get("radii"), distance, self._gap_scale
            self.backend.launch("density.mark_within", len(near), *reaches, near)
            return chunk._replace(columns=columns).take(self.backend.xp.flatnonzero(near.view(bool)))

        return chunks.changed(select).kept(self.driver)

    def _zone(self, margin: float) -> Box:
        """The upright box around the window and its margin: at most one period, and within the walls."""
        box, center = self.box, self.window.center
        is_periodic = self.window.periods > 0
        half = np.minimum(self.window.around + margin, np.where(is_periodic, box.size / 2, np.inf))
        corners = np.array([center - half, center + half])
        return Box(*np.where(is_periodic, corners, np.minimum(np.maximum(corners, box.lo), box.hi)))

    def _covering_counts(self, chunks: Chunks, bins: _Zone, reach: float, margin: float, enough: int) -> np.ndarray:
        """For each bin, how many particles are within reach of all of it, or at least `enough`."""
        backend = self.backend
        occupancy, steps = (backend.xp.zeros(int(bins.shape.prod()) + 1, np.int32) for _ in range(2))
        limit = (margin + 2 * reach) * self._gap_scale
        shared = limit, self.window, bins, _REACH_ROUNDING * reach, enough, occupancy, steps
        workers = backend.tuning.contended_workers
        for chunk in chunks:
            for rows in backend.launch_slices(len(chunk.points)):
                gaps = chunk.columns["gaps"][rows]
                backend.launch("density.count_covering", len(gaps), chunk.points[rows], gaps, *shared, workers=workers)
        return self.driver.comm.sum(to_host(steps)[:-1].cumsum(dtype=np.int64))

    def _is_covered(self, chunks: Chunks, reach: float, margin: float, least: int, afforded_bins: float) -> bool:
        """Whether every place within the margin has `least` particles within reach, as bins can show it."""
        zone = self._zone(margin + reach / 2)
        side = float(zone.size.prod() / afforded_bins) ** (1 / 3)
        side = min(max(side, reach / _BINS_PER_REACH), reach / _FEWEST_BINS_PER_REACH)
        shape = np.maximum(np.ceil(zone.size / side), 1)
        if shape.prod() > min(_MOST_BINS, max(self.total, 2 * afforded_bins)) or not zone.size.all():
            return False
        bins = _Zone(zone.lo, _BIN_ROUNDING * shape / zone.size, shape.astype(np.int64))
        sparse = np.flatnonzero(self._covering_counts(chunks, bins, reach, margin, least) < least)
        if not len(sparse):
            return True
        centers = zone.lo + (np.column_stack(np.unravel_index(sparse, bins.shape.tolist())) + 0.5) * zone.size / shape
        half_diagonal = side * math.sqrt(3) / 2
        return not bool((self._gaps(self.backend.asarray(centers)) <= (margin + half_diagonal) * self._gap_scale).any())

    def spacing_bound(
        self, chunks: Chunks, inside: int, neighbors: int, bounds_away: float, likely: float, most: float
    ) -> float | None:
        """A distance within which every place has that many particles, up to so many such distances from the window.

        None if there is none up to `most` and well below the size of the box. The `likely` one is tried first.
        """
        most = min(most, _MOST_REACH * self.box.diameter)
        afforded_bins = max(_ALWAYS_AFFORDED_BINS, inside / neighbors / 2)

        def holds(reach: float) -> bool:
            return self._is_covered(chunks, reach, bounds_away * reach, neighbors, afforded_bins)

        if likely > most or not holds(likely):
            trials: Iterable[float] = self._trials(inside, neighbors, most)
            if self.is_slice:  # whose own work is so little that a proof must spare many particles to pay
                trials = (reach for reach in trials if not likely / 2 < reach < likely * math.sqrt(_GROWTH) <= most)
                trials = itertools.takewhile(lambda reach: self._spares_most(chunks, (bounds_away + 1) * reach), trials)
            return next(filter(holds, trials), None)
        is_narrow = likely > 2 * self.window.half.min()
        if not is_narrow and self.count_within(chunks, bounds_away * likely) < inside + _FEW_PARTICLES:
            return likely
        # From a dense window's own spacing, it would be a long way up to that of its surroundings.
        shorter = [reach for reach in reversed(self._trials(inside, neighbors, most)) if reach < likely / _GROWTH]
        return min(itertools.takewhile(holds, shorter), default=likely)

    def _spares_most(self, chunks: Chunks, margin: float) -> bool:
        return self.count_within(chunks, margin) < self.total / 2

    def _trials(self, inside: int, neighbors: int, most: float) -> list[float]:
        """Growing reaches, from one that would do if the particles in the window were random."""
        volume = min(float(np.prod(2 * self.window.half[: self.dims])), float(self._zone(0).size[: self.dims].prod()))
        least = usual_reach(volume / max(inside, 1), neighbors, self.dims)
        steps = math.floor(math.log(most / least, _GROWTH)) + 1 if least > 0 else 0
        return [least * _GROWTH**step for step in range(steps)]
