"""The particles that TESS needs for a window, and how far beyond the window it must count their grid points.

A cell that is small is counted with the window's surroundings. One that may be vast, as at the edge of a lone halo, is
built as a polyhedron, whose grid points can be counted without visiting them.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, Exports
from hpcparticles.jobs.density.estimators.base import Selection, merge_coincident
from hpcparticles.jobs.density.estimators.candidates import OwnerCandidates
from hpcparticles.jobs.density.estimators.exact import walls_of
from hpcparticles.jobs.density.estimators.tess.frame import OwnerFrame
from hpcparticles.jobs.density.views.culling import RIM
from hpcparticles.jobs.density.views.tiles import around
from hpcparticles.jobs.density.views.view import View
from hpcparticles.jobs.tessellate.solver import CellBatch, CellBlock, CellSolver, Walls
from hpcparticles.parallel.blocks import Block, distribute
from hpcparticles.parallel.chunks import Chunk, Chunks, joined_chunks
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import GhostExchange
from hpcparticles.parallel.partition import Partition
from hpcparticles.spatial.box import bounding_box

HEADERS = Exports("density")
# In volumes of the window, beyond which counting by polyhedra is cheaper. Those have a fixed cost, which a small grid
# feels.
_MOST_SURROUNDINGS, _MOST_AROUND_SMALL_GRID, _SMALL_GRID = 8, 1000, 128**3


class Generators(NamedTuple):
    """The chunks may have "totals": the grid points in each whole cell, or NOT_COUNTED if all lie in `counted`."""

    chunks: Chunks  # in the owner frame
    total: int
    counted: np.ndarray  # the range of the grid in which to count


class _CellPlacement(NamedTuple):
    """See cell_count.h."""

    shift: np.ndarray
    wall_margin: float
    shape: np.ndarray
    first: np.ndarray
    stop: np.ndarray


def generators_for(driver: Driver, view: View, selection: Selection) -> tuple[View, Generators]:
    """With the view that they are for, in which periodic images may be particles in their own right."""
    unrolled = view.unrolled() if view.zoomed else None
    if unrolled:
        first, stop = view.visible
        shown = np.prod(stop - first, dtype=float)
        # Wide surroundings hold many periodic images, for which blocks that wait on the disk have no memory.
        most = _MOST_AROUND_SMALL_GRID if shown <= _SMALL_GRID and not driver.store else _MOST_SURROUNDINGS
        bound = selection.spacing
        if bound is not None and np.prod(1 + 4 * bound / view.span(first, stop).size) < most:
            return unrolled, _generators_around(driver, unrolled, selection.chunks, bound)
        if view.tiled or np.prod(view.grid.shape, dtype=float) > _MOST_SURROUNDINGS * shown:
            return unrolled, _CellCounter(driver, unrolled, selection).generators()
    everywhere = np.array([np.zeros(3, int), view.grid.shape])
    return view, Generators(placed(driver.backend, view, selection.chunks), selection.total, everywhere)


def _padded(view: View, grid_points: np.ndarray | int) -> np.ndarray:
    first, stop = view.visible
    return np.clip([first - grid_points, stop + grid_points], 0, view.grid.shape).astype(np.int64)


def _rows_within(backend: Backend, points: Array, lo: np.ndarray, hi: np.ndarray) -> Array:
    inside = (points >= backend.asarray(lo)) & (points <= backend.asarray(hi))
    return backend.xp.flatnonzero(inside[:, 0] & inside[:, 1] & inside[:, 2])  # far quicker than a reduction


def walls_in_frame(view: View, margin: float = 0) -> Walls:
    """Those of the box in the owner frame, with the open ones moved out by a margin."""
    unit = view.grid.spacing.min()
    walls = walls_of(view, margin, unit)
    return walls._replace(corner=walls.corner - (view.grid.origin + view.grid.spacing / 2) / unit)


def placed(backend: Backend, view: View, chunks: Chunks) -> Chunks:
    frame = OwnerFrame.of(view)
    return chunks.changed(lambda chunk: chunk._replace(points=frame.place(backend, view, chunk.points)))


def _generators_around(driver: Driver, view: View, chunks: Chunks, bound: float) -> Generators:
    """Where no cell near the window reaches farther than `bound` from its particle.

    A cell that meets the window then ends within two bounds of it, and its neighbors lie within three.
    """
    backend = driver.backend
    first, stop = view.visible
    near = view.span(first - RIM - 1, stop + RIM + 1)
    lo, hi = near.lo - 3 * bound, near.hi + 3 * bound
    shifts = view.images_near(3 * bound + (RIM + 1) * view.grid.spacing.max())

    def image_of(chunk: Chunk, shift: np.ndarray) -> Chunk:
        image = chunk.take(_rows_within(backend, chunk.points, lo - shift, hi - shift))
        return image._replace(points=image.points + backend.asarray(shift))

    images = chunks.changed(lambda chunk: joined_chunks(backend, [image_of(chunk, shift) for shift in shifts]))
    chunks = placed(backend, view, images)
    counted = _padded(view, np.ceil(2 * bound / view.grid.spacing) + RIM + 1)
    return Generators(chunks, driver.comm.sum(chunks.count()), counted)


class _CellCounter:
    """Finds the particles whose cells cross the rim of the window, and counts the grid points of those cells."""

    def __init__(self, driver: Driver, view: View, selection: Selection) -> None:
        self.driver, self.backend, self.view = driver, driver.backend, view
        self.frame = OwnerFrame.of(view)
        self.weights = selection.weights
        self.counted = _padded(view, RIM)
        chunks = placed(self.backend, view, selection.with_ids(self.backend))
        partition = Partition.balance(driver.comm, self.backend, driver.block_count, chunks, total=selection.total)
        self.blocks = distribute(driver, partition, chunks, CellBlock)
        driver.map(lambda block: merge_coincident(block, self.weights), self.blocks)
        unit, widest = view.grid.spacing.min(), view.grid.spacing.max()
        self.exchange = GhostExchange(driver, self.blocks, view.image_shifts() / unit, view.box.diameter / unit)
        self.shifts = view.images_near(view.box.diameter + (RIM + 1) * widest) / unit
        # Half a spacing more takes in the grid points that rounding puts on a wall.
        self.wall_margin = widest / 2 / unit
        self.walls = walls_in_frame(view, widest / 2)

    def generators(self) -> Generators:
        driver = self.driver
        crossing = self._rim_candidates()
        solver = CellSolver.quickest(self.exchange, self.walls, dims=self.view.dims)
        solver.prove(driver.map(self.backend.distinct, crossing))
        of_blocks = driver.map(functools.partial(self._block_generators, solver), self.blocks, crossing)
        chunks = Chunks.of_blocks(driver, of_blocks, self._nothing())
        return Generators(chunks, driver.comm.sum(chunks.count()), self.counted)

    def _rim_candidates(self) -> Sequence[list[Array]]:
        """For each block and image, the rows whose cells may meet the outermost layer of the counted points."""
        candidates = OwnerCandidates(self.exchange, self.shifts)
        first, stop = self.counted
        inner = np.array([np.where(first > 0, first + 1, first), np.where(stop < self.view.grid.shape, stop - 1, stop)])
        balls = candidates.covering(around(self.counted, inner), self.frame.aspect)
        return self.driver.map(lambda block: candidates.rows(block, balls), self.blocks)

    def _block_generators(self, solver: CellSolver, block: Block, crossing: list[Array]) -> Chunk:
        backend, xp = self.backend, self.backend.xp
        points = block.points[: block.owned]
        first, stop = self.counted
        # Where the grid ends, so does the box, and every particle on that side counts as inside.
        lo = np.where(first > 0, first * self.frame.aspect, -np.inf)
        hi = np.where(stop < self.view.grid.shape, (stop - 1) * self.frame.aspect, np.inf)
        extent = bounding_box(backend, points)
        has_inside = ((extent.hi + self.shifts >= lo) & (extent.lo + self.shifts <= hi)).all(axis=1)
        parts = [self._nothing()]
        for shift, rows, may_be_inside in zip(self.shifts, crossing, has_inside):
            if not (len(rows) or may_be_inside):
                continue
            totals = xp.full(block.owned, -np.inf)  # stays so for those that are not needed
            totals[_rows_within(backend, points, lo - shift, hi - shift)] = HEADERS.NOT_COUNTED
            solver.build(block, rows, functools.partial(self._count, shift, totals))
            kept = xp.flatnonzero(totals > -np.inf)
            columns = {name: self._weights_of(block, name, kept) for name in self.weights}
            parts.append(Chunk(points[kept] + backend.asarray(shift), columns | {"totals": totals[kept]}))
        return joined_chunks(backend, parts)

    def _weights_of(self, block: Block, name: str, rows: Array) -> Array:
        if name in block.named_columns:
            return block.named_columns[name][rows]
        return self.backend.xp.full(len(rows), 1.0)

    def _nothing(self) -> Chunk:
        xp = self.backend.xp
        return Chunk(xp.empty((0, 3)), dict.fromkeys([*self.weights, "totals"], xp.empty(0)))

    def _count(self, shift: np.ndarray, totals: Array, block: Block, batch: CellBatch) -> None:
        counts = self.backend.xp.empty(len(batch.slots))
        placement = _CellPlacement(shift, self.wall_margin, self.view.grid.shape, *self.counted)
        self.backend.launch(
            "density.count_in_cells", len(counts), batch, self.frame, placement, counts, workers=batch.workers
        )
        complete = batch.is_complete
        totals[batch.rows[complete]] = counts[complete]
