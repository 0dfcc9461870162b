"""The particles that TESS needs for a window, and how far beyond the window it must count their grid points.

A cell that is small is counted with the window's surroundings. One that may be vast, as at the edge of a lone halo, is
built as a polyhedron, whose grid points can be counted without visiting them.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.jobs.density.estimators.base import Selection, merge_coincident
from hpcparticles.jobs.density.estimators.candidates import OwnerCandidates
from hpcparticles.jobs.density.estimators.tess.frame import OwnerFrame
from hpcparticles.jobs.density.views.tiles import around, halved, tile_balls, tiles_over
from hpcparticles.jobs.density.views.view import View
from hpcparticles.jobs.tessellate.solver import COMPLETE, CellBatch, CellSolver, Walls
from hpcparticles.parallel.blocks import Block, distribute
from hpcparticles.parallel.chunks import Chunk, Chunks, joined_chunks
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import GhostExchange
from hpcparticles.parallel.partition import Partition
from hpcparticles.spatial.box import Box, bounding_box

RIM = 2  # grid points around the window, within which a particle that owns none still shows in it
_TILES_PER_FACE = 64
_MOST_TILES = 20_000
# In volumes of the window, beyond which counting by polyhedra is cheaper. Those have a fixed cost, which a small grid
# feels.
_MOST_SURROUNDINGS, _MOST_AROUND_SMALL_GRID, _SMALL_GRID = 8, 1000, 128**3


class Generators(NamedTuple):
    """The pieces may have "totals": the grid points in each whole cell, or -1 where those all lie in `counted`."""

    pieces: Chunks  # in the owner frame
    total: int
    counted: np.ndarray  # the range of the grid in which to count


def _padded(view: View, cells: np.ndarray | int) -> np.ndarray:
    first, stop = view.visible
    return np.clip([first - cells, stop + cells], 0, view.grid.shape).astype(np.int64)


def _rows_within(backend: Backend, points: Array, lo: np.ndarray, hi: np.ndarray) -> Array:
    inside = (points >= backend.asarray(lo)) & (points <= backend.asarray(hi))
    return backend.xp.flatnonzero(inside[:, 0] & inside[:, 1] & inside[:, 2])  # far quicker than a reduction


def generators_for(driver: Driver, view: View, selection: Selection) -> tuple[View, Generators]:
    """With the view that they are for, in which periodic images may be particles in their own right."""
    unrolled, bound = view.unrolled() if view.zoomed else None, selection.spacing
    shown = np.prod(np.diff(view.visible, axis=0), dtype=float)
    # Wide surroundings hold many periodic images, for which blocks that wait on the disk have no room.
    most = _MOST_AROUND_SMALL_GRID if shown <= _SMALL_GRID and not driver.store else _MOST_SURROUNDINGS
    if unrolled and bound is not None and np.prod(1 + 4 * bound / view.span(*view.visible).size) < most:
        return unrolled, _generators_around(driver, unrolled, selection.pieces, bound)
    if unrolled and (view.tiled or np.prod(view.grid.shape, dtype=float) > _MOST_SURROUNDINGS * shown):
        return unrolled, _CellCounter(driver, unrolled, selection).generators()
    everywhere = np.array([np.zeros(3, int), view.grid.shape])
    return view, Generators(_placed(driver.backend, view, selection.pieces), selection.total, everywhere)


def _placed(backend: Backend, view: View, pieces: Chunks) -> Chunks:
    frame = OwnerFrame.of(view)
    return pieces.changed(lambda piece: piece._replace(points=frame.place(backend, view, piece.points)))


def _generators_around(driver: Driver, view: View, pieces: Chunks, bound: float) -> Generators:
    """Where no cell near the window reaches farther than `bound` from its particle."""
    backend, near = driver.backend, view.span(view.visible[0] - RIM - 1, view.visible[1] + RIM + 1)
    shifts = view.images_near(3 * bound + (RIM + 1) * view.grid.spacing.max())

    def images_of(piece: Chunk) -> Chunk:
        lo, hi = near.lo - 3 * bound, near.hi + 3 * bound
        images = [piece.take(_rows_within(backend, piece.points, lo - shift, hi - shift)) for shift in shifts]
        moved = [each._replace(points=each.points + backend.asarray(shift)) for each, shift in zip(images, shifts)]
        return joined_chunks(backend, moved)

    pieces = _placed(backend, view, pieces.changed(images_of))
    counted = _padded(view, np.ceil(2 * bound / view.grid.spacing) + RIM + 1)
    return Generators(pieces, driver.comm.sum(pieces.count()), counted)


class _CellCounter:
    """Finds the particles whose cells cross the rim of the window, and counts the grid points of those cells."""

    def __init__(self, driver: Driver, view: View, selection: Selection) -> None:
        self.driver, self.backend, self.view, self.frame = driver, driver.backend, view, OwnerFrame.of(view)
        self.names, self.counted = selection.weights, _padded(view, RIM)
        placed, unit = _placed(self.backend, view, selection.with_ids(self.backend)), view.grid.spacing.min()
        partition = Partition.balance(driver.comm, self.backend, driver.block_count, placed, total=selection.total)
        self.blocks = distribute(driver, partition, placed, ["ids"])
        driver.map(lambda block: merge_coincident(block, self.names), self.blocks)
        self.halo = GhostExchange(driver, self.blocks, view.image_shifts() / unit, view.box.diameter / unit)
        self.shifts = view.images_near(view.box.diameter + (RIM + 1) * view.grid.spacing.max()) / unit
        # Half a cell more takes in the grid points that rounding puts on a wall.
        slack = view.grid.spacing.max() / 2 * np.logical_not(view.box.periodic)
        walls = Walls.of(Box(view.box.lo - slack, view.box.hi + slack, view.box.periodic), view.axes / unit)
        first_point = (view.grid.origin + view.grid.spacing / 2) / unit
        self.walls = walls._replace(corner=walls.corner - first_point)

    def _rim_candidates(self) -> Sequence[list[Array]]:
        """Tiles are split while they are large beside the gaps between particles."""
        candidates, aspect = OwnerCandidates(self.halo, self.shifts), self.frame.aspect
        inner = self.counted + np.array([[1], [-1]]) * (self.counted != [np.zeros(3), self.view.grid.shape])
        tiles = np.concatenate(
            [
                np.empty((0, 2, 3), np.int64),
                *(tiles_over(part, _TILES_PER_FACE, 4) for part in around(self.counted, inner)),
            ]
        )
        balls = [np.empty((0, 5))]
        while len(tiles):
            centers, radii = tile_balls(tiles, aspect)
            nearest = candidates.nearest_distances(centers)
            coarse = (radii > np.maximum(nearest / 3, 4 * aspect.max())) & (len(tiles) < _MOST_TILES // 4)
            balls.append(np.column_stack([centers, radii + np.linalg.norm(aspect), nearest])[~coarse])
            tiles = halved(tiles[coarse])
        centers, radii, nearest = np.split(np.concatenate(balls), [3, 4], axis=1)
        return self.driver.map(
            lambda block: candidates.rows(block, centers, radii.ravel(), nearest.ravel()), self.blocks
        )

    def _block_generators(self, block: Block, crossing: list[Array]) -> Chunk:
        backend, xp, points = self.backend, self.backend.xp, block.points[: block.owned]
        # Where the grid ends, so does the box, and every particle on that side counts as inside.
        lo = np.where(self.counted[0] > 0, self.counted[0] * self.frame.aspect, -np.inf)
        hi = np.where(self.counted[1] < self.view.grid.shape, (self.counted[1] - 1) * self.frame.aspect, np.inf)
        parts, extent = [self._nothing()], bounding_box(backend, points)
        for shift, rows in zip(self.shifts, crossing):
            if not len(rows) and ((extent.hi + shift < lo) | (extent.lo + shift > hi)).any():
                continue
            totals = xp.full(block.owned, -2, np.int64)
            totals[_rows_within(backend, points, lo - shift, hi - shift)] = -1
            self.solver.build(block, rows, functools.partial(self._count, shift, totals))
            kept = xp.flatnonzero(totals > -2)
            columns = {
                name: block.private[name][kept] if name in block.private else xp.full(len(kept), 1.0)
                for name in self.names
            }
            parts.append(Chunk(points[kept] + backend.asarray(shift), columns | {"totals": totals[kept]}))
        return joined_chunks(backend, parts)

    def _nothing(self) -> Chunk:
        xp = self.backend.xp
        return Chunk(xp.empty((0, 3)), dict.fromkeys(self.names, xp.empty(0)) | {"totals": xp.empty(0, np.int64)})

    def _count(self, shift: np.ndarray, totals: Array, block: Block, batch: CellBatch) -> None:
        counts = self.backend.xp.empty(len(batch.slots), np.int64)
        placing = _Placing(shift, self.view.grid.shape, *self.counted)
        self.backend.launch(
            "density.count_in_cells", len(counts), batch, self.frame, placing, counts, workers=batch.workers
        )
        complete = batch.statuses == COMPLETE
        totals[batch.rows[complete]] = counts[complete]

    def generators(self) -> Generators:
        driver, crossing = self.driver, self._rim_candidates()
        self.solver = CellSolver.quickest(self.halo, self.walls)
        self.solver.prove(driver.map(self.backend.distinct, crossing))
        pieces = Chunks.of_blocks(driver, driver.map(self._block_generators, self.blocks, crossing), self._nothing())
        return Generators(pieces, driver.comm.sum(pieces.count()), self.counted)


class _Placing(NamedTuple):
    shift: np.ndarray
    shape: np.ndarray
    first: np.ndarray
    stop: np.ndarray
