"""Leaves out the particles that provably have no effect on a window, so that the cost follows what is in it."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.jobs.density.views.view import View
from hpcparticles.parallel.chunks import Chunk, Chunks
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box, Region

_MOST_CELLS = 1 << 21
_GROWTH = 1.4
_CELLS_PER_REACH, _FEWEST_CELLS_PER_REACH = 4, 1.75  # a particle then covers at least its own cell
_ALWAYS_AFFORDED = 1 << 15  # cells


class _Window(NamedTuple):
    center: np.ndarray
    axes: np.ndarray
    half: np.ndarray
    around: np.ndarray
    periods: np.ndarray


class _Zone(NamedTuple):
    corner: np.ndarray
    scale: np.ndarray
    shape: np.ndarray


def usual_reach(volume_each: float, neighbors: int) -> float:
    """A distance within which nearly every place can be shown to have that many random points."""
    ball = volume_each * (neighbors + 4 * math.sqrt(neighbors) + 9)
    return 1.25 * float(ball * 3 / (4 * math.pi)) ** (1 / 3)


class Surroundings:
    """The particles by their distance from the window, which counts as two cells larger all round."""

    def __init__(self, driver: Driver, view: View, total: int) -> None:
        self.driver, self.backend, self.view, self.total = driver, driver.backend, view, total
        shown = view.span(view.visible[0] - 2, view.visible[1] + 2)
        center, half = view.axes.T @ (shown.lo + shown.hi) / 2, shown.size / 2
        self.window = _Window(
            center, view.axes.ravel(), half, np.abs(view.axes.T) @ half, view.box.size * view.box.periodic
        )

    @property
    def is_small(self) -> bool:
        """Whether the window is a small part of the box."""
        return bool(self._zone(0).size.prod() < self.view.box.size.prod() / 8)

    def region(self, margin: float) -> Region:
        """It holds every particle within that distance."""
        return Region.of(self.view.box, self.window.center, self.window.around + 1.001 * margin)

    def measured(self, pieces: Chunks) -> Chunks:
        """With the column "gaps", which the other methods read."""
        return pieces.changed(lambda piece: piece._replace(columns=piece.columns | {"gaps": self._gaps(piece.points)}))

    def _gaps(self, points: Array) -> Array:
        gaps = self.backend.xp.empty(len(points), np.float32)
        for piece in self.backend.pieces(len(points)):
            self.backend.launch("density.gaps_to_window", len(gaps[piece]), points[piece], self.window, gaps[piece])
        return gaps

    def _scaled(self, distance: Array | float) -> Array | float:
        return distance * (1.0001 / float(self.window.half.max()))

    def within(self, pieces: Chunks, distance: float) -> Chunks:
        """The particles within a distance, plus their own "radii" if they have those."""

        def select(piece: Chunk) -> Chunk:
            columns = dict(piece.columns)
            near = columns.pop("gaps") <= self._scaled(distance + columns.get("radii", 0))
            return piece._replace(columns=columns).take(self.backend.xp.flatnonzero(near))

        return pieces.changed(select).kept(self.driver)

    def _zone(self, margin: float) -> Box:
        """The upright box around the window and its margin: at most one period, and within the walls."""
        box, center = self.view.box, self.window.center
        reach = np.where(
            box.periodic, np.minimum(self.window.around + margin, box.size / 2), self.window.around + margin
        )
        return Box(
            *(
                np.where(box.periodic, corner, np.clip(corner, box.lo, box.hi))
                for corner in (center - reach, center + reach)
            )
        )

    def _is_covered(self, pieces: Chunks, reach: float, margin: float, least: int, afforded: float) -> bool:
        """Whether every place within the margin has `least` particles within reach, as cells can show it."""
        backend, xp, zone = self.backend, self.backend.xp, self._zone(margin + reach / 2)
        side = float(zone.size.prod() / afforded) ** (1 / 3)
        side = min(max(side, reach / _CELLS_PER_REACH), reach / _FEWEST_CELLS_PER_REACH)
        shape = np.ceil(zone.size / side).astype(int).clip(1)
        if shape.prod(dtype=float) > min(_MOST_CELLS, max(self.total, 2 * afforded)) or not zone.size.all():
            return False
        residents, steps = (xp.zeros(int(shape.prod()) + 1, np.int32) for _ in range(2))
        cells = _Zone(zone.lo, (1 - 1e-12) * shape / zone.size, shape)
        counting = self._scaled(margin + 2 * reach), self.window, cells, (1 - 1e-6) * reach, least, residents, steps
        for piece in pieces:
            for some in backend.pieces(len(piece.points)):
                points, gaps, workers = (
                    piece.points[some],
                    piece.columns["gaps"][some],
                    backend.tuning.contended_workers,
                )
                backend.launch("density.count_covering", len(gaps), points, gaps, *counting, workers=workers)
        counts = self.driver.comm.sum(to_host(steps)[:-1].cumsum(dtype=np.int64))
        sparse = np.column_stack(np.unravel_index(np.flatnonzero(counts < least), tuple(shape)))
        centers = backend.asarray(zone.lo + (sparse + 0.5) * zone.size / shape)
        return not bool((self._gaps(centers) <= self._scaled(margin + side * math.sqrt(3) / 2)).any())

    def count_inside(self, pieces: Chunks) -> int:
        return self.driver.comm.sum(sum(int((piece.columns["gaps"] <= 0).sum()) for piece in pieces))

    def spacing_bound(
        self, pieces: Chunks, inside: int, neighbors: int, rings: float, likely: float, most: float
    ) -> float | None:
        """A distance within which every place has that many particles, up to `rings` such distances from the window.

        None if there is none up to `most` and well below the size of the box. The `likely` one is tried first.
        """
        volume = min(float(np.prod(2 * self.window.half)), float(self._zone(0).size.prod()))
        least, most = usual_reach(volume / max(inside, 1), neighbors), min(most, self.view.box.diameter / 5)
        steps = math.floor(math.log(most / least, _GROWTH)) + 1 if least > 0 else 0
        trials, afforded = (least * _GROWTH ** np.arange(steps)).tolist(), max(_ALWAYS_AFFORDED, inside / neighbors / 2)

        def holds(reach: float) -> bool:
            return self._is_covered(pieces, reach, rings * reach, neighbors, afforded)

        if likely > most or not holds(likely):
            return next(filter(holds, trials), None)
        # From a dense window's own spacing, it would be a long way up to that of its surroundings.
        shorter = [reach for reach in reversed(trials) if reach < likely / _GROWTH]
        return min(itertools.takewhile(holds, shorter), default=likely)
