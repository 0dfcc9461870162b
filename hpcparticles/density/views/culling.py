"""Leaves out the particles that provably have no effect on a window, so that the cost follows what is in it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.density.views.view import View
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.pieces import Piece, Pieces
from hpcparticles.spatial.box import Box, Region

_MOST_CELLS = 1 << 21
_GROWTH = 1.4


class _Window(NamedTuple):
    center: np.ndarray
    turn: np.ndarray
    half: np.ndarray
    around: np.ndarray
    periods: np.ndarray


class _Zone(NamedTuple):
    corner: np.ndarray
    scale: np.ndarray
    shape: np.ndarray


def filled_side(volume_each: float, neighbors: int) -> float:
    """Of a cube that seldom has fewer random points than that."""
    return float(volume_each * (neighbors + 4 * math.sqrt(neighbors) + 8)) ** (1 / 3)


class Surroundings:
    """The particles by their distance from the window, which counts as two cells larger all round."""

    def __init__(self, driver: Driver, view: View, total: int) -> None:
        self.driver, self.backend, self.view, self.total = driver, driver.backend, view, total
        shown = view.span(view.visible[0] - 2, view.visible[1] + 2)
        center, half = view.turn.T @ (shown.lo + shown.hi) / 2, shown.size / 2
        self.window = _Window(
            center, view.turn.ravel(), half, np.abs(view.turn.T) @ half, view.box.size * view.box.periodic
        )

    def region(self, margin: float) -> Region:
        """It holds every particle within that distance."""
        return Region.of(self.view.box, self.window.center, self.window.around + 1.001 * margin)

    def measured(self, pieces: Pieces) -> Pieces:
        """With the column "gaps", which the other methods read."""
        return pieces.changed(lambda piece: piece._replace(columns=piece.columns | {"gaps": self._gaps(piece.points)}))

    def _gaps(self, points: Array) -> Array:
        gaps = self.backend.xp.empty(len(points), np.float32)
        for piece in self.backend.pieces(len(points)):
            self.backend.launch("density.gaps_to_window", len(gaps[piece]), points[piece], self.window, gaps[piece])
        return gaps

    def _scaled(self, distance: Array | float) -> Array | float:
        return distance * (1.0001 / float(self.window.half.max()))

    def within(self, pieces: Pieces, distance: float) -> Pieces:
        """The particles within a distance, plus their own "radii" if they have those."""

        def select(piece: Piece) -> Piece:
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

    def _is_filled(self, pieces: Pieces, side: float, margin: float, least: int) -> bool:
        """Whether every cell of that side, in the margin, holds enough particles."""
        backend, xp, zone = self.backend, self.backend.xp, self._zone(margin)
        shape = np.ceil(zone.size / side).astype(int).clip(1)
        if shape.prod(dtype=float) > min(_MOST_CELLS, self.total) or not zone.size.all():
            return False
        own, cells = xp.zeros(int(shape.prod()), np.int64), _Zone(zone.lo, (1 - 1e-12) * shape / zone.size, shape)
        limit, workers = self._scaled(margin + 2 * side * math.sqrt(3)), backend.tuning.contended_workers
        for piece in pieces:
            for some in backend.pieces(len(piece.points)):
                gaps = piece.columns["gaps"][some]
                arguments = piece.points[some], gaps, limit, self.window, cells, own
                backend.launch("density.count_in_zone", len(gaps), *arguments, workers=workers)
        counts = self.driver.comm.sum(to_host(own))
        sparse = np.column_stack(np.unravel_index(np.flatnonzero(counts < least), tuple(shape)))
        centers = backend.asarray(zone.lo + (sparse + 0.5) * zone.size / shape)
        return not bool((self._gaps(centers) <= self._scaled(margin + side * math.sqrt(3) / 2)).any())

    def spacing_bound(self, pieces: Pieces, neighbors: int, rings: float) -> float | None:
        """A distance within which every place has that many particles, up to `rings` such distances from the window.

        None if no such distance is well below the size of the box.
        """
        inside, box = (
            self.driver.comm.sum(sum(int((piece.columns["gaps"] <= 0).sum()) for piece in pieces)),
            self.view.box,
        )
        volume = min(float(np.prod(2 * self.window.half)), float(self._zone(0).size.prod()))
        side = filled_side(volume / max(inside, 1), neighbors)
        while 0 < side < box.diameter / 8:
            if self._is_filled(pieces, side, rings * side * math.sqrt(3), neighbors):
                return side * math.sqrt(3)
            side *= _GROWTH
        return None
